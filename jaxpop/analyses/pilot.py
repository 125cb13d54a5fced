"""Short trial runs that learn each member's units: of time, and of its variables."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import loop
from jaxpop.core.solvers import RK4
from jaxpop.core.status import OK
from jaxpop.execution.batch import Batch
from jaxpop.execution.kernel import call

_TRIAL_STEPS = 1000
_MOST_DOUBLINGS = 60
_POWERS = 6


def fixed_step(batch: Batch) -> float | None:
    """The length of every step, or None if the solver adapts it."""
    solver = batch.system.solver
    return None if solver.adaptive else float(solver.dt) if isinstance(solver, RK4) else 1.0


def mean_step(batch: Batch) -> Any:
    """The time that a step covers: one number, or for an adaptive solver each member's mean over a trial run."""
    if (step := fixed_step(batch)) is not None:
        return step
    begin, taken = batch.time, batch.members.memory.attempts
    length = np.nan_to_num(batch.members.memory.h, nan=1.0)
    for _ in range(_MOST_DOUBLINGS):
        short = (batch.members.memory.attempts - taken < _TRIAL_STEPS) & (batch.status == OK)
        if not short.any():
            break
        length = np.where(short, 2 * length, length)
        batch = advance(batch, begin + length)
    steps = batch.members.memory.attempts - taken
    # A member that failed must reach its failure again in a run of a thousand steps.
    return np.where(batch.status == OK, length / np.maximum(steps, _TRIAL_STEPS), length / _TRIAL_STEPS)


def advance(batch: Batch, stop: Any) -> Batch:
    """`Batch.advance`, always with a time per member if the solver adapts, so that one compilation serves."""
    return batch.advance(np.broadcast_to(stop, len(batch)) if batch.system.solver.adaptive else stop)


def on_steps(batch: Batch, times: Any) -> Any:
    """The nearest times that whole steps reach, so that stopping there does not change the steps."""
    step = fixed_step(batch)
    return times if step is None else np.round(times / step) * step


def tangent_metric(batch: Batch, largest: np.ndarray) -> np.ndarray:
    """The size of each variable for tangent vectors, from the `largest` magnitude that it has been seen to have.

    Magnitudes alone fail for a variable that sits at or near 0. Each is therefore raised to what the others
    would do to it through the Jacobian, which follows a change of units as the variable itself does.
    """
    form = batch.system.form
    known = np.isfinite(largest) & (largest > 0)
    least = np.where(known, largest, np.inf).min(axis=1, keepdims=True)
    sizes = np.where(known, largest, np.where(np.isfinite(least), least, 1))
    sizes = np.where(form.layout.per_variable(form.angle), 1, sizes)
    floor = float(np.finfo(form.dtype).tiny) ** 0.25
    sizes = np.clip(sizes, floor, 1 / floor).astype(form.dtype)
    return call(_driven_sizes, (batch.traits, batch.members.y, batch.members.t, sizes), batch.system)


def _driven_sizes(member: Any, system: Any) -> Array:
    traits, y, t, sizes = member
    dynamics, layout = loop.dynamics_of(system, traits), system.form.layout
    _, linear = jax.linearize(lambda x: dynamics.rule(x, t), dynamics.floored(y))

    def apply(vector: Array, _: None) -> tuple[Array, Array]:
        moved = layout.flatten(linear(layout.unflatten(vector * sizes))) / sizes
        return moved, jnp.abs(moved)

    probe = np.random.default_rng(0).uniform(0.5, 1, layout.size) * np.resize([1, -1, -1], layout.size)
    images = lax.scan(apply, jnp.asarray(probe, sizes.dtype), length=_POWERS)[1]
    half = _POWERS // 2
    rate = (images[-1].max() / images[half - 1].max()) ** (1 / half)  # about the spectral radius
    driven = functools.reduce(jnp.maximum, [images[power] / rate ** (power + 1) for power in range(half)])
    return sizes * jnp.where(jnp.isfinite(driven) & (driven > 10), 0.1 * driven, 1)
