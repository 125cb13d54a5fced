"""The answer of each analysis, in a sentence."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.core.status import OK, STATUS_NAMES
from jaxpop.report.words import counted, listed, percent, shown


def _settings(result: xr.Dataset) -> dict[str, Any]:
    return json.loads(result.attrs["settings"])


def _span(values: Any, digits: int = 4) -> str:
    """One number, or the range of the finite ones."""
    finite = np.asarray(values, float)[~np.isnan(np.asarray(values, float))]
    if not finite.size:
        return "unknown"
    return " to ".join(dict.fromkeys([shown(finite.min(), digits), shown(finite.max(), digits)]))


def _by_variable(array: xr.DataArray) -> str:
    names = array["variable"].values.tolist()
    return listed([f"{name} = {_span(array.sel(variable=name))}" for name in names[:6]] + names[6:])


def _failures(result: xr.Dataset) -> str:
    status = result["status"].values
    fates = {name: np.count_nonzero(status == code) for code, name in STATUS_NAMES.items() if code != OK}
    failed = listed(f"{name} ({count:,})" for name, count in fates.items() if count)
    return f" Of {counted(status.size, 'member')}, {sum(fates.values()):,} failed: {failed}." if failed else ""


def _among(result: xr.Dataset) -> str:
    return f" over {counted(result['status'].size, 'member')}" if result["status"].size > 1 else ""


def simulate(result: xr.Dataset) -> str:
    names = {"final": "final state", "mean": "mean", "max": "maximum", "min": "minimum", "std": "standard deviation"}
    kept = next((name for name in (*names, "trajectory") if name in result), None)
    if kept is None or not (result["status"] == OK).any():
        return f"The run has ended.{_failures(result)}"
    return f"The {names.get(kept, kept)}{_among(result)} is {_by_variable(result[kept])}.{_failures(result)}"


def compare(result: xr.Dataset) -> str:
    overall, parts = result.sel(group="all"), []
    for name in result["quantity"].values.tolist():
        own = overall.sel(quantity=name)
        if own["mean"].isnull().all():
            parts.append(f"for {name}, no member gives every variant a payoff")
            continue
        best = own.isel(variant=int(np.nanargmax(own["mean"].values)))
        wins = f"wins outright in {percent(best['wins'])} of {counted(best['compared'].item(), 'member')}"
        parts.append(f"for {name}, {best['variant'].item()} has the highest mean, {shown(best['mean'])}, and {wins}")
    return f"F{'; '.join(parts)[1:]}."


def bounds(result: xr.Dataset) -> str:
    valid, closed = result["valid"].values, result["closed"].values
    if valid.size > 1:
        return f"Of {valid.size:,} members, the conditions hold for {valid.sum():,}, and the bounds close for {closed.sum():,}."
    if not valid:
        failed = result["condition"].values[~result["conditions"].values.ravel()]
        return f"There are no bounds, since these conditions fail: {listed(failed.tolist())}."
    both = xr.concat([result["lower"], result["upper"]], "end")
    return f"The bounds {'close' if closed else 'stay apart'}, and every solution ends within {_by_variable(both)}."
