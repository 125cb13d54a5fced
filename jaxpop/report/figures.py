"""Draw a result's figures, as files and for the report."""

import inspect
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import matplotlib.figure
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop import plot
from jaxpop.report.pointer import pointer_data

FORMATS = ("png", "svg", "pdf")

_FILE_DPI = 300
_PAGE_DPI = 150
_FEWEST_ON_LOG_SCALE = 4  # fewer values may be in equal ratios by chance
_LEAST_LOG_RANGE = 10  # within one decade, a linear axis reads as well


class Drawing(NamedTuple):
    """A figure to draw: `jp.plot.<function>(result, **options)`."""

    function: str
    result: xr.Dataset
    caption: str
    options: Mapping[str, object]
    name: str  # of its file


class View(NamedTuple):
    """The part of a result that one drawing shows."""

    result: xr.Dataset
    words: str = ""  # for the {} in the caption
    options: Mapping[str, object] = {}


Views: TypeAlias = Callable[[xr.Dataset], Iterable[View]]


def if_it_holds(name: str) -> Views:
    """The whole result, if it has this variable."""
    return lambda result: [View(result)] if name in result else []


def each(dim: str, most: int | None = None) -> Views:
    """One drawing for each name along `dim`, which the figure takes as the keyword of that name."""
    return lambda result: [View(result, name, {dim: name}) for name in result[dim].values.tolist()[:most]]


class Figure(NamedTuple):
    """A figure of an analysis: `jp.plot.<function>`, drawn once for each of the result's `views`."""

    function: str
    caption: str
    views: Views = lambda result: [View(result)]

    def drawings(self, result: xr.Dataset) -> Iterator[Drawing]:
        for number, view in enumerate(self.views(result), start=1):
            name = self.function if number == 1 else f"{self.function}-{number}"  # never a user's text
            yield Drawing(self.function, view.result, self.caption.replace("{}", view.words), view.options, name)


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes
    files: dict[str, bytes]  # by format
    pointer: dict[str, object] | None


def options_of(function: str) -> list[str]:
    parameters = inspect.signature(getattr(plot, function)).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def draw(drawing: Drawing, formats: Sequence[str], choices: Mapping[str, str]) -> Picture:
    """`choices` are the study's, such as which variable goes across. A figure takes those that it knows."""
    import matplotlib.pyplot as plt

    function = getattr(plot, drawing.function)
    known = options_of(drawing.function)
    options = {**{key: value for key, value in choices.items() if key in known}, **drawing.options}
    before = set(plt.get_fignums())
    # Journals want text that stays text.
    with plt.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        try:
            ax = function(drawing.result, **options)
            _use_log_scales(ax, drawing.result)
            files = {kind: _saved(ax.figure, kind, _FILE_DPI) for kind in formats}
            png = _saved(ax.figure, "png", _PAGE_DPI)
            pointer = pointer_data(drawing.result, ax) if drawing.function == "basins" else None
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)
    return Picture(drawing.name, drawing.caption, png, files, pointer)


def _saved(figure: matplotlib.figure.Figure, kind: str, dpi: int) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=dpi)
    return buffer.getvalue()


def _use_log_scales(ax: Axes, result: xr.Dataset) -> None:
    """For an axis whose values were spaced on a log scale, closely enough that its first cell stays above 0."""
    for name, set_scale in ((ax.get_xlabel(), ax.set_xscale), (ax.get_ylabel(), ax.set_yscale)):
        values = result[name].values if name in result.dims and name in result.coords else np.zeros(0)
        is_positive = len(values) >= _FEWEST_ON_LOG_SCALE and values.dtype.kind == "f" and values.min() > 0
        if is_positive and values.max() >= _LEAST_LOG_RANGE * values.min():
            steps = np.diff(np.log(values))
            if np.allclose(steps, steps[0]) and abs(steps[0]) < 1:
                set_scale("log")
