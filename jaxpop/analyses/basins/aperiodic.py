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
        duration = max(duration, _STATES_PER_COPY * course.tick)
        batch, seen = course.look(batch, course.times(0, course.rounded(duration), _STATES_PER_COPY))
        self.whole = bool((batch.status == 0).all())
        if not self.whole:
            return
        self.points, states = batch.points, seen.states.reshape(-1, points.shape[1])
        self.cloud = Cloud(course.space, states, scale_of(course.space, states, reach))
        held_out = seen.states[::8]
        rest = np.delete(seen.states, np.s_[::8], axis=0).reshape(-1, points.shape[1])
        gaps = np.minimum(Cloud(course.space, rest, self.cloud.scale).distance(held_out), 1)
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
    before = Portrait(course, trial.nudged(course, origins, logged), duration, reach)
    if not before.whole:
        return "unclear"

    floor = 3 * before.typical_gap
    sizes = trial.pushes(floor / 100, max(0.05, 10 * floor))
    small, troughs, left_at = sizes < floor, None, None
    for stage in trial.stages(course, before.cloud, trial.nudged(course, before.points, logged), sizes, duration):
        troughs = stage.troughs if troughs is None else troughs
        # Troughs that deepen without end belong to a heteroclinic cycle, on which no average settles.
        present = np.abs(before.cloud.states).max(axis=0) > 1e-9 * before.cloud.scale
        deepening = (stage.troughs < np.minimum(4 * troughs, troughs - 100))[present & logged].any()
        if deepening or (stage.unpushed > max(2 * floor, before.widest_gap)).any():
            return "unclear"  # a transient, or still drifting
        returned = stage.pushed <= floor
        if left_at is None and returned[small].mean() < 0.5:
            left_at = stage.time
        if trial.out_of_time(course, stage, 0.125):
            break

    after = Portrait(course, stage.batch.points, max(duration, 4096 * step), reach)
    if not after.whole or catalogue.holds(to_state(system, after.points), periodic=False):
        return "unclear"
    kind, exponents, span = _classify(course, after, step)
    tight = max(2 * after.widest_gap, 1e-4)
    if kind is None:
        return "unclear"
    if returned[small].mean() < 0.5:
        if kind == "torus" and (stage.pushed[small] < 30 * floor).mean() > 0.75:
            return "neutral"
        return InvariantSet(kind, after.cloud, tight, dwell=left_at or stage.time)
    radius = trial.safe_radius(sizes, returned)
    if kind == "conservative" or (kind == "torus" and radius < 3 * floor):
        return "neutral"
    description = describe(course, after.points, span, exponents)
    radius = max(tight, min(radius / 2, 0.02))
    return InvariantSet(kind, after.cloud, radius, dwell=64 * step, description=description)


def _classify(course: Course, portrait: Portrait, step: float) -> tuple[str | None, np.ndarray, float]:
    """The kind of motion, if the exponents leave no doubt; the exponents; and the time that took."""
    for steps in (2**13, max(course.most_steps / 16, 2**14)):
        span = course.rounded(steps * step)
        growth = stretching(course, portrait.points, portrait.cloud.scale, span)
        mean = growth.mean(axis=0)
        exponents = -np.sort(-mean) / span
        if mean[0] > 30 or not np.isfinite(mean).all():
            break
    if mean[0] > 3:
        # A copy that has stopped stretching has fallen onto a cycle that hides within the set.
        if (growth[:, 0] < np.minimum(0.1 * mean[0], mean[0] - 10)).any():
            return None, exponents, span
        volume = growth.sum(axis=1)
        error = 3 * volume.std() / np.sqrt(len(volume)) + 1e-4 * mean[0]
        whole = growth.shape[1] == portrait.points.shape[1]
        return ("conservative" if whole and abs(volume.mean()) < error else "chaos"), exponents, span
    # A flow has one exponent of zero on any cycle, so its torus needs two.
    needed = 1 if course.beat is not None else 2
    return ("torus" if len(mean) >= needed and (np.abs(mean[:needed]) < 1.5).all() else None), exponents, span


def contracts(course: Course, seen: np.ndarray, scale: np.ndarray, step: float) -> bool:
    """Whether volumes shrink along an orbit, which they do not on a conservative system's."""
    growth = stretching(course, seen[-1:], scale, course.rounded(2**11 * step))[0]
    return bool(growth.sum() < -10)
