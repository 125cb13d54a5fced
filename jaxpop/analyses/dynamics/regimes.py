"""From the fates of many initial conditions to one entry per parameter value."""

from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.doubts import noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs, rows_of
from jaxpop.execution.fields import Coords, Field, describe_codes
from jaxpop.execution.groups import Groups, leaders
from jaxpop.execution.results import collect, provenance, provenance_of_totals
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.hints import Swept
from jaxpop.integration.status import SOLVER_FAILED, UNRESOLVED
from jaxpop.orbits.cycles import round_trip
from jaxpop.orbits.embedding import Embedding
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.classification import classify
from jaxpop.orbits.fates.trajectories import Budget, rows_in
from jaxpop.orbits.fates.verdicts import CHAOS, CYCLE, FATE_NAMES, TORUS, Fates
from jaxpop.orbits.preparation import admitted, prepared_with_past
from jaxpop.orbits.space import Space
from jaxpop.systems.model import Model, checked_span

# The budget, in steps. A map of regimes has thousands of members, so it is smaller than that of a census.
_STEPS = {"map": 2**20, "flow": 2**18}
_SLOW_STEPS = 2**20  # for a flow that takes very many steps to a turn, as one with delays does
_FIRST_ROUND = 2**10
_LONGEST_CYCLE = {"map": 2**9, "flow": 2**13}
# Two attractors are one if their summaries agree within this share of their extent.
_SAME_EXTENT = {TORUS: 0.03, CHAOS: 0.25}
_SAME_CYCLE = 1e-3
_UNKNOWN_FATES = {
    UNRESOLVED: "had not settled, and are unresolved (-3). That is usual beside a bifurcation. Give a longer time=.",
    SOLVER_FAILED: "made the solver fail (-4). The rule may be stiff, or not defined there.",
}

_FIELDS = {
    "regime": Field(describe_codes(FATE_NAMES), dtype=np.int8),
    "period": Field("of a cycle; otherwise NaN"),
    "order": Field("a cycle's steps, forcing periods or peaks per turn; otherwise 0", dtype=np.int32),
    "lyapunov": Field("the largest Lyapunov exponent"),
    "extinct": Field("whether the variable is a population that dies out", ("variable",), bool),
    "extinct_fraction": Field("of the starts that reach an attractor, the share on which it dies out", ("variable",)),
    "attractors": Field("how many different attractors the starts reach", dtype=np.int32),
    "fraction": Field("the share of the starts with each outcome", ("outcome",)),
}


