"""`jp.monte_carlo`: check what is asked, stream the members through a tally, and summarise it."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.analyses.measured import Quantities
from jaxpop.analyses.statistics.monte_carlo.measures import Measures, MemberStatistic
from jaxpop.analyses.statistics.monte_carlo.schedule import Schedule
from jaxpop.analyses.statistics.monte_carlo.summary import Summary
from jaxpop.analyses.statistics.monte_carlo.tally import Tally, sketch_bins
from jaxpop.doubts import noted, notes_for, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError, positive_number, unknown_name, whole_number
from jaxpop.execution.groups import kept_axes
from jaxpop.execution.interrupts import uninterrupted
from jaxpop.execution.members import MemberSource, checked_seed
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance, refuse_clashes
from jaxpop.execution.runner import Options, Runner
from jaxpop.execution.streaming import checkpoints, reduced
from jaxpop.hints import Quantity
from jaxpop.integration.status import STATUS_NAMES
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model, checked_span

if TYPE_CHECKING:
    from jaxpop.execution.store import Store

_PASSAGE_INTERVALS = 100  # of the observed time, at whose ends the first-passage distribution is counted
# Members, by whether one short kernel runs them. Each chunk is large, since it costs a merge of the sketches.
_LARGEST_CHUNK = {False: 2**16, True: 2**19}


@noting_doubts
def monte_carlo(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    time: float,
    transient: float = 0,
    of: Quantities | None = None,
    statistic: MemberStatistic = "final",
    events: Mapping[str, Quantity] | None = None,
    by: str | Iterable[str] | None = None,
    quantiles: ArrayLike = (0.025, 0.25, 0.5, 0.75, 0.975),
    bins: int | ArrayLike = 50,
    confidence: float = 0.95,
    precision: float | Mapping[str, float] | None = None,
    seed: int | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Statistics across members, with confidence intervals. Nothing is kept per member, so any number fit.

    Args:
        model: a `jp.Map` or `jp.Flow`, with or without noise.
        ensemble: the initial conditions and parameter values, from `jp.grid`, `jp.sample` or `jp.table`. By default
            the model's own.
        time: the observed time: steps of a map, or time units of a flow.
        transient: the time that is run and discarded first.
        of: what to summarise instead of the state: a function of `(s, p)`, state entries' names, or a dict of them.
        statistic: "final" takes each member's last value, and "mean" its average over the observed time. "max" and
            "min" take its peak and its trough, and "time of max" and "time of min" their times, counted from 0.
        events: named conditions, such as `{"extinct": "N < 1"}` or functions of `(s, p)`, watched through the observed
            time.
        by: the ensemble's dimensions to keep apart. By default those of a grid that set a parameter.
        quantiles: the levels, between 0 and 1.
        bins: the number of the histogram's bins, which then span the values, or their edges.
        confidence: of the intervals. They take the members for independent draws.
        precision: stop once the intervals reach this half-width: those of the events' probabilities, or without
            events those of the means. A dict names the events and variables that must, each with its own.
        seed: of a noisy model's draws; by default the ensemble's. `jp.sample(n)` repeats one initial condition n
            times.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`.

    Returns:
        `members`, and `status_count` by `status`. By `variable`, over the `sample_size` members that did not fail and
        have a finite value: `mean`, `std`, `min`, `max`, `histogram` with `bin_edges`, and `quantiles` by `level`,
        which are within `quantiles_error` of the members' exact ones.

        By `event`: `probability`, of all members; `event_count`; `failed_first`, the members that failed before it
        could happen; and `first_passage`, the probability by each `time`. The time at which it first happened has
        `passage_mean`, `passage_std`, `passage_min`, `passage_max`, `passage_quantiles` and
        `passage_quantiles_error`.

        `mean`, `quantiles`, `probability`, `first_passage`, `passage_mean` and `passage_quantiles` have intervals,
        named as in `mean_low` and `mean_high`. If the members run out before `precision` is reached, that raises a
        `JaxpopWarning` and is listed in `attrs["notes"]`, and `attrs["imprecise"]` holds the half-widths reached.
        Members that fail, or have no finite value, raise one too.

    Example:
        >>> import jaxpop as jp
        >>> walk = jp.Map(lambda s, p, t, w: s.x + w.e, state={"x": 0.0}, noise="e")
        >>> round(jp.monte_carlo(walk, jp.sample(100_000), time=100)["std"].item())
        10
    """
    begin, stop = checked_span(model, time, transient)
    model.warn_beyond_drivers(stop)
    ensemble = admitted("monte_carlo", model, ensemble)
    model = prepared("monte_carlo", model, ensemble)
    runner = Runner("monte_carlo", **options)
    seed = checked_seed(ensemble, seed)
    measures = Measures.checked(model, of, statistic, events, runner.dtype)
    times = np.linspace(begin, stop, _PASSAGE_INTERVALS + 1)
    times = np.unique(times.round().astype(np.int64)) if model.kind == "map" else times
    summary = Summary(measures, _checked_levels(quantiles), _checked_bins(bins), times, _checked_confidence(confidence))
    schedule = Schedule(ensemble.shape, kept_axes(model, ensemble, by), in_rounds=precision is not None)
    targets = _checked_precision(precision, measures, ensemble, schedule)
    marks = summary.marks
    columns = len(summary.marks)
    sketch_size = sketch_bins(schedule.groups * columns)
    histogram_size = summary.bins if isinstance(summary.bins, int) else len(summary.bins)
    listed = 32 * histogram_size + 64 * (len(times) + len(summary.levels))
    require_room(
        schedule.groups * columns * int(listed + 48 * min(sketch_size, schedule.repeats)),
        "Keep fewer dimensions apart with by=, or ask for fewer quantities with of= or fewer bins.",
    )
    flags = len(STATUS_NAMES) + len(measures.events)
    kept = Ensemble(tuple(ensemble.axes[axis] for axis in schedule.kept))
    example = summary.variables(Tally.empty(0, flags, marks))
    refuse_clashes(kept, (*example, *summary.coords(), "bin", "edge"))
    dims = [ensemble.dims[axis] for axis in schedule.kept]
    settings = {
        "time": float(time),
        "transient": begin,
        "of": list(measures.variables),
        "statistic": statistic,
        "events": list(measures.events),
        "by": dims,
        "quantiles": summary.levels.tolist(),
        "bins": np.asarray(summary.bins).tolist(),
        "confidence": summary.confidence,
        "precision": targets,
    }
    attrs = provenance("monte_carlo", model, ensemble, runner, settings) | {"seed": seed}
    source = MemberSource.of(model, ensemble, seed)
    reading = measures.reading(begin, stop)

    def work(span: range) -> Tally:
        members, first, width = schedule.members(span)
        values, flags = reading.of_members(source, model, members, runner.dtype, ensemble.size)
        return Tally.of(values, flags, first, width, marks, sketch_size)

    def shortfalls(tally: Tally) -> dict[str, float]:
        widths = summary.half_widths(tally) if targets else {}
        return {name: widths[name] for name, target in targets.items() if widths[name] > target}

    def compute(store: "Store | None") -> xr.Dataset:
        saved = store.restore() if store else None
        tally = Tally.from_arrays(saved) if saved else Tally.empty(schedule.groups, flags, marks)
        position = int(saved["position"]) if saved else 0
        borders = schedule.borders[1:]
        fused = reading.is_fused(model, runner.dtype, ensemble.size)
        size = runner.spans(
            ensemble.size, 32 * columns + (0 if fused else model.member_bytes), _LARGEST_CHUNK[fused]
        ).size
        with (
            checkpoints(store, lambda: {**tally.to_arrays(), "position": position}) as checkpoint,
            contextlib.closing(runner.map(work, *schedule.spans(position, size))) as chunks,
        ):
            while position not in borders or (position < borders[-1] and shortfalls(tally)):
                span, part = next(chunks)
                with uninterrupted():
                    tally.absorb(part, sketch_size)
                    position = span.stop
                checkpoint()
        variables = {
            name: ((*dims, *further), values.reshape((*kept.shape, *values.shape[1:])), {"description": description})
            for name, (further, values, description) in summary.variables(tally).items()
        }
        renamed = dict(zip(kept.dims, dims))
        coords = {name: (renamed[dim], values) for name, (dim, values) in kept.coordinates(model).items()}
        missed = ", ".join(f"{name!r} is known to ±{width:.3g}" for name, width in shortfalls(tally).items())
        result = xr.Dataset(variables, coords | summary.coords(), attrs | ({"imprecise": missed} if missed else {}))
        return result.assign_attrs(notes_for(_doubts(result)))

    result = reduced(model, ensemble, runner, attrs, measures.identity, compute)
    return noted(result, _doubts(result))


