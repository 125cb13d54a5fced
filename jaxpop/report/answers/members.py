"""Answers about runs of many members: their states, statistics, payoffs and bounds."""

import numpy as np
import xarray as xr

from jaxpop.integration.status import OK
from jaxpop.report.answers.phrases import among, by_name, failure_counts, failures, settings, span
from jaxpop.report.words import counted, listed, percent, shown


def simulate(result: xr.Dataset) -> str:
    names = {"final": "final state", "mean": "mean", "max": "maximum", "min": "minimum", "std": "standard deviation"}
    kept = next((name for name in (*names, "trajectory") if name in result), None)
    if kept is None or not (result["status"] == OK).any():
        return f"The run has ended.{failures(result)}"
    return f"The {names.get(kept, kept)}{among(result['status'])} is {by_name(result[kept])}.{failures(result)}"


def monte_carlo(result: xr.Dataset) -> str:
    def chance(event: str) -> str:
        own = result.sel(event=event)
        interval = f" ({span([own['probability_low'], own['probability_high']], 3)})" if not own["members"].ndim else ""
        return f"{event} has probability {span(own['probability'], 3)}{interval}"

    members = result["members"]
    parts = [chance(event) for event in result["event"].values.tolist()] if "event" in result else []
    if result.sizes["variable"]:
        measure = "time average" if settings(result).get("measure") == "mean" else "final value"
        parts.append(f"the mean {measure} is {by_name(result['mean'])}")
    groups = f" in {members.size:,} groups" if members.size > 1 else ""
    counts = result["status_count"].sum(members.dims)
    failed = failure_counts(dict(zip(result["status"].values.tolist(), counts.values.tolist())))
    return f"Over {counted(members.values.sum(), 'member')}{groups}, {'; '.join(parts)}.{failed}"


def compare(result: xr.Dataset) -> str:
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


def bounds(result: xr.Dataset) -> str:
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
