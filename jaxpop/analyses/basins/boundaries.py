"""How intricate the basins of a grid of initial conditions are."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from scipy.special import entr

from jaxpop.analyses.basins.swept import swept_dimensions
from jaxpop.doubts import noting_doubts
from jaxpop.errors import InputError, whole_number

_ROUND_OFF = 1e-12  # so that boxes with two equal halves do not exceed log 2
# The default boxes. Smaller ones show the grid's own spacing, and larger ones the basins' outlines.
_BOXES_ACROSS = (60, 10)  # the grid, for the smallest box and for the largest
_LEAST_SIDES = (3, 6)  # of those two, on a coarse grid
_BOX_SIZES = 26  # between them, evenly spaced in the logarithm
_FEWEST_SIZES = 3  # two for the slope, and one more for its error


def grid_of_labels(result: xr.Dataset, analysis: str) -> tuple[xr.DataArray, list[Hashable]]:
    """The labels with the grid's dimensions last, and those dimensions. A sweep's dimensions stay in front."""
    if not isinstance(result, xr.Dataset) or "label" not in result:
        raise InputError(f"{analysis} needs a result of jp.basins or jp.basin_sweep, which holds 'label'.")
    labels = result["label"]
    grid = [dim for dim, size in labels.sizes.items() if size > 1 and dim not in swept_dimensions(result)]
    if not grid or any(str(dim).startswith("member") for dim in grid):
        raise InputError(f"{analysis} needs neighbouring starts. Make them with jp.grid.")
    return labels.transpose(..., *grid), grid


def _box_entropies(labels: np.ndarray, dimensions: int, box: int) -> np.ndarray:
    """The Gibbs entropy of each whole box. Starts beyond the last whole box are left out."""
    lead = labels.shape[:-dimensions]
    counts = [size // box for size in labels.shape[-dimensions:]]
    if min(counts) == 0:
        raise InputError(
            f"A box of {box} starts is wider than the grid, {labels.shape[-dimensions:]}. Use a smaller one."
        )
    whole = tuple(slice(size) for size in (*lead, *(count * box for count in counts)))
    boxes = labels[whole].reshape(*lead, *(size for count in counts for size in (count, box)))
    inside = tuple(range(len(lead) + 1, boxes.ndim, 2))
    return np.asarray(sum(entr((boxes == label).mean(axis=inside)) for label in np.unique(labels)))


def _mixed_share(labels: np.ndarray, dimensions: int, box: int) -> np.ndarray:
    """The number of mixed boxes, the cut-off ones at the far edges included, per box that the grid has room for."""
    low = high = labels
    for axis in range(-dimensions, 0):
        firsts = np.arange(0, labels.shape[axis], box)
        low = np.minimum.reduceat(low, firsts, axis)
        high = np.maximum.reduceat(high, firsts, axis)
    return (
        (low != high).sum(axis=tuple(range(-dimensions, 0))) * box**dimensions / math.prod(labels.shape[-dimensions:])
    )


@noting_doubts
def basin_entropy(result: xr.Dataset, box: int = 5) -> xr.Dataset:
    """The basin entropy: how uncertain an initial condition's attractor is, given only the box that it lies in.

    From Daza, Wagemakers, Georgeot, Guéry-Odelin and Sanjuán, "Basin entropy: a new tool to analyze
    uncertainty in dynamical systems". Logarithms are natural, and each negative label counts as a basin.

    Args:
        result: a result of `jp.basins` or `jp.basin_sweep`, for initial conditions from `jp.grid`.
        box: the side of a box, in grid points.

    Returns:
        `entropy`, the mean over all boxes; `boundary_entropy`, the mean over those with more than one label, or NaN
        if there are none; `fractal`, whether that exceeds log 2, which is sufficient for a fractal boundary; and each
        box's own `box_entropy`. For a sweep they are per parameter value.
    """
    labels, grid = grid_of_labels(result, "basin_entropy")
    box = whole_number("box", box, 2)
    boxes = labels.coarsen(dict.fromkeys(grid, box), boundary="trim")
    values = _box_entropies(labels.values, len(grid), box)
    local = boxes.reduce(np.mean).copy(data=values).drop_attrs()
    mixed = (local > 0).sum(grid)
    boundary = local.sum(grid) / mixed.where(mixed > 0)
    variables = {
        "entropy": local.mean(grid),
        "boundary_entropy": boundary,
        "fractal": boundary > math.log(2) + _ROUND_OFF,
        "box_entropy": local,
    }
    return xr.Dataset(variables, attrs={**result.attrs, "analysis": "basin_entropy", "box": box})


@noting_doubts
def uncertainty_exponent(result: xr.Dataset, boxes: Sequence[int] | np.ndarray | None = None) -> xr.Dataset:
    """The uncertainty exponent of the basin boundaries: 1 if they are smooth, and less if they are fractal.

    It is the power by which the share of boxes with more than one label grows with their side. From Grebogi,
    McDonald, Ott and Yorke, "Final state sensitivity: an obstruction to predictability". A box of b grid points spans
    b - 1 spacings, and the fit uses that length: with b, a straight boundary gives about 1.1.

    Args:
        result: a result of `jp.basins` or `jp.basin_sweep`, for initial conditions from `jp.grid`.
        boxes: at least three sides to fit over, in grid points. By default from a sixtieth to a tenth of the grid.

    Returns:
        `exponent` and its standard `error` from the fit, the boundary's `dimension`, and `uncertain_fraction` over
        `box`. All but the last are NaN where a box size finds no boundary. For a sweep they are per parameter value.
    """
    labels, grid = grid_of_labels(result, "uncertainty_exponent")
    if boxes is None:
        side = min(labels.sizes[dim] for dim in grid)
        smallest, largest = (max(side // across, least) for across, least in zip(_BOXES_ACROSS, _LEAST_SIDES))
        sides = np.unique(np.geomspace(smallest, largest, _BOX_SIZES).round().astype(int))
    else:
        sides = np.unique([whole_number("Each of boxes", box, 2) for box in np.ravel(boxes)])
    if len(sides) < _FEWEST_SIZES or sides[-1] > min(labels.sizes[dim] for dim in grid):
        raise InputError("boxes needs at least three different sizes that fit in the grid, such as range(5, 31).")
    lead = labels.dims[: -len(grid)]
    shares = np.stack([_mixed_share(labels.values, len(grid), side) for side in sides], -1)
    x = np.log(sides - 1)
    y = np.log(np.where(shares > 0, shares, np.nan))
    x = x - x.mean()
    y = y - y.mean(axis=-1, keepdims=True)
    slope = y @ x / (x @ x)
    error = np.sqrt(((y - slope[..., None] * x) ** 2).sum(axis=-1) / (len(sides) - 2) / (x @ x))
    variables = {
        "exponent": (lead, slope),
        "error": (lead, error),
        "dimension": (lead, len(grid) - slope),
        "uncertain_fraction": ((*lead, "box"), shares),
    }
    coords = {"box": sides, **{dim: labels[dim] for dim in lead}}
    return xr.Dataset(variables, coords, {**result.attrs, "analysis": "uncertainty_exponent"})
