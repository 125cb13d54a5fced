"""Step-size control, for any method that estimates its own error. Each member has its own steps."""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.layout import Leaves, SomeLeaves
from jaxpop.compiler.rarely import rarely, select
from jaxpop.errors import positive_number, whole_number
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics, any_of
from jaxpop.integration.solvers.base import Solver
from jaxpop.integration.solvers.steps import ContinuousStep, Step
from jaxpop.integration.status import DIVERGED, LEFT_DOMAIN, OK, SOLVER_FAILED

# Tangent vectors and quadratures need fewer digits than the state: their error may be this many times rtol.
OBSERVER_LENIENCY = 100
_FINER = 32  # in the tolerances, which takes about twice the steps
CREEPING = 1000  # tolerances: a step that moves less would need 1e5 more to change the state by its own size
REVIEW_STEPS = 32  # between two looks for stiffness, which then cost next to nothing

# A member has stalled if, at the pace of these steps, it would need this many to reach its next output time.
_PROGRESS_STEPS = 2048  # more than a sharp transient takes
_HOPELESS_STEPS = 1e10

_LEAST_RTOL = {"float32": 1e-5, "float64": 1e-15}  # below these, round-off would set the step
# Nothing warns the step control of a season that it has not met yet.
_STEPS_PER_FORCING_PERIOD = 32
_FEWEST_TIMED_STEPS = 1024
_FIRST_STEP = 0.01  # of the fastest variable's time constant
_STRETCH = 1.01  # by which a step may grow to land on an output time, and so leave no sliver
_SHORTEST_STEP = 16  # in units of the time's last digit
_STRIKES = 4  # failed steps of the least length, in a row, after which the member is given up
_HEADROOM = 1e-3  # of the largest float: a state beyond it would overflow inside the next step
_SHARE_OF_PEAK = 1e-3  # of a variable's greatest size, which stands in for an absolute tolerance
_SHARE_OF_ROUND_OFF = 0.01  # of the last digit of the largest variable: errors below it are ignored
_RARE_LENIENCY = 100  # times rtol: the relative error of a rare part of a spreading population, which may grow back
_RAREST = 1e-100  # of an array's largest element. To follow a front's tail beyond it takes up to ten times the steps.
_BLOW_UP = 1e-6  # relative growth in the shortest step, which no bounded solution has
# The new step is 0.85 (error) ** (-1 / order) times the old, within these bounds, as in Hairer, Nørsett and Wanner,
# "Solving ordinary differential equations I".
_SAFETY = 0.85
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 5


class Control(NamedTuple):
    """What the step control remembers. It is never differentiated."""

    h: Array  # the step to try next
    peak: SomeLeaves  # the largest size so far of each leaf whose tolerance follows it
    attempts: Array
    strikes: Array
    stiffness: Array  # the evidence of it. From 1 on, the member is for the solver `when_stiff`.
    milestone: Array  # the time at which its progress was last reviewed

    @property
    def stiff(self) -> Array:
        return self.stiffness >= 1


class Verdict(NamedTuple):
    accepted: Array | bool
    y: Leaves  # the step's end, to take if it is accepted
    control: Control
    status: Array


class SelfTimedSolver(Solver):
    """A solver that chooses each member's steps as it goes, and keeps a `Control` to do so."""

    adaptive = True
    # Whether its steps have no use for the memory, which it must `prepare` after them for the solver that comes next.
    prepares_last: ClassVar[bool] = False

    @abstractmethod
    def first_control(self, dynamics: Dynamics, y: Leaves, t: Array) -> Control: ...

    @abstractmethod
    def next_time(self, dynamics: Dynamics, t: Array, control: Control, stop: Array) -> Array:
        """The latest time at which the next step towards `stop` may end."""

    def step_towards(self, dynamics: Dynamics, y: Leaves, t: Array, end: Array, memory: PyTree) -> tuple[Step, Array]:
        """A step that ends at `end` or sooner, and the time at which it does."""
        return self.step(dynamics, y, t, end - t, memory), end

    @abstractmethod
    def judge(self, step: Any, control: Control, stop: Array, observer_error: Array | None) -> Verdict:
        """Accept or reject one of this solver's own steps."""

    def hands_over(self, control: Control) -> Array | bool:
        """Whether the member waits for another solver."""
        return self.can_hand_over and control.stiff


