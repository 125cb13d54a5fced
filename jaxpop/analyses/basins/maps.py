"""The public call, and the checks that the analyses built on the census share."""

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import numpy as np
import xarray as xr
from jax import Array

from jaxpop.analyses.basins.counting import Count
from jaxpop.analyses.basins.summary import LABELS, VARIABLES, Ranking, count_labels
from jaxpop.compiler.program import Program
from jaxpop.doubts import noted, notes_in
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.ensembles.sampled import Sampled
from jaxpop.errors import InputError, positive_number
from jaxpop.execution.batch import system_of
from jaxpop.execution.kernel import call
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance, refuse_clashes
from jaxpop.execution.runner import Options, Runner
from jaxpop.execution.streaming import reduced
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.system import System
from jaxpop.orbits.census.census import Census, Limits, Starts, scouts_among
from jaxpop.orbits.timescale import require_repeating_rule
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model, checked_span


def basins(
    model: Model,
    starts: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float = 0,
    tolerance: float | None = None,
    escape: float | None = None,
    attractors: Any = None,
    features: Callable[[Any, Any], Any] | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Find the model's attractors, and which one each start goes to. No setting should be needed.

    Scouts run until they settle; what they settle on is polished, pushed and seen to return; the other
    starts retire as they come near it, and those that match nothing are scouted in turn.

    Args:
        time: the longest that a start is followed. By default about a million steps.
        transient: a time before which no start is judged.
        tolerance: how near a start must stay to an attractor, as a share of the attractor's extent. By
            default it is measured for each.
        escape: a size beyond which a variable has diverged. By default only overflow counts.
        attractors: an earlier result, or states of shape (count, variables), at which to look first.
        features: a function `(s, p)` of the state. Attractors on which its averages agree to 1% count as
            one, as mirror images do under `lambda s, p: abs(s.x)`.

    Returns:
        `label` for each start: 0, 1, ... by falling fraction; -1 diverged, -2 left the domain, -3 unresolved,
        -4 solver failed, -5 on a set that is not attracting. Over `attractor`: `fraction` with `fraction_low`
        and `fraction_high`, `kind`, `period`, `lyapunov`, `exponents`, `min`, `max`, `mean`, `survives`,
        `points`, `tolerance` and `separation`. Also `outcome_fraction`, `continuum`, and for random starts
        `missed_fraction`. Doubts are in `attrs["notes"]`.

    Example:
        >>> import jaxpop as jp
        >>> wells = jp.Map(lambda s, p, t: s.x + 0.1 * (s.x - s.x**3), state={"x": 0.0})
        >>> jp.basins(wells, jp.grid(x=[-0.5, 0.0, 0.5, 2.0])).label.values.tolist()
        [1, -5, 0, 0]
    """
    ensemble = checked_starts(model, starts, "basins")
    limits = checked_limits(model, time, transient, tolerance, escape)
    question = _Question("basins", model, ensemble, limits, attractors, features, options)
    refuse_clashes(ensemble, VARIABLES)
    result = question.stored_map() if question.runner.claim_store() else question.map()
    return noted(result, notes_in(result.attrs))


def basin_fractions(
    model: Model,
    starts: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float = 0,
    tolerance: float | None = None,
    escape: float | None = None,
    attractors: Any = None,
    features: Callable[[Any, Any], Any] | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """`basins` without `label`: the same attractors and fractions, in memory that does not grow with the starts.

    Example:
        >>> import jaxpop as jp
        >>> wells = jp.Map(lambda s, p, t: s.x + 0.1 * (s.x - s.x**3), state={"x": 0.0})
        >>> jp.basin_fractions(wells, jp.sample(100_000, x=(-0.5, 2))).fraction.values.round(2).tolist()
        [0.8, 0.2]
    """
    ensemble = checked_starts(model, starts, "basin_fractions")
    limits = checked_limits(model, time, transient, tolerance, escape)
    result = _Question("basin_fractions", model, ensemble, limits, attractors, features, options).fractions()
    return noted(result, notes_in(result.attrs))


class _Question:
    """A checked call, and the ways to answer it."""

    def __init__(
        self,
        title: str,
        model: Model,
        ensemble: Ensemble,
        limits: Limits,
        attractors: Any,
        features: Any,
        options: Options,
    ) -> None:
        self.model = model
        self.ensemble = ensemble
        self.limits = limits
        self.starts = states_of(model, ensemble)
        self.seeds = checked_seeds(model, attractors)
        self.quantity = None if features is None else model.quantity(features, np.float64, "features")
        self.runner = Runner(title, **options)
        self.attrs = provenance(title, model, ensemble, self.runner, limits._asdict())

    def _census(self) -> Census:
        return open_census(self.model, self.ensemble, self.limits, self.runner, self.seeds)

    def _summary(self, census: Census, counts: Mapping[int, int]) -> tuple[Ranking, xr.Dataset]:
        ranking = Ranking(census, counts, None if self.quantity is None else _averages(census, self.quantity))
        return ranking, ranking.dataset(is_random(self.ensemble)).assign_attrs(self.attrs)

    def map(self) -> xr.Dataset:
        ensemble = self.ensemble
        require_room(
            32 * ensemble.size + ensemble.coordinate_bytes(self.model),
            "Use fewer starts, write to disk with store=, or count with jp.basin_fractions.",
        )
        census = self._census()
        labels = census.label(self.starts, ensemble.size)
        ranking, summary = self._summary(census, count_labels(labels))
        result = summary.assign_coords(ensemble.coordinates(self.model))
        return result.assign(
            label=(ensemble.dims, ranking.relabel(labels).reshape(ensemble.shape), {"description": LABELS})
        )

    def stored_map(self) -> xr.Dataset:
        from jaxpop.analyses.basins.storing import store_basins  # Zarr is slow to import
        from jaxpop.execution.stored import opened_store

        with opened_store(
            self.model, self.ensemble, self.runner, self.attrs, {"work": (self.seeds, self.quantity)}
        ) as store:
            if not store.is_complete:
                census = self._census()
                store_basins(store, census, self.starts, self.ensemble, lambda counts: self._summary(census, counts))
            return store.result()

    def fractions(self) -> xr.Dataset:
        def compute(store: Any) -> xr.Dataset:
            census = self._census()
            return self._summary(census, Count(census, self.starts, self.ensemble.size).run(store))[1]

        return reduced(self.model, self.ensemble, self.runner, self.attrs, (self.seeds, self.quantity), compute)


def checked_starts(model: Model, starts: Ensemble | None, analysis: str) -> Ensemble:
    checked_span(model, 1)
    ensemble = checked_ensemble(model, starts)
    require_repeating_rule(model, analysis)
    for name in ensemble.swept_parameters(model):
        raise InputError(
            f"{name!r} is a parameter, and attractors belong to one set of parameters. Fix it with model.replace, "
            "follow the attractors along it with jp.basin_sweep, or map their kinds with jp.regimes."
        )
    return ensemble


def checked_limits(
    model: Model, time: Any = None, transient: Any = 0, tolerance: Any = None, escape: Any = None
) -> Limits:
    begin, stop = checked_span(model, 1 if time is None else time, transient)
    return Limits(
        begin,
        None if time is None else stop - begin,
        None if tolerance is None else positive_number("tolerance", tolerance),
        None if escape is None else positive_number("escape", escape),
    )


def checked_seeds(model: Model, attractors: Any) -> np.ndarray | None:
    """One state on or near each attractor that the caller knows of."""
    if attractors is None:
        return None
    if isinstance(attractors, xr.Dataset):
        if "points" not in attractors or tuple(attractors["variable"].values) != model.layout.variables:
            raise InputError("attractors= needs a result of jp.basins for a model with the same state.")
        return attractors["points"].isel(point=0).transpose("attractor", "variable").values
    seeds = np.atleast_2d(as_numbers("attractors", attractors))
    if seeds.shape[1:] != (model.layout.size,):
        names = ", ".join(model.layout.variables)
        raise InputError(f"attractors= needs one row of ({names}) per attractor, not shape {seeds.shape}.")
    return seeds


def states_of(model: Model, ensemble: Ensemble) -> Starts:
    return lambda members: ensemble.inputs(model, members).state


def open_census(model: Model, ensemble: Ensemble, limits: Limits, runner: Runner, seeds: np.ndarray | None) -> Census:
    census = Census(model, states_of(model, ensemble)(scouts_among(ensemble.size)), limits, runner)
    if seeds is not None and len(seeds):
        census.scout(seeds)
    return census


def is_random(ensemble: Ensemble) -> bool:
    """Whether the members are independent draws. Those of a product share their values."""
    return len(ensemble.axes) == 1 and isinstance(ensemble.axes[0], Sampled)


def _evaluate(state: Array, system: System, quantity: Program) -> Array:
    values = system.dynamics(Constants({})).measure(quantity)(system.form.layout.unflatten(state), 0.0)
    return jax.numpy.stack(values).ravel()


def _averages(census: Census, quantity: Program) -> np.ndarray:
    with census.scouting():
        shared = system_of(census.model), quantity
        rows = [call(_evaluate, (known.cloud.states,), shared).mean(axis=0) for known in census.catalogue.attractors]
    return np.array(rows).reshape(len(rows), int(np.prod(quantity.structure.shapes[0])))
