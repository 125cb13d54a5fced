"""Pseudo-arclength steps along many branches in lockstep."""

from typing import NamedTuple

import numpy as np

from jaxpop.orbits.branches.curve import Curve
from jaxpop.orbits.curves import off_curve
from jaxpop.orbits.newton import unit

STEP = 0.05  # the longest, in units of `size`: no element changes by much more than this fraction

_SHORTEST = 1e-8
_CORNER = 1e-5  # a step this short may turn by any angle
_STRAIGHT = 0.99  # the least cosine of the angle between two tangents
_UNBOUNDED = 1e9
_MOST_STEPS = 40  # times the steps that cross the range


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
        least = np.maximum(1e-2 * peak[rows], np.where(space.proportional, 1e-100, 1e-2 * typical[rows]))
        state = np.where(space.angle | curve.absent[rows], 1, np.maximum(np.abs(points[rows, :-1]), least))
        widest = (high - low) / (steps * STEP)
        return np.column_stack([state, np.clip(np.abs(points[rows, -1]), 0.1 * widest, widest)])

    rows = np.arange(2 * count)
    size = sizes(rows)
    tangents = curve.first_tangents(points, size) * size * np.repeat([-1, 1], count)[:, None]
    history: list[tuple[np.ndarray, ...]] = [(rows, points.copy(), tangents.copy(), size)]
    length = np.full(2 * count, 0.2 * STEP)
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
        last = reach <= 1.2 * length[rows]
        stride = np.where(last, reach, length[rows])
        guess = here + stride[:, None] * heading * size
        guess[last, -1] = bound[last]
        # The last step holds the parameter at the end of its range.
        normal = np.where(last[:, None], np.eye(size.shape[1])[-1] * np.sign(heading[:, -1:]), heading)
        there, turned, good = curve.take(rows).correct(guess, normal, size)
        there[last, -1] = bound[last]

        cosine = (heading * turned).sum(axis=1)
        miss = np.linalg.norm((there - guess) / size, axis=1)
        smooth = (cosine > _STRAIGHT) & (miss < 0.1 * stride + 1e-9)
        good &= (
            (smooth | ((stride < _CORNER) & (miss < 100 * _CORNER))) & (there[:, -1] >= low) & (there[:, -1] <= high)
        )
        length[rows] = np.where(good, np.minimum(stride * np.where(cosine > 0.997, 1.5, 1), STEP), 0.5 * stride)
        ends[rows[length[rows] < _SHORTEST]] = "stalled"

        rows, here, there, turned, size, last = (x[good] for x in (rows, here, there, turned, size, last))
        home = np.column_stack(
            [space.difference(seeds[both[rows], :-1], here[:, :-1]), seeds[both[rows], -1] - here[:, -1]]
        )
        closed = (off_curve((home / size)[:, None], ((there - here) / size)[:, None]) < 0.03) & (taken[rows] > 10)
        there[closed] = (here + home)[closed]
        turned[closed] = unit(history[0][2][rows] / size)[closed]
        points[rows] = there
        tangents[rows] = turned * size
        taken[rows] = taken[rows] + 1
        peak[rows] = np.maximum(peak[rows], np.abs(there[:, :-1]))
        history.append((rows, there, turned * size, size))
        huge = _UNBOUNDED * np.maximum(typical[rows], np.abs(seeds[both[rows], :-1]))
        for reason, stopped in {
            "step limit": taken[rows] >= _MOST_STEPS * max(steps, 100),
            "unbounded": (peak[rows] > huge).any(axis=1),
            "range": last,
            "domain": (space.positive & (there[:, :-1] < -1e-9 * size[:, :-1])).any(axis=1),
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
        back, first = (back[:1], last) if last == "closed" else (back, first)
        points, tangents, sizes = (column[np.concatenate([back[:0:-1], forth])] for column in columns)
        tangents[: len(back) - 1] *= -1
        branches.append(Branch(points, tangents, sizes, (first, last)))
    return branches
