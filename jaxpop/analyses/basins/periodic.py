"""Find the points and cycles that scouts are near, make them exact, and verify them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxpop.analyses.basins import trial
from jaxpop.analyses.basins.catalogue import Description, InvariantSet
from jaxpop.analyses.basins.cloud import Cloud, scale_of
from jaxpop.analyses.basins.course import Course
from jaxpop.analyses.basins.measure import MOST_EXPONENTS, describe, stretching
from jaxpop.analyses.recurrence.newton import Orbits, cycle_noise, polish_cycles, polish_equilibria
from jaxpop.analyses.recurrence.returns import first_returns
from jaxpop.execution.batch import Batch, to_points, to_state

ON_IT = 1e-6  # how close a member must be to a set that does not draw it in
NEARBY = 0.03  # how close a scout must be to an equilibrium for it to be worth a trial

_LARGEST_PUSH = 0.05
_CURVE_SIDE = 64  # a flow's cycle is kept as this many stretches of this many states


def equilibria_near(course: Course, states: np.ndarray, reach: np.ndarray) -> Orbits:
    """One row per scout, converged if an equilibrium lies among the places where the scout has just been."""
    space, model, last = course.space, course.model, states[:, -1]
    if model.forcing_period is None:
        orbits = polish_equilibria(model, last, reach)
        # Newton's method crawls towards a degenerate root, and so never lets a population reach 0 there.
        fading = space.proportional & (np.abs(last) < NEARBY * reach) & ~orbits.converged[:, None]
        if fading.any():
            orbits = polish_equilibria(model, np.where(fading, 0, last), reach)
    else:
        orbits = polish_cycles(model, last, np.full(len(last), course.beat), reach)
    with np.errstate(invalid="ignore"):
        offset = np.abs(space.difference(orbits.state, last) / reach).max(axis=1)
        near = offset <= 4 * (space.extent(states) / reach).max(axis=1) + NEARBY
    return orbits._replace(converged=orbits.converged & near)


def cycles_near(
    course: Course, states: np.ndarray, reach: np.ndarray, step: float
) -> Iterator[tuple[np.ndarray, Orbits]]:
    """Scouts' numbers, and the cycles they come close to. `step` is the time that one solver step takes."""
    space, model = course.space, course.model
    scales, late = scale_of(space, states, reach), states[:, -max(states.shape[1] // 4, 1) :]
    moving = np.flatnonzero((space.extent(states) > 1e-9 * scales).any(axis=1))
    if not len(moving):
        return
    # Start where no population is in a trough, since a cycle is hard to close from there.
    with np.errstate(all="ignore"):
        levels = np.abs(late) / np.abs(states).max(axis=1, keepdims=True)
    shown = space.proportional & (np.abs(late).max(axis=1, keepdims=True) > 1e-3 * scales[:, None])
    height = np.where(shown, levels, 1).min(axis=2) + 1e-9 * np.arange(late.shape[1])
    anchors, scales = late[moving, height[moving].argmax(axis=1)], scales[moving]

    times = first_returns(model, anchors, scales, course.rounded(step * states.shape[1] * 16))
    # A loose return after a long time is what chaos and tori do all the time.
    times[:, :2] = np.where(
        times[:, :2] <= np.maximum([512 * step, 8192 * step], 16 * course.tick), times[:, :2], np.inf
    )
    times[:, :-1] = np.where(np.isclose(times[:, :-1], times[:, 1:], rtol=1e-3), np.inf, times[:, :-1])
    # Each scout's tightest return first, up to one tile's worth.
    rows, columns = np.nonzero(np.isfinite(times))
    chosen = np.argsort(np.isfinite(times)[:, ::-1].cumsum(axis=1)[:, ::-1][rows, columns], kind="stable")[:64]
    rows, columns = rows[chosen], columns[chosen]
    if not len(rows):
        return
    orbits = polish_cycles(model, anchors[rows], times[rows, columns], scales[rows], hopeless=_repels)
    rows, orbits = rows[orbits.converged], orbits.take(orbits.converged)
    if not len(rows):
        return
    least = first_returns(model, orbits.state, scales[rows], course.rounded(orbits.period.max()))
    least = least[:, 2 if model.kind == "map" else 1]
    repeated = np.flatnonzero(least < 0.75 * orbits.period)
    if len(repeated):
        shorter = polish_cycles(model, orbits.state[repeated], least[repeated], scales[rows[repeated]])
        with np.errstate(invalid="ignore"):
            same = shorter.converged & (_stability(course, shorter) == _stability(course, orbits.take(repeated)))
        yield moving[rows[repeated[same]]], shorter.take(same)
        rest = np.setdiff1d(np.arange(len(rows)), repeated[same])
        rows, orbits = rows[rest], orbits.take(rest)
    yield moving[rows], orbits


def _repels(jacobians: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """An unstable cycle only matters to a scout that is already on it."""
    return (np.abs(np.linalg.eigvals(jacobians)).max(axis=1) > 3) & (errors > 10 * ON_IT)


def _stability(course: Course, orbits: Orbits) -> np.ndarray:
    """-1 if stable, 1 if unstable, and 0 if the linearisation cannot tell."""
    if not orbits.spectrum.shape[1]:
        return np.full(len(orbits.period), -1)
    rate = orbits.rates[:, 0]
    at_rest = 1e-9 * np.maximum(np.abs(orbits.spectrum).max(axis=1), 1e-3 / course.tick)
    noise = np.where(np.isnan(orbits.period), at_rest, 10 * cycle_noise(course.model) / orbits.period)
    return np.where(np.abs(rate) <= noise, 0, np.sign(rate))


class Candidate:
    """A polished point or cycle, not yet known to attract."""

    def __init__(self, course: Course, orbit: Orbits, reach: np.ndarray) -> None:
        self.course, self.reach = course, reach
        self.state, self.period = orbit.state[0], float(orbit.period[0])
        self.rates, self.stability = orbit.rates[0], int(_stability(course, orbit)[0])

    def trace(self) -> Cloud:
        """The whole orbit."""
        course, states = self.course, self.state[None]
        curve = course.beat is None and bool(np.isfinite(self.period))
        if curve:
            times = np.arange(_CURVE_SIDE) * (self.period / _CURVE_SIDE)
            batch, corners = Batch.start(course.model, states).sample(times)
            points = Batch.from_points(course.model, corners[0]).sample(times / _CURVE_SIDE)[1]
            states = to_state(batch.system, points.reshape(-1, len(self.state)))
        elif course.beat is not None and self.period > course.beat:
            batch, points = Batch.start(course.model, states).sample(
                np.arange(round(self.period / course.beat)) * course.beat
            )
            states = to_state(batch.system, points[0])
        return Cloud(course.space, states, scale_of(course.space, states, self.reach), curve)

    def verify(self, cloud: Cloud) -> InvariantSet | str:
        """The verified set; or "neutral" if it is one of a continuum, or "unclear"."""
        if self.stability < 0:
            return self._verify_stable(cloud)
        return self._verify_unstable(cloud) if self.stability > 0 else self._verify_marginal(cloud)

    def _verify_unstable(self, cloud: Cloud) -> InvariantSet:
        """Where the rule is not smooth, a set may draw in a whole wedge of states though its derivative repels."""
        sizes, dwell = trial.pushes(1e-7, 1e-3), 40 / self.rates[0]
        closer, earlier = np.ones(trial.COPIES, bool), sizes
        for number, stage in enumerate(self._stages(cloud, sizes, dwell)):
            # A copy that left first has not been drawn in: it crashed, and may have underflowed.
            closer &= (stage.pushed <= np.maximum(earlier, 1e-9)) & (stage.pushed_farthest < 30 * sizes)
            earlier = stage.pushed
            if closer.mean() < 0.1 or number == 3:
                break
        if (closer & (stage.pushed <= np.maximum(1e-3 * sizes, 1e-9))).mean() < 0.1:
            return InvariantSet(self._kind(cloud), cloud, ON_IT, self.period, dwell, strict=True)
        return dataclasses.replace(self._attractor(cloud, ON_IT), dwell=dwell, strict=True)

    def _verify_marginal(self, cloud: Cloud) -> InvariantSet | str:
        sizes = trial.pushes(1e-7, _LARGEST_PUSH)
        # Without a linearisation to go by, only large pushes can be seen to shrink.
        large, earlier = sizes >= 0.1 * _LARGEST_PUSH, sizes
        for stage in self._stages(cloud, sizes, 256 * self.course.tick):
            if np.median(stage.unpushed) > 1e-3:
                return "unclear"  # it only seemed to close
            arrived, shrinking = stage.pushed <= self._floor(stage), stage.pushed < 0.85 * earlier
            if arrived.all() or trial.out_of_time(self.course, stage):
                break
            earlier = stage.pushed
        returned = arrived | (shrinking & (stage.pushed < 0.2 * sizes))
        if returned[large][: trial.COPIES // 4].all():
            stayed = np.where(large, returned, stage.pushed <= 1.5 * sizes)
            return self._attractor(cloud, trial.safe_radius(stage, stayed, sizes[-1]) / 2)
        if (stage.pushed <= 30 * sizes)[large].mean() > 0.75:
            return "neutral" if (~arrived & ~shrinking)[large].mean() > 0.25 else "unclear"
        return InvariantSet(self._kind(cloud), cloud, ON_IT, self.period, stage.time / 4, strict=True)

    def _stages(self, cloud: Cloud, sizes: np.ndarray, first: float) -> Iterator[trial.Stage]:
        system = Batch.start(self.course.model, cloud.states[:1]).system
        on_set = to_points(system, np.tile(self.state, (trial.COPIES, 1)))
        longest = max(self.course.most_steps * self.course.tick, 8 * np.nan_to_num(self.period))
        return trial.stages(self.course, cloud, on_set, sizes, min(max(first, 4 * np.nan_to_num(self.period)), longest))

    def _floor(self, stage: trial.Stage) -> float:
        return max(10 * min(float(stage.unpushed.max()), 1e-4), 1e-11)

    def _verify_stable(self, cloud: Cloud) -> InvariantSet | str:
        sizes = trial.pushes(1e-9, _LARGEST_PUSH)
        first = 8 / abs(self.rates[0]) if len(self.rates) else 0
        radius = 0.0
        for number, stage in enumerate(self._stages(cloud, sizes, first)):
            floor = self._floor(stage)
            earlier, radius = (
                radius,
                trial.safe_radius(stage, stage.pushed <= np.maximum(0.2 * sizes, floor), sizes[-1]),
            )
            if radius == sizes[-1] or (number and radius <= earlier) or trial.out_of_time(self.course, stage):
                break
        if np.median(stage.unpushed) > 1e-3 or (stage.pushed[:4] > 1e-3).all():
            return "unclear"  # the rule jumps here, so its derivative misleads
        if len(cloud.states) > 1 and radius < 10 * floor:
            return "unclear"  # round-off over a long cycle can pass for a weak contraction
        return self._attractor(cloud, max(radius / 2, floor))

    def _kind(self, cloud: Cloud) -> str:
        return "point" if len(cloud.states) == 1 else "cycle"

    def _attractor(self, cloud: Cloud, radius: float) -> InvariantSet:
        course, kind, period = self.course, self._kind(cloud), self.period
        exponents = -np.sort(-np.append(self.rates, [0.0] * cloud.curve))[:MOST_EXPONENTS]
        if (course.model.kind == "map" and course.beat == 1) or np.isnan(period):
            states = cloud.states
            mean = np.where(course.space.angle, np.angle(np.exp(1j * states).mean(axis=0)), states.mean(axis=0))
            description = Description(exponents, states.min(axis=0), states.max(axis=0), mean)
        else:
            start = to_points(Batch.start(course.model, cloud.states[:1]).system, self.state[None])
            description = describe(course, start, period, exponents)
            # Seen once a forcing period, a cycle of that period looks like a point, and a point like a cycle.
            moves = (description.high - description.low > 1e-7 * cloud.scale).any()
            kind = "cycle" if moves else "point"
            period = period if moves else (1.0 if course.model.kind == "map" else np.nan)
        # Small multipliers have lost their digits, which Gram-Schmidt keeps.
        lost = exponents * np.nan_to_num(self.period) < -9
        if lost.any() and (len(cloud.states) > 1 or course.model.kind == "flow") and len(self.state) > 1:
            start = to_points(Batch.start(course.model, cloud.states[:1]).system, self.state[None])
            rates = stretching(course, start, cloud.scale, 8 * self.period)[0] / (8 * self.period)
            description = description._replace(exponents=np.where(lost, -np.sort(-rates), exponents))
        return InvariantSet(kind, cloud, radius, period, description=description)
