"""Lyapunov exponents and orbit diagrams."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from jaxpop.errors import InputError, unknown_name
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


def drawn_dimensions(values: xr.DataArray, most: int, *own: str) -> list[str]:
    """The ensemble's dimensions, if there are no more than a figure can show."""
    dims = [str(dim) for dim in values.dims if dim not in own and values.sizes[dim] > 1]
    if len(dims) > most:
        raise InputError(
            f"This figure has room for {most} of the ensemble's dimensions, and the result has {len(dims)}: "
            f"{', '.join(dims)}. Choose a slice first, as in result.isel({{{dims[-1]!r}: 0}})."
        )
    return dims


def without_single(result: xr.Dataset, *own: str) -> xr.Dataset:
    return result.squeeze([dim for dim, size in result.sizes.items() if size == 1 and dim not in own])


def axis_along(result: xr.Dataset, dim: str) -> xr.DataArray:
    """What to plot along a dimension: for a table or sample that sets one parameter, that parameter."""
    parameters = model_facts(result).get("params", {})
    names = [name for name, c in result.coords.items() if c.dims == (dim,) and str(name).split("[")[0] in parameters]
    return result[names[0] if len(names) == 1 else dim]


def chosen_variable(result: xr.Dataset, variable: str | None) -> str:
    names = [str(name) for name in result["variable"].values]
    if variable is not None and variable not in names:
        raise unknown_name(variable, names, "variable")
    return variable or names[0]


def lyapunov(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The Lyapunov spectrum, its change along one dimension, or the largest exponent over two.

    Bars and bands span twice the error either way.

    Args:
        result: of `jp.lyapunov`, over at most two dimensions.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    result = without_single(require(result, "lyapunov", "exponents", "error"), "index")
    dims = drawn_dimensions(result["exponents"], 2, "index")
    ax = axes_or_new(ax)
    ax.set_title(title_of(result))
    if len(dims) == 2:
        largest = result["exponents"].isel(index=0).sortby(dims)
        values = np.append(largest.values[np.isfinite(largest.values)], 0)
        norm = TwoSlopeNorm(0, min(np.quantile(values, 0.02), -1e-3), max(values.max(), 1e-3))
        shades = colormaps["RdBu_r"].with_extremes(bad="0.6")
        mesh = ax.pcolormesh(*(largest[d] for d in dims), largest.values.T, cmap=shades, norm=norm, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="largest Lyapunov exponent", extend="min").ax.set_yscale("linear")
        ax.set(xlabel=literal(dims[0]), ylabel=literal(dims[1]))
        return ax
    ax.axhline(0, color="0.6", lw=0.6)
    ax.set_ylabel("Lyapunov exponent")
    if not dims:
        ax.errorbar(result["index"], result["exponents"], 2 * result["error"], fmt="o", color=PALETTE[0], capsize=3)
        ax.set_xlabel("index")
        ax.set_xlim(-0.5, result.sizes["index"] - 0.5)
        whole_ticks(ax.xaxis)
        return ax
    result = result.sortby(axis_along(result, dims[0]))
    across = axis_along(result, dims[0])
    for index in range(min(result.sizes["index"], len(PALETTE))):
        value, error = (result[name].isel(index=index) for name in ("exponents", "error"))
        ax.plot(across, value, color=colour(index), lw=0.9, label=rf"$\lambda_{{{index + 1}}}$")
        ax.fill_between(across, value - 2 * error, value + 2 * error, color=colour(index), alpha=0.3, lw=0)
    ax.set_xlabel(literal(across.name))
    legend_beside(ax)
    return ax


def orbit_diagram(
    result: xr.Dataset, ax: Axes | None = None, *, variable: str | None = None, along: str | None = None
) -> Axes:
    """One variable's points on the section, against one dimension. All other dimensions are overlaid.

    Without an ensemble the figure is the section itself, or for one variable its return map.

    Args:
        result: of `jp.orbit_diagram`.
        ax: the axes to draw on; by default those of a new figure.
        variable: the one that goes up; by default the one whose maxima were taken, or the first.
        along: the dimension that goes across; by default the first parameter.

    Returns:
        The axes.
    """
    result = without_single(require(result, "orbit_diagram", "points"), "point", "variable", "direction")
    section = result.attrs.get("section", "")
    names = result["variable"].values.tolist()
    peaked = section.removeprefix("maxima of ")
    variable = chosen_variable(result, variable or (peaked if peaked in names else None))
    points = result["points"].sel(variable=variable)
    ax = axes_or_new(ax)
    dims = [str(dim) for dim in points.dims if dim not in ("point", "direction")]
    if along is not None and along not in dims:
        raise unknown_name(along, dims, "dimension")
    ax.set_title(title_of(result, literal(section)))
    dots = partial(ax.plot, ls="", marker=".", mew=0, rasterized=True)
    size = float(np.clip(500 / np.sqrt(1 + points.count().item()), 1, 6))
    if not dims:
        others = [name for name in names if name != variable and not section.startswith(f"{name} rising")]
        up = result["points"].sel(variable=others[0]) if others else points.shift(point=-1)
        dots(points.values.ravel(), up.values.ravel(), color=PALETTE[0], ms=size)
        ax.set(xlabel=literal(variable), ylabel=literal(others[0] if others else f"next {variable}"))
        return ax
    parameters = model_facts(result).get("params", {})
    across = axis_along(result, along or next((dim for dim in dims if dim.split("[")[0] in parameters), dims[0]))
    followed = "direction" in points.dims
    for number, part in enumerate(points.transpose("direction", ...) if followed else [points]):
        label = str(part["direction"].item()) if followed else None
        shade = PALETTE[5 * number] if followed else "0.1"
        own_size = size * (1.8 if followed and number == 0 else 1)  # so that it shows beneath the way down
        dots(across.broadcast_like(part).values.ravel(), part.values.ravel(), color=shade, label=label, ms=own_size)
    ax.set(xlabel=literal(across.name), ylabel=literal(variable))
    if followed:
        legend_beside(ax, markerscale=6 / size, title="sweep")
    return ax
