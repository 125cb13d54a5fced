"""The test that has the last word: push copies off a set, and see whether they come back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.scales import MOST_TICKS, Scales
from jaxpop.orbits.fates.snapshots import look
from jaxpop.orbits.fates.thresholds import COPIES
from jaxpop.systems.assembly import system_of

_LOOKS = 16  # in a stage; their median is robust to the gaps in a cloud
_STAGE_GROWTH = 4


class Stage(NamedTuple):
    """How far from the set the copies are, after a while."""

    unpushed: np.ndarray
    pushed: np.ndarray
    pushed_at_first: np.ndarray  # less than the push, where that went along the set
    pushed_farthest: np.ndarray  # at any early look
    time: float
    spent: float  # the share of the test's budget
    coordinates: np.ndarray  # of the unpushed copies
    troughs: np.ndarray  # the logarithm of how low each variable goes on them

    def safe_radius(self, returned: np.ndarray, greatest: float) -> float:
        """The distance within which every copy came back."""
        return float(self.pushed_at_first[~returned].min(initial=greatest))


def pushes(least: float, greatest: float) -> np.ndarray:
    """Rising sizes. Half are in the top decade, where the radius of a well-behaved attractor is decided."""
    half = COPIES // 2
    return np.concatenate(
        [np.geomspace(least, greatest / 10, half, False), np.geomspace(greatest / 10, greatest, half)]
    )


def nudged(scales: Scales, coordinates: np.ndarray) -> np.ndarray:
    """Copies that chaos will part, by one factor for all variables: zeros stay zero and equals stay equal."""
    form = system_of(scales.model).form
    change = thresholds.ROUND_OFF_NUDGE * np.random.default_rng(1).normal(size=(len(coordinates), 1))
    return np.where(form.layout.per_variable(form.logged), coordinates + change, coordinates * (1 + change))


def stages(
    scales: Scales, cloud: Cloud, cut: np.ndarray, on_set: np.ndarray, sizes: np.ndarray, first: float
) -> Iterator[Stage]:
    """Follow the coordinates `on_set`, and copies pushed by `sizes`, for `first` and then ever longer.

    The variables that were `cut` are not pushed.
    """
    random = np.random.default_rng(2)
    origins = cloud.states[random.integers(len(cloud.states), size=COPIES)]
    directions = scales.space.directions(random.normal(size=origins.shape) * ~cut, cloud.scale)
    pushed = scales.space.pushed(origins, sizes[:, None] * cloud.scale * directions)
    at_first = np.minimum(cloud.distance(pushed), sizes)

    batch = scales.batch(np.concatenate([on_set, scales.coordinates(pushed)]))
    time = scales.rounded(max(first, 2 * _LOOKS * scales.tick))
    batch, early = look(batch, np.unique([scales.rounded(t) for t in time / 2 * np.arange(1, _LOOKS + 1) / _LOOKS]))
    pushed_rows = slice(len(on_set), None)
    farthest = cloud.distance(early.states[pushed_rows]).max(axis=1)
    while True:
        batch, seen = look(batch, scales.times(max(time / 2, float(batch.time)), time, _LOOKS))
        distance = np.median(cloud.distance(seen.states), axis=1)
        troughs = np.median(seen.depths[: len(on_set)].min(axis=1), axis=0)
        steps = max(np.median(batch.steps[pushed_rows]), np.median(batch.steps))
        spent = max(steps / scales.most_steps, time / (MOST_TICKS * scales.tick))
        coordinates = batch.coordinates[: len(on_set)]
        yield Stage(
            distance[: len(on_set)], distance[pushed_rows], at_first, farthest, time, spent, coordinates, troughs
        )
        # A last stage needs no more than to use up the budget.
        time = scales.rounded(time * float(np.clip(1 / max(spent, 1 / _STAGE_GROWTH), 2, _STAGE_GROWTH)))
