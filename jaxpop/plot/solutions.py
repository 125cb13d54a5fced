"""Equilibria, periodic orbits and branches. Stable ones are filled or solid, the others open or dashed."""

from functools import partial
from typing import Literal, TypedDict

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxpop.plot.dynamics import axis_along, chosen_variable, drawn_dimensions, without_single
from jaxpop.plot.style import (
    PALETTE,
    axes_or_new,
    colour,
    legend_beside,
    literal,
    model_facts,
    require,
    title_of,
    whole_ticks,
)

_MOST_LABELS = 12
_MARKS = {
    "fold": ("o", PALETTE[1]),
    "flip": ("v", PALETTE[2]),
    "Hopf": ("s", PALETTE[5]),
    "Neimark-Sacker": ("D", PALETTE[3]),
    "branch point": ("X", PALETTE[4]),
    "nonsmooth": ("*", PALETTE[6]),
}


def _plane(result: xr.Dataset, variable: str | None, against: str | None) -> tuple[str, str | None]:
    """The variables up and across. A model with one variable has none across."""
    names = result["variable"].values.tolist()
    across = chosen_variable(result, against) if against else next((name for name in names if name != variable), None)
    up = chosen_variable(result, variable) if variable else next((name for name in names if name != across), None)
    return (up, across) if up else (names[0], None)


def _dots(ax: Axes, across: xr.DataArray, up: xr.DataArray, stable: xr.DataArray, size: float) -> None:
    across, up, stable = xr.broadcast(across, up, stable)
    for wanted, label, shade in ((False, "not stable", PALETTE[5]), (True, "stable", PALETTE[0])):
        chosen = (stable.values == wanted) & np.isfinite(up.values)
        face = shade if wanted else "white"
        ax.plot(across.values[chosen], up.values[chosen], "o", ms=size, mew=size / 6, mec=shade, mfc=face, label=label)
    legend_beside(ax)


def equilibria(
    result: xr.Dataset, ax: Axes | None = None, *, variable: str | None = None, against: str | None = None
) -> Axes:
    """The equilibria along a parameter, or without one, in the plane of two variables. Stable ones are filled.

    Args:
        result: of `jp.equilibria`, over at most one dimension.
        ax: the axes to draw on; by default those of a new figure.
        variable: the one that goes up; by default the first along a parameter, and otherwise the second.
        against: the variable that goes across if no parameter varies; by default the first other one.

    Returns:
        The axes.
    """
    result = without_single(require(result, "equilibria", "state", "stable"), "equilibrium", "variable", "index")
    dims = drawn_dimensions(result["found"], 1)
    ax = axes_or_new(ax)
    up, other = (chosen_variable(result, variable), None) if dims else _plane(result, variable, against)
    across = result["state"].sel(variable=other, drop=True).rename(other) if other else result["equilibrium"]
    across = axis_along(result, dims[0]) if dims else across
    _dots(ax, across, result["state"].sel(variable=up, drop=True), result["stable"], 3.5 if dims else 7)
    ax.set(xlabel=literal(across.name), ylabel=literal(up), title=title_of(result, "equilibria"))
    if not dims and not other:
        whole_ticks(ax.xaxis)
    return ax


