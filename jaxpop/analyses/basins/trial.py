"""The test that has the last word: push copies off a set, and see whether they come back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpop.analyses.basins.cloud import Cloud
from jaxpop.analyses.basins.course import Course
from jaxpop.execution.batch import Batch, to_points

COPIES = 64  # of each sort: left on the set, and pushed off it

_LOOKS = 16


class Stage(NamedTuple):
    """How far from the set the copies are, after a while."""

    unpushed: np.ndarray
    pushed: np.ndarray
    pushed_at_first: np.ndarray  # less than the push, where that went along the set
    pushed_farthest: np.ndarray  # at any early look
    time: float
    steps: float
    batch: Batch  # the unpushed copies
    troughs: np.ndarray  # the logarithm of how low each variable goes on them


def pushes(least: float, greatest: float) -> np.ndarray:
    """Rising sizes. Half are in the top decade, where the radius of a well-behaved attractor is decided."""
    half = COPIES // 2
    return np.concatenate(
        [np.geomspace(least, greatest / 10, half, False), np.geomspace(greatest / 10, greatest, half)]
    )


def nudged(points: np.ndarray, logged: np.ndarray) -> np.ndarray:
    """Copies that chaos will part, by one factor for all variables: zeros stay zero and equals stay equal."""
    change = 1e-12 * np.random.default_rng(1).normal(size=(len(points), 1))
    return np.where(logged, points + change, points * (1 + change))


def stages(course: Course, cloud: Cloud, on_set: np.ndarray, sizes: np.ndarray, first: float) -> Iterator[Stage]:
    """Follow the points `on_set`, and copies pushed by `sizes`, for `first` and then ever four times as long."""
    space, random = course.space, np.random.default_rng(2)
    origins = cloud.states[random.integers(len(cloud.states), size=COPIES)]
    directions = random.normal(size=origins.shape)
    pushed = origins + sizes[:, None] * cloud.scale * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    # A push must not carry a population across zero, but may bring an absent one back.
    side = np.where(space.positive, 1, np.where(space.proportional, np.sign(origins), 0))
    pushed = np.where(side == 0, pushed, side * np.abs(pushed))

    at_first = np.minimum(cloud.distance(pushed), sizes)

    batch = Batch.start(course.model, pushed)
    batch = Batch.from_points(course.model, np.concatenate([on_set, to_points(batch.system, pushed)]))
    time = course.rounded(max(first, 2 * _LOOKS * course.tick))
    batch, early = course.look(
        batch, np.unique([course.rounded(t) for t in time / 2 * np.arange(1, _LOOKS + 1) / _LOOKS])
    )
    farthest = cloud.distance(early.states[COPIES:]).max(axis=1)
    while True:
        batch, seen = course.look(batch, course.times(max(time / 2, float(batch.time)), time, _LOOKS))
        distance = np.median(cloud.distance(seen.states), axis=1)
        troughs = np.median(seen.depths[:COPIES].min(axis=1), axis=0)
        steps = max(course.steps(batch.take(np.arange(COPIES, 2 * COPIES))), course.steps(batch))
        yield Stage(
            distance[:COPIES],
            distance[COPIES:],
            at_first,
            farthest,
            time,
            steps,
            batch.take(np.arange(COPIES)),
            troughs,
        )
        time *= 4


def out_of_time(course: Course, stage: Stage, share: float = 0.5) -> bool:
    return stage.steps >= share * course.most_steps or stage.time >= 2**36 * course.tick


def safe_radius(stage: Stage, returned: np.ndarray, greatest: float) -> float:
    """The distance within which every copy came back."""
    return float(stage.pushed_at_first[~returned].min(initial=greatest))