@dataclass(frozen=True)
class AdaptiveSolver(SelfTimedSolver):
    """A subclass gives `order`, and steps that have an `error`. The fields are described in `Tsit5`."""

    rtol: float = 1e-8
    atol: float | None = None
    max_step: float | None = None
    max_steps: float = 10_000_000

    order: ClassVar[int]  # the power of the step's length in its error estimate

    def __post_init__(self) -> None:
        vars(self).update(
            rtol=positive_number("rtol", self.rtol),
            atol=None if self.atol is None else positive_number("atol", self.atol, or_zero=True),
            max_step=None if self.max_step is None else positive_number("max_step", self.max_step),
            max_steps=float(whole_number("max_steps", self.max_steps)),
        )

    @abstractmethod
    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: PyTree) -> ContinuousStep: ...

    @property
    def tolerance(self) -> float:
        return self.rtol

    def adapted_to(self, forcing_period: float | None, dtype: np.dtype) -> Self:
        longest = self.max_step
        if longest is None and forcing_period is not None:
            longest = forcing_period / _STEPS_PER_FORCING_PERIOD
        return dataclasses.replace(self, rtol=max(self.rtol, _LEAST_RTOL[dtype.name]), max_step=longest)

    def with_step_limit(self, steps: float) -> Self:
        return dataclasses.replace(self, max_steps=math.ceil(min(self.max_steps, steps)))

    def finer(self) -> Self:
        return dataclasses.replace(self, rtol=self.rtol / _FINER, atol=self.atol and self.atol / _FINER)

    def first_control(self, dynamics: Dynamics, y: Leaves, t: Array) -> Control:
        form = dynamics.form
        pairs = zip(dynamics.field(y, t), _sizes(dynamics, y))
        rates = [jnp.where(size > 0, jnp.abs(slope) / size, 0) for slope, size in pairs]
        fastest = functools.reduce(jnp.fmax, [rate.max() for rate in rates], jnp.ones((), form.dtype))
        # A proportional leaf never crosses 0, so its error is held relative to its present size.
        follows = [self.atol is None and not (a or b) for a, b in zip(form.angle, form.proportional)]
        peak = tuple(jnp.abs(value) if wanted else None for value, wanted in zip(y, follows))
        h = (_FIRST_STEP / fastest).astype(t.dtype)
        zero = jnp.zeros_like(t)
        return lax.stop_gradient(Control(h, peak, attempts=zero, strikes=zero, stiffness=zero, milestone=t))

    def next_time(self, dynamics: Dynamics, t: Array, control: Control, stop: Array) -> Array:
        h = jnp.maximum(control.h, _shortest_step(t, dynamics))
        if self.max_step is not None:
            h = jnp.minimum(h, self.max_step)
        elif dynamics.form.forced:
            h = jnp.minimum(h, lax.stop_gradient(stop) / _FEWEST_TIMED_STEPS)
        return jnp.where(t + _STRETCH * h >= stop, stop, t + h)

    def judge(
        self,
        step: ContinuousStep,
        control: Control,
        stop: Array,
        observer_error: Array | None,
        switches: Array | None = None,
    ) -> Verdict:
        """Accept or reject a step.

        `observer_error` is a further squared relative error to hold down. A step that `switches` may end below 0.
        """
        dynamics = step.dynamics
        y, h = lax.stop_gradient((step.y_after, step.h))
        peak = tuple(None if old is None else larger(jnp.abs(new), old) for old, new in zip(control.peak, y))
        rtol = jnp.asarray(self.rtol).astype(dynamics.form.dtype)
        tolerances = self._tolerances(step, peak, rtol)
        error = _squared_error(step, tolerances, rtol, observer_error)

        form = dynamics.form
        y_kept = _not_below_zero(step)
        status = dynamics.status(y_kept, float(jnp.finfo(form.dtype).max) * _HEADROOM)
        if switches is not None:
            y_kept = y_kept if form.clipped else select(switches, step.y_after, y_kept)
            status = jnp.where(switches & (status == LEFT_DOMAIN), OK, status)
        crossed = status == LEFT_DOMAIN
        good = (error <= 1) & ~crossed
        shortest = control.h <= _shortest_step(step.t, dynamics)
        # A jump that is hidden in a loop or a branch of the rule is never resolved; the shortest step crosses it.
        accepted = good | (shortest & (error < jnp.inf) & ~crossed)
        strikes = jnp.where(good, 0, jnp.where(shortest, control.strikes + 1, control.strikes))
        attempts = control.attempts + 1
        cause = jnp.where(crossed, LEFT_DOMAIN, jnp.where(_blowing_up(step, control.peak), DIVERGED, SOLVER_FAILED))
        status = jnp.where(accepted, status, OK)
        status = jnp.where(strikes >= _STRIKES, cause, status)
        status = jnp.where((attempts >= self.max_steps) & (status == OK), SOLVER_FAILED, status)

        factor = jnp.where(crossed, 0.5, _step_factor(error, self.order)).astype(h.dtype)
        # A step that was cut short to land on an output time says little about the next one.
        cut_short = good & (h < (2 - _STRETCH) * control.h) & (factor >= 1)
        next_h = jnp.where(cut_short, control.h, h * factor)
        peak = tuple(a if a is None or b is None else jnp.where(accepted, a, b) for a, b in zip(peak, control.peak))
        control = control._replace(h=next_h, peak=peak, attempts=attempts, strikes=strikes)

        def reviewed() -> tuple[Array, Array, Array]:
            stiffness = self.stiffness_after(step, tolerances, control.stiffness, stop)
            due = _is_multiple(attempts, _PROGRESS_STEPS)
            pace = (step.t - control.milestone) / _PROGRESS_STEPS
            stalled = due & (_HOPELESS_STEPS * pace < stop - step.t) & (status == OK)
            # The implicit method copes with stiffness, and with a rule that cancels to round-off.
            hands_over = stalled & self.can_hand_over
            later = (jnp.where(hands_over, 1, stiffness), jnp.where(due, step.t, control.milestone))
            return lax.stop_gradient((*later, jnp.where(stalled & ~hands_over, SOLVER_FAILED, status)))

        before = (control.stiffness, control.milestone, status)
        review = _is_multiple(attempts, REVIEW_STEPS)
        # A branch would make an accelerator's block wait for the host.
        after = select(review, reviewed(), before) if form.pace.block > 1 else rarely(review, reviewed, before)
        stiffness, milestone, status = after
        return Verdict(accepted, y_kept, control._replace(stiffness=stiffness, milestone=milestone), status)

    def stiffness_after(
        self, step: ContinuousStep, tolerances: Sequence[Array], stiffness: Array, stop: Array
    ) -> Array:
        """The evidence of stiffness, after a look at one step in `REVIEW_STEPS` on the way to `stop`."""
        return stiffness

    def _tolerances(self, step: ContinuousStep, peak: SomeLeaves, rtol: Array) -> list[Array]:
        dynamics = step.dynamics
        info = jnp.finfo(dynamics.form.dtype)
        before, after = lax.stop_gradient((step.y_before, step.y_after))
        sizes = _sizes(dynamics, tuple(larger(jnp.abs(a), jnp.abs(b)) for a, b in zip(after, before)))
        eps = float(info.eps)
        tiny = float(info.tiny) / eps
        if self.atol is not None:
            atol = jnp.asarray(self.atol).astype(rtol.dtype) + tiny
            return [rtol * size + (tiny if logged else atol) for size, logged in zip(sizes, dynamics.form.logged)]
        largest = functools.reduce(larger, [size.max() for size in sizes])
        tolerances = []
        spreading = dynamics.form.spreading or (False,) * len(sizes)
        # What starts below 0 is no population, and may have a node where all is round-off.
        signed = any(spreading) and any_of([y < -rtol * largest for y, spreads in zip(before, spreading) if spreads])
        declared_sizes = lax.stop_gradient(dynamics.declared_sizes)
        for size, greatest, declared, spreads in zip(sizes, peak, declared_sizes, spreading):
            # A variable that is nothing but the others' round-off must not set the step. One whose default start
            # is that small is meant to be.
            noise = -larger(-_SHARE_OF_ROUND_OFF * eps * largest, -_SHARE_OF_PEAK * rtol * declared)
            absolute = 0 if greatest is None else _SHARE_OF_PEAK * rtol * greatest + noise
            if spreads:
                relative = _RARE_LENIENCY * rtol * size + _RAREST * size.max()
                absolute = jnp.where(signed | (absolute < relative), absolute, relative)
            tolerances.append(rtol * size + tiny + absolute)
        return tolerances


