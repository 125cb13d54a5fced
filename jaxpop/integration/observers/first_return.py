"""When an orbit first comes back to where it started."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Leaves, dot
from jaxpop.integration.dynamics import Dynamics, to_coordinates
from jaxpop.integration.observers.base import Observer, pytree
from jaxpop.integration.solvers import ContinuousStep, Step

TOLERANCES = (1e-2, 1e-4, 1e-6)  # a loose return finds a cycle early, and a tight one its true period
_ROUND_OFF = 1e-9  # of a sampling period


class ReturnTimes(NamedTuple):
    start: Array
    sampling_period: Array | None
    anchor: Leaves
    weights: Leaves
    section: tuple[Leaves, Leaves] | None  # a point and a normal, in the loop's coordinates
    times: tuple[Array, ...]


@pytree
class FirstReturn(Observer):
    """The time until the orbit is first within each of `TOLERANCES` of its start; infinite if it never is.

    `given` is (the size of each variable, the sampling period). With a period, the orbit is looked at once in each.
    Without, it is looked at where it crosses the plane through its start, in the start's direction.
    """

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: tuple[Array, Array | None]) -> ReturnTimes:
        scale, period = given
        weights = dynamics.form.layout.unflatten((1 / scale).astype(dynamics.form.dtype))
        section = None
        if period is None:
            y = tuple(jnp.where(jnp.isfinite(v), v, 0) for v in to_coordinates(dynamics.form, x)[0])
            stretched = dynamics.on_logged(jnp.multiply, weights, x)
            section = y, tuple(slope * w * w for slope, w in zip(dynamics.field(y, t), stretched))
        return ReturnTimes(t, period, x, weights, section, (jnp.full_like(t, jnp.inf),) * len(TOLERANCES))

    def update(self, seen: ReturnTimes, step: Step) -> ReturnTimes:
        dtype = step.dynamics.form.dtype
        if seen.sampling_period is None:
            assert isinstance(step, ContinuousStep)
            due, fraction = _crossing(seen, step)
            elapsed = step.t - seen.start + fraction * step.h
        else:
            elapsed = (
                jnp.floor((step.t + step.h - seen.start) / seen.sampling_period + _ROUND_OFF) * seen.sampling_period
            )
            fraction = ((seen.start + elapsed - step.t) / step.h).astype(dtype)
            due = (fraction > 0) & (elapsed > 0)
        x = step.at(fraction) if isinstance(step, ContinuousStep) else step.after
        offsets = step.dynamics.wrapped(tuple(a - b for a, b in zip(x, seen.anchor)))
        scaled = tuple(offset * w for offset, w in zip(offsets, seen.weights))
        square = dot(scaled, scaled)
        times = tuple(
            jnp.where(due & (square < tolerance**2) & (elapsed < time), elapsed, time)
            for tolerance, time in zip(TOLERANCES, seen.times)
        )
        return seen._replace(times=times)

    def finish(self, seen: ReturnTimes, dynamics: Dynamics) -> Array:
        return jnp.stack(seen.times)

    def cost(self) -> int:
        return 2


def _crossing(seen: ReturnTimes, step: ContinuousStep) -> tuple[Array, Array]:
    """Whether the step crosses the section upwards, and at what fraction of its length."""
    assert seen.section is not None
    point, normal = seen.section

    below = dot(step.dynamics.wrapped(tuple(a - b for a, b in zip(step.y_before, point))), normal)
    powers = [dot(coefficients, normal) for coefficients in list(zip(*step.polynomials))[1:]]
    rise = sum(powers)
    # The first step starts on the section, give or take round-off.
    crosses = (below < 0) & (below + rise >= 0) & (step.t > seen.start)
    fraction = -below / rise
    for _ in range(2):
        height = powers[-1]
        slope = jnp.zeros_like(below)
        for coefficient in reversed([below, *powers[:-1]]):
            height, slope = height * fraction + coefficient, slope * fraction + height
        fraction -= height / slope
    return crosses, jnp.clip(fraction, 0, 1)
