"""The smallest sudden change of state that moves a system out of its basin."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.basins.arguments import checked_attractors, checked_limits, checked_starts
from jaxpop.analyses.basins.summary import description_of
from jaxpop.compiler.layout import element_name
from jaxpop.doubts import noted
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance, refuse_clashes
from jaxpop.execution.runner import Options, Runner
from jaxpop.integration.status import UNRESOLVED
from jaxpop.orbits.census.assignment import Assignment
from jaxpop.orbits.census.census import Census, Limits, scouts_among
from jaxpop.orbits.conserved import within_totals
from jaxpop.orbits.space import Space
from jaxpop.systems.model import Model

_FEWEST_TRIALS = 16  # in a round; with fewer, rounds would be idle by chance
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


def minimal_shock(
    model: Model,
    states: Ensemble | xr.Dataset | None = None,
    *,
    units: Mapping[str, float] | None = None,
    trials: int = 1024,
    seed: int = 0,
    time: float | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The smallest shock, in Euclidean length, after which the system ends somewhere else.

    This is the "minimal fatal shock" of Halekotte and Feudel, "Minimal fatal shocks in multistable complex
    networks". It is found by rounds of random shocks, half in any direction and half near the best so far, so
    it is an upper bound: the shock returned does leave the basin, and a smaller one may have been missed.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise. If its rule uses `t`, it needs a `forcing_period`.
        states: the states to shock, from `jp.grid`, `jp.sample` or `jp.table`; or a result of `jp.basins`, to shock
            each attractor wherever it is weakest. By default the model's own initial condition.
        units: the entries or elements that a shock may change, with the change that counts as 1 in each. By default
            all, in the model's own units. A positive entry is never taken below 0.
        trials: shocks per round, for each state or attractor.
        seed: of the random shocks.
        time: the longest that a shocked state is followed, as in `jp.basins`.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `store` is refused.

    Returns:
        For each state or attractor, the shock's `size`: infinite if none was found, and NaN if the state's own fate
        is unresolved. By `variable`: the `shock`, its `origin`, and the mean state at the `destination`, which is NaN
        if that is not an attractor.
    """
    whole_attractors = isinstance(states, xr.Dataset)
    ensemble = checked_starts(model, None if isinstance(states, xr.Dataset) else states, "minimal_shock")
    weights = _checked_units(model, units)
    limits = checked_limits(model, time)
    trials = whole_number("trials", trials, _FEWEST_TRIALS)
    seed = whole_number("seed", seed, 0)
    runner = Runner("minimal_shock", **options)
    refuse_clashes(ensemble, ("size", "shock", "origin", "destination"))
    require_room(64 * ensemble.size * trials * model.layout.size, "Use fewer states, or fewer trials.")
    if isinstance(states, xr.Dataset):
        checked_attractors(model, states)
        origins = states["points"].transpose("attractor", "point", "variable").values
        if not len(origins):
            raise InputError("The result has no attractor to shock. Give the states themselves with jp.table.")
        dims: tuple[str, ...] = ("attractor",)
        shape = origins.shape[:1]
        coords: Mapping[str, object] = {"attractor": states["attractor"].values}
    else:
        origins = ensemble.inputs(model, range(ensemble.size)).state[:, None]
        dims = ensemble.dims
        shape = ensemble.shape
        coords = ensemble.coordinates(model)

    model = within_totals(model, Inputs(origins[:, 0], {}))
    search = _ShockSearch(model, origins, weights, trials, seed, limits, runner)
    search.run()
    known = [description_of(attractor) for attractor in search.census.catalogue.attractors]
    nowhere = np.full(model.layout.size, np.nan)
    destination = np.array([known[label].summary.mean if label >= 0 else nowhere for label in search.destination])
    by_variable = {"shock": search.shock, "origin": search.origin, "destination": destination}
    variables = {
        "size": (dims, np.where(search.unshocked_label == UNRESOLVED, np.nan, search.size).reshape(shape)),
        **{name: ((*dims, "variable"), values.reshape(*shape, -1)) for name, values in by_variable.items()},
    }
    settings = {"units": units and dict(units), "trials": trials, "time": limits.time, "attractors": whole_attractors}
    attrs = {**provenance("minimal_shock", model, ensemble, runner, settings), "seed": seed}
    result = xr.Dataset(variables, {**coords, "variable": list(model.layout.variables)}, attrs)
    lost = int((search.unshocked_label == UNRESOLVED).sum())
    doubt = f"{lost:,} of the states are unresolved before any shock, so their size is NaN. A longer time= may help."
    return noted(result, [doubt] if lost else [])