@noting_doubts
def regimes(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float = 0,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The long-run behaviour at each parameter value: with a grid of two parameters, a regime map.

    Every initial condition is moved by one part in 1e9, off any invariant set. It is followed until it is at an
    equilibrium or cycle that is verified as attracting, or until its Lyapunov exponents show a torus or chaos twice
    running.

    The classifier is that of `jp.basins` and `jp.attractor_sensitivity`. A population that a map's rule cuts to
    exactly 0 is extinct, and that counts as an attractor.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise. If its rule uses `t`, it needs a `forcing_period`.
        ensemble: from `jp.grid`, `jp.sample` or `jp.table`. Axes that set parameters are kept in the result. Any
            others are initial conditions, over which attractors are counted. By default the model's own values.
        time: the longest that an initial condition is followed before it is "unresolved"; by default about a million
            steps of a map, or 260,000 of a flow's solver, and up to four times that if a turn takes hundreds of them.
        transient: a time before which no verdict is given. Raise it where chaotic transients are long.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64".

    Returns:
        `regime`: 0 extinction (of every entry in `positive=`), 1 point, 2 cycle, 3 torus, 4 chaos, 5 heteroclinic
        cycle, or a negative label as in `jp.basins`; -5 is a neutral orbit, which does not attract. It is that of the
        attractor that most initial conditions reach, or if they reach none, their commonest outcome.

        For that attractor: `period`; `order` (a map's steps, a forced model's forcing periods, or the fewest peaks
        that a flow's variable has per turn); the largest Lyapunov exponent `lyapunov`; and `extinct` by `variable`.

        Over all the initial conditions: the number of `attractors`; of those that reach one, the `extinct_fraction` on
        which each `variable` dies out; and their `fraction` by `outcome`. Any that are unresolved, or on which the
        solver fails, raise a `JaxpopWarning`, which is listed in `attrs["notes"]`.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: p.r * s.x * (1 - s.x), state={"x": 0.2}, params={"r": 3.2})
        >>> found = jp.regimes(logistic, jp.grid(r=[2.8, 3.5, 3.9, 4.5]))
        >>> found.regime.values.tolist(), found.order.values.tolist()
        ([1, 2, 4, -1], [0, 4, 0, 0])
    """
    begin, _ = checked_span(model, 1 if time is None else time, transient)
    ensemble = admitted("regimes", model, ensemble)
    embedding = prepared_with_past("regimes", model, ensemble)
    groups = Groups(model, ensemble)
    runner = exact_runner("regimes", **options)
    runner.chunk_size = groups.spans(runner, groups.starts).size
    budget = regime_budget(model, time and float(time), begin)

    def work(span: range) -> dict[str, np.ndarray]:
        inputs = embedding.lifted(groups.inputs(span))
        fates = classify(embedding.model, inputs, budget, generic=True, group=groups.starts)
        return _summary(embedding, inputs, fates, len(span))

    attrs = provenance("regimes", model, groups.ensemble, runner, {"time": budget.time, "transient": begin})
    attrs |= provenance_of_totals(embedding.model)
    coords: Coords = {"variable": list(model.layout.variables), "outcome": list(FATE_NAMES.values())}
    fields, doubts = embedding.with_check(_FIELDS, _doubts)
    return collect(model, groups.parameters, runner, work, fields, coords, attrs, doubts=doubts)


def _doubts(result: xr.Dataset) -> list[str]:
    doubts = []
    for code, what in _UNKNOWN_FATES.items():
        shares = result["fraction"].sel(outcome=FATE_NAMES[code]).values
        if count := np.count_nonzero(shares):
            doubts.append(f"At {count:,} of {shares.size:,} parameter values, starts {what}")
    return doubts


def regime_budget(model: Model, time: float | None, transient: float) -> Budget:
    return Budget(_STEPS[model.kind], _FIRST_ROUND, _LONGEST_CYCLE[model.kind], time, transient, slow_steps=_SLOW_STEPS)


def _summary(embedding: Embedding, inputs: Inputs, fates: Fates, count: int) -> dict[str, np.ndarray]:
    """Of each of `count` groups."""
    model = embedding.model
    starts = len(fates.kind) // count
    votes = _votes(Space.of(model), fates, np.repeat(np.arange(count), starts)).reshape(count, starts)
    codes = np.array(list(FATE_NAMES))
    kinds = fates.kind.reshape(count, starts)
    fraction = (kinds[..., None] == codes).mean(axis=1)
    commonest = kinds == codes[fraction.argmax(axis=1), None]
    rows = np.where(votes.any(axis=1), votes.argmax(axis=1), commonest.argmax(axis=1)) + starts * np.arange(count)
    shown = rows_in(fates, rows)
    attracting = shown.kind >= 0
    cycles = np.flatnonzero(shown.kind == CYCLE)
    order = np.zeros(count, int)
    order[cycles] = _order(embedding, rows_in(shown, cycles), rows_of(inputs.swept, rows[cycles]))
    reached = (kinds >= 0)[..., None]
    lost = fates.extinct[:, : embedding.size].reshape(count, starts, -1) & reached
    return {
        "regime": shown.kind,
        "period": np.where(shown.kind == CYCLE, shown.period, np.nan),
        "order": order,
        "lyapunov": np.where(attracting, shown.exponent, np.nan),
        "extinct": shown.extinct[:, : embedding.size] & attracting[:, None],
        "extinct_fraction": lost.sum(axis=1) / np.maximum(reached.sum(axis=1), 1),
        "coarse": embedding.is_coarse(shown.state[:, None]),
        "attractors": (votes > 0).sum(axis=1),
        "fraction": fraction,
    }


def _votes(space: Space, fates: Fates, group: np.ndarray) -> np.ndarray:
    """How many initial conditions of its group reach each one's attractor; 0 for all but the first that does."""
    features = np.stack(fates.summary, axis=1)
    extent = fates.summary.extent
    share = np.select([fates.kind == kind for kind in _SAME_EXTENT], list(_SAME_EXTENT.values()), _SAME_CYCLE)
    tolerance = share[:, None] * np.maximum(extent, thresholds.SIZE_FLOOR * fates.size)
    tolerance[space.angle & (extent > thresholds.FULL_TURN)] = np.inf  # it has no mean to speak of

    def same(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        apart = np.abs(space.difference(features[rows], features[others]))
        alike = (apart <= np.maximum(tolerance[rows], tolerance[others])[:, None]).all(axis=(1, 2))
        alike &= np.isclose(fates.period[rows], fates.period[others], thresholds.ARRIVED, 0, equal_nan=True)
        return alike & (fates.kind[rows] == fates.kind[others])

    return np.bincount(leaders(group, np.flatnonzero(fates.kind >= 0), same), minlength=len(group))


def _order(embedding: Embedding, cycles: Fates, swept: Swept) -> np.ndarray:
    """The sampling periods of each cycle, or the fewest peaks that any variable of an autonomous flow has."""
    model = embedding.model
    if not len(cycles.kind):
        return cycles.kind
    if (period := model.sampling_period(swept)) is not None:
        return np.round(cycles.period / period)
    path = round_trip(model, cycles.state, cycles.period, swept)
    rising = Space.of(model).difference(np.roll(path, -1, axis=1), path) > 0
    peaks = (np.roll(rising, 1, axis=1) & ~rising).sum(axis=1)
    counted = (peaks > 0) & (cycles.summary.extent > thresholds.ON_IT * cycles.size) & ~cycles.extinct
    counted[:, embedding.size :] = False
    return np.where(counted.any(axis=1), np.where(counted, peaks, path.shape[1]).min(axis=1), 1)
