"""Describe a verified attractor: its exponents, extent and mean."""

import numpy as np

from jaxpop.analyses.basins.catalogue import Description
from jaxpop.analyses.basins.course import SUMMARY, Course
from jaxpop.core.observers.tangent import Tangent
from jaxpop.execution.batch import Batch

MOST_EXPONENTS = 8


def stretching(course: Course, points: np.ndarray, scale: np.ndarray, duration: float) -> np.ndarray:
    """The logarithm of each tangent vector's growth over `duration`, after as long again to align."""
    count = min(points.shape[1], MOST_EXPONENTS)
    batch = Batch.from_points(course.model, points).watch(Tangent(count, True), np.broadcast_to(scale, points.shape))
    aligned = batch.advance(np.full(len(points), duration))
    later = aligned.advance(np.full(len(points), 2 * duration))
    return later.or_nan(later.report()["growth"] - aligned.report()["growth"])


def describe(course: Course, points: np.ndarray, duration: float, exponents: np.ndarray) -> Description:
    """From following the `points` for `duration`."""
    batch = Batch.from_points(course.model, points).watch(SUMMARY).sample(np.array([duration]))[0]
    report, alive = batch.report(), batch.status == 0
    means, extrema = report["moments"]["mean"][alive], report["extrema"]
    mean = np.where(course.space.angle, np.angle(np.exp(1j * means).mean(axis=0)), means.mean(axis=0))
    return Description(exponents, extrema["min"][alive].min(axis=0), extrema["max"][alive].max(axis=0), mean)
