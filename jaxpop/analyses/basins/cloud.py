"""A set in state space, kept as points, and how far other states are from it."""

import functools

import numpy as np
from scipy.spatial import cKDTree

from jaxpop.analyses.recurrence.space import Space

_FEW_POINTS = 4


def scale_of(space: Space, states: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The size of each variable on a set: its extent, or where it has none, how far the starts `reach`.

    States run along the second-to-last axis. Every tolerance is relative to this, so units do not matter.
    """
    extent, level = space.extent(states), np.abs(states).max(axis=-2)
    flat = extent <= np.maximum(1e-7 * level, 1e-9 * reach)
    present = np.where(level > 1e-9 * reach, level, 0)
    return np.where(flat, space.local_scale(present, reach), extent)


class Cloud:
    """Distances are Euclidean in units of `scale`. A `curve` is closed, and runs through its states in order."""

    def __init__(self, space: Space, states: np.ndarray, scale: np.ndarray, curve: bool = False) -> None:
        self.space, self.states, self.scale, self.curve = space, states, scale, curve
        self.points = self.embed(states)
        self.low, self.high = self.points.min(axis=0), self.points.max(axis=0)

    def embed(self, states: np.ndarray) -> np.ndarray:
        """An angle becomes its place on a circle."""
        angle = self.space.angle
        if not angle.any():
            return states / self.scale
        turns, radius = states[..., angle], 1 / self.scale[angle]
        return np.concatenate([(states / self.scale)[..., ~angle], np.cos(turns) * radius, np.sin(turns) * radius], -1)

    @functools.cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.points, balanced_tree=False)

    @functools.cached_property
    def _longest_segment(self) -> float:
        return float(np.linalg.norm(self.points - np.roll(self.points, 1, axis=0), axis=1).max()) if self.curve else 0

    @np.errstate(all="ignore")
    def distance(self, states: np.ndarray, within: float = 1e6) -> np.ndarray:
        """From each state to the set; infinite beyond `within`, which is far cheaper to find."""
        points = self.embed(states.reshape(-1, states.shape[-1]).astype(float, copy=False))
        bound = within + self._longest_segment
        inside = ((points >= self.low - bound) & (points <= self.high + bound)).all(axis=1)
        near, distance = points[inside], np.full(len(points), np.inf)
        if len(self.points) <= _FEW_POINTS:
            distance[inside] = np.sqrt(((near[:, None] - self.points) ** 2).sum(axis=2).min(axis=1))
        elif len(near):
            found, index = self._tree.query(near, eps=0.1, distance_upper_bound=bound)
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
            along = np.clip((offset * edge).sum(axis=1) / ((edge * edge).sum(axis=1) + 1e-300), 0, 1)
            to_edge = np.linalg.norm(offset - along[:, None] * edge, axis=1) - bulge
            distance = np.where(index < count, np.clip(to_edge, 0, distance), np.inf)
        return distance

    def spread(self, states: np.ndarray) -> np.ndarray:
        """The widest range of any variable along the second-to-last axis."""
        return np.ptp(self.embed(states), axis=-2).max(axis=-1)


def alike(space: Space, first: np.ndarray, second: np.ndarray, scale: np.ndarray) -> bool:
    """Whether two sets of states lie as close to each other as two halves of their mixture do."""

    def gap(a: np.ndarray, b: np.ndarray) -> float:
        apart = (Cloud(space, x, scale).distance(y) for x, y in ((a, b), (b, a)))
        return max(float(np.quantile(np.minimum(distance, 1e6), 0.9)) for distance in apart)

    mixture = np.random.default_rng(0).permutation(np.concatenate([first, second]))
    return gap(first, second) <= 2 * gap(mixture[::2], mixture[1::2])
