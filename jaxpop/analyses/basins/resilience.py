"""How fast, how directly and from how far a system returns to each of its attractors."""

from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.analyses.basins.revisiting import Revisit, joined, revisits
from jaxpop.analyses.basins.swept import swept_parameters
from jaxpop.doubts import notes_for, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.execution.batch import LEGS_PER_CALL
from jaxpop.execution.fields import described
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.orbits import amplification
from jaxpop.orbits.census.settling import Settling
from jaxpop.orbits.census.shocks import FEWEST_TRIALS, ShockSearch
from jaxpop.orbits.fates.aperiodic import directions_along
from jaxpop.orbits.fates.invariant_set import InvariantSet
from jaxpop.orbits.fates.verdicts import HETEROCLINIC, TORUS
from jaxpop.systems.assembly import system_of
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

_TIMES = 64  # at which the finite-time basin stability is given by default
_CLEARLY_NEGATIVE = 10  # times a torus's largest exponent, which is 0 but for its error
_MOST_SHOCKED = 32  # attractors, by falling basin
_MOST_TRIALS = 256  # in a round, for each
_SHOCK_WORK = 2**24  # operations in one step of all the trials of a round
_WELL_SEARCHED = 8  # dimensions, beyond which random shocks seldom point the right way
_NEAREST_AMONG = 4096  # initial conditions, of which the nearest in other basins are the first shocks


