"""Verify a torus or a chaotic set on which a scout seems to have settled."""

from typing import NamedTuple

import numpy as np

from jaxpop.analyses.basins import trial
from jaxpop.analyses.basins.catalogue import Catalogue, InvariantSet
from jaxpop.analyses.basins.cloud import Cloud, scale_of
from jaxpop.analyses.basins.course import Course
from jaxpop.analyses.basins.measure import describe, stretching
from jaxpop.analyses.recurrence.returns import first_returns
from jaxpop.execution.batch import Batch, to_state

_STATES_PER_COPY = 256


class Portrait:
    """A set as many copies see it over `duration`, and how finely that resolves it."""

    def __init__(self, course: Course, points: np.ndarray, duration: float, reach: np.ndarray) -> None:
        batch = Batch.from_points(course.model, points)
        batch, seen = course.look(batch, course.times(0, duration, _STATES_PER_COPY))
        self.whole = bool((batch.status == 0).all())
        if not self.whole:
            return
        self.points, states = batch.points, seen.states.reshape(-1, points.shape[1])
        scale = scale_of(course.space, states, reach)
        # Copies from one orbit of a map repeat each other's states, which would make the set look well resolved.
        distinct = np.unique((states / scale * 1e7).round(), axis=0, return_index=True)[1]
        states = states[np.random.default_rng(0).permutation(distinct)]
        self.cloud, self.whole = Cloud(course.space, states, scale), len(states) >= _STATES_PER_COPY
        if self.whole:
            held_out, rest = np.split(states, [len(states) // 8])
            gaps = np.minimum(Cloud(course.space, rest, scale).distance(held_out), 1)
            self.typical_gap, self.widest_gap = np.maximum(np.quantile(gaps, [0.75, 0.995]), 1e-5)


def verify(
    course: Course, catalogue: Catalogue, point: np.ndarray, duration: float, step: float, reach: np.ndarray
) -> InvariantSet | str:
    """The set that the orbit through `point` ends on; or "neutral" if it is one of a continuum, or "unclear".

    `duration` is how long the orbit has been watched, and `step` is the time that one solver step takes.
    """
    duration = course.rounded(max(duration, course.most_steps * step / 32, 2 * _STATES_PER_COPY * (course.beat or 0)))
    # One orbit, well after its transient: several might end on different sets, and blur them into one.
    batch, origins = Batch.from_points(course.model, point[None]).sample(
        course.times(duration, 2 * duration, trial.COPIES)
    )
    states = to_state(batch.system, origins[0])
    if batch.status[0] != 0 or catalogue.holds(states, periodic=False, share=0.5) or catalogue.holds(states, True):
        return "unclear"
    if course.beat is None:
        closes = first_returns(course.model, states, scale_of(course.space, states, reach), duration)[:, -1]
        if np.isfinite(closes).mean() > 0.5:
            return "unclear"  # it is heading for a cycle, which Newton's method will find in a later round
    logged = batch.system.form.layout.per_variable(batch.system.form.logged)
    portrait = Portrait(course, trial.nudged(origins[0], logged), duration, reach)
    outcome = _push(course, portrait, logged, duration) if portrait.whole else None
    if outcome is None:
        return "unclear"

    points, cloud = outcome.stage.batch.points, portrait.cloud
    growth, span = _spectrum(course, points, cloud.scale, step)
    kind, mean, tight = _kind(course, growth), growth.mean(axis=0), max(2 * portrait.widest_gap, 1e-4)
    if kind is None:
        return "unclear"
    if outcome.left_at is not None:
        return InvariantSet(kind, cloud, tight, dwell=outcome.left_at, strict=True)
    if kind == "torus" and outcome.lingers and looks_neutral(course, mean[None])[0]:
        return "unclear" if outcome.shrinking else "neutral"
    volume = growth.sum(axis=1)
    error = 3 * volume.std() / np.sqrt(len(volume)) + 1e-4 * mean[0]
    if kind == "chaos" and len(mean) == len(point) and abs(volume.mean()) < error:
        return "neutral"  # a chaotic sea that keeps volumes attracts nothing
    description = describe(course, points, span, -np.sort(-mean) / span)
    radius = max(tight, min(outcome.radius / 2, 0.02))
    return InvariantSet(kind, cloud, radius, dwell=64 * step, description=description)


class _Outcome(NamedTuple):
    stage: trial.Stage  # the last
    radius: float  # within which every push came back
    left_at: float | None  # when most of the smallest pushes had gone, if they went
    lingers: bool  # the pushes that can be seen stay about where they were put
    shrinking: bool  # but are closer than they were a stage ago


def _push(course: Course, portrait: Portrait, logged: np.ndarray, duration: float) -> _Outcome | None:
    """Try the set. None if even the unpushed copies do not stay on it."""
    cloud, floor = portrait.cloud, max(3 * portrait.typical_gap, portrait.widest_gap)
    sizes = trial.pushes(floor / 100, max(0.05, 10 * floor))
    present = logged & (np.abs(cloud.states).max(axis=0) > 1e-9 * cloud.scale)
    troughs, left_at, earlier = None, None, sizes
    for stage in trial.stages(course, cloud, trial.nudged(portrait.points, logged), sizes, duration / 4):
        troughs = stage.troughs if troughs is None else troughs
        # Troughs that deepen without end belong to a heteroclinic cycle, on which no average settles.
        if (stage.troughs < np.minimum(2 * troughs, troughs - 100))[present].any() or (stage.unpushed > floor).any():
            return None
        if left_at is None and np.median(stage.pushed[sizes < floor / 10]) > 2 * floor:
            left_at = stage.time
        returned, visible = stage.pushed <= floor, stage.pushed_at_first > 2 * floor
        lingering = visible & ~returned & (stage.pushed < 5 * sizes)
        lingers = bool(lingering.sum() > 0.6 * visible.sum())
        # Copies that linger may be drawn in too weakly to see yet, so they get all the time there is.
        if stage.time > 2 * duration and trial.out_of_time(course, stage, 1 if lingers else 0.1):
            break
        earlier = stage.pushed
    shrinking = lingers and np.median(stage.pushed[lingering] / earlier[lingering]) < 0.85
    return _Outcome(stage, trial.safe_radius(stage, returned, sizes[-1]), left_at, lingers, bool(shrinking))


def _spectrum(course: Course, points: np.ndarray, scale: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """Each copy's stretching, over a time long enough to tell weak chaos from none; and that time."""
    for steps in (2**13, max(course.most_steps / 16, 2**14)):
        span = course.rounded(steps * step)
        growth = stretching(course, points, scale, span)
        if not growth[:, 0].mean() < 30:
            break
    return growth, span


def _directions_along(course: Course) -> int:
    """How many exponents of zero the simplest torus has. A flow has one already on a cycle."""
    return 1 if course.beat is not None else 2


def _kind(course: Course, growth: np.ndarray) -> str | None:
    """The kind of motion, if the exponents leave no doubt."""
    mean, needed = growth.mean(axis=0), _directions_along(course)
    if mean[0] > 3:
        # A copy that has stopped stretching has fallen onto a cycle that hides within the set.
        return None if (growth[:, 0] < min(0.1 * mean[0], mean[0] - 10)).any() else "chaos"
    return "torus" if len(mean) >= needed and (np.abs(mean[:needed]) < 1.5).all() else None


def looks_neutral(course: Course, growth: np.ndarray) -> np.ndarray:
    """For each row of stretchings, whether volumes are kept, or a direction across the orbit is."""
    spare = np.abs(growth[:, : _directions_along(course) + 1]).max(axis=1) < 3
    return (np.abs(growth.sum(axis=1)) < 5) | (spare & (growth.shape[1] > _directions_along(course)))
