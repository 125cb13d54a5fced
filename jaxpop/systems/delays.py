"""Delays in a rule: `delay(value, length)`, and how the calls of it are found and answered.

The rule is called several times as it is traced. A call on the state of a delay ago gives the values to hand back in
the last one, and the compiler drops all the rest.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.typing import ArrayLike

from jaxpop.errors import InputError
from jaxpop.hints import Entries

Result = TypeVar("Result")
OfState = Callable[[Entries, Array], Result]  # the rule, as a function of the state and the time

MOST_DELAYS = 64  # of different lengths. Each traces the rule once more.


class DelayFound(InputError):
    """`delay` was called where nothing answers it."""


class Call(NamedTuple):
    value: Array
    length: ArrayLike


_answer: contextvars.ContextVar[Callable[[Call], Array] | None] = contextvars.ContextVar("jaxpop_delay", default=None)


def delay(value: ArrayLike, length: ArrayLike) -> Array:
    """Inside a rule: what `value` was a constant time ago, or in a map that many steps ago.

    Args:
        value: a state entry, or any expression of the state, the parameters and the time.
        length: the delay: a number, or an expression of the parameters. It may be 0.

    Returns:
        The value at `t - length`. Before time 0 the state is the model's `history`.

    Example:
        >>> import jaxpop as jp
        >>> lagging = jp.Flow(lambda s, p, t: -jp.delay(s.x, p.tau), state={"x": 1.0}, params={"tau": 1.0})
        >>> round(jp.simulate(lagging, time=2).final.item(), 9)
        -0.5
    """
    answer = _answer.get()
    if answer is None:
        raise DelayFound(
            "delay can only be used in a model's rule, and not in a jump, a diffusion, a history or a quantity to "
            "measure. Give the delayed value a state entry of its own that follows it, and use that."
        )
    if np.ndim(length):
        raise InputError(f"A delay must be one number, not an array of shape {np.shape(length)}. Delay each element.")
    return answer(Call(jnp.asarray(value), length))


def _answering(answer: Callable[[Call], Array], rule: Callable[..., Result], *arguments: object) -> Result:
    outermost = get_opaque_trace_state()

    def outside_all(call: Call) -> Array:
        if get_opaque_trace_state() != outermost:
            raise InputError(
                "The rule calls delay inside jit, vmap, a loop or a branch of JAX. Call it outside, and pass the "
                "value in."
            )
        return answer(call)

    token = _answer.set(outside_all)
    try:
        return rule(*arguments)
    finally:
        _answer.reset(token)


class _OpenDelay(Primitive):
    """Stands for a call of `delay` in a recorded rule. Replaying it makes the call again."""

    def bind(self, value: Array, length: Array) -> Array:  # type: ignore[override]
        return delay(value, length)


_open_delay = _OpenDelay("delay")
_open_delay.def_abstract_eval(lambda value, length: value)


def left_open(rule: Callable[..., Result], *arguments: object) -> Result:
    """Call a rule that is being recorded. Its delays are answered when it is replayed."""
    return _answering(lambda call: Primitive.bind(_open_delay, *call), rule, *arguments)


def calls_in(rule: OfState[object], s: Entries, t: Array, mark: ArrayLike | None = None) -> list[Call]:
    """Each is answered with the present value, plus a `mark` by which to see what depends on the answers."""
    calls = []

    def noted(call: Call) -> Array:
        calls.append(call)
        return call.value if mark is None else call.value + mark

    _answering(noted, rule, s, t)
    return calls


def by_length(calls: Sequence[Call]) -> list[list[int]]:
    """The places of the calls, grouped by their length. Equal numbers and one parameter are one length."""
    groups: dict[object, list[int]] = {}
    for place, (_, length) in enumerate(calls):
        key = ("traced", id(length)) if isinstance(length, jax.core.Tracer) else np.asarray(length).item()
        groups.setdefault(key, []).append(place)
    if len(groups) > MOST_DELAYS:
        raise InputError(f"The rule has {len(groups)} different delays, and the limit is {MOST_DELAYS}. Use fewer.")
    return list(groups.values())


def lengths_in(calls: Sequence[Call]) -> list[Array]:
    return [jnp.asarray(calls[first].length) for first, *_ in by_length(calls)]


def with_pasts(rule: OfState[Result], s: Entries, t: Array, pasts: Sequence[Entries]) -> Result:
    """The rule's result, given the state of each delay ago."""
    calls = calls_in(rule, s, t)
    values = {}
    for places, length, past in zip(by_length(calls), lengths_in(calls), pasts, strict=True):
        then = s._make(jnp.where(length == 0, now, before) for now, before in zip(s, past))
        earlier = calls_in(rule, then, t - length.astype(t.dtype))
        values.update({place: earlier[place].value for place in places})
    answers = (values[place] for place in range(len(calls)))
    return _answering(lambda _: next(answers), rule, s, t)


def check_lengths(lengths: np.ndarray, is_map: bool, shortest: float) -> None:
    """Refuse delays that cannot be followed. A solver needs those other than 0 to be at least `shortest`."""
    if (wrong := lengths[~(lengths >= 0) | np.isinf(lengths)]).size:
        raise InputError(f"A delay is {wrong[0]:g}. It says how long ago, so give 0 or more, as in delay(N, 2).")
    if is_map and (wrong := lengths[lengths != np.round(lengths)]).size:
        raise InputError(f"A delay is {wrong[0]}, but in a map it counts steps. Give whole numbers, or round it.")
    if (wrong := lengths[(lengths > 0) & (lengths < shortest)]).size:
        raise InputError(
            f"A delay of {wrong.min():g} is shorter than the solver's step. Give a dt of at most that, or "
            "use jp.Tsit5()."
        )