@noting_doubts
def resilience(
    model: Model,
    result: xr.Dataset,
    *,
    starts: Ensemble | None = None,
    within: float = 0.01,
    times: ArrayLike | None = None,
    trials: int | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The resilience of each attractor: to small perturbations, and to those across its whole basin.

    The local measures are those of Neubert and Caswell, "Alternatives to resilience for measuring the responses of
    ecological systems to perturbations". Lengths are Euclidean, in the model's own units. On a cycle they are taken at
    the phase where each is greatest, and across the cycle unless the model is a map or is forced.

    Args:
        model: the `jp.Map` or `jp.Flow` that the result was made with. It may not have delays.
        result: of `jp.basins`, `jp.basin_fractions` or `jp.basin_sweep`.
        starts: the result's initial conditions. They are needed only if some were made by `derive`.
        within: how near to its attractor a trajectory must stay to have settled, as a share of the attractor's `scale`.
        times: at which to give the finite-time basin stability. By default 64, up to the longest settling time.
        trials: shocks per round in the search for each basin's edge, as in `jp.minimal_shock`; 0 for no search. By
            default 256, and fewer for a costly rule.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64", and `store` is refused.

    Returns:
        Over `attractor`, beside its `kind` and `fraction`: `return_time`, in which a small perturbation shrinks by a
        factor of e in the long run; `reactivity`, the greatest rate at which one grows at first, which for a map is
        the logarithm of its growth in one step; `amplification`, the greatest factor by which one grows, and the
        `amplification_time` at which it does; and the `distance` to the basin's edge, which is an upper bound, for
        the 32 largest basins, and in a forced model that at time 0. What a kind of attractor does not have is NaN.

        If the result has its initial conditions: the `settling_time` of each, in units of the attractor's `scale` by
        `variable`; the `median_settling_time` of each basin; and `finite_time_fraction` over `time`, the share of all
        initial conditions that have settled on each attractor by then. For a sweep, all are per parameter value.

    Example:
        >>> import jaxpop as jp
        >>> allee = jp.Flow(lambda s, p, t: s.N * (s.N - 1) * (4 - s.N), state={"N": 2.0}, positive="N")
        >>> found = jp.resilience(allee, jp.basins(allee, jp.grid(N=[0.5, 2.0, 5.0])))
        >>> found.return_time.values.round(3).tolist(), found.distance.values.round(2).tolist()
        ([0.083, 0.25], [3.0, 1.0])
    """
    within = positive_number("within", within)
    moments = None if times is None else np.unique(as_numbers("times", times))
    if moments is not None and (not moments.size or moments[0] < 0):
        raise InputError("times must be a list of times from 0 on, such as [10, 100].")
    trials = trials and whole_number("trials", trials, FEWEST_TRIALS)
    runner = exact_runner("resilience", **options)
    tables = [_measured(revisit, within, trials) for revisit in revisits("resilience", model, result, starts, runner)]
    settings = {"within": within, "trials": trials}
    answer = joined("resilience", model, result, tables, runner, settings, {"kind": "", "fraction": 0.0})
    return _with_finite_times(answer, moments) if "settling_time" in answer else answer


def _measured(revisit: Revisit, within: float, trials: int | None) -> xr.Dataset:
    sets = revisit.sets
    model = revisit.census.model if sets else revisit.model
    exponents = revisit.table["exponents"].transpose("attractor", "index").values
    with revisit.runner.scope().entered():
        local = np.array([_transient(model, known) for known in sets]).reshape(-1, 3).T
    returns = [_return_time(model, known, own) for known, own in zip(sets, exponents)]
    distance, notes = _distances(revisit, trials)
    variables = {
        "kind": revisit.table["kind"].variable,
        "fraction": revisit.table["fraction"].variable,
        "return_time": described(
            "attractor", np.array(returns, float), "in which a perturbation shrinks by e, in the end"
        ),
        "reactivity": described("attractor", local[0], "the greatest rate at which a perturbation grows at first"),
        "amplification": described("attractor", local[1], "the greatest factor by which a perturbation grows"),
        "amplification_time": described("attractor", local[2], "when it has grown most"),
        "distance": described("attractor", distance, "to the basin's edge, at whole forcing periods; an upper bound"),
    }
    coords: dict[str, object] = {"attractor": revisit.names, "variable": list(model.layout.variables)}
    if revisit.ensemble is not None:
        labels = revisit.table["label"].drop_vars(swept_parameters(revisit.table))
        settling, lost = _settling_times(revisit, within)
        scales = np.array([known.cloud.scale for known in sets]).reshape(len(sets), model.layout.size)
        medians = [_median(settling[revisit.labels == name]) for name in revisit.names]
        variables |= {
            "label": labels.variable,
            "settling_time": described(
                tuple(map(str, labels.dims)), settling.reshape(labels.shape), "after which it stays near"
            ),
            "median_settling_time": described("attractor", np.array(medians, float), "of the basin's members"),
            "scale": described(("attractor", "variable"), scales, "the unit of `within`"),
        }
        coords |= {str(name): c.variable for name, c in labels.coords.items()}
        if lost:
            cause = (
                "Refining may have labelled them wrongly." if "computed" in revisit.table else "Give a larger within=."
            )
            notes.append(f"{lost:,} of the starts did not come within {within:g} of their attractor in time. {cause}")
    elif "label" in revisit.table:
        notes.append(
            "Settling times are left out, since the result does not hold derived starts. Give them as starts=."
        )
    return xr.Dataset(variables, coords, notes_for(notes))


def _median(times: np.ndarray) -> float:
    return float(np.median(times[~np.isnan(times)])) if (~np.isnan(times)).any() else np.nan


def _return_time(model: Model, known: InvariantSet, exponents: np.ndarray) -> float:
    """From the largest exponent across the attractor."""
    if known.periodic:
        place = int(known.cloud.curve)
    elif known.kind == TORUS:
        place = directions_along(model)
    else:
        return np.nan
    if place >= len(exponents) or (known.kind == TORUS and -exponents[place] < _CLEARLY_NEGATIVE * abs(exponents[0])):
        return np.nan
    return -1 / exponents[place] if exponents[place] < 0 else np.inf


def _transient(model: Model, known: InvariantSet) -> amplification.Transient:
    state = known.cloud.states[0]
    if not known.periodic or known.singular or known.cut.any():
        return amplification.UNDEFINED
    if model.forcing_period is None and len(known.cloud.states) == 1:
        return amplification.at_equilibrium(model, state)
    period = np.fmax(known.period, model.period() or 0)
    return amplification.on_cycle(model, state, float(period), known.cloud.scale)


def _distances(revisit: Revisit, trials: int | None) -> tuple[np.ndarray, list[str]]:
    distance = np.full(len(revisit.names), np.nan)
    # A heteroclinic cycle lies on the faces, which are its basin's edge.
    largest = np.argsort(-revisit.table["fraction"].values, kind="stable")[:_MOST_SHOCKED]
    rows = np.array([row for row in largest if revisit.sets[row].kind != HETEROCLINIC], int)
    if trials == 0 or not len(rows):
        return distance, []
    model = revisit.census.model
    trials = trials or int(
        np.clip(_SHOCK_WORK // (system_of(model).step_cost * len(rows)), FEWEST_TRIALS, _MOST_TRIALS)
    )
    origins = revisit.points[rows]
    random = np.random.default_rng(0)
    search = ShockSearch(revisit.census, revisit.assignment, origins, np.ones(model.layout.size), trials, random)
    search.unshocked_label = revisit.numbers[rows]
    if len(revisit.labels):
        members = random.choice(len(revisit.labels), min(len(revisit.labels), _NEAREST_AMONG), replace=False)
        shocks = revisit.starts(members) - origins[:, :1]
        sizes = np.where(revisit.labels[members] == revisit.names[rows, None], np.inf, np.linalg.norm(shocks, axis=2))
        nearest = np.argsort(sizes, axis=1)[:, :FEWEST_TRIALS, None]
        shocks = np.take_along_axis(shocks, nearest, axis=1)
        search.try_out(np.arange(len(rows)), np.broadcast_to(origins[:, :1], shocks.shape), shocks)
    search.run()
    distance[rows] = search.size
    rough = (
        f"In {model.dimension} dimensions, random shocks may miss the nearest edge, so distance may be far too large."
    )
    return distance, [rough] * (model.dimension > _WELL_SEARCHED and bool(np.isfinite(distance).any()))


def _settling_times(revisit: Revisit, within: float) -> tuple[np.ndarray, int]:
    """And how many members have none though their attractor is known."""
    times = np.full(len(revisit.labels), np.nan)
    sets = revisit.sets
    places = {name: place for place, name in enumerate(revisit.names) if sets[place].kind != HETEROCLINIC}
    members = np.flatnonzero(np.isin(revisit.labels, list(places)))
    if not len(members):
        return times, 0
    table = np.zeros(max(places) + 1, int)
    table[list(places)] = list(places.values())
    goals = table[revisit.labels[members]]
    radii = [within if known.periodic else max(within, known.radius) for known in sets]
    settling = Settling(revisit.census.schedule, [known.cloud for known in sets], radii)
    source = revisit.source

    def work(span: range) -> np.ndarray:
        return settling(source, members[span.start : span.stop], goals[span.start : span.stop])

    for span, found in revisit.runner.map(
        work, revisit.runner.spans(len(members), revisit.model.member_bytes * LEGS_PER_CALL)
    ):
        times[members[span.start : span.stop]] = found
    return times, int(np.isnan(times[members]).sum())


def _with_finite_times(answer: xr.Dataset, times: np.ndarray | None) -> xr.Dataset:
    """The finite-time basin stability of Schultz, Hellmann, Webster and Kurths, "Bounding the first exit from the
    basin: independence times and finite-time basin stability".
    """
    settling = answer["settling_time"]
    if times is None:
        times = np.linspace(0, np.nan_to_num(settling.values).max(initial=0) or 1, _TIMES)
    lead = [dim for dim in answer["fraction"].dims if dim != "attractor"]
    count = int(np.prod([answer.sizes[dim] for dim in lead]))
    names = answer["attractor"].values
    counts = np.zeros((count, len(names), len(times) + 1))
    for own, labels, taken in zip(counts, *(answer[n].values.reshape(count, -1) for n in ("label", "settling_time"))):
        known = ~np.isnan(taken)
        np.add.at(own, (np.searchsorted(names, labels[known]), np.searchsorted(times, taken[known])), 1 / len(taken))
    shares = counts.cumsum(axis=2)[..., :-1].reshape(*answer["fraction"].transpose(*lead, ...).shape, len(times))
    about = "the share of all members that have settled on it by then"
    fraction = described((*map(str, lead), "attractor", "time"), shares, about)
    return answer.assign(finite_time_fraction=fraction).assign_coords(time=times)
