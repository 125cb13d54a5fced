"""Search by random shocks for the smallest that leaves a basin."""

import functools

import numpy as np

from jaxpop.integration.status import UNRESOLVED
from jaxpop.orbits.census.assignment import Assignment
from jaxpop.orbits.census.census import Census
from jaxpop.orbits.fates.thresholds import ROUND_OFF
from jaxpop.orbits.space import Space
from jaxpop.systems.model import Model

FEWEST_TRIALS = 16  # in a round; with fewer, rounds would be idle by chance

_MOST_ROUNDS = 40  # a guard: most searches fall idle long before
_IDLE_ROUNDS = 4  # without a gain of `_GAIN`, after which a search ends
_GAIN = 1e-4  # relative, so the size is sought to about four digits
_SCALE_SHOCKS = 256  # from which the census takes its scales: one sample of scouts

# Sizes are drawn evenly in the logarithm, between these powers of ten. They affect only how fast a search converges.
_BLIND_LEAST = -2  # of the states' size, until a shock is fatal; a decade less each round
_BLIND_GROWTH = 0.5  # the largest in the first round, and its rise in each of the next `_GROWING_ROUNDS`
_GROWING_ROUNDS = 3
_TURN = (-3, 0)  # from the best shock's direction
_SHRINK_NEAR = (-4.5, -0.1)  # of the best shock's size, near its direction; down to below `_GAIN`
_SHRINK_ELSEWHERE = (-2, -0.1)  # the same in any direction, where a tiny gain is unlikely
_SAME_ORIGIN = 0.7  # the share of the near shocks that keep the best point of the attractor


def _per_unit(weights: np.ndarray) -> np.ndarray:
    return 1 / np.where(weights > 0, weights, np.inf)


def _typical_size(model: Model, origins: np.ndarray, weights: np.ndarray) -> float:
    """That of the origins, unless they are 0 but for round-off."""
    sizes = (np.abs(origins).reshape(-1, len(weights)).max(axis=0), model.default_state)
    own, default = (float(np.linalg.norm(size * _per_unit(weights))) for size in sizes)
    return own if own > ROUND_OFF * (default or 1) else default or 1.0


def _directions(random: np.random.Generator, shape: tuple[int, ...], weights: np.ndarray) -> np.ndarray:
    return _unit(random.normal(size=(*shape, len(weights))) * (weights > 0))


def _shocked(space: Space, origins: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """A shock that leaves nothing from which to restore a total is no shock."""
    moved = space.with_totals(np.where(space.positive, np.maximum(origins + shocks, 0), origins + shocks), origins)
    if space.totals is None:
        return moved
    kept = np.abs(space.totals.of(moved - origins)) <= ROUND_OFF * (np.abs(origins) @ np.abs(space.totals.weights.T))
    return np.where(kept.all(axis=-1, keepdims=True), moved, origins)


def scattered_round(model: Model, origins: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """States from which a census can take its scales: after shocks as large as the `origins` themselves."""
    rows = random.integers(len(origins), size=_SCALE_SHOCKS)
    shocks = _directions(random, (_SCALE_SHOCKS,), weights) * _typical_size(model, origins, weights)
    return _shocked(Space.of(model), origins[rows], shocks * random.random((_SCALE_SHOCKS, 1)) * weights)


class ShockSearch:
    """`origins` is (targets, states of each, variables). Arrays here have one row per target.

    `weights` is the change in each variable that counts as 1, or 0 for one that may not be shocked.
    """

    def __init__(
        self,
        census: Census,
        assignment: Assignment,
        origins: np.ndarray,
        weights: np.ndarray,
        trials: int,
        random: np.random.Generator,
    ) -> None:
        self.space = Space.of(census.model)
        self._labels = functools.partial(census.label_states, assignment)
        self.origins = origins
        self.weights = weights
        self.trials = trials
        self.random = random
        self.per_unit = _per_unit(weights)
        self.typical = _typical_size(census.model, origins, weights)
        self.size = np.full(len(origins), np.inf)
        self.destination = np.full(len(origins), UNRESOLVED)
        self.origin = origins[:, 0].copy()
        self.shock = np.full(origins[:, 0].shape, np.nan)
        self.unshocked_label = self._labels(origins[:, 0])

    def run(self) -> None:
        rows = np.flatnonzero(self.unshocked_label != UNRESOLVED)
        idle = np.zeros(len(self.size), int)
        for number in range(_MOST_ROUNDS):
            if not len(rows):
                break
            before = self.size[rows]
            self.try_out(rows, *self._proposals(rows, number))
            idle[rows] = np.where(self.size[rows] < (1 - _GAIN) * before, 0, idle[rows] + 1)
            rows = rows[idle[rows] < _IDLE_ROUNDS]

    def _proposals(self, rows: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        random = self.random
        shape = (len(rows), self.trials)

        def spread(low: float, high: float) -> np.ndarray:
            return 10 ** random.uniform(low, high, (*shape, 1))

        anywhere = self.origins[rows[:, None], random.integers(self.origins.shape[1], size=shape)]
        directions = _directions(random, shape, self.weights)
        best = self.size[rows, None, None]
        blind = (
            directions
            * self.typical
            * spread(_BLIND_LEAST - number, _BLIND_GROWTH * (1 + min(number, _GROWING_ROUNDS)))
        )
        with np.errstate(invalid="ignore"):
            toward = _unit(_unit(self.shock[rows, None] * self.per_unit) + spread(*_TURN) * directions)
            near = (np.arange(self.trials) % 2 == 0)[:, None]
            refined = toward * (1 - spread(*_SHRINK_NEAR))
            elsewhere = directions * (1 - spread(*_SHRINK_ELSEWHERE))
            informed = best * np.where(near, refined, elsewhere)
        same_origin = near & np.isfinite(best) & (random.random((*shape, 1)) < _SAME_ORIGIN)
        return np.where(same_origin, self.origin[rows, None], anywhere), np.where(np.isfinite(best), informed, blind)

    def try_out(self, rows: np.ndarray, origins: np.ndarray, shocks: np.ndarray) -> None:
        """Keep the best of these shocks for each of the targets in `rows`."""
        states = _shocked(self.space, origins, shocks * self.weights)
        labels = self._labels(states.reshape(-1, states.shape[-1])).reshape(states.shape[:2])
        left = (labels != self.unshocked_label[rows, None]) & (labels != UNRESOLVED)
        sizes = np.where(left, np.linalg.norm((states - origins) * self.per_unit, axis=2), np.inf)
        better = np.flatnonzero(sizes.min(axis=1) < self.size[rows])
        smallest = (better, sizes.argmin(axis=1)[better])
        rows = rows[better]
        self.size[rows] = sizes[smallest]
        self.destination[rows] = labels[smallest]
        self.origin[rows] = origins[smallest]
        self.shock[rows] = (states - origins)[smallest]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
