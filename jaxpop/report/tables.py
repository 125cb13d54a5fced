"""Any result as flat tables: one for each set of dimensions, with variables and exponents side by side."""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.report.words import shown

MOST_ROWS = 2**20 - 1  # what a spreadsheet holds
_MOST_CELLS = 10**7
_ROWS_AT_ONCE = 4096  # that become Python objects, which take several times an array's memory
_ACROSS = ("variable", "index")
_MOST_ACROSS = 100
# Results are padded with NaN along these.
_PADDED = {"equilibrium", "cycle", "point", "iteration", "step", "bifurcation", "saddle", "edge", "attractor_point"}
_NAMES = {(): "overall", ("attractor",): "attractors", ("outcome",): "outcomes"}


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def rows(self, most: int | None = None) -> Iterator[tuple[object, ...]]:
        stop = len(self) if most is None else min(most, len(self))
        for first in range(0, stop, _ROWS_AT_ONCE):
            yield from zip(
                *(column[first : min(first + _ROWS_AT_ONCE, stop)].tolist() for column in self.columns.values())
            )

    def text(self, most: int) -> list[list[str]]:
        """The header, then the first rows."""
        return [list(self.columns), *([shown(cell) for cell in row] for row in self.rows(most))]


def _down(array: xr.DataArray) -> tuple[Hashable, ...]:
    """The dimensions that run down the rows."""
    return tuple(dim for dim in array.dims if dim not in _ACROSS or array.sizes[dim] > _MOST_ACROSS)


def tables_of(result: xr.Dataset) -> tuple[list[Table], list[str]]:
    """The tables, shortest first, and the names of the variables that are too large for one."""
    groups: dict[frozenset[Hashable], list[str]] = {}
    for name, array in result.data_vars.items():
        groups.setdefault(frozenset(_down(array)), []).append(str(name))
    tables = []
    left_out = []
    for names in groups.values():
        if (table := table_of(result, names)) is None:
            left_out += names
        elif len(table):
            tables.append(table)
    return sorted(tables, key=len), left_out


def table_of(result: xr.Dataset, names: Iterable[str], down: Collection[Hashable] = ()) -> Table | None:
    """Those of these variables that the result has, or None if they are too large. `down` are put down the rows."""
    arrays = {name: result[name] for name in names if name in result}
    dims = [dim for array in arrays.values() for dim in array.dims if dim in _down(array) or dim in down]
    sizes = {dim: result.sizes[dim] for dim in dims}
    count = math.prod(sizes.values())
    width = sum(math.prod(n for dim, n in array.sizes.items() if dim not in sizes) for array in arrays.values())
    if not arrays or count > MOST_ROWS or count * width > _MOST_CELLS:
        return None

    def flat(array: xr.DataArray) -> np.ndarray:
        return array.variable.set_dims(sizes).transpose(*sizes).values.ravel()

    keys = {str(dim): flat(result[dim]) for dim in sizes}
    keys |= {
        str(n): flat(c) for n, c in result.coords.items() if c.ndim and n not in sizes and set(c.dims) <= set(sizes)
    }
    values: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        across = [dim for dim in array.dims if dim not in sizes]
        for place in np.ndindex(*(array.sizes[dim] for dim in across)):
            heading = " ".join([name, *(str(array[dim].values[i]) for dim, i in zip(across, place))])
            column = flat(array.isel(dict(zip(across, place))))
            parts = {" real": column.real, " imaginary": column.imag} if column.dtype.kind == "c" else {"": column}
            values |= {heading + part: numbers for part, numbers in parts.items()}
    if "outcome_fraction" in values:
        keys["meaning"] = np.array([OUTCOME_NAMES[code] for code in keys["outcome"].tolist()])
    floats = [column for column in values.values() if column.dtype.kind == "f"]
    kept = ~np.isnan(floats).all(axis=0) if floats and _PADDED.intersection(sizes) else slice(None)
    title = _NAMES.get(tuple(map(str, sizes)), next(iter(arrays)))
    return Table(title, {heading: column[kept] for heading, column in (keys | values).items()})
