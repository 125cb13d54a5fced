"""The smallest sudden change of state that moves a system out of its basin."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.basins.arguments import attractors_as_members, checked_attractors, checked_limits, checked_starts
from jaxpop.analyses.basins.descriptions import description_of
from jaxpop.compiler.layout import element_name
from jaxpop.doubts import noted, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance, refuse_clashes
from jaxpop.execution.runner import Options, Runner
from jaxpop.integration.status import UNRESOLVED
from jaxpop.orbits.census.census import Census, scouts_among
from jaxpop.orbits.census.shocks import FEWEST_TRIALS, ShockSearch, scattered_round
from jaxpop.orbits.preparation import prepared
from jaxpop.systems.model import Model


@noting_doubts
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
    trials = whole_number("trials", trials, FEWEST_TRIALS)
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
        model = prepared("minimal_shock", model, attractors_as_members(states))
    else:
        origins = ensemble.inputs(model, range(ensemble.size)).state[:, None]
        dims = ensemble.dims
        shape = ensemble.shape
        coords = ensemble.coordinates(model)
        model = prepared("minimal_shock", model, Inputs(origins[:, 0], {}))

    random = np.random.default_rng(seed)
    nearby = scattered_round(model, origins[:, 0], weights, random)
    census = Census(model, nearby, limits, runner)
    assignment = census.scout(np.concatenate([origins[scouts_among(len(origins)), 0], nearby]))[1]
    search = ShockSearch(census, assignment, origins, weights, trials, random)
    search.run()
    known = [description_of(attractor) for attractor in census.catalogue.attractors]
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
