"""The cells of a line or a grid, as images."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from jaxpop.compiler.layout import element_name, parse_name
from jaxpop.plot.style import cell_edges, few_names, literal, title_of, values_at, whole_ticks

_FEWEST_CELLS = 20  # of an array. Fewer are more often species or stages, which lines show better.
_MOST_PANELS = 4
_PANEL = (4.6, 4.0)  # inches


class Cells(NamedTuple):
    """An array entry, among a result's flat variables."""

    name: str
    shape: tuple[int, ...]
    columns: list[int]


def cells_among(variables: Sequence[str]) -> list[Cells]:
    """The long arrays that these variables hold whole and in order."""
    found = []
    for name, group in itertools.groupby(enumerate(variables), lambda pair: parse_name(pair[1])[0]):
        columns, names = map(list, zip(*group))
        shape = tuple(last + 1 for last in parse_name(names[-1])[1])
        is_whole = len(names) == math.prod(shape) and names == [element_name(name, i) for i in np.ndindex(shape)]
        if is_whole and len(names) >= _FEWEST_CELLS:
            found.append(Cells(name, shape, columns))
    return found


def draw_cells(result: xr.Dataset, paths: xr.DataArray, arrays: Sequence[Cells], ax: Axes | None) -> Axes:
    """A panel for each array of the first member: a line against time, or a grid at the last time.

    `paths` has time and the variables last. The title says what is left out.
    """
    shown = arrays[: _MOST_PANELS if ax is None else 1]
    if ax is None:
        import matplotlib.pyplot as plt

        size = (_PANEL[0] * len(shown), _PANEL[1])
        panels = list(plt.subplots(1, len(shown), figsize=size, layout="constrained", squeeze=False)[1][0])
    else:
        panels = [ax]
    members = paths.isel(time=0, variable=0, drop=True)
    first = paths.values[(0,) * members.ndim]
    for panel, array in zip(panels, shown):
        _draw(panel, array, paths["time"].values, first[:, array.columns].reshape(-1, *array.shape))

    entries = dict.fromkeys(parse_name(str(name))[0] for name in paths["variable"].values)
    others = [name for name in entries if name not in (array.name for array in shown)]
    words = [f"without {few_names(others, 'and')}"] if others else []
    if members.size > 1:
        words.insert(0, ", ".join(filter(None, [f"the first of {members.size:,} members", _setting(members)])))
    title = title_of(result, "; ".join(words))
    if ax is None:
        panels[0].figure.suptitle(title)
    else:
        ax.set_title(", ".join(filter(None, [title, ax.get_title()])))
    return panels[0]


def _setting(members: xr.DataArray) -> str:
    """What sets the first member apart, unless that is a whole array."""
    return values_at(members, (0,) * members.ndim) if len(members.coords) <= _MOST_PANELS else ""


def _draw(ax: Axes, array: Cells, times: np.ndarray, values: np.ndarray) -> None:
    name = literal(array.name)
    image: ScalarMappable
    if len(array.shape) == 1:
        places = cell_edges(np.arange(array.shape[0]))
        image = ax.pcolormesh(places, cell_edges(times), values, rasterized=True)
        ax.set(xlabel=f"element of {name}", ylabel="time")
    else:
        layer = tuple(length // 2 for length in array.shape[:-2])
        where = f"{name}[{', '.join([*map(str, layer), ':', ':'])}]" if layer else name
        image = ax.imshow(values[(-1, *layer)], interpolation="nearest")
        ax.set(xlabel="column", ylabel="row", title=f"{where} at time {times[-1]:g}")
        whole_ticks(ax.yaxis)
    whole_ticks(ax.xaxis)
    ax.figure.colorbar(image, ax=ax, label=name)
