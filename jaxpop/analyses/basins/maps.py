"""Which attractor each initial condition goes to, and the basin stability of each."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

import jax
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike

from jaxpop.analyses.basins.arguments import (
    checked_attractors,
    checked_limits,
    checked_starts,
    is_random,
    open_census,
    settings_of,
    states_of,
)
from jaxpop.analyses.basins.counting import LabelCount
from jaxpop.analyses.basins.labelling import check_refinable, labelled
from jaxpop.analyses.basins.summary import LABELS, VARIABLES, Ranking, count_labels
from jaxpop.compiler.program import Program
from jaxpop.doubts import noted, notes_for, notes_in, noting_doubts, raised_so_far
from jaxpop.ensembles import Ensemble
from jaxpop.execution.fields import described
from jaxpop.execution.kernel import call
from jaxpop.execution.members import MemberSource
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance, provenance_of_totals, refuse_clashes
from jaxpop.execution.runner import Options, Runner
from jaxpop.execution.streaming import reduced
from jaxpop.hints import StateFunction
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.system import System
from jaxpop.orbits.census.census import Census, Limits, scouting
from jaxpop.orbits.embedding import Embedding
from jaxpop.orbits.preparation import prepared_with_past
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

if TYPE_CHECKING:
    from jaxpop.execution.store import Store

_BYTES_PER_MEMBER = 32  # of a label, with the copies that are made while it is counted and ranked


@noting_doubts
def basins(
    model: Model,
    starts: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float = 0,
    tolerance: float | None = None,
    escape: float | None = None,
    attractors: xr.Dataset | ArrayLike | None = None,
    features: StateFunction | None = None,
    refine: bool = False,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The model's attractors, the basin that each initial condition lies in, and the basin stability of each.

    No setting should be needed. A sample of the initial conditions is followed until it settles. Equilibria and
    cycles are made exact by Newton's method, and each attractor is verified by perturbing it. The other initial
    conditions stop as they reach a known attractor, and those that reach none are sampled in turn.

    The classifier is that of `jp.regimes` and `jp.attractor_sensitivity`. A population that a map's rule cuts to
    exactly 0 is extinct, and that counts as an attractor. One on which nothing `survives` has the kind "point".

    Args:
        model: a `jp.Map` or `jp.Flow` without noise. If its rule uses `t`, it needs a `forcing_period`.
        starts: the initial conditions, from `jp.grid`, `jp.sample` or `jp.table`. They may not set a parameter. By
            default the model's own.
        time: the longest that an initial condition is followed. By default one or two million steps, and fewer for a
            costly rule.
        transient: a time before which no verdict is given.
        tolerance: how near a trajectory must stay to an attractor, as a share of the attractor's extent. By default
            it is measured for each.
        escape: a size beyond which a variable has diverged. By default that takes overflow, or a flow that turns
            stiff on its way to infinity.
        attractors: an earlier result, or states of shape (count, variables), at which to look first.
        features: a function `(s, p)` of the state. Attractors on which its averages agree to 1% count as one, as
            mirror images do under `lambda s, p: abs(s.x)`.
        refine: run only the initial conditions of a grid that are near a boundary, and fill in the rest. That is far
            faster on a large grid, but an island of another basin can be missed. A random check warns of that.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`.

    Returns:
        `label` for each initial condition: 0, 1, ... an attractor, by falling fraction; -1 diverged, -2 left the
        domain, -3 unresolved, -4 solver failed, -5 on a set that is not attracting. With `refine`, whether each was
        `computed`.

        Over `attractor`: the basin stability `fraction`, which is the share of the initial conditions that end there,
        with its 95% interval `fraction_low` to `fraction_high`; `kind` ("point", "cycle", "torus", "chaos" or
        "heteroclinic"); `period`; the largest Lyapunov exponent `lyapunov`, and `exponents` by `index`; `min`, `max`,
        `mean`, `survives` and the `invasion_rate` of absent populations, by `variable`; `points` on it; the `tolerance`
        used; its `separation` from the nearest other attractor, in tolerances; the `saddles` of a heteroclinic cycle,
        if there is one; and, if asked for, the averages of the `features`.

        `outcome_fraction`, the share with each negative label. `continuum`, whether neutral orbits were found. For a
        random sample `missed_fraction`: a larger basin is missed with a chance under 5%. Doubts raise a
        `JaxpopWarning`, and are listed in `attrs["notes"]`.

    Example:
        >>> import jaxpop as jp
        >>> wells = jp.Map(lambda s, p, t: s.x + 0.1 * (s.x - s.x**3), state={"x": 0.0})
        >>> jp.basins(wells, jp.grid(x=[-0.5, 0.0, 0.5, 2.0])).label.values.tolist()
        [1, -5, 0, 0]
    """
    ensemble = checked_starts(model, starts, "basins")
    limits = checked_limits(model, time, transient, tolerance, escape)
    refine = check_refinable(model, ensemble, refine)
    analysis = _BasinAnalysis("basins", model, ensemble, limits, attractors, features, options, refine)
    refuse_clashes(ensemble, VARIABLES)
    if refine:
        result = analysis.refined_map()
    else:
        result = analysis.stored_map() if analysis.runner.claim_store() else analysis.map()
    return noted(result, notes_in(result.attrs))


