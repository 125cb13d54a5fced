"""What all figures share: colours, titles, axes and checks. Nothing here changes Matplotlib's settings."""

import json
import re
from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, Normalize, to_hex
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jaxpop.analyses.basins.swept import swept_dimensions
from jaxpop.analyses.words import listed
from jaxpop.errors import InputError
from jaxpop.integration.status import DIVERGED, LEFT_DOMAIN, NOT_ATTRACTING, SOLVER_FAILED, UNRESOLVED

# Okabe and Ito's colour-blind-safe set, continued with four of Paul Tol's muted colours.
PALETTE = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442",
    "#332288", "#882255", "#999933", "#44AA99",
)  # fmt: skip
# Greys, so that colour always means an attractor.
OUTCOME_COLOURS = {
    DIVERGED: "#F2F2F2",
    LEFT_DOMAIN: "#C8C8C8",
    UNRESOLVED: "#8F8F8F",
    NOT_ATTRACTING: "#555555",
    SOLVER_FAILED: "#111111",
}
LINE_STYLES = ("-", "--", ":", "-.")
Z_95 = 1.96  # standard errors either way, for a 95% interval
STRIP = (7.6, 2.8)  # the size of a figure with one variable, across

_UNNAMED = ("", "equations", "reactions", "lambda", "model")  # what models are called by default
_PLAIN_LOG_RANGE = 1000  # beyond it, powers of ten are ticks enough
_MOST_LISTED = 3  # names in one line of a legend
_GOLDEN_STEP = 0.381966  # along a colour map, it keeps successive labels far apart


def colour(label: int) -> str:
    """The colour of an attractor or a negative outcome: the same in every figure and report."""
    if label < 0:
        return OUTCOME_COLOURS[label]
    return PALETTE[label] if label < len(PALETTE) else to_hex(colormaps["viridis"](label * _GOLDEN_STEP % 1))


def literal(text: object) -> str:
    """A user's text, escaped so that Matplotlib does not read it as mathematics.

    Control characters go, since its warning of a missing glyph would send them to the terminal.
    """
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", str(text)).replace("$", r"\$")


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def require(result: object, analysis: str, *names: str) -> xr.Dataset:
    """Refuse anything but a Dataset with these variables, as `jp.<analysis>` returns."""
    missing = [name for name in names if not isinstance(result, xr.Dataset) or name not in result.variables]
    if missing or not isinstance(result, xr.Dataset):
        raise InputError(f"This figure needs a result of jp.{analysis} that holds {missing[0]!r}.")
    return result


def one_value(result: xr.Dataset) -> xr.Dataset:
    """Refuse a whole sweep."""
    dims = swept_dimensions(result)
    for name in dims:
        if result.sizes[name] > 1:
            raise InputError(f"This figure shows one value of {name}. Select it first, as in result.isel({name}=0).")
    return result.squeeze(dims)


def survivors_in_words(names: Sequence[str], survives: np.ndarray) -> str:
    """Such as "x wins" or "without z"; nothing if all survive."""
    kept, lost = (np.array(names)[own].tolist() for own in (survives, ~survives))
    if not kept or not lost:
        return "all extinct" if lost else ""
    if len(kept) == 1:
        return f"{literal(kept[0])} wins"
    return f"without {few_names(lost, 'and')}" if len(lost) <= len(kept) else f"only {few_names(kept, 'and')}"


def few_names(names: Sequence[str], conjunction: str) -> str:
    """Such as "x, y or z", and short enough for a legend."""
    return literal(listed(names, _MOST_LISTED, conjunction))


def say(ax: Axes, text: str) -> Axes:
    """In the middle of axes that have nothing to show."""
    ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    return ax


def model_facts(result: xr.Dataset) -> dict[str, Any]:
    return json.loads(result.attrs.get("model", "{}"))


def settings(result: xr.Dataset) -> dict[str, Any]:
    return json.loads(result.attrs.get("settings", "{}"))


