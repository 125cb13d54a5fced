"""The variables of a result."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from jaxpop.integration.status import STATUS_NAMES

Coords: TypeAlias = dict[str, np.ndarray | list[str]]
"""The labels along each of a result's own dimensions."""


class Field(NamedTuple):
    """A variable with one value per member. `dims` are its further dimensions, after the ensemble's."""

    description: str
    dims: tuple[str, ...] = ()
    dtype: DTypeLike = np.float64


def described(dims: str | tuple[str, ...], values: ArrayLike, description: str) -> xr.Variable:
    return xr.Variable(dims, np.asarray(values), {"description": description})


def describe_codes(names: Mapping[int, str]) -> str:
    return ", ".join(f"{code} {name}" for code, name in names.items())


STATUS_FIELDS = {
    "status": Field(describe_codes(STATUS_NAMES), dtype=np.int8),
    "failure_time": Field("when the member failed; NaN if it did not"),
}
