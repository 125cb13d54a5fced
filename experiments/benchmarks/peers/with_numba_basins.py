"""A basin map in Numba that is told the attractors and how many steps are enough.

Each row of the grid is a tile, across which the steps are vectorised. A start gets a label if its last few states all
lie in cells that one attractor visits.
"""

from collections.abc import Callable

import numpy as np
from numba import njit, prange

from experiments.benchmarks.works import Work

_LOOKS = 8
_EDGE = 4.0  # the table covers both variables from minus this to this
_CELLS = 128  # along each side
_NONE = -1


@njit(inline="always")
def henon(x: float, y: float) -> tuple[float, float]:
    return 1 - 1.4 * x * x + y, 0.3 * x


@njit(inline="always", error_model="numpy")
def competitors(x: float, y: float) -> tuple[float, float]:
    return 3 * x / (1 + x + 2 * y), 3 * y / (1 + y + 2.2 * x)


@njit(inline="always")
def _cell(value: float) -> int:
    return int((value + _EDGE) * (_CELLS / (2 * _EDGE)))


_ON_ATTRACTORS = {"henon": [(0.63135448, 0.18940634)], "competitors": [(2.0, 0.0), (0.0, 2.0)]}


def prepare(work: Work) -> Callable[[], np.ndarray]:
    step, steps = globals()[work.by_hand], int(work.time)
    table = np.full((_CELLS, _CELLS), _NONE, np.int32)
    for label, state in enumerate(_ON_ATTRACTORS[work.by_hand]):
        for _ in range(5000):
            state = step(*state)
            row, column = map(_cell, state)
            table[row - 1 : row + 2, column - 1 : column + 2] = label

    @njit(error_model="numpy", fastmath={"contract"})
    def one_row(first: float, side: np.ndarray, table: np.ndarray, labels: np.ndarray) -> None:
        xs, ys = np.full(len(side), first), side.copy()
        for left in range(steps, 0, -1):
            for i in range(len(side)):
                xs[i], ys[i] = step(xs[i], ys[i])
            if left <= _LOOKS:
                for i in range(len(side)):
                    inside = abs(xs[i]) < _EDGE and abs(ys[i]) < _EDGE
                    here = table[_cell(xs[i]), _cell(ys[i])] if inside else _NONE
                    labels[i] = here if left == _LOOKS or here == labels[i] else _NONE

    @njit(parallel=True)
    def all_rows(side: np.ndarray, table: np.ndarray) -> np.ndarray:
        labels = np.empty((len(side), len(side)), np.int32)
        for row in prange(len(side)):
            one_row(side[row], side, table, labels[row])
        return labels

    return lambda: all_rows(work.side(), table)
