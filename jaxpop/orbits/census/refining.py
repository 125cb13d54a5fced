"""Label a grid by running only the initial conditions near its boundaries, on ever finer sub-grids."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_COARSEST = 2**14  # initial conditions at least, in the first sub-grid, which is run whole
_LEAST_SIDE = 16  # of that sub-grid
_CHECKED = 1 / 512  # of those that were filled in, which are run after all,
_FEWEST_CHECKED = 1024  # or this many
_PATIENT_WAVES = 4  # along a filament, after which each wave reaches further ahead


class Refined(NamedTuple):
    labels: np.ndarray
    computed: np.ndarray  # which were run
    checked: int  # a random sample of the others
    wrong: int  # among those, before they were mended


class _Grid:
    def __init__(self, shape: tuple[int, ...], label: Callable[[np.ndarray], np.ndarray]) -> None:
        self.shape = shape
        self.label = label
        self.labels = np.zeros(shape, np.int32)
        self.computed = np.zeros(shape, bool)

    def lines(self, stride: int) -> list[np.ndarray]:
        """The sub-grid's positions along each axis. The last is always among them, so that nothing is extrapolated."""
        return [np.unique([*range(0, side, stride), side - 1]) for side in self.shape]

    def run(self, members: np.ndarray) -> np.ndarray:
        """Returns which of them had been filled in otherwise."""
        found = self.label(members)
        changed = found != self.labels.flat[members]
        self.labels.flat[members] = found
        self.computed.flat[members] = True
        return changed

    def fill(self, stride: int) -> None:
        """Give the points of a sub-grid the labels of the coarser one."""
        lines = self.lines(stride)
        sources = [np.where(line == line[-1], line, line - line % (2 * stride)) for line in lines]
        self.labels[np.ix_(*lines)] = self.labels[np.ix_(*sources)]

    def beside_boundaries(self, stride: int) -> np.ndarray:
        """The points of a sub-grid that have a neighbour with another label, as rows of places on it."""
        labels = self.labels[np.ix_(*self.lines(stride))]
        low = high = labels
        for axis in range(labels.ndim):
            places = np.arange(labels.shape[axis])
            sides = (np.maximum(places - 1, 0), places, np.minimum(places + 1, places[-1]))
            low = np.minimum.reduce([low.take(side, axis) for side in sides])
            high = np.maximum.reduce([high.take(side, axis) for side in sides])
        return np.argwhere(low != high)

    def spread(self, stride: int, places: np.ndarray) -> None:
        """Run these points of a sub-grid, and then the neighbours of each that turns out otherwise, until none does."""
        lines = self.lines(stride)
        sides = np.array([len(line) for line in lines])
        for wave in itertools.count():
            members = np.ravel_multi_index([line[place] for line, place in zip(lines, places.T)], self.shape)
            members, first = np.unique(members, return_index=True)
            fresh = ~self.computed.flat[members]
            if not fresh.any():
                return
            places = places[first[fresh]][self.run(members[fresh])]
            for _ in range(1 + (wave >= _PATIENT_WAVES) * (len(sides) < 3) * _PATIENT_WAVES):
                places = _neighbours(places, sides)


def _neighbours(places: np.ndarray, sides: np.ndarray) -> np.ndarray:
    for axis in np.eye(len(sides), dtype=int):
        around = np.clip(np.concatenate([places - axis, places, places + axis]), 0, sides - 1)
        places = np.column_stack(np.unravel_index(np.unique(np.ravel_multi_index(around.T, sides)), sides))
    return places


def refined(shape: tuple[int, ...], label: Callable[[np.ndarray], np.ndarray]) -> Refined:
    """`label` gives the labels of members, which are numbered in row-major order."""
    grid = _Grid(shape, label)
    stride = 1
    while math.prod(map(len, grid.lines(2 * stride))) >= _COARSEST and max(shape) >= 2 * stride * _LEAST_SIDE:
        stride *= 2
    grid.run(np.ravel_multi_index(np.ix_(*grid.lines(stride)), shape).ravel())
    while stride > 1:
        stride //= 2
        grid.fill(stride)
        grid.spread(stride, grid.beside_boundaries(stride))

    size = grid.labels.size
    sample = np.random.default_rng(0).choice(size, min(max(int(_CHECKED * size), _FEWEST_CHECKED), size), replace=False)
    sample = np.sort(sample[~grid.computed.flat[sample]])
    wrong = sample[grid.run(sample)] if len(sample) else sample
    grid.spread(1, _neighbours(np.column_stack(np.unravel_index(wrong, shape)), np.array(shape)))
    return Refined(grid.labels, grid.computed, len(sample), len(wrong))
