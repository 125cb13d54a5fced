"""Which attractors at different parameter values are one and the same, and so share a label.

An attractor at one place and one at a neighbouring place are linked if each leads to the other. A *lineage* is all that
such links join. Around a cusp, or across a region of coexistence, links could join two attractors that exist side by
side. So the links are taken in order of how little the attractor changes, and one that would do that is dropped.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from jaxpop.integration.status import NOT_ATTRACTING

_SAME_STATES = 0.1  # of each variable's range over all attractors, within which two apart regions hold the same one
_SAME_PERIOD = 0.05  # relative, likewise


class Sightings(NamedTuple):
    """Every attractor at every place, one to a row."""

    place: np.ndarray
    kind: np.ndarray
    period: np.ndarray
    survives: np.ndarray
    extent: np.ndarray  # the least value of each variable, and then the greatest


def linked(forward: Mapping[int, int], back: Mapping[int, int]) -> list[tuple[int, int]]:
    """The pairs of attractors at two places that are the same, given where each one's states end at the other place."""
    pairs = {new: old for old, new in forward.items() if back.get(new) == old}
    # Where a species invades or dies out, one of the two states is stuck on an invariant set and leads nowhere.
    for old, new in itertools.product(forward, back):
        free = new not in pairs and old not in pairs.values()
        invaded = forward[old] == NOT_ATTRACTING and [n for n in back if back[n] == old] == [new]
        died_out = back[new] == NOT_ATTRACTING and [o for o in forward if forward[o] == new] == [old]
        if free and (invaded or died_out):
            pairs[new] = old
    return [(old, new) for new, old in pairs.items()]


class _Lineages:
    """Sets of rows that can be joined, as long as no place occurs twice in one."""

    def __init__(self, places: np.ndarray) -> None:
        self.of = np.arange(len(places))
        self._rows = [{place: row} for row, place in enumerate(places.tolist())]

    def join(self, links: Iterable[tuple[int, int]]) -> None:
        for link in links:
            small, large = sorted((self.of[row] for row in link), key=lambda lineage: len(self._rows[lineage]))
            if small != large and self._rows[large].keys().isdisjoint(self._rows[small]):
                self.of[list(self._rows[small].values())] = large
                self._rows[large] |= self._rows[small]
                self._rows[small] = {}


def lineages_of(seen: Sightings, links: np.ndarray, is_line: bool) -> np.ndarray:
    """A number for the lineage of each row, in order of first appearance. `links` has two rows in each of its own.

    Along a line a label passes on when a species invades or dies out, and ends where its attractor does. On a plane
    that would make "x wins" and "y wins" one by way of their coexistence, so there a lineage keeps its survivors. It
    also takes in attractors just like it in regions that do not touch, which a sparse table has many of.
    """
    lineages = _Lineages(seen.place)
    if is_line:
        lineages.join(links.tolist())
    elif len(seen.place):
        size = np.tile(np.ptp(seen.extent.reshape(2 * len(seen.place), -1), axis=0), 2)
        points = seen.extent / np.where(size > 0, size, 1)
        first, second = links.T
        change = np.abs(points[first] - points[second]).max(axis=1)
        alike = (seen.survives[first] == seen.survives[second]).all(axis=1)
        lineages.join(links[alike][np.argsort(change[alike], kind="stable")].tolist())
        lineages.join(_across_gaps(seen, points, lineages.of))
    _, firsts, numbers = np.unique(lineages.of, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[numbers]


def _across_gaps(seen: Sightings, points: np.ndarray, lineage: np.ndarray) -> list[tuple[int, int]]:
    """Links from the rows of each lineage to the most similar rows of the earlier ones, the most similar first."""
    groups = defaultdict(list)
    for row, key in enumerate(zip(seen.kind, map(bytes, seen.survives))):
        groups[key].append(row)
    # Periods count as much as states do, and an attractor without one has the same as every other.
    points = np.column_stack([points, np.log(np.nan_to_num(seen.period, nan=1)) * _SAME_STATES / _SAME_PERIOD])
    found: list[tuple[float, int, int]] = []
    for rows in map(np.array, groups.values()):
        for number in np.unique(lineage[rows])[1:]:
            own, others = rows[lineage[rows] == number], rows[lineage[rows] < number]
            gaps, nearest = cKDTree(points[others]).query(points[own], p=np.inf, distance_upper_bound=_SAME_STATES)
            near = np.isfinite(gaps)
            found += zip(gaps[near].tolist(), own[near].tolist(), others[nearest[near]].tolist())
    return [(first, second) for _, first, second in sorted(found)]
