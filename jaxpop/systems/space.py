"""Movement between the cells of a line, a grid or a block."""

from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxpop.compiler.layout import namespace_of
from jaxpop.errors import InputError

Cells = TypeVar("Cells", np.ndarray, Array)

_MOST_DIMENSIONS = 3


def laplacian(u: Cells, periodic: bool = False) -> Cells:
    """For each cell, the sum over its neighbours of (neighbour - cell). Divide by dx² for the second derivative.

    Args:
        u: a value for each cell, in 1, 2 or 3 dimensions. A cell has two neighbours along each.
        periodic: whether opposite edges are joined, as on a ring or a torus. Otherwise nothing crosses an edge.

    Returns:
        An array of the same shape, whose sum is 0.

    Example:
        >>> import numpy as np
        >>> import jaxpop as jp
        >>> jp.laplacian(np.array([1.0, 0.0, 0.0, 0.0])).tolist()
        [-1.0, 1.0, 0.0, 0.0]
        >>> jp.laplacian(np.array([1.0, 0.0, 0.0, 0.0]), periodic=True).tolist()
        [-2.0, 1.0, 0.0, 1.0]
    """
    cells: Any = u if isinstance(u, Array) else np.asarray(u, float)
    xp = namespace_of(cells)
    if not 1 <= cells.ndim <= _MOST_DIMENSIONS:
        given = f"one of shape {cells.shape}" if cells.ndim else "a single number"
        raise InputError(f"A Laplacian needs an array of cells in 1, 2 or 3 dimensions, not {given}.")
    if not isinstance(periodic, bool | np.bool_):
        raise InputError(f"periodic must be True or False, not {periodic!r:.60}. For a spacing dx, divide by dx**2.")

    def along(axis: int) -> Cells:
        def part(first: int | None, last: int | None) -> Cells:
            return cells[(*[slice(None)] * axis, slice(first, last))]

        # Beyond a closed edge lies a copy of the cell itself.
        before, after = (part(-1, None), part(None, 1)) if periodic else (part(None, 1), part(-1, None))
        left, right = xp.concatenate([before, part(None, -1)], axis), xp.concatenate([part(1, None), after], axis)
        return (left + right) - 2 * cells  # which is exactly 0 for a uniform state

    return sum(map(along, range(1, cells.ndim)), along(0))
