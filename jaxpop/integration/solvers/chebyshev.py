"""The stabilised explicit method to which the default solver turns for a stiff member too wide to eliminate.

A damped Chebyshev recurrence of s stages takes a step of order 1 that is stable for decay rates up to about s² / h. The
step is covered by 1, 2, 3, 4 and 5 such steps, and Richardson's extrapolation raises their order to 5. So the work
grows with the root of the stiffness, and the memory is that of a few states. It suits diffusion, whose rates are real.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.layout import Leaves, add
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.solvers.adaptive import REVIEW_STEPS, AdaptiveSolver, Control, larger
from jaxpop.integration.solvers.base import register_solver
from jaxpop.integration.solvers.steps import ContinuousStep, Polynomial, Pushforward

_ORDER = 5
_DEGREE = 4  # of the interpolant, as the other adaptive methods have it
# Each short step then shrinks a fast decay to 0.28 of itself or less, which the extrapolation's weights leave below 1.
_DAMPING = 1.92
_REACH = 0.98  # the greatest h times rate at which a step is stable, over s²
_SAFETY = 1.2  # on the fastest rate, which the power method approaches from below
_POWERS = 8  # of the Jacobian that bring out that rate, and as many again that measure it
# The recurrence magnifies round-off by s², and the extrapolation by this much more.
_MAGNIFIED = 100
_FEWEST_STAGES = 12  # that must be allowed for a step to be worth its fifteen recurrences
_CALM_STEP = 60  # times the fastest time constant, below which explicit steps cover the time with less work
_PATIENCE = 96  # such steps in a row, after which a member turns back

# Each short step in turn: into how many the step is divided, and how many of those it completes.
_PARTS, _DONE = np.array([(parts, done) for parts in range(1, _ORDER + 1) for done in range(1, parts + 1)], float).T


def _fitted(order: int) -> np.ndarray:
    """The weights on the short steps' changes that give the true path's change, by rising powers of the fraction.

    After a fraction f in steps of 1/n, the change is a sum of terms in f^a / n^k. Those with k = 0 are the true path.
    """
    terms = [(a, k) for k in range(order) for a in range(1, order - k + 1)]
    basis = np.array([(_DONE / _PARTS) ** a / _PARTS**k for a, k in terms]).T
    return np.linalg.pinv(basis)[:order]


def _at_the_end(counts: Sequence[int]) -> np.ndarray:
    """Richardson's weights on the ends of the runs with these numbers of steps."""
    weights = {n: math.prod(n / (n - other) for other in counts if other != n) for n in counts}
    return np.array([weights.get(int(parts), 0) * (parts == done) for parts, done in zip(_PARTS, _DONE)])


_SOLUTION = _at_the_end(range(1, _ORDER + 1))
# The change, its error, and the interpolant's powers from the second on.
_WEIGHTS = np.array([_SOLUTION, _SOLUTION - _at_the_end(range(2, _ORDER + 1)), *_fitted(_DEGREE)[1:]]).T


def _most_stages(dynamics: Dynamics) -> Array:
    """As many as keep round-off within the tolerance."""
    most = jnp.sqrt(dynamics.method.tolerance / (_MAGNIFIED * float(np.finfo(dynamics.form.dtype).eps)))
    return jnp.maximum(jnp.ceil(most), _FEWEST_STAGES)


def can_stabilise(dynamics: Dynamics) -> Array:
    """Whether the precision leaves room for steps that pay."""
    return _most_stages(dynamics) > _FEWEST_STAGES


def _fastest_rate(dynamics: Dynamics, y: Leaves, t: Array) -> Array:
    """The Jacobian's spectral radius, by the power method from a vector with every wavelength in it."""
    y, t = lax.stop_gradient((y, t))
    linear = jax.linearize(lambda y: dynamics.field(y, t), y)[1]
    tiny = float(np.finfo(dynamics.form.dtype).tiny)

    def power(vector: Leaves, _: None) -> tuple[Leaves, Array]:
        image = tuple(jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in linear(vector))
        growth = functools.reduce(larger, [jnp.abs(leaf).max() for leaf in image]) + tiny
        return tuple(leaf * (1 / growth) for leaf in image), growth

    places = jnp.arange(dynamics.form.layout.size, dtype=jnp.uint32)
    rough = ((places * places * np.uint32(2654435761)) >> 16).astype(dynamics.form.dtype) - 2**15
    growths = lax.scan(power, dynamics.form.layout.unflatten(rough), length=2 * _POWERS)[1]
    return _SAFETY * lax.stop_gradient(jnp.exp(jnp.log(growths[_POWERS:]).mean())).astype(t.dtype)


class _Stage(NamedTuple):
    """Where the recurrence stands."""

    number: Array
    ratio: Array  # of the last two Chebyshev polynomials, at the centre
    earlier_node: Array
    node: Array  # the fraction of the step that the last stage has reached
    earlier: Leaves
    last: Leaves


