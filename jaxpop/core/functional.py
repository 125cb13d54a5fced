"""One member's run as a pure function. These are the public names of `jp.core`.

They share their first arguments. `state` is a vector over the model's variables, or a dict of entries or
elements that replace the model's own start. `params` is such a dict of parameters. `dtype` is by default
that of the arrays given, or else JAX's default. Times are plain numbers, fixed when the call is traced.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import loop
from jaxpop.core.differentiation import by_columns, constant_on_failure, repeat
from jaxpop.core.entries import as_numbers
from jaxpop.core.model import Model, checked_span
from jaxpop.core.observers import Observer, Several
from jaxpop.core.observers.moments import Average
from jaxpop.core.observers.tangent_control import TangentControl
from jaxpop.core.solvers.base import FixedStepSolver
from jaxpop.core.status import OK
from jaxpop.core.system import Dynamics, System
from jaxpop.errors import InputError

Values = Mapping[str, Any] | None


def step(
    model: Model, state: Any = None, params: Values = None, *, t: Any = 0, dt: float | None = None, dtype: Any = None
) -> Array:
    """The state one step after time `t`, as a vector. A flow needs the step's length, `dt`.

    `t` may be traced, so this can be the body of your own `lax.scan`.

    Example:
        >>> import jaxpop as jp
        >>> growth = jp.Map(lambda s, p, t: p.r * s.x, state={"x": 1.0}, params={"r": 2.0})
        >>> jp.core.step(growth, [3.0]).item()
        6.0
    """
    if dt is None and getattr(model, "kind", None) == "flow":
        raise InputError("A step of a flow needs its length. Give dt=, such as dt=0.1.")
    return _solve(model, state, params, dtype, _span(model, 1 if dt is None else dt, 0)[1:], start=t)[0][0]


def simulate(model: Model, state: Any = None, params: Values = None, *, time: float, dtype: Any = None) -> Array:
    """The state after `time`, as a vector over the model's variables; NaN if the run fails.

    Example:
        >>> import jax, jaxpop as jp
        >>> growth = jp.Map(lambda s, p, t: p.r * s.x, state={"x": 1.0}, params={"r": 2.0})
        >>> jax.grad(lambda r: jp.core.simulate(growth, params={"r": r}, time=3)[0])(2.0).item()
        12.0
    """
    return _solve(model, state, params, dtype, _span(model, time, 0)[1:])[0][0]


def trajectory(model: Model, state: Any = None, params: Values = None, *, times: Any, dtype: Any = None) -> Array:
    """The states at `times`, which rise from 0 or later, of shape (times, variables); NaN from a failure on."""
    checked_span(model, 1)
    _refuse_traced(times)
    chosen = np.atleast_1d(as_numbers("times", times))
    if chosen.ndim > 1 or chosen[0] < 0 or (np.diff(chosen) <= 0).any():
        raise InputError("times must be a rising list that starts at 0 or later.")
    if model.kind == "map" and (chosen != np.round(chosen)).any():
        raise InputError("times count the steps of a map. Give whole numbers.")
    return _solve(model, state, params, dtype, tuple(chosen.tolist()))[0]


def average(
    model: Model,
    state: Any = None,
    params: Values = None,
    *,
    of: Callable[[Any, Any], Any] | str,
    time: float,
    transient: float = 0,
    dtype: Any = None,
) -> Array:
    """The mean of `of(s, p)` over `time`, after `transient`, in the shape that `of` returns; NaN if the run fails."""
    return _solve(model, state, params, dtype, _span(model, time, transient), of=of)[1]


def _refuse_traced(*times: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times)):
        raise InputError(
            "The times set the length of the loop, so they cannot be traced. Give plain numbers or a NumPy "
            "array, or list them in jit's static_argnames."
        )


def _span(model: Model, time: Any, transient: Any) -> tuple[float, float]:
    _refuse_traced(time, transient)
    return checked_span(model, time, transient)


def _precision(dtype: Any, given: Any) -> np.dtype:
    if dtype is None:
        types = [leaf for leaf in jax.tree.leaves(given) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
        with jax.numpy_dtype_promotion("standard"):
            dtype = jnp.result_type(float, *types)
    if dtype not in ("float32", "float64", np.float32, np.float64, jnp.float32, jnp.float64):
        raise InputError(f'dtype must be "float64" or "float32", not {dtype!r}.')
    if np.dtype(dtype) != jax.dtypes.canonicalize_dtype(dtype):
        raise InputError(
            "float64 was asked for, but JAX has it switched off. Call jax.config.update('jax_enable_x64', True) "
            "when your program starts, or put the whole calculation inside `with jax.enable_x64(True):`."
        )
    return np.dtype(dtype)


def _entries(model: Model, title: str, given: Values, dtype: np.dtype) -> dict[str, Array]:
    """The model's `state` or `params`, with the given entries and elements in place of its own."""
    own = getattr(model, title)
    if not isinstance(given, Mapping | None):
        raise InputError(f"{title} must be a dict of names and values, not {given!r:.60}.")
    entries = {name: jnp.asarray(value, dtype) for name, value in own.items()}
    for key, value in (given or {}).items():
        name, index = model.locate(key)
        if name not in own:
            raise InputError(f"{key!r} does not belong in {title}. Give it in the other of state and params.")
        value, shape = jnp.asarray(value, dtype), own[name][index].shape
        if value.shape not in (shape, ()):
            raise InputError(f"{key!r} has shape {shape}, but was given shape {value.shape}. For many, use jax.vmap.")
        entries[name] = entries[name].at[index].set(value) if index else jnp.broadcast_to(value, shape)
    return entries


