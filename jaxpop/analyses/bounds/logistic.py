"""The periodic attractor of one species' logistic equation z' = z F(t, z), with the others frozen.

It is a boundary-value problem, solved for log z by Hermite-Simpson collocation, which is of order 4. Curves are
held at the ends and midpoints of its intervals, so that one iterate is known exactly where the next needs it.
"""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.analyses.bounds.community import ITERATE_DIGITS, per_capita
from jaxpop.integration.system import System

Values = TypeVar("Values", np.ndarray, Array)
Pair = tuple[Array, Array]

_NEWTON_STEPS = 200  # many, since from far above the attractor a step lowers log z by only about 1
_LONGEST_STEP = 4.0  # in log z; from below, an undamped step would overflow
_LARGEST_LOG = 40.0  # of any population; its square is still a float32
_LEAST_DROP = 0.01  # of the community's typical rate, for a species whose own rate is near 0 when it is rare
_BISECTIONS = 8  # leave the scale within a factor of 1.4


class Equation(NamedTuple, Generic[Values]):
    """In JAX arrays for one species of one member, or in NumPy arrays for many on the first axis."""

    swept: Mapping[str, Values]
    period: Values
    frozen: Values  # (phases, variables)
    species: Values  # True at its variable


def _times(equation: Equation[Array]) -> Array:
    phases = len(equation.frozen)
    return equation.period * (jnp.arange(phases, dtype=equation.period.dtype) / phases)


def _growth(equation: Equation[Array], system: System) -> Callable[[Array], Array]:
    """F at each phase, as a function of log z there."""
    rates = per_capita(system, equation.swept)
    times = _times(equation)

    def growth(log_z: Array) -> Array:
        state = jnp.where(equation.species, jnp.exp(log_z)[:, None], equation.frozen)
        return jnp.where(equation.species, rates(state, times), 0).sum(1)

    return growth


def _mean_growth(growth: Callable[[Array], Array], log_z: Array, phases: int) -> Array:
    """By Simpson's rule, as in the collocation, so that the two agree on whether z can grow."""
    ends, midpoints = growth(jnp.full(phases, log_z)).reshape(-1, 2).mean(0)
    return (ends + 2 * midpoints) / 3


def ceiling(equation: Equation[Array], system: System) -> tuple[Array, Array]:
    """Whether P3 holds, and the species' scale: a level at which crowding counts, or NaN if there is none.

    The least R of P3 is a poor scale, since it vanishes for a species that can only just grow.
    """
    growth = _growth(equation, system)
    phases, _ = equation.frozen.shape
    top = jnp.asarray(_LARGEST_LOG, equation.frozen.dtype)
    when_rare = growth(jnp.full(phases, -top))
    alone = per_capita(system, equation.swept)(jnp.zeros_like(equation.frozen), _times(equation))
    drop = jnp.maximum(jnp.abs(when_rare).mean(), _LEAST_DROP * jnp.abs(alone).mean())
    when_crowded = _mean_growth(growth, top, phases)
    # A rate that levels off may never drop that far, and then half way will do.
    target = jnp.maximum(when_rare.mean() - drop, jnp.minimum(when_rare.mean(), 0) / 2 + when_crowded / 2)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        crowded = _mean_growth(growth, middle, phases) < target
        return jnp.where(crowded, ends[0], middle), jnp.where(crowded, middle, ends[1])

    low, high = lax.fori_loop(0, _BISECTIONS, halve, (-top, top))
    return when_crowded < 0, jnp.where((high == top) | (low == -top), jnp.nan, jnp.exp(high))


def attractor(equation: Equation[Array], guess: Array, scale: Array, system: System) -> Array:
    """The attractor at each phase, from a positive guess and the species' scale; NaN if Newton's method fails."""
    growth = _growth(equation, system)
    phases = len(guess)
    h = equation.period * (2 / phases)
    negligible = scale * float(jnp.finfo(guess.dtype).eps) ** ITERATE_DIGITS
    invasion = _mean_growth(growth, jnp.log(negligible), phases)

    def correction(log_z: Array) -> Array:
        slopes, gradients = jax.jvp(growth, (log_z,), (jnp.ones_like(log_z),))
        w0, wm, w1 = _by_interval(log_z)
        F0, Fm, F1 = _by_interval(h * slopes)
        J0, Jm, J1 = _by_interval(h * gradients)
        midpoint_error = wm - (w0 + w1) / 2 - (F0 - F1) / 8
        end_error = w1 - w0 - (F0 + 4 * Fm + F1) / 6
        # With the midpoint eliminated, each interval gives change1 = gain * change0 + shift.
        before = 0.5 + J0 / 8
        after = 0.5 - J1 / 8
        weight = 2 * Jm / 3
        pivot = 1 - J1 / 6 - weight * after
        gain = (1 + J0 / 6 + weight * before) / pivot
        shift = -(end_error + weight * midpoint_error) / pivot

        def compose(so_far: Pair, interval: Pair) -> tuple[Pair, Pair]:
            return (interval[0] * so_far[0], interval[0] * so_far[1] + interval[1]), so_far

        whole, partial = lax.scan(compose, (jnp.ones_like(h), jnp.zeros_like(h)), (gain, shift))
        gains, shifts = partial
        ends = gains * (whole[1] / (1 - whole[0])) + shifts
        return jnp.stack([ends, before * ends + after * jnp.roll(ends, -1) - midpoint_error], 1).ravel()

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        log_z, steps, _ = carry
        change = correction(log_z)
        damping = jnp.minimum(1, _LONGEST_STEP / jnp.abs(change).max())
        return log_z + damping * change, steps + 1, (jnp.exp(log_z) * jnp.abs(change)).mean()

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        return (invasion > 0) & (carry[1] < _NEWTON_STEPS) & (carry[2] > negligible / 2)

    start = (jnp.log(jnp.maximum(guess, negligible)), jnp.asarray(0), jnp.full_like(h, jnp.inf))
    log_z, _, moved = lax.while_loop(unsettled, newton, start)
    return jnp.where(invasion <= 0, 0, jnp.where(moved <= negligible / 2, jnp.exp(log_z), jnp.nan))


def _by_interval(values: Array) -> tuple[Array, Array, Array]:
    """The values at each interval's start, midpoint and end."""
    starts, midpoints = values.reshape(-1, 2).T
    return starts, midpoints, jnp.roll(starts, -1)
