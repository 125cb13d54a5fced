"""Figures of what lies between the basins: edge states, Wada boundaries and the phase portrait."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxpop.analyses.basins.swept import on_a_line
from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.plot.basin_figures import basin_legend, basins, draw_set, plane_of
from jaxpop.plot.style import (
    PALETTE,
    STRIP,
    axes_or_new,
    colour,
    legend_beside,
    literal,
    model_facts,
    one_value,
    patches,
    plain_log_ticks,
    require,
    say,
    title_of,
)

_INK = "#1A1A1A"
_PALE = 0.3  # of the basins under a portrait
_NULLCLINES = (("#882255", "--"), ("#117733", "-."))
_ARROW_PLACES = (0.15, 0.45)  # along an orbit
_SHOWN = (0.05, 0.95)  # the quantiles of the edge states that are kept in view,
_FAR_OUT = 4  # if the rest would widen it this many times
_MOST_NAMED = 8  # edge states in a legend


def _side(label: int) -> str:
    return OUTCOME_NAMES.get(label, str(label))


def edge_states(result: xr.Dataset, ax: Axes | None = None, *, x: str | None = None, y: str | None = None) -> Axes:
    """The edge states among the attractors; for a sweep, both against the parameter.

    Attractors have their own colours, and edge states are black.

    Args:
        result: of `jp.edge_states`.
        ax: the axes to draw on; by default those of a new figure.
        x: the variable that goes across, or up for a sweep; by default the first that varies.
        y: the variable that goes up; by default the next.

    Returns:
        The axes.
    """
    require(result, "edge_states", "parts", "points", "attractor_points")
    attractors = result["attractor_points"].rename(attractor_point="point")
    x, y = plane_of([attractors, result["points"]], x, y)
    along = on_a_line(result).attrs.get("along")
    across, up = (str(along), x) if along in result.dims else (x, y)
    ax = axes_or_new(ax, (7.6, 4.8) if up else STRIP)
    for number in attractors["attractor"].values:
        label = f"attractor {number}" if number < len(PALETTE) else None
        draw_set(ax, attractors.sel(attractor=number), across, up, colour(number), label)
    for number in result["edge"].values:
        own = result.sel(edge=number)
        label = "edge states" if number == 0 else None
        if along not in result.dims and number < _MOST_NAMED:
            *others, last = map(_side, sorted({*own["parts"].values, *own["attractor"].values[own["borders"].values]}))
            label = f"{own['kind'].item()} between {', '.join(others)} and {last}"
        draw_set(ax, own["points"], across, up, _INK, label, "xP^vDs<>"[number % 8 * (along not in result.dims)])
    ax.set(xlabel=literal(across), ylabel=literal(up or ""), title=title_of(result, "edge states"))
    for name, limit in ((across, ax.set_xlim), (up, ax.set_ylim)):
        if name in result["variable"] and np.isfinite(result["points"]).any():
            # A chaotic edge may have a few points very far out.
            edge = np.nanquantile(result["points"].sel(variable=name), [0, *_SHOWN, 1])
            low, high = np.nanquantile([*edge[1:3], *attractors.sel(variable=name).values.ravel()], [0, 1])
            if edge[3] - edge[0] > _FAR_OUT * (high - low) > 0:
                limit(1.5 * low - high / 2, 1.5 * high - low / 2)
    if up is None:
        ax.set_yticks([])
    if ax.lines:
        legend_beside(ax)
    return ax if result.sizes["edge"] else say(ax, "no edge state")


def wada(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The share of the boundary that has a third basin nearby; for a sweep, at a few radii against the parameter.

    For Wada basins it is near 1 already at a radius of a few grid spacings.

    Args:
        result: of `jp.wada`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    shares = require(result, "wada", "wada", "wada_fraction")["wada_fraction"]
    ax = axes_or_new(ax)
    along = on_a_line(result).attrs.get("along")
    if along in result.dims:
        for number, radius in enumerate(np.unique(shares["radius"].sel(radius=[1, 4, 16], method="nearest"))):
            own = shares.sel(radius=radius).squeeze()
            ax.plot(result[along], own, "o-", ms=3, color=colour(number), label=f"radius {radius:g}")
        shared = result[along].values[result["wada"].values.ravel()]
        ax.plot(shared, np.full(len(shared), 1.04), "v", color=_INK, label="Wada" if len(shared) else None)
        ax.set(xlabel=literal(along), title=title_of(result))
        legend_beside(ax)
    else:
        ax.semilogx(shares["radius"], shares.squeeze(), "o-", color=colour(0))
        plain_log_ticks(ax.xaxis)
        verdict = "Wada basins" if result["wada"].item() else "not Wada basins"
        ax.set(xlabel="radius, in grid spacings", title=title_of(result, verdict))
    ax.set(ylabel="share of the boundary near a third basin", ylim=(-0.03, 1.08))
    return ax


def phase_portrait(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Basins, nullclines, equilibria, separatrices, attractors and a few orbits, in one figure.

    Args:
        result: of `jp.phase_portrait`. Of a sweep, select one value first, as in `result.sel(r=2)`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    result = one_value(require(result, "phase_portrait", "change", "equilibria", "orbits", "label"))
    x, y = result["variable"].values.tolist()
    ax = basins(result, ax, x=x, y=y)
    limits = ax.axis()
    handles: list[Line2D | Patch] = [*patches(basin_legend(result), _PALE)]
    for collection in ax.collections:
        collection.set_alpha(_PALE)

    is_map = model_facts(result)["kind"] == "map"
    for name, (shade, dashes) in zip((x, y), _NULLCLINES):
        change = result["change"].sel(variable=name).transpose("up", "across")
        if change.min() < 0 < change.max():
            ax.contour(change["across"], change["up"], change, [0], colors=shade, linestyles=dashes, linewidths=1.5)
            handles.append(Line2D([], [], color=shade, ls=dashes, label=f"{literal(name)} nullcline"))
    for orbit in result["orbits"].values:
        _draw_orbit(ax, _unwrapped(orbit, result), is_map)
    handles += _draw_separatrices(ax, result)
    for number in result["attractor"].values[np.isin(result["kind"].values, ("", "point"), invert=True)]:
        draw_set(ax, result["points"].sel(attractor=number), x, y, colour(number), None)
    handles += _draw_equilibria(ax, result)
    ax.axis(limits)
    ax.set_title(title_of(result, "phase portrait"))
    legend_beside(ax, handles=handles)
    return ax


def _unwrapped(path: np.ndarray, result: xr.Dataset) -> np.ndarray:
    """With a gap wherever an angle has come round."""
    angles = np.isin(result["variable"].values, model_facts(result)["angles"])
    jumps = (np.abs(np.diff(path[:, angles], axis=0)) > np.pi).any(axis=1)
    return np.insert(path, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def _draw_orbit(ax: Axes, orbit: np.ndarray, is_map: bool) -> None:
    ax.plot(*orbit.T, ".-" if is_map else "-", color="0.35", lw=0.4 if is_map else 0.8, ms=3)
    known = int(np.isfinite(orbit[:, 0]).sum())
    for place in [0] if is_map else (np.multiply(_ARROW_PLACES, known)).astype(int):
        if np.isfinite(orbit[place : place + 2]).all():
            arrow = {"arrowstyle": "-|>", "color": "0.35", "lw": 0.4, "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", tuple(orbit[place + 1]), tuple(orbit[place]), arrowprops=arrow)


def _draw_separatrices(ax: Axes, result: xr.Dataset) -> list[Line2D]:
    """The saddles' stable manifolds, or where there are none, the boundaries of a grid's basins."""
    paths = [path for path in result["separatrices"].values if np.isfinite(path).any()]
    for path in paths:
        ax.plot(*_unwrapped(path, result).T, color=_INK, lw=1.6)
    labels = result["label"].squeeze()
    x, y = result["variable"].values.tolist()
    codes = [code for code in np.unique(labels) if code >= 0]
    if not paths and set(labels.dims) == {x, y} and codes and len(np.unique(labels.values[labels.values >= -2])) > 1:
        labels = labels.sortby([x, y]).transpose(y, x)
        for code in codes[: len(PALETTE)]:
            ax.contour(labels[x], labels[y], (labels == code) | (labels < -2), [0.5], colors=_INK, linewidths=0.7)
    elif not paths:
        return []
    return [Line2D([], [], color=_INK, lw=1.6 if paths else 0.7, label="separatrix")]


def _draw_equilibria(ax: Axes, result: xr.Dataset) -> list[Line2D]:
    unstable = result["unstable_directions"].values
    stable = result["stable"].values
    kinds = {
        "stable equilibrium": (stable, "o", _INK),
        "saddle": (unstable == 1, "X", "white"),
        "unstable equilibrium": (unstable == 2, "o", "white"),
        "neutral equilibrium": ((unstable == 0) & ~stable, "D", "0.7"),
    }
    states = result["equilibria"].values
    return [
        ax.plot(*states[chosen].T, mark, ms=8, mec=_INK, mfc=face, label=label, clip_on=False, zorder=5)[0]
        for label, (chosen, mark, face) in kinds.items()
        if chosen.any()
    ]
