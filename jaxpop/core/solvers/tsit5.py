"""The default solver: an adaptive pair of orders 5 and 4, with its own step size for each member.

The coefficients are from Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column
simplifying assumption".
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core.fusion import together
from jaxpop.core.layout import Leaves
from jaxpop.core.solvers.base import Solver, register_solver
from jaxpop.core.solvers.runge_kutta import RungeKuttaStep, Tableau
from jaxpop.core.status import DIVERGED, LEFT_DOMAIN, OK, SOLVER_FAILED
from jaxpop.core.system import Dynamics, any_of
from jaxpop.errors import positive_number, whole_number

_FIFTH_ORDER = (
    0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774
)  # fmt: skip
_FOURTH_ORDER = (
    0.09468075576583946, 0.009183565540343253, 0.4877705284247616, 1.234297566930479, -2.707712349983526,
    1.866628418170587, 1 / 66,
)  # fmt: skip
# Each stage's weight in the interpolant: a factor, and the polynomials that it multiplies.
_INTERPOLANT_FACTORS = (
    (-1.0530884977290216, (1, -1.3299890189751412, 0), (1, -1.4364028541716351, 0.7139816917074209)),
    (0.1017, (1, 0, 0), (1, -2.1966568338249754, 1.2949852507374631)),
    (2.490627285651253, (1, 0, 0), (1, -2.385356454720617, 1.578034682080925)),
    (-16.548102889244903, (1, -1.2171292729553324, 0), (1, -0.6162040603780009, 0)),
    (47.37952196281928, (1, -1.2030712083723626, 0), (1, -0.6580472926535474, 0)),
    (-34.87065786149661, (1, -1.2, 0), (1, -2 / 3, 0)),
    (2.5, (1, -1, 0), (1, -0.6, 0)),
)

TABLEAU = Tableau(
    nodes=(0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1),
    stages=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.897153057105493, -6.359448489975075, 4.362295432869581),
        (5.325864828439257, -11.748883564062828, 7.495539342889836, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
        _FIFTH_ORDER,
    ),
    solution=None,
    error=[high - low for high, low in zip((*_FIFTH_ORDER, 0), _FOURTH_ORDER)],
    interpolant=np.array([c * np.convolve(p, q) for c, p, q in _INTERPOLANT_FACTORS]).T[-2::-1].tolist(),
)

# Nothing warns the step control of a season that it has not met yet.
_STEPS_PER_FORCING_PERIOD = 32
_FEWEST_TIMED_STEPS = 1024

_STRIKES = 4  # failed steps of the least length, in a row, after which the member is given up


class Memory(NamedTuple):
    h: Array  # the step to try next
    slope: Leaves
    peak: Leaves  # the largest size so far of each leaf whose tolerance follows it; None for the others
    attempts: Array
    strikes: Array


class Verdict(NamedTuple):
    accepted: Array
    y: Leaves  # the step's end, to take if it is accepted
    memory: Memory
    status: Array


@register_solver
@dataclass(frozen=True)
class Tsit5(Solver):
    """Adaptive steps of order 5, controlled for each member separately.

    Args:
        rtol: the relative error allowed per step. In float32 it is at least 1e-5.
        atol: the absolute error allowed per step. By default it follows each variable's own size, so
            that the choice of units does not matter.
        max_step: the longest step, so that no pulse is missed. For a rule that uses `t` it is by default 1/32
            of the forcing period, or without one 1/1024 of the time to be reached.
        max_steps: attempted steps after which a member's status becomes "solver failed".
    """

    rtol: float = 1e-8
    atol: float | None = None
    max_step: float | None = None
    max_steps: float = 10_000_000

    adaptive = True
    evaluations = 6

    def __post_init__(self) -> None:
        vars(self).update(
            rtol=positive_number("rtol", self.rtol),
            atol=None if self.atol is None else positive_number("atol", self.atol, or_zero=True),
            max_step=None if self.max_step is None else positive_number("max_step", self.max_step),
            max_steps=float(whole_number("max_steps", self.max_steps)),
        )

    def for_period(self, period: float | None) -> "Tsit5":
        if period is None or self.max_step is not None:
            return self
        return dataclasses.replace(self, max_step=period / _STEPS_PER_FORCING_PERIOD)

    def relative_tolerance(self, dtype: np.dtype) -> Array:
        return jnp.maximum(jnp.asarray(self.rtol).astype(dtype), 1e-5 if dtype == np.float32 else 1e-15)

    def init(self, dynamics: Dynamics, y: Leaves, t: Array) -> Memory:
        form = dynamics.form
        slope = dynamics.field(y, t)
        rates = [jnp.where(size > 0, jnp.abs(k) / size, 0) for k, size in zip(slope, _sizes(dynamics, y))]
        fastest = functools.reduce(jnp.fmax, [rate.max() for rate in rates], jnp.ones((), form.dtype))
        # A proportional leaf never crosses 0, so its error is held relative to its present size.
        follows = [self.atol is None and not (a or b) for a, b in zip(form.angle, form.proportional)]
        peak = tuple(jnp.abs(value) if wanted else None for value, wanted in zip(y, follows))
        h = lax.stop_gradient(0.01 / fastest).astype(t.dtype)
        return Memory(h, slope, lax.stop_gradient(peak), jnp.zeros_like(t), jnp.zeros_like(t))

    def attempt(
        self, dynamics: Dynamics, y: Leaves, t: Array, memory: Memory, stop: Array
    ) -> tuple[RungeKuttaStep, Array]:
        """The next step towards `stop`, and the time at which it ends."""
        h = jnp.maximum(memory.h, _shortest_step(t, dynamics))
        if self.max_step is not None:
            h = jnp.minimum(h, self.max_step)
        elif dynamics.form.timed:
            h = jnp.minimum(h, lax.stop_gradient(stop) / _FEWEST_TIMED_STEPS)
        end = jnp.where(t + 1.01 * h >= stop, stop, t + h)
        return RungeKuttaStep(TABLEAU, dynamics, y, t, end - t, memory.slope), end

    def judge(self, step: RungeKuttaStep, memory: Memory, observer_error: Array | None) -> Verdict:
        """Accept or reject a step. `observer_error` is a further squared relative error to hold down."""
        dynamics, dtype = step.dynamics, step.dynamics.form.dtype
        rtol = self.relative_tolerance(dtype)
        y, errors, h = lax.stop_gradient((step.y_after, step.error(), step.h))
        peak = tuple(None if old is None else _larger(jnp.abs(new), old) for old, new in zip(memory.peak, y))
        ratios = [e / allowed for e, allowed in zip(errors, self._tolerances(step, peak, rtol))]
        error: Any = sum((ratio * ratio).sum() for ratio in ratios) * (1 / dynamics.form.layout.size)
        if observer_error is not None:
            # Tangent vectors need fewer digits than the state, and a broken one must not stop the member.
            extra = lax.stop_gradient(observer_error) / (100 * rtol) ** 2
            error = jnp.where((extra > error) & (extra < jnp.inf), extra, error)

        # A positive leaf that was not falling is below 0 by no more than the step's error.
        slope = memory.slope
        y_kept = tuple(
            jnp.where((value < 0) & (k >= 0), 0, value) if positive and not logged else value
            for value, k, positive, logged in zip(step.y_after, slope, dynamics.form.positive, dynamics.form.logged)
        )
        status = dynamics.status(y_kept, float(jnp.finfo(dtype).max) * 1e-3)
        crossed = status == LEFT_DOMAIN
        good = (error <= 1) & ~crossed
        shortest = memory.h <= _shortest_step(step.t, dynamics)
        # A jump in the rule is never resolved; the shortest step crosses it.
        accepted = good | (shortest & (error < jnp.inf) & ~crossed)
        strikes = jnp.where(good, 0, jnp.where(shortest, memory.strikes + 1, memory.strikes))
        attempts = memory.attempts + 1

        cause = jnp.where(crossed, LEFT_DOMAIN, jnp.where(_blowing_up(step, slope), DIVERGED, SOLVER_FAILED))
        status = jnp.where(accepted, status, OK)
        status = jnp.where(strikes >= _STRIKES, cause, status)
        status = jnp.where((attempts >= self.max_steps) & (status == OK), SOLVER_FAILED, status)

        factor = jnp.where(crossed, 0.5, _step_factor(error)).astype(h.dtype)
        # A step that was cut short to land on an output time says little about the next one.
        next_h = jnp.where(good & (h < 0.99 * memory.h) & (factor >= 1), memory.h, h * factor)

        taken, next_h, strikes, status = together([accepted.astype(h.dtype), next_h, strikes, status], 20)
        accepted = taken > 0

        def keep(new: Leaves, old: Leaves) -> Leaves:
            return tuple(None if b is None else jnp.where(accepted, a, b) for a, b in zip(new, old))

        kept = Memory(next_h, keep(step.slopes[-1], slope), keep(peak, memory.peak), attempts, strikes)
        return Verdict(accepted, y_kept, kept, status)

    def _tolerances(self, step: RungeKuttaStep, peak: Leaves, rtol: Array) -> list[Array]:
        dynamics = step.dynamics
        info = jnp.finfo(dynamics.form.dtype)
        before, after = lax.stop_gradient((step.y_before, step.y_after))
        sizes = _sizes(dynamics, tuple(_larger(jnp.abs(a), jnp.abs(b)) for a, b in zip(after, before)))
        eps, tiny = float(info.eps), float(info.tiny) / float(info.eps)
        if self.atol is not None:
            atol = jnp.asarray(self.atol).astype(rtol.dtype) + tiny
            return [rtol * size + (tiny if logged else atol) for size, logged in zip(sizes, dynamics.form.logged)]
        largest = functools.reduce(_larger, [size.max() for size in sizes])
        tolerances = []
        for size, greatest, declared in zip(sizes, peak, lax.stop_gradient(dynamics.declared_sizes)):
            # A variable that is nothing but the others' round-off must not set the step. One whose default start
            # is that small is meant to be.
            noise = -_larger(-0.01 * eps * largest, -1e-3 * rtol * declared)
            tolerances.append(rtol * size + tiny + (0 if greatest is None else 1e-3 * rtol * greatest + noise))
        return tolerances


def _larger(a: Array, b: Array) -> Array:
    """Cheaper than `jnp.maximum`, which spends two more instructions on NaN."""
    return jnp.where(a > b, a, b)


def _sizes(dynamics: Dynamics, y: Leaves) -> Leaves:
    """What an error in each coordinate is relative to."""
    sizes = tuple(jnp.ones_like(v) if angle else jnp.abs(v) for v, angle in zip(y, dynamics.form.angle))
    return dynamics.on_logged(jnp.ones_like, sizes)


def _shortest_step(t: Array, dynamics: Dynamics) -> Array:
    tiny = float(jnp.finfo(dynamics.form.dtype).tiny) * 1e3
    return lax.stop_gradient(16 * float(jnp.finfo(t.dtype).eps) * jnp.abs(t) + tiny)


def _blowing_up(step: RungeKuttaStep, slope: Leaves) -> Array:
    """Whether some variable grows so fast that even the shortest step cannot follow it."""
    dynamics = step.dynamics
    outward = dynamics.on_logged(
        lambda _, k: k, tuple(jnp.where(y < 0, -k, k) for y, k in zip(step.y_before, slope)), slope
    )
    h = step.h.astype(dynamics.form.dtype)
    return any_of([k * h > 1e-6 * size for k, size in zip(outward, _sizes(dynamics, step.y_before))])


def _step_factor(squared_error: Array) -> Array:
    """About 0.9 error ** (-1/5), within [0.2, 5]. A float's bits are its logarithm, to within 0.09."""
    one = 0x3F800000
    bounded = jnp.where(squared_error < 1e9, _larger(squared_error, jnp.asarray(1e-9, squared_error.dtype)), 1e9)
    bits = lax.bitcast_convert_type(bounded.astype(jnp.float32), jnp.int32).astype(jnp.float32)
    root = lax.bitcast_convert_type((1.1 * one - 0.1 * bits).astype(jnp.int32), jnp.float32)
    return jnp.clip(0.85 * root, 0.2, 5)
