"""Where the starts of each basin end after a sudden change of a parameter."""

import numpy as np
import xarray as xr

from jaxpop.analyses.basins.swept import on_a_line
from jaxpop.analyses.statistics.intervals import share_interval
from jaxpop.doubts import noting_doubts
from jaxpop.errors import InputError
from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.systems.entries import as_numbers

_SAME_VALUE = 1e-9  # of the largest: allows for the round-off in a range of parameter values


@noting_doubts
def tipping(result: xr.Dataset, before: float, after: float) -> xr.Dataset:
    """The probability that a sudden change of the parameter tips each basin's initial conditions into another.

    The measure is that of Kaszás, Feudel and Tél, "Tipping phenomena in typical dynamical systems subjected
    to parameter drift": the overlap of a basin at the value `before` with each basin at the value `after`.

    Args:
        result: a result of `jp.basin_sweep`. Of a plane, select one line first.
        before: the parameter before the change; one of the sweep's values.
        after: the parameter after it; also one of the sweep's values.

    Returns:
        `probability` over `source` and `target`, where targets include the negative labels. Over `source`:
        `tipping_probability`, that of ending under another label, with its 95% interval `tipping_low` to
        `tipping_high`.
    """
    result = on_a_line(result)
    if not isinstance(result, xr.Dataset) or "along" not in result.attrs or "label" not in result:
        raise InputError("tipping needs a result of jp.basin_sweep.")
    name = result.attrs["along"]
    values = result[name].values

    def labels_at(title: str, value: float) -> np.ndarray:
        row = int(np.abs(values - as_numbers(title, value)).argmin())
        if abs(values[row] - value) > _SAME_VALUE * np.abs(values).max():
            raise InputError(f"The sweep has no {name} = {value:g} for {title}. The nearest is {values[row]:.12g}.")
        return result["label"].isel({name: row}).values.ravel()

    first = labels_at("before", before)
    second = labels_at("after", after)
    sources, source = np.unique(first[first >= 0], return_inverse=True)
    targets = np.array([*np.unique(second[second >= 0]), *(code for code in OUTCOME_NAMES if code in second)], int)
    counts = np.array([np.bincount(source[second[first >= 0] == t], minlength=len(sources)) for t in targets]).T
    totals = counts.sum(axis=1)
    tipped = totals - (counts * (sources[:, None] == targets)).sum(axis=1)
    low, high = share_interval(tipped, totals)
    variables = {
        "probability": (("source", "target"), counts / totals[:, None]),
        "tipping_probability": ("source", tipped / totals),
        "tipping_low": ("source", low),
        "tipping_high": ("source", high),
    }
    attrs = {**result.attrs, "analysis": "tipping", "before": float(before), "after": float(after)}
    return xr.Dataset(variables, {"source": sources, "target": targets}, attrs)
