"""Jumps of the state: at given times, periodically, or when a condition turns true."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpop.compiler.layout import element_name, field_name
from jaxpop.errors import InputError, unknown_name
from jaxpop.hints import Entries
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.functions import Signature

OfParameters: TypeAlias = float | str | Callable[[Entries], ArrayLike]
OfState: TypeAlias = Callable[[Entries, Entries, Array], ArrayLike]
Assignments: TypeAlias = Mapping[tuple[str, tuple[int, ...]], OfState | ArrayLike]  # by entry and index

TRIGGERS = ("at", "every", "when")

# Last digits by which a jump comes early, so that an output at 3 * 0.1 is after the jump at 0.3. Times are double.
_EARLY = {"float64": 16, "float32": 2}
_MOST_UNROLLED = 4  # rounds of jumps. Written out, the code grows as the square of their number.


class Names(Protocol):
    """What a jump needs to know of its model."""

    state: Mapping[str, np.ndarray]
    params: Mapping[str, np.ndarray]

    @property
    def signature(self) -> Signature: ...

    def locate(self, key: str) -> tuple[str, tuple[int, ...]]: ...


class JumpSpec(TypedDict, total=False):
    """One jump: one of the first three keys, and `set`. They are described in `Map`."""

    at: OfParameters | Sequence[OfParameters]
    every: OfParameters
    when: OfState | str
    set: Mapping[str, OfState | ArrayLike | str]


@dataclasses.dataclass(frozen=True)
class Jump:
    title: str
    trigger: str
    times: tuple[OfParameters, ...]  # of "at"; the one period of "every"
    condition: OfState | None
    values: Assignments

    def moments(self, p: Entries) -> Array:
        """Its times, or its period."""
        return jnp.concatenate([_value(time, p).ravel() for time in self.times])

    def level(self, s: Entries, p: Entries, t: Array) -> Array:
        """A number that rises whenever the jump is due; for a condition over an array, one for each element."""
        if self.condition is not None:
            holds = jnp.asarray(self.condition(s, p, t))
            if holds.dtype != bool:
                raise InputError(f"`when` of {self.title} must be a condition that is true or false, such as N > 10.")
            return holds.reshape(()) if holds.size == 1 else holds
        moments = self.moments(p).astype(t.dtype)
        if not jnp.issubdtype(t.dtype, jnp.floating):
            return (t >= moments).sum() if self.trigger == "at" else t // moments[0]
        moments *= 1 - _EARLY[t.dtype.name] * float(jnp.finfo(t.dtype).eps)
        return (t >= moments).sum() if self.trigger == "at" else jnp.floor(t / moments[0])

    def applied(self, s: Entries, p: Entries, t: Array, due: Array | None = None) -> list[Array]:
        """The entries after it, in the elements that are `due` if those are given. Values read the state before it."""
        return assigned(self.values, self.title, s, p, t, due)

    def on_time(self, p: Entries, t: Array) -> Array:
        """The jump's own time, from the one just before it at which a flow makes it, with that one's derivative."""
        moments = self.moments(p).astype(t.dtype)
        nearest = (
            moments[jnp.abs(moments - t).argmin()] if self.trigger == "at" else jnp.round(t / moments[0]) * moments[0]
        )
        return t + jax.lax.stop_gradient(nearest - t)

    def describe(self) -> dict[str, object]:
        given = self.times or (self.condition,)
        return {
            self.trigger: [_as_data(value) for value in given],
            "set": described(self.values),
        }

    @property
    def may_open(self) -> bool:
        """Whether it may be due at time 0."""
        return self.trigger == "at" and any(not isinstance(time, float) or time == 0 for time in self.times)


def assigned(
    values: Assignments, title: str, s: Entries, p: Entries, t: Array, due: Array | None = None
) -> list[Array]:
    entries = s._asdict()
    for (name, index), given in values.items():
        entry = entries[field_name(name)]
        value = jnp.asarray(given(s, p, t) if callable(given) else given).astype(entry.dtype)
        shape = entry.shape[len(index) :]
        if value.shape not in (shape, ()):
            raise InputError(f"{title} sets {name!r} to shape {value.shape}, but it has shape {shape}. Match it.")
        value = jnp.broadcast_to(value, shape)
        if due is not None:
            if shape[: due.ndim] != due.shape:
                raise InputError(
                    f"`when` of {title} has shape {due.shape}, and acts on each element by itself, but "
                    f"{element_name(name, index)!r} has shape {shape}. Set that in a jump of its own, whose condition "
                    "compares one element, a total or a minimum."
                )
            value = jnp.where(due.reshape(due.shape + (1,) * (len(shape) - due.ndim)), value, entry[index])
        entries[field_name(name)] = entry.at[index].set(value) if index else value
    return list(entries.values())


def described(values: Assignments) -> dict[str, object]:
    return {element_name(*place): _as_data(value) for place, value in values.items()}


def _as_data(value: object) -> object:
    return getattr(value, "__name__", "function") if callable(value) else np.asarray(value).tolist()


def period_of(jumps: Sequence[Jump]) -> OfParameters | None:
    """The forcing period that the jumps give a model: the longest of theirs."""
    periodic = [jump for jump in jumps if jump.trigger == "every"]
    if len(periodic) < 2:
        return periodic[0].times[0] if periodic else None
    return functools.partial(_longest, [jump.times[0] for jump in periodic])


def _longest(periods: Sequence[OfParameters], p: Entries) -> Array:
    return functools.reduce(jnp.maximum, [_value(period, p) for period in periods])


def _value(given: OfParameters, p: Entries) -> Array:
    if callable(given):
        return jnp.asarray(given(p))
    return jnp.asarray(getattr(p, field_name(given)) if isinstance(given, str) else given)


def checked_jumps(given: object, model: Names) -> tuple[Jump, ...]:
    if isinstance(given, Mapping | str) or not isinstance(given, Iterable):
        raise InputError(f'jumps must be a list, such as [{{"at": 5, "set": {{"N": 100}}}}], not {given!r:.60}.')
    return tuple(_checked(jump, f"jump {number}", model) for number, jump in enumerate(given, start=1))


def _checked(given: object, title: str, model: Names) -> Jump:
    if not isinstance(given, Mapping):
        raise InputError(f'{title} must be a dict, such as {{"at": 5, "set": {{"N": 100}}}}, not {given!r:.60}.')
    for key in given:
        if key not in (*TRIGGERS, "set"):
            raise unknown_name(key, (*TRIGGERS, "set"), f"key of {title}")
    triggers = [key for key in TRIGGERS if key in given]
    if len(triggers) != 1:
        raise InputError(f"{title} must say when it happens. Give it exactly one of `at`, `every` and `when`.")
    (trigger,) = triggers
    if not isinstance(given.get("set"), Mapping) or not given["set"]:
        raise InputError(
            f"{title} names no variable. Give it `set`, with a new value for any of: {', '.join(model.state)}."
        )
    values = checked_assignments(given["set"], title, model)
    if trigger == "when":
        if not callable(given["when"]):
            raise InputError(
                f'`when` of {title} must be a condition: "N > 10" in typed equations, or lambda s, p, t: s.N > 10.'
            )
        return Jump(title, trigger, (), model.signature.single(given["when"], "spt", f"`when` of {title}"), values)
    listed = isinstance(given[trigger], list | tuple | range | np.ndarray) and trigger == "at"
    times = [
        _checked_time(time, f"`{trigger}` of {title}", model)
        for time in (given[trigger] if listed else [given[trigger]])
    ]
    if not times:
        raise InputError(f"`at` of {title} is empty. Give it at least one time.")
    return Jump(title, trigger, tuple(times), None, values)


def checked_assignments(given: Mapping[str, OfState | ArrayLike], title: str, model: Names) -> Assignments:
    values: dict[tuple[str, tuple[int, ...]], OfState | ArrayLike] = {}
    for key, value in given.items():
        try:
            name, index = model.locate(key)
        except InputError as error:
            raise InputError(f"{title} sets {key!r}. {error}") from None
        if name not in model.state:
            raise InputError(
                f"{title} sets the parameter {name!r}. Make it a state entry that does not change otherwise."
            )
        if isinstance(value, str):
            raise InputError(
                f"{title} sets {key!r} to text. With a Python rule, give a number or a function (s, p, t)."
            )
        if callable(value):
            values[name, index] = model.signature.single(value, "spt", f"The value of {key!r} in {title}")
        else:
            values[name, index] = as_numbers(key, value)
    return values


def _checked_time(time: object, title: str, model: Names) -> OfParameters:
    if isinstance(time, str) and time not in model.params:
        raise unknown_name(time, model.params, f"parameter in {title}")
    if isinstance(time, str):
        return time
    if callable(time):
        return model.signature.single(time, "p", title)
    if isinstance(time, bool) or not isinstance(time, numbers.Real):
        raise InputError(
            f"{title} must be a number, a parameter's name, a function of the parameters or a list of those, "
            f"not {time!r:.40}."
        )
    return float(time)


def check_times(jump: Jump, times: np.ndarray, is_map: bool) -> None:
    """Refuse a jump's `moments`, which are on the last axis, if they are not times."""
    title = f"`{jump.trigger}` of {jump.title}"
    if jump.trigger == "every" and times.shape[-1] > 1:
        raise InputError(f"{title} is an array. Give one period, or a jump for each.")
    wrong = ~np.isfinite(times) | (times <= 0 if jump.trigger == "every" else times < 0)
    if wrong.any():
        fix = "Give a period above 0." if jump.trigger == "every" else "A run starts at time 0, so give 0 or later."
        raise InputError(f"{title} is {times[wrong][0]:g}. {fix}")
    if is_map and (times != np.round(times)).any():
        raise InputError(f"{title} counts the steps of a map. Give whole numbers.")


