"""An observed time series, checked against the model."""

import os
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.compiler.program import Program
from jaxpop.errors import InputError, unknown_name
from jaxpop.formats.equations.quantities import scalar_quantity
from jaxpop.hints import Quantity
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

_TIME = ("time", "t")
_FAR_FROM_ZERO = 3  # times the data's own span: a later first time is probably a year or a date, and needs an origin
_WHOLE_STEP = 1e-9  # the round-off allowed in a map's times


@runtime_checkable
class Columns(Protocol):
    """A table by its named columns, as a dict, a DataFrame and a Dataset all give them."""

    def items(self) -> Iterable[tuple[Hashable, object]]: ...


Data = Columns | xr.DataArray | str | os.PathLike[str]
Sigma = ArrayLike | Mapping[str, ArrayLike]


class Observations(NamedTuple):
    """Rows in order of time. A time may repeat, and NaN is a gap."""

    names: list[str]
    quantities: tuple[Program, ...]
    angle: np.ndarray  # for each column
    times: np.ndarray  # as in the data
    origin: float
    values: np.ndarray  # (rows, columns)
    sigma: np.ndarray | None

    @classmethod
    def of(
        cls,
        model: Model,
        data: Data,
        observe: Mapping[str, Quantity] | None,
        sigma: Sigma | None,
        origin: float | None,
        log: bool,
    ) -> "Observations":
        if not isinstance(observe, Mapping | None):
            raise InputError(
                f'observe must be a dict such as {{"count": lambda s, p: s.L + s.A}}, not {observe!r:.60}.'
            )
        columns = _columns(data, (*_TIME, *model.layout.variables, *(observe or ())))
        clock = next((name for name in _TIME if name in columns), None)
        if clock is None:
            raise InputError(f"The data need a column named 'time'. They have: {', '.join(columns) or 'none'}.")
        times = _numbers(clock, columns.pop(clock))
        if observe is None:
            for name in columns:
                if name not in model.layout.variables:
                    error = unknown_name(name, model.layout.variables, "variable in the data:")
                    raise InputError(f"{error} Or say which columns count, and what they measure, with observe=.")
            observe = {name: name for name in columns}
        for name in observe.keys() - columns.keys():
            raise unknown_name(name, columns, "column in observe=")
        names = list(observe)
        values = (
            np.array([_numbers(name, columns[name], len(times)) for name in names]).reshape(len(names), len(times)).T
        )
        rows = np.flatnonzero(np.isfinite(times) & np.isfinite(values).any(axis=1))
        if not len(rows):
            raise InputError("The data have no usable rows. A row needs a time and at least one observed number.")
        rows = rows[np.argsort(times[rows], kind="stable")]
        filled = np.isfinite(values[rows]).any(axis=0)
        errors = None if sigma is None else _errors(sigma, names, values)[rows][:, filled]
        names = [name for name, kept in zip(names, filled) if kept]
        values = values[rows][:, filled]
        for name in (name for name, column in zip(names, values.T) if log and (column <= 0).any()):
            raise InputError(f"log=True needs positive data, and {name!r} is not. Make those values NaN, or drop log=.")
        measured = [observe[name] for name in names]
        return cls(
            names,
            tuple(scalar_quantity(model, of, np.float64, f"observe[{name!r}]") for name, of in zip(names, measured)),
            np.array([isinstance(of, str) and model.locate(of)[0] in model.angles for of in measured]),
            times[rows],
            _checked_origin(model, times[rows], origin),
            values,
            errors,
        )

    @property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.values)


def _columns(data: Data, expected: tuple[str, ...]) -> dict[str, object]:
    if isinstance(data, str | os.PathLike):
        from jaxpop.formats.tables.reading import read_table

        return dict(read_table(data, names=expected, gaps=True))
    if isinstance(data, xr.Dataset) and "trajectory" in data:
        data = data["trajectory"]
    if isinstance(data, xr.DataArray) and set(data.dims) == {"time", "variable"}:
        data = data.to_dataset("variable")
    if isinstance(data, xr.Dataset):
        return {str(name): data[name].values for name in (*data.data_vars, *_TIME) if name in data.variables}
    if isinstance(data, xr.DataArray) or not isinstance(data, Columns):
        raise InputError(
            'data must be one time series: a dict of columns such as {"time": [0, 1], "N": [5, 8]}, a DataFrame, a '
            f"Dataset or the path of a table, not {data!r:.60}."
        )
    index = getattr(data, "index", None)
    index_name = getattr(index, "name", "")
    indexed = {index_name: index} if index_name in _TIME else {}
    return {**indexed, **{str(name): column for name, column in data.items()}}


def _numbers(name: str, column: object, length: int | None = None) -> np.ndarray:
    try:
        if np.asarray(column).dtype.kind not in "biufO":
            raise TypeError
        numbers: np.ndarray = np.ma.filled(np.ma.array(column, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"The column {name!r} must hold numbers, with NaN or None for a gap.") from None
    if numbers.ndim != 1 or length not in (None, len(numbers)):
        raise InputError(f"The column {name!r} has shape {numbers.shape}. Give it one value for each time.")
    if np.isinf(numbers).any():
        raise InputError(f"The column {name!r} holds infinity. Use NaN for a gap.")
    return numbers


def _errors(sigma: Sigma, names: list[str], values: np.ndarray) -> np.ndarray:
    given = sigma if isinstance(sigma, Mapping) else dict.fromkeys(names, sigma)
    for name in given.keys() - set(names):
        raise unknown_name(name, names, "column in sigma=")
    try:
        errors = np.stack([np.broadcast_to(np.asarray(given[name], float), len(values)) for name in names], axis=1)
        if not ((errors > 0) & (errors < np.inf))[np.isfinite(values)].all():
            raise ValueError
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"sigma must be a number above 0, or a dict with one, or one per row, for each of {', '.join(names)}."
        ) from None
    return errors


def _checked_origin(model: Model, times: np.ndarray, origin: float | None) -> float:
    first = times[0]
    last = times[-1]
    if origin is None and (first < 0 or first > _FAR_FROM_ZERO * (last - first) > 0):
        raise InputError(
            f"The data run from {first:g} to {last:g}, and the model starts at 0. Give origin={first:g} if it starts "
            "at the first row, or else the time at which it does."
        )
    start = as_numbers("origin", 0 if origin is None else origin)
    if start.ndim or start > first:
        raise InputError(f"origin must be one time, no later than the first in the data, {first:g}.")
    if model.kind == "map" and (np.abs(times - start - np.round(times - start)) > _WHOLE_STEP).any():
        raise InputError("The times of a map count its steps. Give whole numbers, counted from origin=.")
    return float(start)
