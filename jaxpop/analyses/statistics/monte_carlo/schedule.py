"""The order in which members are run, and the group that each counts towards."""

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_FIRST_ROUND = 1000  # members; with fewer, the intervals that decide when to stop are themselves unsure
_GROWTH = 1.2  # from round to round, so that a run overshoots by a fifth at most


@dataclass(frozen=True)
class Schedule:
    """A *group* is a place on the kept axes. Each round gives every group some more members, group after group.

    A *position* counts members in this order. A run may stop only at the end of a round, so where it stops does
    not depend on the chunks.
    """

    shape: tuple[int, ...]
    kept: tuple[int, ...]
    in_rounds: bool = False

    @property
    def pooled(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.kept)

    @property
    def groups(self) -> int:
        return math.prod(self.shape[axis] for axis in self.kept)

    @property
    def repeats(self) -> int:
        return math.prod(self.shape[axis] for axis in self.pooled)

    @property
    def borders(self) -> list[int]:
        """The positions at which rounds begin and end."""
        sizes = [0]
        size = _FIRST_ROUND
        while self.in_rounds and size < self.repeats:
            sizes.append(size)
            size = math.ceil(size * _GROWTH)
        return [size * self.groups for size in (*sizes, self.repeats)]

    def spans(self, position: int, size: int) -> tuple[Iterator[range], int]:
        """What is left from `position` on, in chunks that stay within a round; and how many there are."""
        rounds = [range(max(first, position), stop) for first, stop in itertools.pairwise(self.borders)]
        chunks = (part[first : first + size] for part in rounds for first in range(0, len(part), size))
        return chunks, sum(-(-len(part) // size) for part in rounds)

    def members(self, span: range) -> tuple[range | np.ndarray, int, np.ndarray]:
        """The members' numbers in the ensemble, their first group, and how many belong to each group from there."""
        if self.groups == 1:
            return span, 0, np.array([len(span)])
        borders = self.borders
        place = bisect.bisect_right(borders, span.start)
        begin = borders[place - 1]
        width = (borders[place] - borders[place - 1]) // self.groups
        groups, repeats = np.divmod(np.arange(span.start - begin, span.stop - begin), width)
        numbers = self._offsets(self.kept, groups) + self._offsets(self.pooled, repeats + begin // self.groups)
        return numbers, int(groups[0]), np.bincount(groups - groups[0])

    def _offsets(self, axes: tuple[int, ...], places: np.ndarray) -> np.ndarray:
        indices = np.unravel_index(places, [self.shape[axis] for axis in axes]) if len(axes) > 1 else (places,)
        strides = (math.prod(self.shape[axis + 1 :]) for axis in axes)
        return sum((index * stride for index, stride in zip(indices, strides)), np.zeros_like(places))
