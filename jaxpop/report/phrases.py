"""The parts that several answers share."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.analyses.words import listed
from jaxpop.integration.status import OK, STATUS_NAMES
from jaxpop.report.words import counted, shown

_MOST_VALUES = 6  # that fit in a sentence


def span(values: ArrayLike, digits: int = 4) -> str:
    """One number, or the range of those that are known."""
    numbers = np.asarray(values, float)
    known = numbers[~np.isnan(numbers)]
    if not known.size:
        return "unknown"
    return " to ".join(dict.fromkeys([shown(known.min(), digits), shown(known.max(), digits)]))


def by_name(array: xr.DataArray, dim: str = "variable") -> str:
    """Such as "N = 1.5 and P = 2 to 3"."""
    names = array[dim].values.tolist()
    valued = [f"{name} = {span(array.isel({dim: place}))}" for place, name in enumerate(names[:_MOST_VALUES])]
    return listed(valued + names[_MOST_VALUES:], _MOST_VALUES)


def among(array: xr.DataArray, noun: str = "member") -> str:
    return f" over {counted(array.size, noun)}" if array.size > 1 else ""


def failures(result: xr.Dataset) -> str:
    """A further sentence, if any member failed."""
    status = result["status"].values
    return failure_counts({name: int(np.count_nonzero(status == code)) for code, name in STATUS_NAMES.items()})


def failure_counts(counts: Mapping[str, int]) -> str:
    failed = {name: count for name, count in counts.items() if count and name != STATUS_NAMES[OK]}
    fates = listed(f"{name} ({count:,})" for name, count in failed.items())
    return f" Of {counted(sum(counts.values()), 'member')}, {sum(failed.values()):,} failed: {fates}." if failed else ""
