"""The parts that several answers share."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.integration.status import OK, STATUS_NAMES
from jaxpop.report.words import counted, listed, shown


def settings(result: xr.Dataset) -> dict[str, Any]:
    return json.loads(result.attrs["settings"])


def span(values: Any, digits: int = 4) -> str:
    """One number, or the range of those that are known."""
    numbers = np.asarray(values, float)
    known = numbers[~np.isnan(numbers)]
    if not known.size:
        return "unknown"
    return " to ".join(dict.fromkeys([shown(known.min(), digits), shown(known.max(), digits)]))


def by_name(array: xr.DataArray, dim: str = "variable") -> str:
    """Such as "N = 1.5 and P = 2 to 3"."""
    names = array[dim].values.tolist()
    return listed([f"{name} = {span(array.isel({dim: place}))}" for place, name in enumerate(names[:6])] + names[6:])


def among(array: xr.DataArray, noun: str = "member") -> str:
    return f" over {counted(array.size, noun)}" if array.size > 1 else ""


def failures(result: xr.Dataset) -> str:
    """A further sentence, if any member failed."""
    status = result["status"].values
    return failure_counts({name: np.count_nonzero(status == code) for code, name in STATUS_NAMES.items()})


def failure_counts(counts: Mapping[str, Any]) -> str:
    failed = {name: count for name, count in counts.items() if count and name != STATUS_NAMES[OK]}
    fates = listed(f"{name} ({count:,})" for name, count in failed.items())
    return f" Of {counted(sum(counts.values()), 'member')}, {sum(failed.values()):,} failed: {fates}." if failed else ""
