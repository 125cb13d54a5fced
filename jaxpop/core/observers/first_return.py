"""When an orbit first comes back to where it started."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.core.fusion import together
from jaxpop.core.layout import Leaves
from jaxpop.core.observers.base import Observer, pytree
from jaxpop.core.solvers import Step
from jaxpop.core.solvers.runge_kutta import RungeKuttaStep
from jaxpop.core.system import Dynamics, to_coordinates

TOLERANCES = (1e-2, 1e-4, 1e-6)


class Watch(NamedTuple):
    start: Array
    beat: Array | None
    anchor: Leaves
    weights: Leaves
    section: tuple[Leaves, Leaves] | None  # a point and a normal, in the loop's coordinates
    times: tuple[Array, ...]


@pytree
class FirstReturn(Observer):
    """The time until the orbit is first within each of `TOLERANCES` of its start; infinite if it never is.

    `given` is (the size of each variable, the beat). With a beat, the orbit is looked at once a beat.
    Without, it is looked at where it crosses the plane through its start, in the start's direction.
    """

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: Any) -> Watch:
        scale, beat = given
        weights = dynamics.form.layout.unflatten((1 / scale).astype(dynamics.form.dtype))
        section = None
        if beat is None:
            y = tuple(jnp.where(jnp.isfinite(v), v, 0) for v in to_coordinates(dynamics.form, x)[0])
            stretched = dynamics.on_logged(jnp.multiply, weights, x)
            section = y, tuple(slope * w * w for slope, w in zip(dynamics.field(y, t), stretched))
        return Watch(t, beat, x, weights, section, (jnp.full_like(t, jnp.inf),) * len(TOLERANCES))

    def update(self, seen: Watch, step: Step) -> Watch:
        dtype = step.dynamics.form.dtype
        if seen.beat is None:
            assert isinstance(step, RungeKuttaStep)
            due, fraction = _crossing(seen, step)
            elapsed = step.t - seen.start + fraction * step.h
        else:
            elapsed = jnp.floor((step.t + step.h - seen.start) / seen.beat + 1e-9) * seen.beat
            fraction = ((seen.start + elapsed - step.t) / step.h).astype(dtype)
            due = (fraction > 0) & (elapsed > 0)
        x = step.at(fraction) if isinstance(step, RungeKuttaStep) else step.after
        offsets = step.dynamics.wrapped(tuple(a - b for a, b in zip(x, seen.anchor)))
        total: Any = sum(((offset * w) ** 2).sum() for offset, w in zip(offsets, seen.weights))
        (square,) = together([total], 1)
        times = tuple(
            jnp.where(due & (square < tolerance**2) & (elapsed < time), elapsed, time)
            for tolerance, time in zip(TOLERANCES, seen.times)
        )
        return seen._replace(times=times)

    def finish(self, seen: Watch, dynamics: Dynamics) -> Array:
        return jnp.stack(seen.times)

    def cost(self) -> int:
        return 2


def _crossing(seen: Watch, step: RungeKuttaStep) -> tuple[Array, Array]:
    """Whether the step crosses the section upwards, and at what fraction of its length."""
    assert seen.section is not None
    point, normal = seen.section

    def along(vector: Leaves) -> Any:
        return sum((value * n).sum() for value, n in zip(vector, normal))

    below = along(step.dynamics.wrapped(tuple(a - b for a, b in zip(step.y_before, point))))
    powers = [along(coefficients) for coefficients in list(zip(*step.polynomials))[1:]]
    below, *powers = together([below, *powers], 12 * len(point))
    rise = sum(powers)
    # The first step starts on the section, give or take round-off.
    crosses = (below < 0) & (below + rise >= 0) & (step.t > seen.start)
    fraction = -below / rise
    for _ in range(2):
        height, slope = powers[-1], jnp.zeros_like(below)
        for coefficient in reversed([below, *powers[:-1]]):
            height, slope = height * fraction + coefficient, slope * fraction + height
        fraction -= height / slope
    return crosses, together([jnp.clip(fraction, 0, 1)], 1)[0]
