"""One member's run as a pure function. These are the public names of `jp.core`."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpop.compiler.matrices import entries_for
from jaxpop.core.differentiation import by_columns, constant_on_failure
from jaxpop.errors import InputError
from jaxpop.hints import Quantity
from jaxpop.integration import loop
from jaxpop.integration.loop import Integrator
from jaxpop.integration.member import Member
from jaxpop.integration.observers import Observer, Several
from jaxpop.integration.observers.moments import Average
from jaxpop.integration.observers.tangent_control import TangentControl
from jaxpop.integration.solvers.base import FixedStepSolver
from jaxpop.integration.status import OK
from jaxpop.integration.system import System
from jaxpop.systems.assembly import system_of
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.features import require_features
from jaxpop.systems.model import Model, checked_span

Values = Mapping[str, ArrayLike | Sequence[ArrayLike]] | None
State = Values | ArrayLike | Sequence[ArrayLike]


def step(
    model: Model,
    state: State = None,
    params: Values = None,
    *,
    t: ArrayLike = 0,
    dt: float | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """One step, which can be the body of your own `lax.scan`.

    Args:
        model: a deterministic `Map` or `Flow`.
        state: a vector over the model's variables, or a dict of entries or elements that replace its own
            initial condition.
        params: a dict of parameters, or of their elements, that replace the model's own.
        t: the time at the start of the step. It may be traced.
        dt: the length of a flow's step, as a plain number.
        dtype: "float64" or "float32"; by default that of the arrays given, or else JAX's default.

    Returns:
        The next state, as a vector over the model's variables; NaN if the step fails.

    Example:
        >>> import jaxpop as jp
        >>> growth = jp.Map(lambda s, p, t: p.r * s.x, state={"x": 1.0}, params={"r": 2.0})
        >>> jp.core.step(growth, [3.0]).item()
        6.0
    """
    if dt is None and getattr(model, "kind", None) == "flow":
        raise InputError("A step of a flow needs its length. Give dt=, such as dt=0.1.")
    return _solve(model, state, params, dtype, _span(model, 1 if dt is None else dt, 0)[1:], start=t)[0][0]


def simulate(
    model: Model, state: State = None, params: Values = None, *, time: float, dtype: DTypeLike | None = None
) -> Array:
    """The state after `time`.

    Args:
        model: a deterministic `Map` or `Flow`.
        state: a vector over the model's variables, or a dict of entries or elements that replace its own
            initial condition.
        params: a dict of parameters, or of their elements, that replace the model's own.
        time: steps of a map or time units of a flow, as a plain number.
        dtype: "float64" or "float32"; by default that of the arrays given, or else JAX's default.

    Returns:
        A vector over the model's variables; NaN if the run fails.

    Example:
        >>> import jax, jaxpop as jp
        >>> growth = jp.Map(lambda s, p, t: p.r * s.x, state={"x": 1.0}, params={"r": 2.0})
        >>> jax.grad(lambda r: jp.core.simulate(growth, params={"r": r}, time=3)[0])(2.0).item()
        12.0
    """
    return _solve(model, state, params, dtype, _span(model, time, 0)[1:])[0][0]


def trajectory(
    model: Model,
    state: State = None,
    params: Values = None,
    *,
    times: Sequence[float] | np.ndarray,
    dtype: DTypeLike | None = None,
) -> Array:
    """The states at several times.

    Args:
        model: a deterministic `Map` or `Flow`.
        state: a vector over the model's variables, or a dict of entries or elements that replace its own
            initial condition.
        params: a dict of parameters, or of their elements, that replace the model's own.
        times: plain numbers that rise from 0 or later.
        dtype: "float64" or "float32"; by default that of the arrays given, or else JAX's default.

    Returns:
        An array of shape (times, variables); NaN from a failure on.
    """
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
    state: State = None,
    params: Values = None,
    *,
    of: Quantity,
    time: float,
    transient: float = 0,
    dtype: DTypeLike | None = None,
) -> Array:
    """The time average of a quantity.

    Args:
        model: a deterministic `Map` or `Flow`.
        state: a vector over the model's variables, or a dict of entries or elements that replace its own
            initial condition.
        params: a dict of parameters, or of their elements, that replace the model's own.
        of: a function `(s, p)`, or the name of a state entry.
        time: how long to average for, as a plain number.
        transient: the time discarded first.
        dtype: "float64" or "float32"; by default that of the arrays given, or else JAX's default.

    Returns:
        The average, in the shape that `of` returns; NaN if the run fails.
    """
    return _solve(model, state, params, dtype, _span(model, time, transient), of=of)[1]


def _refuse_traced(*times: object) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times)):
        raise InputError(
            "The times set the length of the loop, so they cannot be traced. Give plain numbers or a NumPy "
            "array, or list them in jit's static_argnames."
        )


def _span(model: Model, time: object, transient: object) -> tuple[float, float]:
    _refuse_traced(time, transient)
    return checked_span(model, time, transient)


def _precision(dtype: DTypeLike | None, given: object) -> np.dtype:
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
        value = jnp.asarray(entries_for(name, dict(model.parameter_layout.sparse).get(name), value), dtype)
        shape = own[name][index].shape
        if value.shape not in (shape, ()):
            raise InputError(f"{key!r} has shape {shape}, but was given shape {value.shape}. For many, use jax.vmap.")
        entries[name] = entries[name].at[index].set(value) if index else jnp.broadcast_to(value, shape)
    return entries


def _start_entries(model: Model, state: State, dtype: np.dtype) -> list[Array]:
    if isinstance(state, Mapping | None):
        return list(_entries(model, "state", state, dtype).values())
    vector = jnp.atleast_1d(jnp.asarray(state, dtype))
    layout = model.layout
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
    model: Model,
    state: State,
    params: Values,
    dtype: DTypeLike | None,
    stops: tuple[float, ...],
    start: ArrayLike = 0,
    of: Quantity | None = None,
) -> tuple[Array, Array]:
    """The state at each of `stops`, and the mean of `of` from the first stop on."""
    require_features("core", model)
    dtype = _precision(dtype, (state, params))
    inputs = [*_start_entries(model, state, dtype), *_entries(model, "params", params, dtype).values()]
    counts: tuple[int, ...] = ()
    if isinstance(model.solver, FixedStepSolver):
        with jax.core.eval_context(), jax.enable_x64(True):
            counts = tuple(map(int, np.asarray(model.solver.plan(jnp.asarray(np.diff(stops, prepend=0)))[0])))
    observer = Observer() if of is None else Average(model.quantity(of, dtype, "of="))
    system = system_of(model, dtype)
    system.require_digits(stops[-1] + (0 if isinstance(start, jax.core.Tracer) else np.max(start)), observer)
    return _run(system, observer, inputs, jnp.asarray(start, float), _Schedule(stops, counts))


@functools.partial(jax.jit, static_argnames="schedule")
def _run(
    system: System, observer: Observer, inputs: list[Array], start: Array, schedule: _Schedule
) -> tuple[Array, Array | None, Array]:
    constants, structure = jax.tree.flatten((system, observer, start))

    def run(*arrays: Array) -> tuple[Array, Array | None, Array]:
        system, observer, start = jax.tree.unflatten(structure, arrays[len(inputs) :])
        return _visit(system, observer, start, arrays[: len(inputs)], schedule)

    return constant_on_failure(by_columns(run) if system.solver.adaptive else run)(*inputs, *constants)


def _visit(
    system: System, observer: Observer, start: Array, inputs: Sequence[Array], schedule: _Schedule
) -> tuple[Array, Array | None, Array]:
    layout = system.form.layout
    dtype = system.form.dtype
    entries = inputs[: len(layout.names)]
    params = inputs[len(layout.names) :]
    constants, member = loop.start(
        system, layout.to_leaves(entries), dict(zip(system.form.parameter_names, params)), start
    )
    dynamics = system.dynamics(constants)
    control = {"control": TangentControl()} if system.solver.adaptive else {}
    times = np.array((0.0, *schedule.stops))
    legs = list(zip(times, times[1:], schedule.counts or itertools.repeat(0)))

    rows = []
    # An average starts at the first stop, and a long first leg must not set the others' count of fixed steps.
    apart = int(isinstance(observer, Average) or not system.solver.adaptive)
    for parts, group in ((control, legs[:apart]), ({**control, "own": observer}, legs[apart:])):
        if group:
            watcher = Several(dict(parts))
            member = member._replace(seen=watcher.init(dynamics, dynamics.natural(member.y), member.t, None))
            integrator = Integrator(system, constants, watcher, reversible=not system.solver.adaptive)
            member, states = _through(integrator, member, start, np.array(group))
            rows.append(states)
    ok = member.status == OK
    mean = None
    if isinstance(observer, Average):
        mean = jnp.where(ok, observer.finish(member.seen["own"], dynamics), jnp.nan).astype(dtype)
    return jnp.concatenate(rows), mean, ok.astype(dtype)


def _through(integrator: Integrator, member: Member, start: Array, legs: np.ndarray) -> tuple[Member, Array]:
    """The member after these legs, each a (begin, stop, count of fixed steps), and its state after each."""
    dynamics = integrator.dynamics
    most = int(legs[:, 2].max())
    even = np.ptp(legs[:, 2]) == 0

    def leg(member: Member, plan: tuple[Array, ...]) -> tuple[Member, Array]:
        begin, stop, h, count = plan
        if integrator.solver.adaptive and legs[-1, 1] > 0:
            member = integrator.advance_at_once(member, start + begin, start + stop)
        elif most:
            member = integrator.advance_reversibly(member, start + begin, h, most, None if even else count)
        return member, jnp.where(member.status == OK, dynamics.form.layout.flatten(dynamics.natural(member.y)), jnp.nan)

    begins, stops, counts = legs.T
    times = [column.astype(start.dtype) for column in (begins, stops, (stops - begins) / np.maximum(counts, 1))]
    body = jax.checkpoint(leg, prevent_cse=False) if len(legs) > 1 and most else leg
    return lax.scan(body, member, (*times, counts.astype(int)))