def _start_entries(model: Model, state: Any, dtype: np.dtype) -> list[Array]:
    if isinstance(state, Mapping | None):
        return list(_entries(model, "state", state, dtype).values())
    vector, layout = jnp.atleast_1d(jnp.asarray(state, dtype)), model.layout
    if vector.shape != (layout.size,):
        raise InputError(
            f"state must be a dict, or a vector of shape ({layout.size},), not of shape {vector.shape}. For many "
            "starts, use jax.vmap."
        )
    return list(layout.to_entries(layout.unflatten(vector)))


class _Schedule(NamedTuple):
    stops: tuple[float, ...]
    counts: tuple[int, ...]  # of fixed steps up to each stop


def _solve(
    model: Model, state: Any, params: Values, dtype: Any, stops: tuple[float, ...], start: Any = 0, of: Any = None
) -> tuple[Array, Any]:
    """The state at each of `stops`, and the mean of `of` from the first stop on."""
    model.require_deterministic("jp.core")
    dtype = _precision(dtype, (state, params))
    inputs = [*_start_entries(model, state, dtype), *_entries(model, "params", params, dtype).values()]
    counts: tuple[int, ...] = ()
    if isinstance(model.solver, FixedStepSolver):
        with jax.core.eval_context(), jax.enable_x64(True):
            counts = tuple(map(int, np.asarray(model.solver.plan(jnp.asarray(np.diff(stops, prepend=0)))[0])))
    observer = Observer() if of is None else Average(model.quantity(of, dtype, "of="))
    return _run(System.of(model, dtype), observer, inputs, jnp.asarray(start, float), _Schedule(stops, counts))


@functools.partial(jax.jit, static_argnames="schedule")
def _run(system: System, observer: Observer, inputs: list[Array], start: Array, schedule: _Schedule) -> Any:
    constants, structure = jax.tree.flatten((system, observer, start))

    def run(*arrays: Array) -> tuple[Array, Any, Array]:
        system, observer, start = jax.tree.unflatten(structure, arrays[len(inputs) :])
        return _visit(system, observer, start, arrays[: len(inputs)], schedule)

    return constant_on_failure(by_columns(run) if system.solver.adaptive else run)(*inputs, *constants)


def _visit(system: System, observer: Observer, start: Array, inputs: Any, schedule: _Schedule) -> Any:
    layout, dtype = system.form.layout, system.form.dtype
    entries, params = inputs[: len(layout.names)], inputs[len(layout.names) :]
    traits, member = loop.start(
        system, layout.to_leaves(entries), dict(zip(system.form.parameter_names, params)), start
    )
    dynamics = loop.dynamics_of(system, traits)
    control = {"control": TangentControl()} if system.solver.adaptive else {}
    times = np.array((0.0, *schedule.stops))
    legs = list(zip(times, times[1:], schedule.counts or itertools.repeat(0)))

    rows = []
    # An average starts at the first stop. A long first leg must not set the length of the others either.
    for parts, group in ((control, legs[:1]), ({**control, "own": observer}, legs[1:])):
        if group:
            watcher = Several(dict(parts))
            member = member._replace(seen=watcher.init(dynamics, dynamics.natural(member.y), member.t, None))
            member, states = _through(dynamics, watcher, member, start, np.array(group))
            rows.append(states)
    ok, mean = member.status == OK, None
    if isinstance(observer, Average):
        mean = jnp.where(ok, observer.finish(member.seen["own"], dynamics), jnp.nan).astype(dtype)
    return jnp.concatenate(rows), mean, ok.astype(dtype)


def _through(dynamics: Dynamics, observer: Observer, member: loop.Member, start: Array, legs: np.ndarray) -> Any:
    """The member after these legs, each a (begin, stop, count of fixed steps), and its state after each."""
    most, even = int(legs[:, 2].max()), np.ptp(legs[:, 2]) == 0

    def leg(member: loop.Member, plan: tuple[Array, ...]) -> tuple[loop.Member, Array]:
        begin, stop, h, count = start + plan[0], start + plan[1], plan[2], plan[3]

        def one(member: loop.Member, index: Array) -> loop.Member:
            return loop.fixed_step(dynamics, observer, member, begin + index.astype(h.dtype) * h, h)

        if dynamics.solver.adaptive:
            member = loop.advance(dynamics, observer, member, begin, stop, loop.Allowance(0.0, jnp.inf))[0]
        elif most:
            member = repeat(one, member, most, None if even else count)
        return member, jnp.where(member.status == OK, dynamics.form.layout.flatten(dynamics.natural(member.y)), jnp.nan)

    begins, stops, counts = legs.T
    times = [column.astype(start.dtype) for column in (begins, stops, (stops - begins) / np.maximum(counts, 1))]
    body = jax.checkpoint(leg, prevent_cse=False) if len(legs) > 1 and most else leg
    return lax.scan(body, member, (*times, counts.astype(int)))