def after_step(jumps: Sequence[Jump], before: Entries, after: Entries, p: Entries, t: Array) -> list[Array]:
    """A map's state at t + 1, from that at `t` and the rule's result. One jump may set off a later one."""
    for jump in jumps:
        due = jump.level(after, p, t + 1) > jump.level(before, p, t)
        after = _if_due(due, jump, after, p, t + 1)
    return list(after)


def after_event(jumps: Sequence[Jump], before: Entries, after: Entries, p: Entries, t: Array, later: Array) -> Entries:
    """The state at a `later` time, from that at `t` and what a reaction or a jump has made of it.

    As in a flow, the jumps that are due together all happen, and then those that they have set off.
    """

    def once(_: int, carry: tuple[Entries, list[Array]]) -> tuple[Entries, list[Array]]:
        s, earlier = carry
        levels = [jump.level(s, p, later) for jump in jumps]
        for jump, old, new in zip(jumps, earlier, levels):
            s = _if_due(new > old, jump, s, p, later)
        return s, levels

    # Any may set off any other.
    rounds = sum(jump.condition is not None for jump in jumps) + any(jump.times for jump in jumps)
    carry = after, [jump.level(before, p, t) for jump in jumps]
    if rounds > _MOST_UNROLLED:
        return jax.lax.fori_loop(0, rounds, once, carry)[0]
    for number in range(rounds):
        carry = once(number, carry)
    return carry[0]