def _short_step(dynamics: Dynamics, y: Leaves, before: Leaves, t: Array, h: Array, stages: Array) -> Leaves:
    """The change from `y` after one more step of order 1. Carrying the change keeps round-off in proportion to it."""
    dtype = dynamics.form.dtype
    centre = 1 + _DAMPING / stages**2
    angle = jnp.arccosh(centre)
    scale = jnp.sinh(angle) / (stages * jnp.tanh(stages * angle))  # the last polynomial over its slope, at the centre

    def stage(carry: _Stage) -> _Stage:
        number, ratio, earlier_node, node, earlier, last = carry
        later_ratio = 1 / jnp.where(number == 0, centre, 2 * centre - ratio)
        push = jnp.where(number == 0, 1, 2) * scale * later_ratio
        keep = ratio * later_ratio
        slopes = dynamics.field(add(y, last), t + node * h)
        on_slope, on_move = (push * h).astype(dtype), keep.astype(dtype)
        later = tuple(a + (on_move * (a - b) + on_slope * slope) for a, b, slope in zip(last, earlier, slopes))
        return _Stage(number + 1, later_ratio, node, node + keep * (node - earlier_node) + push, last, later)

    zero = jnp.zeros_like(h)
    first = _Stage(zero, zero, zero, zero, before, before)
    return lax.while_loop(lambda carry: carry.number < stages, stage, first).last


def _extrapolated(dynamics: Dynamics, y: Leaves, t: Array, h: Array, stages: Array) -> list[Leaves]:
    """The sums of the short steps' changes, with each column of `_WEIGHTS`."""

    def short_step(carry: tuple[Leaves, list[Leaves]], row: PyTree) -> tuple[tuple[Leaves, list[Leaves]], None]:
        (change, sums), (parts, done, weights) = carry, row
        change = tuple(jnp.where(done == 1, 0, leaf) for leaf in change)
        change = _short_step(dynamics, y, change, t + (done - 1) / parts * h, h / parts, stages)
        return (change, [add(own, tuple(weight * leaf for leaf in change)) for own, weight in zip(sums, weights)]), None

    zeros = tuple(map(jnp.zeros_like, y))
    rows = (_PARTS.astype(h.dtype), _DONE.astype(h.dtype), _WEIGHTS.astype(dynamics.form.dtype))
    return lax.scan(short_step, (zeros, [zeros] * _WEIGHTS.shape[1]), rows)[0][1]


class ChebyshevStep(ContinuousStep):
    def __init__(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, fastest_rate: Array) -> None:
        self.fastest_rate = fastest_rate
        needed = jnp.ceil(jnp.sqrt(lax.stop_gradient(h) * fastest_rate / _REACH))
        self._stages = jnp.where(needed > 1, jnp.minimum(needed, _most_stages(dynamics)), 1)
        self._change, self._error, *self._powers = _extrapolated(dynamics, y, t, h, self._stages)
        # The memory is that of the explicit method, which has no use for it meanwhile.
        super().__init__(dynamics, t, h, y, add(y, self._change), tuple(map(jnp.zeros_like, y)))

    def change(self) -> Leaves:
        return self._change

    def error(self) -> Leaves:
        return self._error

    @property
    def polynomials(self) -> list[Polynomial]:
        """The first power takes up what the others leave of the whole change."""
        leaves = zip(self.y_before, self._change, *self._powers)
        return [(y, change - sum(powers), *powers) for y, change, *powers in leaves]

    def linearised(self) -> Pushforward:
        def moved(y: Leaves) -> tuple[Leaves, Leaves]:
            change, error, *_ = _extrapolated(self.dynamics, y, self.t, self.h, self._stages)
            return add(y, change), error

        return lambda vector: jax.jvp(moved, (self.y_before,), (vector,))[1]


@register_solver
@dataclass(frozen=True)
class Chebyshev(AdaptiveSolver):
    """The fields are described in `Tsit5`. A member goes back to that method when it is no longer very stiff."""

    order = _ORDER
    degree = _DEGREE
    evaluations = 500  # for a typical number of stages
    prepares_last = True

    def prepare(self, dynamics: Dynamics, y: Leaves, t: Array) -> Leaves:
        return dynamics.field(y, t)

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: Leaves) -> ChebyshevStep:
        return ChebyshevStep(dynamics, y, t, h, _fastest_rate(dynamics, y, t))

    def step_towards(
        self, dynamics: Dynamics, y: Leaves, t: Array, end: Array, memory: Leaves
    ) -> tuple[ChebyshevStep, Array]:
        """No further than the most stages are stable."""
        rate = _fastest_rate(dynamics, y, t)
        end = jnp.minimum(end, t + _REACH * _most_stages(dynamics) ** 2 / rate)
        return ChebyshevStep(dynamics, y, t, end - t, rate), end

    def hands_over(self, control: Control) -> Array:
        return ~control.stiff

    def stiffness_after(
        self, step: ContinuousStep, tolerances: Sequence[Array], stiffness: Array, stop: Array
    ) -> Array:
        """It counts the calm steps from 1 up to 2, and then falls to 0."""
        assert isinstance(step, ChebyshevStep)
        counted = jnp.where(step.h * step.fastest_rate < _CALM_STEP, stiffness + REVIEW_STEPS / _PATIENCE, 1)
        return jnp.where(counted < 2, counted, 0)