def statistic_name(result: xr.Dataset) -> str:
    """What `jp.monte_carlo` took from each member."""
    statistic = settings(result).get("statistic", "final")
    return {"final": "final value", "mean": "time average"}.get(statistic, statistic)


def subject_of(result: xr.Dataset) -> str:
    """What a sensitivity is of. An average goes without saying."""
    own = settings(result)
    quantity = own.get("of", "the quantity")
    is_average = own.get("statistic", "mean") in ("mean", "tapered")
    return quantity if is_average else f"the {statistic_name(result)} of {quantity}"


def with_name(name: str, words: str) -> str:
    """Such as "ricker: basins", or "Basins" for a model that nobody named."""
    if name in _UNNAMED:
        return words[:1].upper() + words[1:]
    return f"{name}: {words}" if words else name


def title_of(result: xr.Dataset, words: str = "") -> str:
    return with_name(literal(model_facts(result).get("name", "")), words)


def values_at(members: xr.DataArray, place: Sequence[int]) -> str:
    """What sets one member apart, such as "r = 2, K = 1"."""
    one = members[tuple(place)]
    return ", ".join(f"{literal(name)} = {one[name].item():.4g}" for name, c in members.coords.items() if c.ndim)


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def numbered_rows(ax: Axes, label: str) -> None:
    """For a figure of one variable, in which the height only numbers what is drawn."""
    if np.isfinite(ends := ax.dataLim.intervaly).all():
        ax.set_ylim(ends[0] - 0.5, ends[1] + 0.5)
    ax.set_ylabel(label)
    whole_ticks(ax.yaxis)


def plain_log_ticks(axis: Axis) -> None:
    """2, 5 and 10 in place of powers, on a short logarithmic axis that is already drawn."""
    low, high = axis.get_view_interval()
    if high < _PLAIN_LOG_RANGE * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 10 * low else (1, 2, 3, 4, 6, 8)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def cell_edges(values: np.ndarray) -> np.ndarray:
    """Half way between sorted values, and as far beyond the first and the last."""
    halves = np.diff(values) / 2 if len(values) > 1 else np.array([0.5])
    return np.concatenate([values[:1] - halves[0], values[:-1] + halves, values[-1:] + halves[-1]])


class _LegendOptions(TypedDict, total=False):
    handles: Sequence[Artist | None]
    markerscale: float
    title: str


def legend_beside(ax: Axes, **options: Unpack[_LegendOptions]) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, borderaxespad=0, **options)


def draw_categories(ax: Axes, codes: xr.DataArray, legend: Sequence[tuple[int, str, str]]) -> None:
    """A map of `codes` with its first dimension across. `legend` has a (code, colour, text) for each."""
    across, up = codes.dims
    codes = codes.sortby([across, up])
    known = np.array([code for code, _, _ in legend])
    order = np.argsort(known)
    places = order[np.minimum(np.searchsorted(known[order], codes.values), len(known) - 1)]
    colours = ListedColormap([shade for _, shade, _ in legend])
    norm = Normalize(-0.5, len(legend) - 0.5)
    ax.pcolormesh(codes[across], codes[up], places.T, cmap=colours, norm=norm, shading="nearest", rasterized=True)
    ax.set(xlabel=literal(across), ylabel=literal(up))
    legend_beside(ax, handles=patches(legend))


def count_legend(counts: xr.DataArray) -> list[tuple[int, str, str]]:
    """A (code, colour, text) for each number of coexisting attractors that occurs."""
    present = np.unique(counts).tolist()
    shades = colormaps["viridis"](np.linspace(0.1, 0.95, len(present)))
    return [
        (n, to_hex(shade) if n else colour(-1), f"{n} attractor{'s' * (n != 1)}") for n, shade in zip(present, shades)
    ]


def patches(legend: Sequence[tuple[int, str, str]], opacity: float = 1) -> list[Patch]:
    """For the entries that have a text."""
    return [Patch(facecolor=(shade, opacity), edgecolor="0.4", lw=0.5, label=text) for _, shade, text in legend if text]