def mean_square(values: Leaves, tolerances: Sequence[Array]) -> Array:
    """In units of the tolerances."""
    ratios = [value / allowed for value, allowed in zip(values, tolerances)]
    return functools.reduce(jnp.add, [(ratio * ratio).sum() for ratio in ratios]) * (1 / sum(r.size for r in ratios))


def move_of(step: ContinuousStep, tolerances: Sequence[Array]) -> Array:
    """How far the step takes the state, in units of the tolerances."""
    return jnp.sqrt(mean_square(tuple(map(jnp.subtract, step.y_after, step.y_before)), tolerances))


def _squared_error(
    step: ContinuousStep, tolerances: Sequence[Array], rtol: Array, observer_error: Array | None
) -> Array:
    """As a share of what is allowed."""
    error = mean_square(lax.stop_gradient(step.error()), tolerances)
    if observer_error is None:
        return error
    extra = lax.stop_gradient(observer_error) / (OBSERVER_LENIENCY * rtol) ** 2
    return jnp.where((extra > error) & (extra < jnp.inf), extra, error)  # a broken observer stops no member


def _is_multiple(count: Array, power_of_two: int) -> Array:
    return jnp.floor(count * (1 / power_of_two)) == count * (1 / power_of_two)


def larger(a: Array, b: Array) -> Array:
    """Cheaper than `jnp.maximum`, which spends two more instructions on NaN."""
    return jnp.where(a > b, a, b)


