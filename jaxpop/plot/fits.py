"""A fit beside its data."""

import json

import matplotlib.dates
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.plot.style import axes_or_new, colour, legend_beside, literal, model_name, require

_MOST_SERIES = 11
_MOST_WITH_PREDICTIONS = 4  # series, beyond which their wide bands hide each other
_Z_95 = 1.96  # standard errors either way, for a 95% interval


def fit(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The data as points, and the fitted model as a line in its 95% band. A paler band is for new observations.

    Args:
        result: of `jp.fit`, or a part of it such as `result.sel(group="hare")`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    require(result, "fit", "curve", "data")
    ax = axes_or_new(ax)
    log = json.loads(result.attrs.get("settings", "{}")).get("log", False)
    is_dated = "date" in result.coords
    times, curve_times = (
        result[name].values for name in (("date", "curve_date") if is_dated else ("time", "curve_time"))
    )
    dims = [dim for dim in ("group", "variable") if dim in result.dims]
    places = list(np.ndindex(*(result.sizes[dim] for dim in dims)))
    named = [dim for dim in dims if result.sizes[dim] > 1] or ["variable"]
    for number, place in enumerate(places):
        own = result.isel(dict(zip(dims, place)))
        shade = colour(number)
        label = literal(": ".join(str(own[dim].item()) for dim in named)) if number < _MOST_SERIES else None
        if "predicted_low" in own and len(places) <= _MOST_WITH_PREDICTIONS:
            ax.fill_between(curve_times, own["predicted_low"], own["predicted_high"], color=shade, alpha=0.1, lw=0)
        low, high = _band(own, log)
        ax.fill_between(curve_times, low, high, color=shade, alpha=0.25, lw=0)
        ax.plot(curve_times, own["curve"], color=shade, lw=1.3, label=label)
        ax.plot(times, own["data"], "o", color=shade, ms=3.5, mec="white", mew=0.4)
    if is_dated:
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel="date" if is_dated else "time", ylabel="data and fit", title=model_name(result))
    ax.set_yscale("log" if log else "linear")
    legend_beside(ax)
    return ax


@np.errstate(all="ignore")
def _band(series: xr.Dataset, log: bool) -> list[xr.DataArray]:
    if "curve_low" in series:
        return [series["curve_low"], series["curve_high"]]
    # A result of jaxpop 0.1.0 has the error alone.
    curve, error = series["curve"], series["curve_error"]
    return [curve * np.exp(z * error / curve) if log else curve + z * error for z in (-_Z_95, _Z_95)]