def next_time_of(jumps: Sequence[Jump], s: Entries, p: Entries, t: Array) -> Array:
    """At which a jump of a flow's kind comes by the clock; infinite if none does."""
    times = [jnp.full((), jnp.inf, t.dtype)]
    for jump in jumps:
        if jump.trigger == "every":
            times.append((jump.level(s, p, t) + 1) * jump.moments(p)[0].astype(t.dtype))
        elif jump.trigger == "at":
            moments = jump.moments(p).astype(t.dtype)
            times.append(jnp.where(moments > t, moments, jnp.inf).min())
    return functools.reduce(jnp.minimum, times)


def at_opening(jumps: Sequence[Jump], s: Entries, p: Entries, t: Array) -> list[Array]:
    """The state after the jumps at time 0 and those that they set off; then their time, for its derivative's sake."""
    after = s
    moment = jnp.zeros((), s[0].dtype)
    for jump in jumps:
        if jump.may_open:
            moments = jump.moments(p)
            after = _if_due((t == 0) & (moments == 0).any(), jump, after, p, t)
            moment = jnp.where((moments == 0).any(), jnp.where(moments == 0, moments, 0).sum(), moment)
    conditional = [jump for jump in jumps if jump.condition is not None]
    return [*after_event(conditional, s, after, p, t, t), moment]


def _if_due(due: Array, jump: Jump, s: Entries, p: Entries, t: Array) -> Entries:
    if due.ndim:
        return s._make(jump.applied(s, p, t, due))
    return jax.tree.map(
        lambda new, old: old if new is old else jnp.where(due, new, old), s._make(jump.applied(s, p, t)), s
    )
