"""Pseudo-arclength steps along many branches in lockstep."""

from typing import NamedTuple

import numpy as np

from jaxpop.orbits.branches.curve import Curve
from jaxpop.orbits.curves import off_curve
from jaxpop.orbits.newton import unit

STEP = 0.05  # the longest, in units of `size`: no element changes by much more than this fraction

ON_BRANCH = 0.03  # of a step's length: above how far a branch bulges from the step's chord
NEGATIVE = 1e-9  # of `size`: a positive variable further below 0 has left the domain, and is not just round-off

# Steps, in units of `size`
_FIRST_STEP = 0.2 * STEP  # cautious, since nothing is known of the curvature yet
_SHORTEST = 1e-8  # the corrector's own accuracy, below which a branch has stalled
_CORNER = 1e-5  # a step this short may turn by any angle
_CORNER_MISS = 100 * _CORNER  # how far the corrector may then move it
_LAST_STRETCH = 1.2  # by which a step may grow to reach the end of the range, so that no sliver is left
_GROWTH = 1.5  # after a step that was `_VERY_STRAIGHT`
_SHRINKAGE = 0.5  # after one that failed

# What a step must satisfy, or it may have jumped to another branch
_STRAIGHT = 0.99  # the least cosine of the angle between two tangents
_VERY_STRAIGHT = 0.997  # so that the longer step is still `_STRAIGHT`
_LARGEST_MISS = 0.1  # of the step, between the predicted point and the corrected one
_MISS_ROUND_OFF = 1e-9  # the corrector's last step

# The least `size`, or steps would shrink for ever where an element passes through 0
_LEAST_STATE = 1e-2  # of a variable's largest or typical size
_LEAST_POPULATION = 1e-100  # a population may be rare in any units, so it has no typical size
_LEAST_PARAMETER = 0.1  # of the size at which the given number of steps crosses the range

# When to stop
_UNBOUNDED = 1e9  # times a variable's typical size
_MOST_STEPS = 40  # times the steps that cross the range,
_USUAL_STEPS = 100  # or times these if they are more, since the state needs its steps too
_SHORTEST_LOOP = 10  # steps, within which a branch is still leaving its seed


class Branch(NamedTuple):
    points: np.ndarray
    tangents: np.ndarray  # in the points' own units
    sizes: np.ndarray
    ends: tuple[str, str]  # why it stops, at its first point and at its last


def trace(
    curve: Curve, seeds: np.ndarray, typical: np.ndarray, between: tuple[float, float], steps: int
) -> list[Branch]:
    """Follow the branch through each seed both ways. One that leaves the domain has its last point outside."""
    count = len(seeds)
    low, high = between
    both = np.tile(np.arange(count), 2)
    curve = curve.take(both)
    points = seeds[both]
    typical = typical[both]
    peak = np.abs(points[:, :-1])
    space = curve.space

    def sizes(rows: np.ndarray) -> np.ndarray:
        floor = np.where(space.proportional, _LEAST_POPULATION, _LEAST_STATE * typical[rows])
        least = np.maximum(_LEAST_STATE * peak[rows], floor)
        state = np.where(space.angle | curve.absent[rows], 1, np.maximum(np.abs(points[rows, :-1]), least))
        widest = (high - low) / (steps * STEP)
        return np.column_stack([state, np.clip(np.abs(points[rows, -1]), _LEAST_PARAMETER * widest, widest)])

    rows = np.arange(2 * count)
    size = sizes(rows)
    tangents = curve.first_tangents(points, size) * size * np.repeat([-1, 1], count)[:, None]
    history: list[tuple[np.ndarray, ...]] = [(rows, points.copy(), tangents.copy(), size)]
    length = np.full(2 * count, _FIRST_STEP)
    ends = np.full(2 * count, "", object)
    taken = np.zeros(2 * count, int)
    ends[np.where(tangents[:, -1] > 0, points[:, -1] >= high, (points[:, -1] <= low) & (tangents[:, -1] < 0))] = "range"
    while len(rows := np.flatnonzero(ends == "")):
        here = points[rows]
        size = sizes(rows)
        heading = unit(tangents[rows] / size)
        bound = np.where(heading[:, -1] > 0, high, low)
        with np.errstate(all="ignore"):
            reach = np.abs((bound - here[:, -1]) / (heading[:, -1] * size[:, -1]))
        last = reach <= _LAST_STRETCH * length[rows]
        stride = np.where(last, reach, length[rows])
        guess = here + stride[:, None] * heading * size
        guess[last, -1] = bound[last]
        # The last step holds the parameter at the end of its range.
        normal = np.where(last[:, None], np.eye(size.shape[1])[-1] * np.sign(heading[:, -1:]), heading)
        there, turned, good = curve.take(rows).correct(guess, normal, size)
        there[last, -1] = bound[last]

        cosine = (heading * turned).sum(axis=1)
        miss = np.linalg.norm((there - guess) / size, axis=1)
        smooth = (cosine > _STRAIGHT) & (miss < _LARGEST_MISS * stride + _MISS_ROUND_OFF)
        corner = (stride < _CORNER) & (miss < _CORNER_MISS)
        good &= (smooth | corner) & (there[:, -1] >= low) & (there[:, -1] <= high)
        longer = np.minimum(stride * np.where(cosine > _VERY_STRAIGHT, _GROWTH, 1), STEP)
        length[rows] = np.where(good, longer, _SHRINKAGE * stride)
        ends[rows[length[rows] < _SHORTEST]] = "stalled"

        rows, here, there, turned, size, last = (x[good] for x in (rows, here, there, turned, size, last))
        to_seed = np.column_stack(
            [space.difference(seeds[both[rows], :-1], here[:, :-1]), seeds[both[rows], -1] - here[:, -1]]
        )
        passes_seed = off_curve((to_seed / size)[:, None], ((there - here) / size)[:, None]) < ON_BRANCH
        closed = passes_seed & (taken[rows] > _SHORTEST_LOOP)
        there[closed] = (here + to_seed)[closed]
        turned[closed] = unit(history[0][2][rows] / size)[closed]
        points[rows] = there
        tangents[rows] = turned * size
        taken[rows] = taken[rows] + 1
        peak[rows] = np.maximum(peak[rows], np.abs(there[:, :-1]))
        history.append((rows, there, turned * size, size))
        huge = _UNBOUNDED * np.maximum(typical[rows], np.abs(seeds[both[rows], :-1]))
        for reason, stopped in {
            "step limit": taken[rows] >= _MOST_STEPS * max(steps, _USUAL_STEPS),
            "unbounded": (peak[rows] > huge).any(axis=1),
            "range": last,
            "domain": (space.positive & (there[:, :-1] < -NEGATIVE * size[:, :-1])).any(axis=1),
            "closed": closed,
        }.items():
            ends[rows[stopped]] = reason
    return _joined(history, ends, count)


def _joined(history: list[tuple[np.ndarray, ...]], ends: np.ndarray, count: int) -> list[Branch]:
    """Each seed's two halves as one branch."""
    owner, *columns = map(np.concatenate, zip(*history))
    halves = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
    branches = []
    for back, forth, first, last in zip(halves[:count], halves[count:], ends[:count], ends[count:]):
        if last == "closed":  # the forward half is the whole loop
            back = back[:1]
            first = last
        points, tangents, sizes = (column[np.concatenate([back[:0:-1], forth])] for column in columns)
        tangents[: len(back) - 1] *= -1
        branches.append(Branch(points, tangents, sizes, (first, last)))
    return branches
