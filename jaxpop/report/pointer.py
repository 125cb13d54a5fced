"""What the page needs to tell the start and the attractor under the pointer, on a drawn basin map."""

import base64

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpop.plot.style import colour
from jaxpop.report.census import names_of_labels

_MOST_CELLS = 2**22
_MOST_DOTS = 50_000


def pointer_data(result: xr.Dataset, ax: Axes) -> dict[str, object] | None:
    """Places are fractions of the picture from its lower left, so the page need know nothing of the axes' scales."""
    labels = result["label"].squeeze()
    names = [ax.get_xlabel(), ax.get_ylabel()]
    is_grid = set(labels.dims) == set(names)
    if labels.size > (_MOST_CELLS if is_grid else _MOST_DOTS):
        return None
    if is_grid:
        labels = labels.sortby(names).transpose(*names)
        values = [labels[name].values for name in names]
    else:
        values = [_spread(labels, name) for name in names]
    to_picture = ax.transData + ax.figure.transFigure.inverted()
    low, high = ax.get_position().get_points()

    def places(axis: int, numbers: np.ndarray) -> list[float]:
        return to_picture.transform(np.stack([numbers, numbers], axis=1).astype(float))[:, axis].round(6).tolist()

    legend = names_of_labels(result, result["attractor"].values)
    codes, cells = np.unique(labels.values.ravel(), return_inverse=True)
    width = 1 if len(codes) <= 256 else 4
    return {
        "grid": is_grid,
        "axes": [
            {
                "name": name if name in labels.coords else None,
                "values": numbers.tolist(),
                # A cell ends half way to the next start.
                "places": places(axis, (numbers[1:] + numbers[:-1]) / 2 if is_grid else numbers),
                "ends": [low[axis], high[axis]],
            }
            for axis, (name, numbers) in enumerate(zip(names, values))
        ],
        "legend": [
            {"text": f"attractor {code} ({legend[code]})" if code >= 0 else legend[code], "colour": colour(code)}
            for code in codes.tolist()
        ],
        "width": width,
        "cells": base64.b64encode(cells.astype(f"<u{width}").tobytes()).decode(),
    }


def _spread(labels: xr.DataArray, name: str) -> np.ndarray:
    """An axis without a coordinate shows the label itself."""
    along = labels[name].broadcast_like(labels).transpose(*labels.dims) if name in labels.coords else labels
    return along.values.ravel()