def periodic_orbits(
    result: xr.Dataset, ax: Axes | None = None, *, variable: str | None = None, against: str | None = None
) -> Axes:
    """The cycles along a parameter, or without one, in the plane of two variables.

    Along a parameter, a map's cycle shows all its points, and a flow's its least and greatest value. Stable cycles
    are filled or solid, and the others open or dashed.

    Args:
        result: of `jp.periodic_orbits`, over at most one dimension.
        ax: the axes to draw on; by default those of a new figure.
        variable: the one that goes up; by default the first along a parameter, and otherwise the second.
        against: the variable that goes across if no parameter varies; by default the first other one.

    Returns:
        The axes.
    """
    own = ("cycle", "phase", "variable", "index")
    result = without_single(require(result, "periodic_orbits", "orbit", "period", "stable"), *own)
    dims = drawn_dimensions(result["found"], 1)
    ax = axes_or_new(ax)
    model = model_facts(result)
    is_map = model.get("kind") == "map"
    up, other = (chosen_variable(result, variable), None) if dims else _plane(result, variable, against)
    heights = result["orbit"].sel(variable=up, drop=True)
    ax.set(ylabel=literal(up), title=title_of(result, "periodic orbits"))
    if dims:
        if not is_map and heights.size:
            heights = xr.concat([heights.min("phase"), heights.max("phase")], "phase")
        _dots(ax, axis_along(result, dims[0]), heights, result["stable"], 3.5)
        ax.set_xlabel(literal(axis_along(result, dims[0]).name))
        return ax
    periods = np.unique(result["period"].values.round(6))
    labelled: set[str] = set()
    for cycle in range(int(result["found"])):
        period = result["period"].values[cycle]
        stable = result["stable"].values[cycle]
        y = heights.values[cycle]
        x = result["orbit"].sel(variable=other).values[cycle] if other else np.full(len(y), period)
        shade = colour(int(np.searchsorted(periods, period.round(6))))
        label = f"period {period:.4g}"
        label += ", stable" if stable else ""
        text = None if label in labelled or len(labelled) >= _MOST_LABELS else label
        labelled.add(label)
        if is_map:
            ax.plot(x, y, "o", ms=5, mfc=shade if stable else "none", color=shade, label=text)
        else:
            x, y = (_cut(np.append(v, v[0]), name in model.get("angles", ())) for v, name in ((x, other), (y, up)))
            ax.plot(x, y, "-" if stable else "--", lw=1.2, color=shade, label=text)
    ax.set_xlabel(literal(other or "period"))
    if is_map and not other:
        whole_ticks(ax.xaxis)
    if labelled:
        legend_beside(ax)
    return ax


def _cut(values: np.ndarray, is_angle: bool) -> np.ndarray:
    """With a gap where an angle wraps round."""
    return np.where(is_angle & (np.abs(np.diff(values, prepend=values[:1])) > np.pi), np.nan, values)


def continuation(result: xr.Dataset, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
    """The bifurcation diagram: branches of equilibria, solid where stable, with the bifurcations marked.

    If the ensemble varied another parameter, the figure shows where the bifurcations lie in the plane of the two.

    Args:
        result: of `jp.continuation`.
        ax: the axes to draw on; by default those of a new figure.
        variable: the one that goes up; by default the first.

    Returns:
        The axes.
    """
    own = ("branch", "step", "bifurcation", "variable", "index")
    result = without_single(require(result, "continuation", "value", "state", "kind"), *own)
    dims = drawn_dimensions(result["continuum"], 1)
    ax = axes_or_new(ax)
    variable = chosen_variable(result, variable)
    heights = axis_along(result, dims[0]) if dims else result["bifurcation_state"].sel(variable=variable)
    handles = [] if dims else _branches(ax, result, variable)
    values, heights, kinds = xr.broadcast(result["bifurcation_value"], heights, result["kind"])
    for kind, (marker, shade) in _MARKS.items():
        if (chosen := kinds.values == kind).any():
            mark = partial(ax.plot, mfc=shade, mec="0.1", mew=0.5, ms=5 if dims else 7, label=kind)
            handles += mark(values.values[chosen], heights.values[chosen], marker)
    up = axis_along(result, dims[0]).name if dims else variable
    ax.set(
        xlabel=literal(result.attrs.get("parameter", "")), ylabel=literal(up), title=title_of(result, "bifurcations")
    )
    if handles:
        legend_beside(ax, handles=handles)
    return ax


class _Line(TypedDict):
    color: str
    linewidth: float
    linestyle: Literal["-", "--"]
    label: str


def _branches(ax: Axes, result: xr.Dataset, variable: str) -> list[Line2D]:
    is_angle = variable.split("[")[0] in model_facts(result).get("angles", ())
    solid = _Line(color=PALETTE[0], linewidth=1.8, linestyle="-", label="stable")
    dashed = _Line(color="0.35", linewidth=1, linestyle="--", label="not stable")
    heights = result["state"].sel(variable=variable).values
    for x, y, stable in zip(result["value"].values, heights, result["stable"].values):
        y = _cut(y, is_angle)
        ax.plot(x, np.where(stable & np.roll(stable, 1) & np.roll(stable, -1), np.nan, y), **dashed)
        ax.plot(x, np.where(stable, y, np.nan), **solid)
    if (result["ending"] == "unbounded").any():
        # Most of such a branch's points are far out, so the view follows the range of the parameter instead.
        weights = np.nan_to_num(np.abs(np.gradient(result["value"].values, axis=1)))
        low, high = np.quantile(heights[weights > 0], [0.05, 0.95], weights=weights[weights > 0], method="inverted_cdf")
        ax.set_ylim(low - 0.3 * (high - low), high + 0.3 * (high - low))
    return [Line2D([], [], **solid), Line2D([], [], **dashed)]
