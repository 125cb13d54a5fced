"""The distance from a state to a cloud of points, found inside a kernel.

Three tests follow one another, each dearer than the last. The distance to the cloud's bounding box rules out most
states, and is exact for a single point. A grid over the cloud's two widest directions then suggests a point, which
usually shows that a state on the set is near enough. Only the rest walk a tree of nested balls, which is exact.

The tree needs no stack. The points lie in an order in which neighbours are close, and are numbered from 1. Point n is
the centre of a ball that holds the points from n - b + 1 to n + b - 1, where b is the lowest set bit of n.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.layout import Vectors, namespace_of
from jaxpop.compiler.rarely import rarely
from jaxpop.compiler.tables import Table
from jaxpop.hints import PyTree
from jaxpop.integration.observers.base import pytree

_CELLS_PER_POINT = 4  # so that even a fractal's cells are far smaller than its radius of capture
_FEWEST_CELLS = 16  # along each side of the grid
_DIRECTION_POINTS = 256  # from which the widest directions are estimated


def unfolded(states: Vectors, angles: Sequence[int]) -> Vectors:
    """The states with each of these angles replaced by its cosine, and its sine added at the end."""
    if not len(angles):
        return states
    xp = namespace_of(states)
    is_angle = np.isin(np.arange(states.shape[-1]), angles)
    sines: list[Vectors] = [xp.sin(states[..., angle : angle + 1]) for angle in angles]
    return xp.concatenate([xp.where(is_angle, xp.cos(states), states), *sines], axis=-1)


class Outline(NamedTuple):
    """What a search needs to know of one cloud. Its points are `unfolded`, and not scaled."""

    weights: PyTree  # by which a difference in each direction is multiplied
    low: PyTree
    high: PyTree
    segment: PyTree  # the longest piece of a curve; 0 for any other cloud
    size: PyTree  # the number of points
    root: PyTree  # the point whose ball holds all
    projection: PyTree  # from a point, less `low`, to its place in the grid, less `corner`
    corner: PyTree
    side: PyTree  # the cells along each side of the grid
    first_point: PyTree = np.int64(0)  # where its rows begin in the tables of a `Forest`
    first_cell: PyTree = np.int64(0)


class SearchTree(NamedTuple):
    """One cloud, laid out for the search."""

    outline: Outline
    points: np.ndarray
    balls: np.ndarray  # the radius of the ball around each point
    hints: np.ndarray  # for each cell of the grid, the number of a point in or beside it

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, segment: float) -> "SearchTree":
        """From points in an order in which neighbours are close, and whose halves, quarters and so on are compact."""
        count = len(points)
        low, high = points.min(axis=0), points.max(axis=0)
        scaled = (points - low) * weights
        directions, corner, side, hints = _grid(scaled)
        root = 1 << (count.bit_length() - 1)
        grid = (directions * weights, corner, np.int64(side))
        outline = Outline(weights, low, high, np.float64(segment), np.int64(count), np.int64(root), *grid)
        return cls(outline, points, _balls(scaled, root), hints)


def _balls(scaled: np.ndarray, root: int) -> np.ndarray:
    """The radius for each point that a walk may visit. A number beyond the last point stands for that one."""
    visited = root if len(scaled) == root else 2 * root
    columns = np.ascontiguousarray(scaled[np.clip(np.arange(visited) - 1, 0, len(scaled) - 1)].T)
    radii = np.zeros(visited + 1)
    radii[root] = np.inf
    for bit in (1 << level for level in range(1, root.bit_length() - 1)):
        groups = columns.reshape(len(columns), -1, 2 * bit)
        offsets = groups[..., 1:] - groups[..., bit, None]
        radii[bit :: 2 * bit] = np.sqrt(np.einsum("ijk,ijk->jk", offsets, offsets).max(axis=1))
    return radii[1:]


def _grid(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
    """Two directions in units of cells, the grid's corner along them, its side, and the point for each cell."""
    directions = np.zeros((2, scaled.shape[1]))
    if len(scaled) == 1:
        return directions, np.zeros(2), 1, np.ones(1, np.int32)
    some = scaled[:: -(-len(scaled) // _DIRECTION_POINTS)]
    widest = np.linalg.svd(some - some.mean(axis=0), full_matrices=False)[2][:2]
    directions[: len(widest)] = widest
    side = max(math.isqrt(_CELLS_PER_POINT * len(scaled)), _FEWEST_CELLS)
    places = directions @ scaled.T
    # A border of one cell is left for the neighbours of the outermost points.
    per_unit = (side - 3) / np.maximum(np.ptp(places, axis=1), np.ptp(places[0]) / side + np.finfo(float).eps)
    corner = 1.5 - places.min(axis=1) * per_unit
    row, column = (places * per_unit[:, None] + corner[:, None]).astype(int)
    hints = np.ones(side * side, np.int32)
    # The nearest cells come last, and so count.
    for down, across in sorted(itertools.product((-1, 0, 1), repeat=2), key=lambda shift: -math.hypot(*shift)):
        hints[(row + down) * side + column + across] = np.arange(1, len(scaled) + 1)
    return directions * per_unit[:, None], corner, side, hints


def box_gap(outline: Outline, point: Array) -> Array:
    """The squared distance from a point to the cloud's bounding box. It is NaN if the point is."""
    below, above = outline.low - point, point - outline.high
    return _square(jnp.where(below > 0, below, jnp.where(above < 0, 0, above)), outline)


def _square(offset: Array, outline: Outline) -> Array:
    return lax.square(offset * outline.weights).sum()


@pytree
class Forest:
    """The search trees of several clouds, in tables that a kernel reads."""

    points: Table[Array]
    balls: Table[Array]
    hints: Table[Array]

    @classmethod
    def of(cls, trees: Sequence[SearchTree]) -> tuple["Forest", list[Outline]]:
        """The tables, and each tree's outline with its place in them."""
        firsts = np.cumsum([(0, 0), *((len(tree.balls), len(tree.hints)) for tree in trees)], axis=0)
        outlines = [tree.outline._replace(first_point=a - 1, first_cell=b) for tree, (a, b) in zip(trees, firsts)]
        points = [tree.points[np.minimum(np.arange(len(tree.balls)), len(tree.points) - 1)] for tree in trees]
        parts = (points, [tree.balls for tree in trees], [tree.hints for tree in trees])
        return cls(*(Table.of(np.concatenate(part)) for part in parts)), outlines  # type: ignore[arg-type]

    def squared_distance(self, outline: Outline, point: Array, wanted: Array, bound: Array, enough: Array) -> Array:
        """From a point to a cloud, for the members that it is `wanted` of.

        Beyond `bound` it is only known to be so. The search ends once it has found a distance within `enough`.
        """
        gap = box_gap(outline, point)
        searched = wanted & (outline.size > 1) & (gap <= lax.square(bound + outline.segment))

        def search() -> Array:
            suggested = self._suggested(outline, point)
            square = _square(point - self._point(outline, suggested), outline)
            doubtful = searched & (square > lax.square(enough))
            walk = (outline, point, doubtful, bound, enough, suggested, square)
            return rarely(doubtful, lambda: self._walked(*walk), square)

        return rarely(searched, search, gap)

    def _point(self, outline: Outline, number: Array) -> Array:
        return self.points[outline.first_point + number]

    def _suggested(self, outline: Outline, point: Array) -> Array:
        places = outline.projection @ (point - outline.low) + outline.corner
        row, column = lax.clamp(np.int64(0), places.astype(int), outline.side - 1)
        return self.hints[outline.first_cell + row * outline.side + column].astype(int)

    def _walked(
        self, outline: Outline, point: Array, wanted: Array, bound: Array, enough: Array, nearest: Array, square: Array
    ) -> Array:
        """The squared distance by the tree, given one point and its squared distance."""
        limit = bound + outline.segment

        def visit(walk: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            node, nearest, least = walk
            distance = lax.sqrt(_square(point - self._point(outline, node), outline))
            nearest = jnp.where(distance < least, node, nearest)
            least = lax.min(distance, least)
            bit = node & -node
            enters = (bit > 1) & (distance - self.balls[outline.first_point + node] <= lax.min(least, limit))
            passed = node + bit  # the first point after this ball, which has been visited
            following = jnp.where(passed < outline.size, passed + ((passed & -passed) >> 1), 0)
            return jnp.where(least <= enough, 0, jnp.where(enters, node - (bit >> 1), following)), nearest, least

        start = (jnp.where(wanted, outline.root, 0), nearest, lax.sqrt(square))
        _, nearest, least = lax.while_loop(lambda walk: walk[0] > 0, visit, start)
        on_curve = wanted & (outline.segment > 0) & (least <= limit)
        return lax.square(rarely(on_curve, lambda: self._to_segments(outline, point, nearest, least), least))

    def _to_segments(self, outline: Outline, point: Array, nearest: Array, distance: Array) -> Array:
        """The distance to the two pieces of a closed curve that meet at its `nearest` point."""
        nearest = lax.min(nearest, outline.size)
        before = jnp.where(nearest == 1, outline.size, nearest - 1)
        after = jnp.where(nearest == outline.size, 1, nearest + 1)
        corner = self._point(outline, nearest)
        edges = [(self._point(outline, end) - corner) * outline.weights for end in (before, after)]
        return to_edges((point - corner) * outline.weights, edges, distance)


def to_edges(offset: Vectors, edges: Sequence[Vectors], distance: Vectors) -> Vectors:
    """The distance to a curve from a point at this `offset` and `distance` from a corner, where these edges meet."""
    xp = namespace_of(offset)
    # The curve bulges from its chords by a fraction of how sharply they turn.
    bulge = 0.25 * xp.sqrt(xp.square(edges[0] + edges[1]).sum(axis=-1))
    for edge in edges:
        along = xp.clip((offset * edge).sum(axis=-1) / (xp.square(edge).sum(axis=-1) + np.finfo(float).tiny), 0, 1)
        distance = xp.clip(xp.sqrt(xp.square(offset - along[..., None] * edge).sum(axis=-1)) - bulge, 0, distance)
    return distance
