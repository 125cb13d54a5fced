"""A set in state space, kept as points, and how far other states are from it."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import cKDTree

from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.nearest import SearchTree, to_edges, unfolded
from jaxpop.orbits.fates.verdicts import absent
from jaxpop.orbits.space import Space

_FEW_POINTS = 4  # for which a tree is slower than comparing with each
_LEAF = 32  # points that the tree leaves unordered
_FEW_CLOUDS = 4  # for which sorting out the states first saves nothing
_PAIRS_AT_ONCE = 2**22  # of a state and a cloud
_CANCELLATION = 1e-13  # of the terms of an expanded square, which round-off may leave
_FAR = 1e6
_SEARCH_SLACK = 0.1  # by which a neighbour may be further than the nearest, which makes the search far faster


def scale_of(space: Space, states: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The size of each variable on a set: its extent, or where it has none, how far the initial conditions `reach`.

    States run along the second-to-last axis. Every tolerance is relative to this, so units do not matter.
    """
    extent = space.extent(states)
    level = np.abs(states).max(axis=-2)
    flat = (extent <= thresholds.MOTIONLESS * level) | absent(space, extent, reach)
    present = np.where(absent(space, level, reach), 0, level)
    return np.where(flat, space.local_scale(present, reach), extent)


def evenly_taken(rows: np.ndarray, count: int) -> np.ndarray:
    """`count` of the rows, evenly spaced. Where there are fewer, each is repeated."""
    return rows[np.arange(count) * len(rows) // count]


class Cloud:
    """Distances are Euclidean in units of `scale`. A `curve` is closed, and runs through its states in order."""

    def __init__(self, space: Space, states: np.ndarray, scale: np.ndarray, curve: bool = False) -> None:
        self.space = space
        self.states = states
        self.scale = scale
        self.curve = curve
        self._units = np.append(scale, scale[space.angle])
        self.points = self.embed(states)
        self.low = self.points.min(axis=0)
        self.high = self.points.max(axis=0)

    def embed(self, states: np.ndarray) -> np.ndarray:
        """The states in units of the scale, with each angle as its place on a circle."""
        return unfolded(states, self.space.angles) / self._units

    @functools.cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.points, leafsize=_LEAF)

    @functools.cached_property
    def search_tree(self) -> SearchTree:
        """The cloud as a kernel searches it."""
        states = self.states
        if len(states) > _LEAF and not self.curve:
            # A power of two, so that the balls fall between the cuts that ordered the points.
            states = states[evenly_taken(self._tree.indices, (1 << (len(states) - 1).bit_length()))]
        return SearchTree.of(unfolded(states, self.space.angles), 1 / self._units, self._longest_segment)

    @functools.cached_property
    def _longest_segment(self) -> float:
        return float(np.linalg.norm(self.points - np.roll(self.points, 1, axis=0), axis=1).max()) if self.curve else 0

    @functools.cached_property
    def ball(self) -> tuple[np.ndarray, np.ndarray, float]:
        """A centre, the weights of the variables, and a radius that holds the set. Angles have no weight."""
        weights = np.where(self.space.angle, 0, 1 / self.scale)
        radius = np.linalg.norm(np.ptp(self.states, axis=0) * weights) / 2 + self._longest_segment
        return (self.states.min(axis=0) + self.states.max(axis=0)) / 2, weights, float(radius)

    @np.errstate(all="ignore")
    def distance(self, states: np.ndarray, within: float = _FAR) -> np.ndarray:
        """From each state to the set; infinite beyond `within`, which is far cheaper to find."""
        points = self.embed(states.reshape(-1, states.shape[-1]).astype(float, copy=False))
        bound = within + self._longest_segment
        inside = ((points >= self.low - bound) & (points <= self.high + bound)).all(axis=1)
        near = points[inside]
        distance = np.full(len(points), np.inf)
        if len(self.points) <= _FEW_POINTS:
            distance[inside] = np.sqrt(((near[:, None] - self.points) ** 2).sum(axis=2).min(axis=1))
        elif len(near):
            found, index = self._tree.query(near, eps=_SEARCH_SLACK, distance_upper_bound=bound)
            distance[inside] = self._to_segments(near, found, index) if self.curve else found
        return np.where(distance <= within, distance, np.inf).reshape(states.shape[:-1])

    def _to_segments(self, points: np.ndarray, distance: np.ndarray, index: np.ndarray) -> np.ndarray:
        count = len(self.points)
        corner = self.points[index % count]
        edges = [self.points[(index + side) % count] - corner for side in (-1, 1)]
        return np.where(index < count, to_edges(points - corner, edges, distance), np.inf)

    def may_meet(self, other: "Cloud", within: float) -> bool:
        """Whether the other cloud's bounding box comes `within` this distance of this one's."""
        points = self.embed(other.states)
        return bool(((points.min(axis=0) <= self.high + within) & (points.max(axis=0) >= self.low - within)).all())

    def spread(self, states: np.ndarray) -> np.ndarray:
        """The widest range of any variable along the second-to-last axis."""
        return np.ptp(self.embed(states), axis=-2).max(axis=-1)


@np.errstate(all="ignore")
def least_distances(clouds: Sequence[Cloud], states: np.ndarray) -> np.ndarray:
    """A lower bound on the distance from each cloud, on the first axis, to each state. It is two matrix products."""
    centres, weights, radii = map(np.array, zip(*(cloud.ball for cloud in clouds)))
    states = states.astype(float, copy=False)
    squares = weights**2 @ (states**2).T + ((weights * centres) ** 2).sum(axis=1, keepdims=True)
    squares = (1 - _CANCELLATION) * squares - 2 * (weights**2 * centres) @ states.T
    return np.sqrt(np.fmax(squares, 0)) - radii[:, None]


def rows_near(clouds: Sequence[Cloud], states: np.ndarray, within: Sequence[float]) -> Iterator[tuple[int, np.ndarray]]:
    """The place of each cloud that some states may be `within` its distance of, with the rows of those states."""
    if len(clouds) <= _FEW_CLOUDS:
        yield from ((place, np.arange(len(states))) for place in range(len(clouds)) if len(states))
        return
    at_once = max(_PAIRS_AT_ONCE // max(len(states), 1), 1)
    for first in range(0, len(clouds), at_once):
        some = slice(first, first + at_once)
        near = least_distances(clouds[some], states) <= np.array(within[some])[:, None]
        yield from ((first + int(place), np.flatnonzero(near[place])) for place in np.flatnonzero(near.any(axis=1)))
