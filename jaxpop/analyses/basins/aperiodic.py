"""Verify a torus or a chaotic set on which a scout seems to have settled."""

import numpy as np

from jaxpop.analyses.basins import trial
from jaxpop.analyses.basins.catalogue import Catalogue, InvariantSet
from jaxpop.analyses.basins.cloud import Cloud, scale_of
from jaxpop.analyses.basins.course import Course
from jaxpop.analyses.basins.measure import describe, stretching
from jaxpop.execution.batch import Batch, to_state

_STATES_PER_COPY = 256


class Portrait:
    """A set as many copies see it over `duration`, and how finely that resolves it."""

    def __init__(self, course: Course, points: np.ndarray, duration: float, reach: np.ndarray) -> None:
        batch = Batch.from_points(course.model, points)
        duration = course.rounded(max(duration, _STATES_PER_COPY * course.tick))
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
    course: Course, catalogue: Catalogue, seen: np.ndarray, duration: float, step: float, reach: np.ndarray
) -> InvariantSet | str:
    """The verified set; or "neutral" if it is one of a continuum, or "unclear".

    `seen` holds the points of one scout over `duration`, and `step` is the time that one solver step takes.
    """
    system = Batch.from_points(course.model, seen[:1]).system
    logged = system.form.layout.per_variable(system.form.logged)
    origins = seen[np.linspace(len(seen) // 2, len(seen) - 1, trial.COPIES).astype(int)]
    before = Portrait(course, trial.nudged(origins, logged), duration, reach)
    if not before.whole:
        return "unclear"

    floor = max(3 * before.typical_gap, before.widest_gap)
    sizes = trial.pushes(floor / 100, max(0.05, 10 * floor))
    small, troughs, left_at = sizes < floor, None, None
    present = logged & (np.abs(before.cloud.states).max(axis=0) > 1e-9 * before.cloud.scale)
    for stage in trial.stages(course, before.cloud, trial.nudged(before.points, logged), sizes, duration):
        troughs = stage.troughs if troughs is None else troughs
        # Troughs that deepen without end belong to a heteroclinic cycle, on which no average settles.
        deepening = (stage.troughs < np.minimum(2 * troughs, troughs - 100))[present].any()
        if deepening or (stage.unpushed > floor).any():
            return "unclear"  # a transient, or still drifting
        returned = stage.pushed <= floor
        if left_at is None and returned[small].mean() < 0.5:
            left_at = stage.time
        if stage.time > 2 * duration and trial.out_of_time(course, stage, 0.125):
            break

    after = Portrait(course, stage.batch.points, max(duration, 2**14 * step), reach)
    if not after.whole or catalogue.holds(to_state(system, after.points), periodic=False):
        return "unclear"
    growth, span = _spectrum(course, after, step)
    kind, tight = _kind(course, growth), max(2 * after.widest_gap, 1e-4)
    if kind is None:
        return "unclear"
    radius, mean = trial.safe_radius(stage, returned, sizes[-1]), growth.mean(axis=0)
    if kind == "torus" and (returned[small].mean() < 0.5 or radius < 3 * floor):
        stayed = (stage.pushed[small] < 30 * floor).mean() > 0.75
        if stayed and looks_neutral(course, mean[None])[0]:
            return "neutral"
    if returned[small].mean() < 0.5:
        return InvariantSet(kind, after.cloud, tight, dwell=left_at or stage.time)
    volume = growth.sum(axis=1)
    error = 3 * volume.std() / np.sqrt(len(volume)) + 1e-4 * mean[0]
    if kind == "chaos" and len(mean) == seen.shape[1] and abs(volume.mean()) < error:
        return "neutral"  # a chaotic sea that keeps volumes attracts nothing
    description = describe(course, after.points, span, -np.sort(-mean) / span)
    return InvariantSet(kind, after.cloud, max(tight, min(radius / 2, 0.02)), dwell=64 * step, description=description)


def _spectrum(course: Course, portrait: Portrait, step: float) -> tuple[np.ndarray, float]:
    """Each copy's stretching, over a time long enough to tell weak chaos from none; and that time."""
    for steps in (2**13, max(course.most_steps / 16, 2**14)):
        span = course.rounded(steps * step)
        growth = stretching(course, portrait.points, portrait.cloud.scale, span)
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