def _doubts(result: xr.Dataset) -> list[str]:
    doubts = []
    if missed := result.attrs.get("imprecise"):
        doubts.append(f"The members ran out before precision= was reached: {missed}. Sample more.")
    # Members are not lost by chance alone: they are the ones that grow most, or that fall to 0.
    finished = result["status_count"].sel(status="ok")
    if failed := int((result["members"] - finished).sum()):
        doubts.append(
            f"{failed:,} members failed, of {int(result['members'].sum()):,}. The statistics are those of the rest, "
            "which may bias them. See status_count."
        )
    undefined = (finished - result["sample_size"]).sum(finished.dims)
    if undefined.any():
        doubts.append(
            f"{str(undefined.idxmax().item())!r} is infinite or NaN for {int(undefined.max()):,} members that did not "
            "fail. Its statistics are those of the rest, which may bias them. See sample_size."
        )
    return doubts


def _checked_levels(quantiles: ArrayLike) -> np.ndarray:
    levels = np.unique(as_numbers("quantiles", quantiles))
    if levels[0] < 0 or levels[-1] > 1:
        raise InputError(f"quantiles must lie between 0 and 1, such as (0.05, 0.5, 0.95), not be {quantiles!r:.60}.")
    return levels


def _checked_bins(bins: int | ArrayLike) -> int | np.ndarray:
    edges = as_numbers("bins", bins)
    if edges.ndim == 0:
        return whole_number("bins", bins)
    if edges.ndim > 1 or len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise InputError(f"bins must be a number of bins, or a rising list of their edges, not {bins!r:.60}.")
    return edges


def _checked_confidence(confidence: float) -> float:
    if positive_number("confidence", confidence) >= 1:
        raise InputError(f"confidence must be below 1, such as 0.95, not {confidence!r}.")
    return float(confidence)


def _checked_precision(
    precision: float | Mapping[str, float] | None, measures: Measures, ensemble: Ensemble, schedule: Schedule
) -> dict[str, float]:
    if precision is None:
        return {}
    if len(schedule.pooled) != 1 or ensemble.axes[schedule.pooled[0]].seed is None:
        raise InputError(
            "precision= stops early, which is fair only if the members are one random sample. Use a single "
            "jp.sample for all that varies, and name any other dimension in by=."
        )
    widths: Mapping[str, object] = dict.fromkeys(measures.events or measures.variables, precision)
    if isinstance(precision, Mapping) and precision:
        widths = precision
    names = (*measures.variables, *measures.events)
    for name in widths:
        if name not in names:
            raise unknown_name(name, names, "name in precision=")
        if names.count(name) > 1:
            raise InputError(
                f"{name!r} names both a variable and an event, so precision= is unclear. Rename the event."
            )
    return {name: positive_number("precision", width) for name, width in widths.items()}
