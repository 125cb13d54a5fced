"""Runs of many members: their statistics, payoffs and bounds."""

import numpy as np
import xarray as xr

import jaxpop as jp
from jaxpop.analyses.words import listed
from jaxpop.plot.style import statistic_name
from jaxpop.report.figures import Figure, each, if_it_holds
from jaxpop.report.phrases import by_name, failure_counts, span
from jaxpop.report.tables import Table, table_of
from jaxpop.report.words import counted, percent, shown
from jaxpop.study import options, values
from jaxpop.study.document import Section
from jaxpop.study.options import by_entry, either
from jaxpop.study.records.examples import branching, ricker, scattered
from jaxpop.study.records.record import Analysis
from jaxpop.systems.model import Model

_MOST_HISTOGRAMS = 8  # more would crowd the report; the tables hold every variable


def _monte_carlo_answer(result: xr.Dataset) -> str:
    def chance(event: str) -> str:
        own = result.sel(event=event)
        interval = f" ({span([own['probability_low'], own['probability_high']], 3)})" if not own["members"].ndim else ""
        return f"{event} has probability {span(own['probability'], 3)}{interval}"

    members = result["members"]
    parts = [chance(event) for event in result["event"].values.tolist()] if "event" in result else []
    if result.sizes["variable"]:
        parts.append(f"the mean {statistic_name(result)} is {by_name(result['mean'])}")
    groups = f" in {members.size:,} groups" if members.size > 1 else ""
    counts = result["status_count"].sum(members.dims)
    failed = failure_counts(dict(zip(result["status"].values.tolist(), counts.values.tolist())))
    return f"Over {counted(members.values.sum(), 'member')}{groups}, {'; '.join(parts)}.{failed}"


def _compare_answer(result: xr.Dataset) -> str:
    overall = result.sel(group="all")
    parts = []
    for name in result["quantity"].values.tolist():
        own = overall.sel(quantity=name)
        if own["mean"].isnull().all():
            parts.append(f"For {name}, no member gives every variant a payoff.")
            continue
        best = own.isel(variant=int(np.nanargmax(own["mean"].values)))
        wins = f"wins outright in {percent(best['wins'])} of {counted(best['compared'].item(), 'member')}"
        parts.append(f"For {name}, {best['variant'].item()} has the highest mean, {shown(best['mean'])}, and {wins}.")
    return " ".join(parts)


def _bounds_answer(result: xr.Dataset) -> str:
    valid = result["valid"].values
    closed = result["closed"].values
    if valid.size > 1:
        held = f"the conditions hold for {valid.sum():,}"
        return f"Of {valid.size:,} members, {held}, and the bounds close for {closed.sum():,}."
    if not valid:
        failed = result["condition"].values[~result["conditions"].values.ravel()]
        return f"There are no bounds, since these conditions fail: {listed(failed.tolist())}."
    both = xr.concat([result["lower"], result["upper"]], "end")
    return f"The bounds {'close' if closed else 'stay apart'}, and every positive solution ends within {by_name(both)}."


def _chances(result: xr.Dataset) -> Table | None:
    events = "event" in result
    names = "probability probability_low probability_high passage_mean" if events else "mean mean_low mean_high std"
    return table_of(result, names.split(), ["variable"])


def _read_variants(section: Section, key: str, model: Model) -> object:
    """Named sets of changes, or one entry's values."""
    inner = section.section(key)
    if all(isinstance(value, dict) and "from" not in value for value in inner.data.values()):
        return {name: options.numbers_by_entry(inner, name, model) for name in inner.data}
    return by_entry(values.spaced)(section, key, model)


_BOUNDS_FIGURE = Figure("bounds", "The bounds on each species.")

RECORDS = (
    Analysis(
        name="monte_carlo",
        options={
            **options.SPAN,
            "of": options.quantities,
            "statistic": options.words,
            "events": options.functions,
            "by": options.entries,
            "quantiles": options.spaced,
            "bins": options.spaced,
            "confidence": options.number,
            "precision": either(options.numbers, options.number),
            **options.SEED,
        },
        answer=_monte_carlo_answer,
        headline=_chances,
        figures=[
            Figure("histogram", "The distribution of {} across members.", each("variable", _MOST_HISTOGRAMS)),
            Figure("first_passage", "The probability that each event has happened by each time.", if_it_holds("event")),
        ],
        example=lambda **run: jp.monte_carlo(
            branching(), jp.sample(64), time=5, events={"gone": lambda s, p: s.N == 0}, **run
        ),
    ),
    Analysis(
        name="compare",
        options={
            "variants": _read_variants,
            "payoff": options.quantities,
            **options.SPAN,
            "baseline": options.words,
            "by": options.as_written,
            "rtol": options.number,
            "atol": options.number,
            "confidence": options.number,
            **options.SEED,
        },
        answer=_compare_answer,
        headline="mean difference difference_low difference_high wins ties failed",
        figures=[Figure("winners", "Which variant gives the most {}.", each("quantity"))],
        example=lambda **run: jp.compare(ricker(), scattered(), variants={"r": [1.0, 1.5]}, payoff="N", time=10, **run),
    ),
    Analysis(
        name="kolmogorov_bounds",
        options={
            "prey": options.entries,
            "iterations": options.number,
            "phases": options.number,
            "tolerance": options.number,
        },
        answer=_bounds_answer,
        headline="valid closed gap",
        figures=[_BOUNDS_FIGURE],
        example=lambda **run: jp.kolmogorov_bounds(jp.models.kolmogorov(), **run),
    ),
    Analysis(
        name="block_bounds",
        options={"prey": options.entries, "iterations": options.number, "tolerance": options.number},
        answer=_bounds_answer,
        headline="valid closed gap",
        figures=[_BOUNDS_FIGURE],
        example=lambda **run: jp.block_bounds(jp.models.kolmogorov(example=2), **run),
    ),
)
