"""Figures of how the basins change over a line, a plane or a table of parameters."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from jaxpop.analyses.basins import swept
from jaxpop.errors import InputError, unknown_name
from jaxpop.integration.status import DIVERGED, LEFT_DOMAIN, OUTCOME_NAMES
from jaxpop.plot.basin_figures import places_of_points
from jaxpop.plot.dynamics import axis_along
from jaxpop.plot.style import (
    PALETTE,
    axes_or_new,
    cell_edges,
    colour,
    count_legend,
    draw_categories,
    legend_beside,
    literal,
    patches,
    require,
    survivors_in_words,
    title_of,
    whole_ticks,
)

_MOST_NAMED = 14
_MOST_LEGEND_LINES = 20  # that fit beside a figure
_DOT_AREA = 20_000  # of all a table's dots together, in square points


def basin_sweep(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    attractor: int | None = None,
    x: str | None = None,
    y: str | None = None,
) -> Axes:
    """Along one parameter, each attractor's basin stability, stacked; over two or more, which attractors coexist.

    Basin stability is the share of the starts that end on the attractor. Starts that reach none are grey. A plane is
    drawn as a map, and a table as a dot for each row. If too many different sets of attractors coexist for a legend,
    the colour is their number.

    Args:
        result: of `jp.basin_sweep`. Of a grid of more than two parameters, select a plane first.
        ax: the axes to draw on; by default those of a new figure.
        attractor: the label of one attractor, to draw its basin stability alone.
        x: the parameter of a plane or a table that goes across; by default the first.
        y: the parameter that goes up; by default the next.

    Returns:
        The axes.
    """
    require(result, "basin_sweep", "fraction", "outcome_fraction", "kind")
    dims = swept.swept_dimensions(result)
    if single := [dim for dim in dims if result.sizes[dim] == 1][: len(dims) - 1]:
        result = result.squeeze(single)
        dims = swept.swept_dimensions(result)
    if not dims:
        raise InputError("This figure needs a result of jp.basin_sweep over several values.")
    if len(dims) > 2:
        raise InputError(f"The sweep spans {dims}. Select a plane first, as in result.isel({{{dims[-1]!r}: 0}}).")
    labels = result["attractor"].values.tolist()
    if attractor is not None and attractor not in labels:
        raise InputError(f"attractor must be one of the result's {len(labels):,} labels, not {attractor!r:.60}.")
    varied = [name for name in swept.swept_parameters(result) if result[name].ndim]
    if len(dims) == 1 and (dims[0] in varied or len(varied) < 2):
        return _stacked(result, axis_along(result, dims[0]), attractor, axes_or_new(ax, (7.6, 4.4)))

    if len(dims) == 2:
        result = result.assign_coords({dim: axis_along(result, dim).variable for dim in dims})
    names = dims if len(dims) == 2 else varied
    for name in (x, y):
        if name is not None and name not in names:
            raise unknown_name(name, names, "parameter")
    if x is not None and x == y:
        raise InputError(f"x and y must be different parameters, and both are {x!r}.")
    others = [name for name in names if name not in (x, y)]
    x, y = x or others.pop(0), y or others.pop(0)
    ax = axes_or_new(ax, (7.6, 4.8))
    if attractor is None:
        _draw_coexistence(ax, result, x, y)
    else:
        _draw_share(ax, result.sel(attractor=attractor), x, y)
    subject = "attractors that coexist" if attractor is None else f"attractor {_names(result)[attractor]}"
    ax.set(xlabel=literal(x), ylabel=literal(y), title=title_of(result, subject))
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        if result[name].dtype.kind == "i":  # the rows of a table
            whole_ticks(axis)
    return ax


def _stacked(result: xr.Dataset, across: xr.DataArray, attractor: int | None, ax: Axes) -> Axes:
    result = result.sortby(across)
    edges = cell_edges(np.sort(across.values))
    places = places_of_points(result)
    layers = [
        (int(number), result["fraction"].sel(attractor=number).values, _history(result["kind"].sel(attractor=number)))
        for number in result["attractor"].values
    ]
    layers += [
        (code, result["outcome_fraction"].sel(outcome=code).values, text) for code, text in OUTCOME_NAMES.items()
    ]
    bottom = np.zeros(across.size)
    for code, shares, text in layers:
        if shares.any() and attractor in (None, code):
            label = text if code < 0 else f"{code}: {text}{places.get(code, '')}"
            is_named = code < _MOST_NAMED or code == attractor
            ax.stairs(bottom + shares, edges, baseline=bottom, fill=True, color=colour(code), label=label * is_named)
            bottom = bottom + shares
    ax.set(
        xlim=edges[[0, -1]],
        ylim=(0, 1),
        xlabel=literal(across.name),
        ylabel="share of the starts",
        title=title_of(result, "basin stability"),
    )
    legend_beside(ax)
    return ax


def _history(kinds: xr.DataArray) -> str:
    return ", ".join(dict.fromkeys(str(kind) for kind in kinds.values.ravel() if kind))


def _names(result: xr.Dataset) -> dict[int, str]:
    """Of each attractor, such as "0: point, x wins"."""
    dims = swept.swept_dimensions(result)
    survives = result["survives"].any(dims)
    if "invasion_rate" in result.data_vars:  # only a population has one, and nothing else dies out
        survives = survives | result["invasion_rate"].isnull().all([*dims, "attractor"])
    names = {}
    for number in result["attractor"].values.tolist():
        who = survivors_in_words(result["variable"].values.tolist(), survives.sel(attractor=number).values)
        names[number] = f"{number}: " + ", ".join(filter(None, [_history(result["kind"].sel(attractor=number)), who]))
    return names


def _draw_coexistence(ax: Axes, result: xr.Dataset, x: str, y: str) -> None:
    codes, legend = _coexisting(result)
    if codes.ndim == 2:
        return draw_categories(ax, codes.transpose(x, y), legend)
    shades = {code: shade for code, shade, _ in legend}
    _dots(ax, result, x, y).set_facecolor([shades[code] for code in codes.values.tolist()])
    legend_beside(ax, handles=patches(legend))


def _coexisting(result: xr.Dataset) -> tuple[xr.DataArray, list[tuple[int, str, str]]]:
    """A code for each set of attractors that coexist, and the legend. An attractor by itself keeps its colour."""
    exists = (result["kind"] != "").transpose(..., "attractor")
    counts = exists.sum("attractor")
    sets, codes = np.unique(exists.values.reshape(counts.size, -1), axis=0, return_inverse=True)
    members = [result["attractor"].values[own].tolist() for own in sets]
    unused = [shade for label, shade in enumerate(PALETTE) if [label] not in members]
    if sum(map(len, members)) > _MOST_LEGEND_LINES or sum(len(own) > 1 for own in members) > len(unused):
        return counts, count_legend(counts)
    names = _names(result)
    legend = []
    for code, own in sorted(enumerate(members), key=lambda entry: (len(entry[1]), entry[1])):
        shade = unused.pop(0) if len(own) > 1 else colour(own[0] if own else DIVERGED)
        legend.append((code, shade, "\nor ".join(names[number] for number in own) or "no attractor"))
    return counts.copy(data=codes.reshape(counts.shape)), legend


def _draw_share(ax: Axes, own: xr.Dataset, x: str, y: str) -> None:
    """Grey is where the attractor does not exist."""
    shares = own["fraction"].where(own["kind"] != "")
    if shares.ndim == 2:
        shares = shares.transpose(y, x).sortby([x, y])
        drawn: Collection = ax.pcolormesh(shares[x], shares[y], shares, shading="nearest", rasterized=True)
    else:
        drawn = _dots(ax, own, x, y)
        drawn.set_array(np.ma.masked_invalid(shares.values))
    drawn.set(cmap=colormaps["viridis"].with_extremes(bad=colour(LEFT_DOMAIN)), clim=(0, 1))
    ax.figure.colorbar(drawn, ax=ax, label="share of the starts (grey: absent)")


def _dots(ax: Axes, result: xr.Dataset, x: str, y: str) -> Collection:
    size = float(np.clip(_DOT_AREA / result[x].size, 2, 40))
    return ax.scatter(result[x], result[y], size, edgecolors="none", rasterized=True)
