"""Trajectories against time."""

import xarray as xr
from matplotlib.axes import Axes

from jaxpop.plot.style import axes_or_new, colour, legend_beside, literal, model_name, require

_MOST_MEMBERS = 30
_MOST_VARIABLES = 11


def trajectory(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each variable against time, for at most 30 members, evenly chosen.

    Args:
        result: of `jp.simulate` with `keep="trajectory"`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    paths = require(result, "simulate", "trajectory")["trajectory"].transpose(..., "time", "variable")
    ax = axes_or_new(ax)
    members = paths.values.reshape(-1, *paths.shape[-2:])
    members = members[:: -(-len(members) // _MOST_MEMBERS)]
    for column, name in enumerate(paths["variable"].values):
        lines = ax.plot(paths["time"], members[..., column].T, color=colour(column), lw=1, alpha=len(members) ** -0.3)
        lines[0].set_label(literal(name) if column < _MOST_VARIABLES else None)
    ax.set(xlabel="time", ylabel="state", title=model_name(result))
    legend_beside(ax)
    return ax
