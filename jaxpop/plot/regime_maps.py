"""Maps of the long-run behaviour over one or two parameters."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxpop.errors import InputError, unknown_name
from jaxpop.orbits.fates.verdicts import CHAOS, CYCLE, EXTINCTION, FATE_NAMES, HETEROCLINIC, POINT, TORUS
from jaxpop.plot.dynamics import axis_along, drawn_dimensions, without_single
from jaxpop.plot.style import (
    STRIP,
    axes_or_new,
    cell_edges,
    colour,
    count_legend,
    draw_categories,
    few_names,
    legend_beside,
    patches,
    require,
    survivors_in_words,
    title_of,
)

Legend = list[tuple[int, str, str]]

_ORDER_COLOURS = ("#56B4E9", "#0072B2", "#009E73", "#332288", "#44AA99", "#999933", "#CC79A7", "#88CCEE")
_LONG_CYCLE = "#882255"
_REGIME_COLOURS = {EXTINCTION: "#6B4C2A", POINT: "#CFE6F3", TORUS: "#F0E442", CHAOS: "#D55E00", HETEROCLINIC: "#E69F00"}
# For regimes in which some species die out. They differ in lightness as well as in hue, and from all of the above.
_SURVIVOR_COLOURS = ("#4477AA", "#EE8866", "#AA3377", "#228833", "#EEDD88", "#222255", "#FFAABB", "#BBCC33")


def regimes(result: xr.Dataset, ax: Axes | None = None, *, show: str = "regime") -> Axes:
    """The long-run behaviour over one or two parameters.

    Cycles are coloured by their order. Where species die out, "x wins", "y wins" and "either x or y wins" each have a
    colour of their own. If there is only one such case, or too many for a legend, hatching marks them instead.

    Args:
        result: of `jp.regimes`, over one or two dimensions.
        ax: the axes to draw on; by default those of a new figure.
        show: "regime" for the kind of attractor, or "attractors" for how many coexist.

    Returns:
        The axes.
    """
    if show not in ("regime", "attractors"):
        raise unknown_name(show, ("regime", "attractors"), "value of show=")
    result = without_single(require(result, "regimes", "regime", "order", "attractors", "extinct"), "variable")
    dims = drawn_dimensions(result["regime"], 2)
    if not dims:
        raise InputError("A regime map needs a parameter that varies. Give jp.regimes a jp.grid of one or two.")
    result = result.assign_coords({dim: axis_along(result, dim).variable for dim in dims}).sortby(dims)
    hatched = result["extinct"].any("variable") & (result["regime"] > EXTINCTION) & (show == "regime")
    meaning = "some species extinct"
    if show == "attractors":
        codes, legend = result["attractors"], count_legend(result["attractors"])
    else:
        codes, legend = _regime_codes(result)
        cases = _survivor_cases(result)
        different = set(cases.values.ravel().tolist()) - {""}
        if len(different) == 1:
            hatched, meaning = cases != "", different.pop()
        elif different:
            plain = codes
            codes, legend = _told_apart(codes, legend, cases)
            hatched &= codes == plain
    legend = [entry for entry in legend if (codes == entry[0]).any()]
    ax = axes_or_new(ax, (7.6, 4.8 if len(dims) == 2 else max(STRIP[1], 1 + 0.22 * len(legend))))
    strip = {} if len(dims) == 2 else {" ": [0, 1]}
    codes, hatched = (values.expand_dims(strip).transpose(*dims, ...) for values in (codes, hatched))
    draw_categories(ax, codes, legend)
    if hatched.any():
        # With each value at all four corners of its cell, the contour follows the cells.
        corners = (cell_edges(hatched[dim].values).repeat(2)[1:-1] for dim in hatched.dims)
        ax.contourf(*corners, hatched.values.T.repeat(2, 0).repeat(2, 1), [0.5, 1.5], colors="none", hatches=["///"])
        legend_beside(ax, handles=[*patches(legend), Patch(label=meaning, hatch="///", fc="none", lw=0)])
    if strip:
        ax.set_yticks([])
    ax.set_title(title_of(result))
    return ax


def _regime_codes(result: xr.Dataset) -> tuple[xr.DataArray, Legend]:
    """The regimes, with cycles told apart by order, and their legend."""
    most = len(_ORDER_COLOURS)
    first = max(FATE_NAMES)
    codes = result["regime"].astype(int).where(result["regime"] != CYCLE, first + result["order"].clip(1, most + 1))
    cycles = [(first + n, shade, f"period {n}") for n, shade in enumerate(_ORDER_COLOURS, start=1)]
    legend = []
    for code, name in FATE_NAMES.items():
        if code == CYCLE:
            legend += [*cycles, (first + most + 1, _LONG_CYCLE, f"period > {most}")]
        else:
            legend.append((code, _REGIME_COLOURS.get(code) or colour(code), name))
    return codes, legend


def _told_apart(codes: xr.DataArray, legend: Legend, cases: xr.DataArray) -> tuple[xr.DataArray, Legend]:
    """With a further code for each pair of a regime and a case of survivors, if there are colours enough."""
    regime_names = {code: name for code, _, name in legend}
    lost = (cases != "").values
    pairs = sorted(set(zip(codes.values[lost].tolist(), cases.values[lost].tolist())))
    if len(pairs) > len(_SURVIVOR_COLOURS):
        return codes, legend
    legend = list(legend)
    for code, (shade, (regime, case)) in enumerate(zip(_SURVIVOR_COLOURS, pairs), start=max(regime_names) + 1):
        codes = codes.where((codes != regime) | (cases != case), code)
        legend.append((code, shade, f"{case} ({regime_names[regime]})"))
    return codes, legend


def _survivor_cases(result: xr.Dataset) -> xr.DataArray:
    """Who survives at each set of parameters, in words. It is "" where all do from every start, or none does."""
    regime = result["regime"]
    names = result["variable"].values.tolist()
    lost = result.get("extinct_fraction", result["extinct"]).transpose(*regime.dims, "variable")
    shares = lost.values.reshape(-1, len(names)).astype(float)
    # Each start leaves one survivor if the commonest attractor has one, and the starts have one on average.
    has_one = (~result["extinct"]).sum("variable").transpose(*regime.dims).values.ravel() == 1
    has_one &= np.isclose((1 - shares).sum(axis=1), 1)
    flags = np.column_stack([has_one, shares == 1, (shares > 0) & (shares < 1)])
    cases, numbers = np.unique(flags, axis=0, return_inverse=True)
    texts = np.array([_in_words(names, case[0], *case[1:].reshape(2, -1)) for case in cases])
    says_nothing = (regime.values.ravel() == EXTINCTION) & ~flags[:, 1 + len(names) :].any(axis=1)
    return regime.copy(data=np.where(says_nothing, "", texts[numbers]).reshape(regime.shape))


def _in_words(names: list[str], has_one: bool, always: np.ndarray, sometimes: np.ndarray) -> str:
    """Given which populations die out from every start, and which from some."""
    if not sometimes.any():
        return survivors_in_words(names, ~always)
    uncertain = np.array(names)[sometimes].tolist()
    if has_one:
        return f"either {few_names(uncertain, 'or')} wins"
    others = f", {survivors_in_words(names, ~always)}" if always.any() and (~always).sum() > 1 else ""
    return f"the start decides on {few_names(uncertain, 'and')}{others}"
