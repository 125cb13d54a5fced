"""A set in state space, kept as points, and how far other states are from it."""

import functools

import numpy as np
from scipy.spatial import cKDTree

from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.verdicts import absent
from jaxpop.orbits.space import Space

_FEW_POINTS = 4  # for which a tree is slower than comparing with each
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


class Cloud:
    """Distances are Euclidean in units of `scale`. A `curve` is closed, and runs through its states in order."""

    def __init__(self, space: Space, states: np.ndarray, scale: np.ndarray, curve: bool = False) -> None:
        self.space = space
        self.states = states
        self.scale = scale
        self.curve = curve
        self.points = self.embed(states)
        self.low = self.points.min(axis=0)
        self.high = self.points.max(axis=0)

    def embed(self, states: np.ndarray) -> np.ndarray:
        """An angle becomes its place on a circle."""
        angle = self.space.angle
        if not angle.any():
            return states / self.scale
        turns = states[..., angle]
        radius = 1 / self.scale[angle]
        return np.concatenate([(states / self.scale)[..., ~angle], np.cos(turns) * radius, np.sin(turns) * radius], -1)

    @functools.cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.points, leafsize=32)

    @functools.cached_property
    def _longest_segment(self) -> float:
        return float(np.linalg.norm(self.points - np.roll(self.points, 1, axis=0), axis=1).max()) if self.curve else 0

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
        offset = points - corner
        edges = [self.points[(index + side) % count] - corner for side in (-1, 1)]
        # The curve bulges from its chords by a fraction of how sharply they turn.
        bulge = 0.25 * np.linalg.norm(edges[0] + edges[1], axis=1)
        for edge in edges:
            along = np.clip((offset * edge).sum(axis=1) / ((edge * edge).sum(axis=1) + np.finfo(float).tiny), 0, 1)
            to_edge = np.linalg.norm(offset - along[:, None] * edge, axis=1) - bulge
            distance = np.where(index < count, np.clip(to_edge, 0, distance), np.inf)
        return distance

    def spread(self, states: np.ndarray) -> np.ndarray:
        """The widest range of any variable along the second-to-last axis."""
        return np.ptp(self.embed(states), axis=-2).max(axis=-1)
