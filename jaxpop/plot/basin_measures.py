"""Figures of what is measured on basins: tipping between them, their boundaries and their depth."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.analyses.basins.swept import on_a_line
from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.plot.style import (
    STRIP,
    axes_or_new,
    colour,
    legend_beside,
    literal,
    numbered_rows,
    plain_log_ticks,
    require,
    title_of,
)

_MOST_NAMED = 14
_MOST_IN_STRIP = 8  # lines of a legend


def tipping(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """For each basin, where its initial conditions end after the parameter has changed, as one stacked bar.

    Args:
        result: of `jp.tipping`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    shares = require(result, "tipping", "probability")["probability"]
    ax = axes_or_new(ax, (7.0, 3.4))
    left = np.zeros(shares.sizes["source"])
    for target in shares["target"].values:
        widths = shares.sel(target=target).values
        label = OUTCOME_NAMES.get(target, f"attractor {target}")
        ax.barh(
            [str(s) for s in shares["source"].values],
            widths,
            left=left,
            color=colour(target),
            ec="0.4",
            lw=0.5,
            label=label,
        )
        left = left + widths
    change = f"{literal(result.attrs['along'])} goes from {result.attrs['before']:g} to {result.attrs['after']:g}"
    ax.set(
        xlim=(0, 1),
        xlabel="share of the basin",
        ylabel="attractor before",
        title=title_of(result, f"tipping as {change}"),
    )
    ax.invert_yaxis()
    legend_beside(ax, title="after")
    return ax


def basin_entropy(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The entropy of each box; for a sweep, both entropies against the parameter.

    A box has entropy 0 if all its starts end alike. A boundary entropy above log 2 shows a fractal boundary.

    Args:
        result: of `jp.basin_entropy`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    local = require(result, "basin_entropy", "box_entropy")["box_entropy"]
    ax = axes_or_new(ax)
    name = on_a_line(result).attrs.get("along")
    if name in result.dims:
        for number, (variable, label) in enumerate(
            (("entropy", "basin entropy"), ("boundary_entropy", "boundary entropy"))
        ):
            ax.plot(result[name], result[variable], "o-", ms=3, color=colour(number), label=label)
        ax.axhline(np.log(2), color="0.4", ls="--", lw=1, label="log 2 (fractal above)")
        ax.set(xlabel=literal(name), ylabel="entropy", title=title_of(result, "basin entropy"))
        legend_beside(ax)
        return ax
    local = local.squeeze([dim for dim in local.dims[: -1 or None] if local.sizes[dim] == 1])
    across, *others = local.dims
    if others:
        plane = local.mean(others[1:])
        mesh = ax.pcolormesh(plane[across], plane[others[0]], plane.T, cmap="cividis", vmin=0, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="entropy of the box")
    else:
        ax.plot(local[across], local, color=colour(0), drawstyle="steps-mid")
    whole, boundary = (float(result[name].mean()) for name in ("entropy", "boundary_entropy"))
    title = f"Basin entropy {whole:.3g}, boundary entropy {boundary:.3g}"
    ax.set(xlabel=literal(across), ylabel=literal(others[0]) if others else "entropy of the box", title=title)
    return ax


def uncertainty_exponent(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The share of mixed boxes against their side, with the fit; for a sweep, the exponent against the parameter.

    The exponent is the slope: 1 for a smooth boundary, and less for a fractal one. Bars span one standard error.

    Args:
        result: of `jp.uncertainty_exponent`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    shares = require(result, "uncertainty_exponent", "uncertain_fraction")["uncertain_fraction"]
    ax = axes_or_new(ax)
    name = on_a_line(result).attrs.get("along")
    if name in result.dims:
        ax.errorbar(result[name], result["exponent"].squeeze(), result["error"].squeeze(), fmt="o-", color=colour(0))
        ax.axhline(1, color="0.4", ls="--", lw=1, label="smooth boundary")
        ax.set(xlabel=literal(name), ylabel="uncertainty exponent", ylim=(0, None), title=title_of(result))
        ax.legend(loc="lower left", frameon=False)
        return ax
    sides = result["box"].values - 1
    shares = shares.squeeze()
    exponent = result["exponent"].item()
    ax.plot(sides, shares, "o", color=colour(0), label="measured")
    if np.isfinite(exponent):
        fitted = np.exp(np.log(shares.values).mean() + exponent * (np.log(sides) - np.log(sides).mean()))
        ax.loglog(sides, fitted, color=colour(1), label=f"slope {exponent:.3f} ± {result['error'].item():.3f}")
        plain_log_ticks(ax.xaxis)
        plain_log_ticks(ax.yaxis)
    title = title_of(result, "uncertainty exponent" if np.isfinite(exponent) else "too little boundary for a slope")
    ax.set(xlabel="side of a box, in grid spacings", ylabel="share of mixed boxes", title=title)
    ax.legend(frameon=False)
    return ax


def minimal_shock(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each smallest shock as an arrow from its origin, in the two variables that the shocks change most.

    A dot is the state before the shock, and a cross the state after it, just outside the basin.

    Args:
        result: of `jp.minimal_shock`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    require(result, "minimal_shock", "shock", "origin", "size")
    names = result["variable"].values
    ax = axes_or_new(ax, (7.6, 4.8) if len(names) > 1 or result["size"].size > _MOST_IN_STRIP else STRIP)
    origin_is = "attractor" if "attractor" in result.dims else "state"
    shocks, origins = (result[name].values.reshape(-1, len(names)) for name in ("shock", "origin"))
    columns = np.sort(np.argsort(-np.nansum(np.abs(shocks), axis=0))[:2])
    for row, (origin, shock, size) in enumerate(
        zip(origins[:, columns], shocks[:, columns], result["size"].values.flat)
    ):
        start, end = (point if len(names) > 1 else np.append(point, row) for point in (origin, origin + shock))
        shade = colour(row if "attractor" in result.dims else 0)
        ax.plot(*start, "o", color=shade, label=f"{origin_is} {row}: size {size:.4g}" if row < _MOST_NAMED else None)
        if np.isfinite(size):
            ax.plot(*end, "x", color=shade)
            ax.annotate("", tuple(end), tuple(start), arrowprops={"arrowstyle": "->", "color": shade})
    ax.set(xlabel=literal(names[columns[0]]), title=title_of(result, "smallest shocks"))
    if len(names) > 1:
        ax.set_ylabel(literal(names[columns[1]]))
    else:
        numbered_rows(ax, origin_is)
    legend_beside(ax)
    return ax