def _checked_units(model: Model, units: Mapping[str, float] | None) -> np.ndarray:
    if units is None:
        return np.ones(model.layout.size)
    if not isinstance(units, Mapping) or not units:
        raise InputError(f'units must be a dict of state entries and sizes, such as {{"x": 1}}, not {units!r:.60}.')
    weights = dict.fromkeys(model.layout.variables, 0.0)
    for key, unit in units.items():
        name, index = model.locate(key)
        if name not in model.state:
            raise InputError(f"{key!r} is a parameter, and a shock changes the state. For a parameter, see jp.tipping.")
        for rest in np.ndindex(model.state[name].shape[len(index) :]):
            weights[element_name(name, (*index, *rest))] = positive_number(f"The unit of {key!r}", unit)
    return np.array(list(weights.values()))


class _ShockSearch:
    """`origins` is (targets, states of each, variables). Arrays here have one row per target."""

    def __init__(
        self,
        model: Model,
        origins: np.ndarray,
        weights: np.ndarray,
        trials: int,
        seed: int,
        limits: Limits,
        runner: Runner,
    ) -> None:
        self.space = Space.of(model)
        self.origins = origins
        self.weights = weights
        self.trials = trials
        self.random = np.random.default_rng(seed)
        self.positive = model.layout.per_variable(model.layout.leaves_in(model.positive))
        per_unit = 1 / np.where(weights > 0, weights, np.inf)
        self.per_unit = per_unit
        self.typical = float(np.linalg.norm(np.abs(origins).max(axis=(0, 1)) * per_unit)) or 1.0
        self.size = np.full(len(origins), np.inf)
        self.destination = np.full(len(origins), UNRESOLVED)
        self.origin = origins[:, 0].copy()
        self.shock = np.full(origins[:, 0].shape, np.nan)

        # The census takes its scales from shocks as large as the states themselves.
        rows = self.random.integers(len(origins), size=_SCALE_SHOCKS)
        shocks = self._directions((_SCALE_SHOCKS,)) * self.typical * self.random.random((_SCALE_SHOCKS, 1))
        nearby = self._shocked(origins[rows, 0], shocks)
        self.census = Census(model, nearby, limits, runner)
        self.assignment: Assignment = self.census.scout(
            np.concatenate([origins[scouts_among(len(origins)), 0], nearby])
        )[1]
        self.unshocked_label = self._labels(origins[:, 0])

    def _directions(self, shape: tuple[int, ...]) -> np.ndarray:
        return _unit(self.random.normal(size=(*shape, len(self.weights))) * (self.weights > 0))

    def _shocked(self, origins: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        moved = origins + shocks * self.weights
        return self.space.with_totals(np.where(self.positive, np.maximum(moved, 0), moved), origins)

    def _labels(self, states: np.ndarray) -> np.ndarray:
        labels = self.census.assign(self.assignment, states.__getitem__, range(len(states)))
        waiting = np.flatnonzero(labels == UNRESOLVED)
        labels[waiting] = self.census.label_leftovers(states.__getitem__, waiting)
        return labels

    def run(self) -> None:
        rows = np.flatnonzero(self.unshocked_label != UNRESOLVED)
        idle = np.zeros(len(self.size), int)
        for number in range(_MOST_ROUNDS):
            if not len(rows):
                break
            before = self.size[rows]
            self._try(rows, *self._proposals(rows, number))
            idle[rows] = np.where(self.size[rows] < (1 - _GAIN) * before, 0, idle[rows] + 1)
            rows = rows[idle[rows] < _IDLE_ROUNDS]

    def _proposals(self, rows: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        random = self.random
        shape = (len(rows), self.trials)

        def spread(low: float, high: float) -> np.ndarray:
            return 10 ** random.uniform(low, high, (*shape, 1))

        anywhere = self.origins[rows[:, None], random.integers(self.origins.shape[1], size=shape)]
        directions = self._directions(shape)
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

    def _try(self, rows: np.ndarray, origins: np.ndarray, shocks: np.ndarray) -> None:
        states = self._shocked(origins, shocks)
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
