"""Draw a result's figures, as files and for the report."""

import inspect
import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpop import plot
from jaxpop.report.pointer import pointer_data

FORMATS = ("png", "svg", "pdf")

_FILE_DPI = 300
_PAGE_DPI = 150


class Drawing(NamedTuple):
    """A figure to draw: `jp.plot.<function>(result, **options)`."""

    function: str
    result: xr.Dataset
    caption: str
    options: Mapping[str, Any] = {}
    name: str = ""  # of its file; by default the function's


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes
    files: dict[str, bytes]  # by format
    pointer: dict[str, Any] | None


def options_of(function: str) -> list[str]:
    parameters = inspect.signature(getattr(plot, function)).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def draw(drawing: Drawing, formats: Sequence[str], choices: Mapping[str, Any]) -> Picture:
    """`choices` are the study's, such as which variable goes across. A figure takes those that it knows."""
    import matplotlib.pyplot as plt

    function = getattr(plot, drawing.function)
    known = options_of(drawing.function)
    options = {key: value for key, value in choices.items() if key in known} | dict(drawing.options)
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
    return Picture(drawing.name or drawing.function, drawing.caption, png, files, pointer)


def _saved(figure: Any, kind: str, dpi: int) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=dpi)
    return buffer.getvalue()


def _use_log_scales(ax: Any, result: xr.Dataset) -> None:
    """For an axis whose values were spaced on a log scale, closely enough that its first cell stays above 0."""
    for name, set_scale in ((ax.get_xlabel(), ax.set_xscale), (ax.get_ylabel(), ax.set_yscale)):
        values = result[name].values if name in result.dims and name in result.coords else np.zeros(0)
        if len(values) > 3 and values.dtype.kind == "f" and values.min() > 0 and values.max() >= 10 * values.min():
            steps = np.diff(np.log(values))
            if np.allclose(steps, steps[0]) and abs(steps[0]) < 1:
                set_scale("log")
