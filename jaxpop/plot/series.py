"""Trajectories against time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxpop.plot.cells import cells_among, draw_cells
from jaxpop.plot.style import (
    LINE_STYLES,
    PALETTE,
    axes_or_new,
    colour,
    legend_beside,
    literal,
    model_facts,
    require,
    title_of,
    values_at,
)

_MOST_MEMBERS = 30
_MOST_DOTS = 100  # steps of a map, beyond which their dots run together
_MOST_VARIED = 2  # names whose values fit on a line of the legend


def trajectory(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each variable against time, in its own colour, for at most 30 members, evenly chosen.

    A few members are told apart in the legend: by colour if there is one variable, and otherwise by dashes.

    An array of 20 or more elements is drawn as an image instead, for the first member: a line of cells against time,
    and a grid at the last time. For another time, select it first: `result.isel(time=[5])`. Each array has a panel,
    and the first is returned.

    Args:
        result: of `jp.simulate` with `keep="trajectory"`. For some of the variables, select them first:
            `result.sel(variable=["N"])`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    paths = require(result, "simulate", "trajectory")["trajectory"]
    paths = (paths if "variable" in paths.dims else paths.expand_dims("variable")).transpose(..., "time", "variable")
    if arrays := cells_among([str(name) for name in paths["variable"].values]):
        return draw_cells(result, paths, arrays, ax)
    names = [literal(name) for name in paths["variable"].values]
    every = paths.values.reshape(-1, *paths.shape[-2:])
    members = every[np.linspace(0, len(every) - 1, min(len(every), _MOST_MEMBERS)).round().astype(int)]
    is_single = len(names) == 1
    labels = _member_labels(paths, len(PALETTE if is_single else LINE_STYLES))
    is_dotted = model_facts(result).get("kind") == "map" and paths.sizes["time"] <= _MOST_DOTS

    ax = axes_or_new(ax)
    ax.set(xlabel="time", ylabel=names[0] if is_single else "value")
    ax.set_title(title_of(result, f"{len(members)} of {len(every):,} members" if len(members) < len(every) else ""))
    opacity = 1 if labels else len(members) ** -0.3  # so that a crowd shows where it is dense
    for column, name in enumerate(names):
        lines = ax.plot(
            paths["time"],
            members[..., column].T,
            ".-" if is_dotted else "-",
            color=colour(column),
            lw=1.2,
            ms=5,
            alpha=opacity,
        )
        lines[0].set_label(name)
        for number, line in enumerate(lines if labels else ()):
            line.update({"color": colour(number)} if is_single else {"linestyle": LINE_STYLES[number]})

    if is_single:
        handles = [Line2D([], [], color=colour(number), label=label) for number, label in enumerate(labels)]
    else:
        handles = [Line2D([], [], color=shade, label=name) for shade, name in zip(PALETTE, names)]
        if len(names) > len(PALETTE):
            handles.append(Line2D([], [], ls="", label=f"{len(names) - len(PALETTE):,} more"))
        handles += [Line2D([], [], color="0.3", ls=dashes, label=label) for dashes, label in zip(LINE_STYLES, labels)]
    if handles:
        legend_beside(ax, handles=handles)
    return ax


def _member_labels(paths: xr.DataArray, most: int) -> list[str]:
    """Such as "K = 3", or none if the members are too many, or differ in too much or only in their noise."""
    members = paths.isel(time=0, variable=0, drop=True).squeeze(drop=True)
    varied = [name for name, coordinate in members.coords.items() if coordinate.ndim]
    if not (1 < members.size <= most and 0 < len(varied) <= _MOST_VARIED):
        return []
    return [values_at(members, place) for place in np.ndindex(members.shape)]