@noting_doubts
def basin_fractions(
    model: Model,
    starts: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float = 0,
    tolerance: float | None = None,
    escape: float | None = None,
    attractors: xr.Dataset | ArrayLike | None = None,
    features: StateFunction | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The attractors and their basin stability, in memory that does not grow with the initial conditions.

    This is `jp.basins` without `label`: the same attractors and the same fractions.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise. If its rule uses `t`, it needs a `forcing_period`.
        starts: the initial conditions, from `jp.grid`, `jp.sample` or `jp.table`. They may not set a parameter. By
            default the model's own.
        time: the longest that an initial condition is followed. By default one or two million steps, and fewer for a
            costly rule.
        transient: a time before which no verdict is given.
        tolerance: how near a trajectory must stay to an attractor, as a share of the attractor's extent. By default
            it is measured for each.
        escape: a size beyond which a variable has diverged. By default that takes overflow, or a flow that turns
            stiff on its way to infinity.
        attractors: an earlier result, or states of shape (count, variables), at which to look first.
        features: a function `(s, p)` of the state. Attractors on which its averages agree to 1% count as one, as
            mirror images do under `lambda s, p: abs(s.x)`.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`.

    Returns:
        Over `attractor`: the basin stability `fraction`, which is the share of the initial conditions that end there,
        with its 95% interval `fraction_low` to `fraction_high`; `kind` ("point", "cycle", "torus", "chaos" or
        "heteroclinic"); `period`; the largest Lyapunov exponent `lyapunov`, and `exponents` by `index`; `min`, `max`,
        `mean`, `survives` and the `invasion_rate` of absent populations, by `variable`; `points` on it; the `tolerance`
        used; its `separation` from the nearest other attractor, in tolerances; the `saddles` of a heteroclinic cycle,
        if there is one; and, if asked for, the averages of the `features`.

        `outcome_fraction`, the share with each negative label. `continuum`, whether neutral orbits were found. For a
        random sample `missed_fraction`: a larger basin is missed with a chance under 5%. Doubts raise a
        `JaxpopWarning`, and are listed in `attrs["notes"]`.

    Example:
        >>> import jaxpop as jp
        >>> wells = jp.Map(lambda s, p, t: s.x + 0.1 * (s.x - s.x**3), state={"x": 0.0})
        >>> jp.basin_fractions(wells, jp.sample(100_000, x=(-0.5, 2))).fraction.values.round(2).tolist()
        [0.8, 0.2]
    """
    ensemble = checked_starts(model, starts, "basin_fractions")
    limits = checked_limits(model, time, transient, tolerance, escape)
    result = _BasinAnalysis("basin_fractions", model, ensemble, limits, attractors, features, options).fractions()
    return noted(result, notes_in(result.attrs))


class _BasinAnalysis:
    """A checked call, and the ways to answer it."""

    def __init__(
        self,
        title: str,
        model: Model,
        ensemble: Ensemble,
        limits: Limits,
        attractors: xr.Dataset | ArrayLike | None,
        features: StateFunction | None,
        options: Options,
        refine: bool = False,
    ) -> None:
        self.model = model
        self.ensemble = ensemble
        self.limits = limits
        self.refine = refine
        self.known_attractors = checked_attractors(model, attractors)
        self.features = None if features is None else model.quantity(features, np.float64, "features")
        self.identity = (self.known_attractors, self.features)  # by which a store knows them
        self.runner = Runner(title, **options)
        self.attrs = provenance(title, model, ensemble, self.runner, settings_of(limits, refine))

    @functools.cached_property
    def embedding(self) -> Embedding:
        """Not before the call has been checked, since it compiles."""
        return prepared_with_past(self.runner.title, self.model, self.ensemble)

    @property
    def starts(self) -> MemberSource:
        return states_of(self.embedding, self.ensemble)

    def _census(self) -> Census:
        return open_census(self.embedding, self.ensemble, self.limits, self.runner, self.known_attractors)

    def _summary(self, census: Census, counts: Mapping[int, int]) -> tuple[Ranking, xr.Dataset]:
        ranking = Ranking(
            census, counts, None if self.features is None else _averages(census, self.model, self.features)
        )
        summary = ranking.dataset(self.embedding, is_random(self.ensemble), self.ensemble.names)
        attrs = self.attrs | summary.attrs | provenance_of_totals(census.model) | self.runner.path_attrs()
        attrs |= notes_for(notes_in(summary.attrs), earlier=raised_so_far())
        return ranking, summary.assign_attrs(attrs)

    def map(self) -> xr.Dataset:
        ensemble = self.ensemble
        require_room(
            _BYTES_PER_MEMBER * ensemble.size + ensemble.coordinate_bytes(self.model),
            "Use fewer starts, write to disk with store=, or count with jp.basin_fractions.",
        )
        census = self._census()
        found = labelled(census, self.starts, ensemble, self.refine)
        ranking, summary = self._summary(census, count_labels(found.labels, len(census.catalogue.attractors)))
        labels = described(ensemble.dims, ranking.relabel(found.labels).reshape(ensemble.shape), LABELS)
        result = summary.assign_coords(ensemble.coordinates(self.model)).assign(
            {"label": labels, **found.variables(ensemble)}
        )
        return result.assign_attrs(notes_for(found.doubts, earlier=notes_in(result.attrs)))

    def refined_map(self) -> xr.Dataset:
        """A store takes it whole, since each sub-grid depends on the last."""
        return reduced(self.model, self.ensemble, self.runner, self.attrs, self.identity, lambda _: self.map())

    def stored_map(self) -> xr.Dataset:
        from jaxpop.analyses.basins.storing import store_basins  # Zarr is slow to import
        from jaxpop.execution.stored import opened_store

        with opened_store(self.model, self.ensemble, self.runner, self.attrs, {"work": self.identity}) as store:
            if not store.is_complete:
                census = self._census()
                store_basins(store, census, self.starts, self.ensemble, lambda counts: self._summary(census, counts))
            return store.result()

    def fractions(self) -> xr.Dataset:
        def compute(store: "Store | None") -> xr.Dataset:
            census = self._census()
            counts = LabelCount(census, self.starts, self.ensemble.size).run(store)
            return self._summary(census, counts)[1]

        return reduced(self.model, self.ensemble, self.runner, self.attrs, self.identity, compute)


def _evaluate(state: Array, system: System, quantity: Program) -> Array:
    values = system.dynamics(Constants({})).mixed(quantity)(system.form.layout.unflatten(state), 0.0)
    return jax.numpy.stack(values).ravel()


def _averages(census: Census, model: Model, quantity: Program) -> np.ndarray:
    with scouting(census.runner):
        shared = system_of(model), quantity
        rows = [
            call(_evaluate, (known.cloud.states[:, : model.layout.size],), shared).mean(axis=0)
            for known in census.catalogue.attractors
        ]
    return np.array(rows).reshape(len(rows), int(np.prod(quantity.structure.shapes[0])))
