"""Whether three or more basins share one boundary."""

import itertools
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from jaxpop.analyses.basins.boundaries import grid_of_labels
from jaxpop.doubts import noted, noting_doubts
from jaxpop.execution.fields import described
from jaxpop.orbits.census.edge_tracking import WAYS_OUT

_MOST_BASINS = 12  # the largest, since each costs a distance transform
_QUANTILE = 0.99  # of the boundary; near the grid's edges, the other basins may lie just outside
_NEAR = 0.05  # of the grid's side: boundaries that are further apart are different ones
_COARSER = 4  # times the spacing, in a second grid
# A distance in spacings is the same in both grids if the boundary is shared, and `_COARSER` times as large if not.
_SHARED_GROWTH = 2.0
_UNSHARED_GROWTH = 3.0
_LEAST_SIDE = 100  # of a grid, below which the coarser one shows too little
_RADII = 24


class _Evidence(NamedTuple):
    """Between each two basins' boundaries, in grid spacings."""

    far: np.ndarray  # the distance from the first to the second, which all but a hundredth of it is within
    mean: np.ndarray
    third: np.ndarray  # at each point of any boundary, the distance to the third nearest basin


@noting_doubts
def wada(result: xr.Dataset) -> xr.Dataset:
    """Whether three or more basins have the Wada property: every point on the boundary of one is on that of the others.

    This is the merging method of Daza, Wagemakers and Sanjuán, "Ascertaining when a basin is Wada: the merging
    method". Each basin's boundary is drawn, and compared with the others'. Boundaries are the same if they lie within
    a twentieth of the grid's side of each other, and the gap between them shrinks with the spacing of the grid.
    Divergence counts as a basin, and so does leaving the domain.

    Args:
        result: a result of `jp.basins` or `jp.basin_sweep`, for initial conditions from `jp.grid`.

    Returns:
        `wada`, true or false, and over `basin` whether each `shares` the common boundary. The evidence is over
        `basin` and `other`, for the 12 largest: the `distance` from one's boundary to the other's, as a share of the
        grid's side, within which 99% of it lies; and the `growth` of the mean distance, in spacings, when the grid is
        made four times as fine, which is about 1 for a shared boundary and 4 for separate ones. `wada_fraction` is the
        share of all boundary points that have a third basin within each `radius`, in spacings. For a sweep, all are per
        parameter value.
    """
    labels, grid = grid_of_labels(result, "wada")
    shape = labels.shape[-len(grid) :]
    lead = labels.shape[: -len(grid)]
    maps = labels.values.reshape(-1, *shape)
    codes, counts = np.unique(maps[(maps >= 0) | np.isin(maps, WAYS_OUT)], return_counts=True)
    basins = np.sort(codes[np.argsort(-counts, kind="stable")[:_MOST_BASINS]])
    radii = np.unique(np.geomspace(1, max(shape) / 2, _RADII).round())

    fine = [_evidence(own, basins) for own in maps]
    coarse = [_evidence(own[(slice(None, None, _COARSER),) * len(grid)], basins) for own in maps]
    distance = np.array([own.far for own in fine]) / max(shape)
    with np.errstate(invalid="ignore"):
        growth = np.array([(1 + own.mean) / (1 + rough.mean) for own, rough in zip(fine, coarse)])
        fraction = np.array([(own.third[:, None] <= radii).sum(axis=0) / np.float64(len(own.third)) for own in fine])
    near = distance <= _NEAR
    shares, may_share = (
        np.array(list(map(_sharing, near & (growth < most)))) for most in (_SHARED_GROWTH, _UNSHARED_GROWTH)
    )

    dims = tuple(map(str, labels.dims[: -len(grid)]))

    def each(values: np.ndarray | np.bool, own: tuple[str, ...], about: str) -> xr.Variable:
        return described((*dims, *own), values.reshape((*lead, *values.shape[1:])), about)

    variables = {
        "wada": each(shares.any(axis=1), (), "whether three or more basins share one boundary"),
        "shares": each(shares, ("basin",), "whether the basin is one of them"),
        "distance": each(distance, ("basin", "other"), "between their boundaries, as a share of the grid's side"),
        "growth": each(growth, ("basin", "other"), "of that distance in spacings, on a grid four times as fine"),
        "wada_fraction": each(fraction, ("radius",), "the share of the boundary with a third basin within the radius"),
    }
    coords = {"basin": basins, "other": basins, "radius": radii, **{dim: labels[dim] for dim in dims}}
    unclear = len(basins) > 2 and (min(shape) < _LEAST_SIDE or (may_share.any(axis=1) != shares.any(axis=1)).any())
    doubt = "The grid is too coarse to tell for sure whether the basins share a boundary. Map them on a finer one."
    return noted(xr.Dataset(variables, coords, {**result.attrs, "analysis": "wada"}), [doubt] * bool(unclear))


def _evidence(labels: np.ndarray, basins: np.ndarray) -> _Evidence:
    known = (labels >= 0) | np.isin(labels, WAYS_OUT)
    if known.any() and not known.all():  # an initial condition without a basin takes its neighbour's
        labels = labels[tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))]
    boundaries = [ndimage.morphological_gradient((labels == basin).view(np.uint8), 3) > 0 for basin in basins]
    anywhere = np.any(boundaries, axis=0) if len(basins) else np.zeros(labels.shape, bool)
    far, mean = np.full((2, len(basins), len(basins)), np.nan)
    gaps = np.full((len(basins) + 3, anywhere.sum()), np.inf)
    present = [place for place, boundary in enumerate(boundaries) if boundary.any()]
    for place in present:
        gaps[place] = ndimage.distance_transform_edt(~boundaries[place])[anywhere]
    for one, other in itertools.product(present, present):
        own = gaps[other, gaps[one] == 0]
        far[one, other] = np.quantile(own, _QUANTILE)
        mean[one, other] = own.mean()
    return _Evidence(far, mean, np.sort(gaps, axis=0)[2])


def _sharing(same: np.ndarray) -> np.ndarray:
    """The basins that are among three whose boundaries are all the same."""
    both = (same & same.T & ~np.eye(len(same), dtype=bool)).astype(int)
    return np.diag(both @ both @ both) > 0