def _sizes(dynamics: Dynamics, y: Leaves) -> Leaves:
    """What an error in each coordinate is relative to."""
    sizes = tuple(jnp.ones_like(v) if angle else jnp.abs(v) for v, angle in zip(y, dynamics.form.angle))
    return dynamics.on_logged(jnp.ones_like, sizes)


def _shortest_step(t: Array, dynamics: Dynamics) -> Array:
    at_time_zero = float(jnp.finfo(dynamics.form.dtype).tiny) / _HEADROOM
    return lax.stop_gradient(_SHORTEST_STEP * float(jnp.finfo(t.dtype).eps) * jnp.abs(t) + at_time_zero)


def _not_below_zero(step: ContinuousStep) -> Leaves:
    """The step's end. A positive leaf that was not falling is below 0 by no more than the step's error, and becomes 0.

    The same holds for a clipped leaf whose rule, read at 0, does not make it fall.
    """
    form = step.dynamics.form
    slopes = step.slope_before
    if form.clipped:
        y, t = lax.stop_gradient((step.y_after, step.t + step.h))
        below = any_of(step.dynamics.negative(y))
        at_zero = rarely(below, lambda: step.dynamics.field(step.dynamics.clipped(y), t), slopes)
        slopes = tuple(map(jnp.fmax, slopes, at_zero))
    return tuple(
        jnp.where((value < 0) & (slope >= 0), 0, value) if positive and not logged else value
        for value, slope, positive, logged in zip(step.y_after, slopes, form.positive, form.logged)
    )


def _blowing_up(step: ContinuousStep, peak: SomeLeaves) -> Array:
    """Whether some variable grows so fast that even the shortest step cannot follow it."""
    dynamics = step.dynamics
    slope = step.slope_before
    away_from_zero = tuple(jnp.where(y < 0, -k, k) for y, k in zip(step.y_before, slope))
    outward = dynamics.on_logged(lambda _, k: k, away_from_zero, slope)
    h = step.h.astype(dynamics.form.dtype)
    sizes = (size if most is None else most for size, most in zip(_sizes(dynamics, step.y_before), peak))
    return any_of([(k * h > _BLOW_UP * size) & (size > 0) for k, size in zip(outward, sizes)])


def _step_factor(squared_error: Array, order: int) -> Array:
    """A float's bits are its logarithm, to within 0.09, which is near enough for a root."""
    one = 0x3F800000
    limit = 10.0 ** (2 * order - 1)  # beyond it, and below its inverse, the factor is at its bounds
    bounded = jnp.where(
        squared_error < limit, larger(squared_error, jnp.asarray(1 / limit, squared_error.dtype)), limit
    )
    bits = lax.bitcast_convert_type(bounded.astype(jnp.float32), jnp.int32).astype(jnp.float32)
    power = 0.5 / order
    root = lax.bitcast_convert_type(((1 + power) * one - power * bits).astype(jnp.int32), jnp.float32)
    return jnp.clip(_SAFETY * root, _MOST_SHRINKING, _MOST_GROWTH)
