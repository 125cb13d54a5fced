"""Basin maps, and the attractors themselves."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.errors import InputError, unknown_name
from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.plot.style import (
    PALETTE,
    STRIP,
    axes_or_new,
    colour,
    draw_categories,
    legend_beside,
    literal,
    model_facts,
    numbered_rows,
    one_value,
    patches,
    require,
    say,
    title_of,
)
from jaxpop.plot.zeros import with_exact_zeros

_MOST_DOTS = 50_000
_MOST_LARGE_DOTS = 64  # an attractor with more points reads better as a curve of small ones
_MOST_PLACED = 4  # attractors, whose places fit in a legend
_CONTRACTING = -1e-5  # a Lyapunov exponent below this is told from 0
_CONSTANT = 1e-9  # a relative spread below this is round-off


def attractor_name(result: xr.Dataset, number: int) -> str:
    """Such as "1: cycle, period 3"."""
    kind = result["kind"].sel(attractor=number).item()
    period = result["period"].sel(attractor=number).item()
    if kind == "torus" and model_facts(result).get("kind") == "map":
        # A loop draws in every direction but its own.
        kind = "invariant loop" if (result["exponents"].sel(attractor=number)[1:] < _CONTRACTING).all() else kind
    return f"{number}: {kind}" + (f", period {period:.4g}" if kind == "cycle" else "")


def basin_legend(result: xr.Dataset) -> list[tuple[int, str, str]]:
    """A (label, colour, text) for each. Beyond the palette, one text stands for all the other attractors."""
    exists = result["kind"].values != ""
    numbers = result["attractor"].values[exists].tolist()
    fractions = result["fraction"].values[exists]
    named = len(numbers) if len(numbers) <= len(PALETTE) + 1 else len(PALETTE)
    shares = [(n, attractor_name(result, n), share) for n, share in zip(numbers[:named], fractions)]
    shares += [
        (n, f"{len(numbers) - named:,} others" * (n == numbers[named]), fractions[named:].sum())
        for n in numbers[named:]
    ]
    outcomes = zip(result["outcome"].values, result["outcome_fraction"].values)
    shares += [(int(code), OUTCOME_NAMES[code], share) for code, share in outcomes if share]
    places = places_of_points(result)
    return [
        (code, colour(code), name and f"{name} ({100 * share:.3g}%){places.get(code, '')}")
        for code, name, share in shares
    ]


def places_of_points(result: xr.Dataset) -> dict[int, str]:
    """For each point attractor of a small model, a further line for the legend: where it lies, or moves in a sweep."""
    if "mean" not in result or result.sizes.get("variable") not in (1, 2) or result.sizes["attractor"] > _MOST_PLACED:
        return {}
    means = with_exact_zeros(result)["mean"].where(result["kind"] == "point")
    places = {}
    for number in means["attractor"].values.tolist():
        own = means.sel(attractor=number)
        if own.notnull().any() and result["kind"].sel(attractor=number).isin(["", "point"]).all():
            ends = {name: own.sel(variable=name) for name in own["variable"].values}
            spans = {
                name: dict.fromkeys(f"{end.item() + 0:.4g}" for end in (v.min(), v.max())) for name, v in ends.items()
            }
            places[number] = "".join(f"\n{literal(name)} = {' to '.join(span)}" for name, span in spans.items())
    return places


def basins(result: xr.Dataset, ax: Axes | None = None, *, x: str | None = None, y: str | None = None) -> Axes:
    """The basins of attraction: a map for a grid of initial conditions, and dots for any others.

    Each attractor has a colour, and starts that reach none are grey. The legend gives each one's share of the starts.
    If only one name varies, the height is the label.

    Args:
        result: of `jp.basins`. Of a grid with more than two dimensions, select a plane first: `result.sel(z=0,
            method="nearest")`.
        ax: the axes to draw on; by default those of a new figure.
        x: the name that goes across; by default the first that varies.
        y: the name that goes up; by default the next.

    Returns:
        The axes.
    """
    labels = one_value(require(result, "basins", "label", "fraction"))["label"].squeeze()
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
    legend = basin_legend(result)
    ax = axes_or_new(ax, (7.6, 4.8) if y or len(legend) > _MOST_PLACED else STRIP)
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
            if text:
                edge = "0.4" if code < 0 and size > 10 else "none"
                own = codes == code
                ax.scatter(across[own], up[own], size, shade, edgecolors=edge, label=text, rasterized=True)
        if (own := np.isin(codes, [code for code, _, text in legend if not text])).any():
            ax.scatter(across[own], up[own], size, list(map(colour, codes[own])), edgecolors="none", rasterized=True)
        ax.set(xlabel=literal(x or "label"), ylabel=literal(y or ""))
        if y is None:
            numbered_rows(ax, "label")
        legend_beside(ax, markerscale=(30 / size) ** 0.5)
    ax.set_title(title_of(result, "basins of attraction"))
    return ax


def attractors(result: xr.Dataset, ax: Axes | None = None, *, x: str | None = None, y: str | None = None) -> Axes:
    """The attractors in the plane of two variables.

    They have the colours of `jp.plot.basins`. With one variable, each has a row. A forced model's attractors are
    shown once every forcing period.

    Args:
        result: of `jp.basins` or `jp.basin_fractions`.
        ax: the axes to draw on; by default those of a new figure.
        x: the variable that goes across; by default the first that varies.
        y: the variable that goes up; by default the next.

    Returns:
        The axes.
    """
    points = one_value(require(result, "basins", "points"))["points"]
    x, y = plane_of([points], x, y)
    ax = axes_or_new(ax, (7.6, 4.8) if y else STRIP)
    for number in points["attractor"].values:
        label = attractor_name(result, number) if number < len(PALETTE) else None
        draw_set(ax, points.sel(attractor=number), x, y or "attractor", colour(number), label)
    ax.set(xlabel=literal(x), ylabel=literal(y or ""), title=title_of(result, "attractors"))
    if y is None:
        numbered_rows(ax, "attractor")
    if points.sizes["attractor"]:
        named = points["attractor"].values[points["attractor"].values < len(PALETTE)]
        legend_beside(ax, handles=patches([(n, colour(n), attractor_name(result, n)) for n in named]))
    else:
        say(ax, "no attractor")
    return ax


def plane_of(sets: Sequence[xr.DataArray], x: str | None, y: str | None) -> tuple[str, str | None]:
    """The variables across and up: those that were chosen, and then those that vary over the sets' points."""
    names = [str(name) for name in sets[0]["variable"].values]
    for name in (x, y):
        if name is not None and name not in names:
            raise unknown_name(name, names, "variable")
    values = np.concatenate([points.transpose(..., "variable").values.reshape(-1, len(names)) for points in sets])
    values = values[np.isfinite(values).all(axis=1)]
    varied = (
        np.ptp(values, axis=0) > _CONSTANT * np.abs(values).max(axis=0) if len(values) else np.ones(len(names), bool)
    )
    others = [names[column] for column in np.argsort(~varied, kind="stable") if names[column] not in (x, y)]
    return x or others.pop(0), y or (others.pop(0) if others else None)


def draw_set(
    ax: Axes, points: xr.DataArray, across: str, up: str | None, shade: str, label: str | None, mark: str = "o"
) -> None:
    """`across` and `up` name variables, or else coordinates of the points."""
    names = points["variable"].values
    first = points.isel(variable=0)
    columns = [points.sel(variable=n) if n in names else points[n] if n else 0 * first for n in (across, up)]
    places = np.unique(
        [column.broadcast_like(first).transpose(*first.dims).values.ravel() for column in columns], axis=1
    )
    places = places[:, np.isfinite(places).all(axis=0)]
    few = places.shape[1] <= _MOST_LARGE_DOTS * (first.size // points.sizes["point"])
    mark = mark if few else "o"
    ax.plot(*places, mark, ms=7 if few else 2, mew=1.5 * (mark == "x"), color=shade, label=label)
