"""Basin maps, and the attractors themselves."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.errors import InputError, unknown_name
from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.plot.style import axes_or_new, colour, draw_categories, legend_beside, literal, model_name, require

_MOST_DOTS = 50_000


def attractor_name(result: xr.Dataset, number: int) -> str:
    """Such as "1: cycle, period 3"."""
    kind, period = (result[name].sel(attractor=number).item() for name in ("kind", "period"))
    if kind == "torus" and json.loads(result.attrs.get("model", "{}")).get("kind") == "map":
        # A loop draws in every direction but its own.
        kind = "invariant loop" if (result["exponents"].sel(attractor=number)[1:] < -1e-5).all() else kind
    return f"{number}: {kind}" + (f", period {period:.4g}" if kind == "cycle" else "")


def _legend(result: xr.Dataset) -> list[tuple[int, str, str]]:
    shares = [
        (int(n), attractor_name(result, n), f) for n, f in zip(result["attractor"].values, result["fraction"].values)
    ]
    outcomes = zip(result["outcome"].values, result["outcome_fraction"].values)
    shares += [(int(code), OUTCOME_NAMES[code], share) for code, share in outcomes if share]
    return [(code, colour(code), f"{name} ({100 * share:.3g}%)") for code, name, share in shares]


def basins(result: xr.Dataset, ax: Axes | None = None, *, x: str | None = None, y: str | None = None) -> Axes:
    """Where each start goes: a map for a grid, dots for other starts. `x` and `y` choose the axes.

    Of a grid with more than two dimensions, select a plane first: `result.sel(z=0, method="nearest")`.
    """
    labels = require(result, "basins", "label", "fraction")["label"].squeeze()
    names = [str(name) for name, values in labels.coords.items() if values.ndim and np.ptp(values.values) > 0]
    for name in (x, y):
        if name is not None and name not in names:
            raise unknown_name(name, names, "axis")
    if labels.ndim > 2:
        raise InputError(
            f"The starts span {labels.dims}. Select a plane first, as in result.isel({labels.dims[-1]}=0)."
        )
    others = [name for name in names if name not in (x, y)]
    x = x or (others.pop(0) if others else None)
    y = y or (others.pop(0) if others else None)
    ax = axes_or_new(ax, (7.6, 4.8))
    legend = _legend(result)
    if x is not None and y is not None and set(labels.dims) == {x, y}:
        draw_categories(ax, labels.transpose(x, y), legend)
    else:
        step = -(-labels.size // _MOST_DOTS)
        codes = labels.values.ravel()[::step]
        across, up = (
            codes
            if name is None
            else labels[name].broadcast_like(labels).transpose(*labels.dims).values.ravel()[::step]
            for name in (x, y)
        )
        size = float(np.clip(40_000 / len(codes), 2, 30))
        for code, shade, text in legend:
            edge = "0.4" if code < 0 and size > 10 else "none"
            ax.scatter(
                across[codes == code], up[codes == code], size, shade, edgecolors=edge, label=text, rasterized=True
            )
        ax.set(xlabel=literal(x or "label"), ylabel=literal(y or "label"))
        legend_beside(ax, markerscale=(30 / size) ** 0.5)
    ax.set_title(f"Basins of {model_name(result)}")
    return ax


def attractors(result: xr.Dataset, ax: Axes | None = None, *, x: str | None = None, y: str | None = None) -> Axes:
    """The attractors in the plane of two variables; by default, the first two that vary.

    A forced model's attractors are shown once every forcing period.
    """
    points = require(result, "basins", "points")["points"]
    names = [str(name) for name in points["variable"].values]
    for name in (x, y):
        if name is not None and name not in names:
            raise unknown_name(name, names, "variable")
    values = points.values.reshape(-1, len(names))
    varied = np.ptp(values, axis=0) > 1e-9 * np.abs(values).max(axis=0) if len(values) else np.ones(len(names), bool)
    others = [names[column] for column in np.argsort(~varied, kind="stable") if names[column] not in (x, y)]
    x = x or others.pop(0)
    y = y or (others.pop(0) if others else None)
    ax = axes_or_new(ax, (7.6, 4.8))
    for number in points["attractor"].values:
        own = points.sel(attractor=number)
        few = len(np.unique(own.values, axis=0)) <= 64
        up = own.sel(variable=y) if y else np.full(own.sizes["point"], number)
        label = attractor_name(result, number) if number < 16 else None
        ax.plot(own.sel(variable=x), up, "o", ms=6 if few else 2, mew=0, color=colour(number), label=label)
    ax.set(xlabel=literal(x), ylabel=literal(y or "attractor"), title=f"Attractors of {model_name(result)}")
    if points.sizes["attractor"]:
        legend_beside(ax)
    else:
        ax.text(0.5, 0.5, "no attractor", ha="center", transform=ax.transAxes)
    return ax
