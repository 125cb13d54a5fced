"""How the variables of a model with arrays are coupled, which decides what a stiff member of it is solved by."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpop.compiler.layout import Layout
from jaxpop.compiler.program import Structure

_FEWEST = 48  # variables. Fewer are eliminated as a dense matrix in about the time that blocks take.
_WIDEST_BLOCK = 12  # variables, as on a ring with six species. Wider ones cost more than a stabilised step.
_FEWEST_SPREADING = 128  # variables, from which a dense elimination costs more than a stabilised step
_FEWEST_ANYHOW = 512  # variables, from which it costs a second, so that a stabilised step is tried for any coupling


class Coupling(NamedTuple):
    """With neither field set, the Jacobian is eliminated whole."""

    # Rows of the variables' numbers, with -1 for none. Each is coupled only to its own row and to the two beside it.
    blocks: np.ndarray | None = None
    is_wide: bool = False  # too large to eliminate, and with no such chain of narrow blocks


@functools.lru_cache(maxsize=16)
def coupling_of(structure: Structure, layout: Layout, is_plain: bool) -> Coupling:
    """The coupling in a flow with this rule. The flow `is_plain` if it adds no coupling of its own, as sliding does."""
    if layout.size < _FEWEST or not any(layout.leaf_shapes):
        return Coupling()
    from jaxpop.compiler.dependence import pattern_of  # SciPy's sparse matrices take a tenth of a second to import

    pattern = pattern_of(structure)
    if pattern is not None and is_plain and (blocks := _chain_of_blocks(pattern + pattern.T)) is not None:
        return Coupling(blocks)
    # Diffusion goes both ways. Transport goes one way, and has complex rates, for which a stabilised step gains little.
    spreads = pattern is not None and 2 * (pattern.multiply(pattern.T).nnz - layout.size) > pattern.nnz - layout.size
    return Coupling(is_wide=layout.size >= (_FEWEST_SPREADING if spreads else _FEWEST_ANYHOW))


def _chain_of_blocks(links: object) -> np.ndarray | None:
    """The variables by their distance from one end of each connected part, as in Cuthill and McKee's ordering."""
    from scipy.sparse import csgraph

    parts = csgraph.connected_components(links, directed=False)[1]
    distances = np.zeros(len(parts))
    for _ in range(2):  # the farthest variable from any one lies at an end
        order = np.lexsort((-distances, parts))
        ends = order[np.flatnonzero(np.diff(parts[order], prepend=-1))]
        distances = csgraph.dijkstra(links, directed=False, indices=ends, unweighted=True, min_only=True)
    order = np.lexsort((distances, parts))
    levels = np.split(order, 1 + np.flatnonzero((np.diff(distances[order]) != 0) | (np.diff(parts[order]) != 0)))
    width = max(map(len, levels))
    if width > _WIDEST_BLOCK:
        return None
    blocks: list[list[int]] = [[]]
    for level in levels:
        if len(blocks[-1]) + len(level) > width:
            blocks.append([])
        blocks[-1].extend(level)
    return np.array([block + [-1] * (width - len(block)) for block in blocks])
