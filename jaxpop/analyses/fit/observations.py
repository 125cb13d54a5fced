"""Observed time series, checked against the model."""

import numbers
import os
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.analyses.fit.clock import TIME, Clock, Moment, TimeUnit, clock_of, refuse_codes
from jaxpop.analyses.fit.groups import groups_of, interval_starts, one_for_each_group, rows_by_group
from jaxpop.errors import InputError, unknown_name
from jaxpop.formats.tables.dates import from_excel
from jaxpop.formats.tables.frames import Columns, as_table, rows_of
from jaxpop.formats.tables.reading import read_table
from jaxpop.formats.tables.table import Table, Where
from jaxpop.formats.text import match_name
from jaxpop.hints import Quantity
from jaxpop.systems.model import Model

Data = Columns | xr.DataArray | str | os.PathLike[str]
Sigma = ArrayLike | Mapping[str, ArrayLike]
Headings = str | Iterable[str]


class Reading(NamedTuple):
    """How the data are to be read: the arguments of `fit` with these names."""

    observe: Mapping[str, Quantity] | None
    where: Where | None
    by: Headings | None
    known: Mapping[str, str] | None
    per_interval: Headings
    sigma: Sigma | None
    origin: Moment | None
    time_unit: TimeUnit | None
    time_column: str | None


class Observations(NamedTuple):
    """Arrays are (groups, rows) or (groups, rows, columns), in order of time. A time may repeat, and NaN is a gap.

    A short group is filled up with gaps at its last time.
    """

    observe: dict[str, Quantity]  # by column
    per_interval: np.ndarray  # for each column
    groups: np.ndarray | None  # their labels
    times: np.ndarray  # as in the data
    since: np.ndarray  # the time of the row before; NaN if there is none
    origins: np.ndarray
    values: np.ndarray
    sigma: np.ndarray | None
    known: dict[str, np.ndarray]  # each group's value of a model's entry
    others: dict[str, np.ndarray]  # the columns that were not asked for
    clock: Clock

    @classmethod
    def of(cls, model: Model, data: Data, reading: Reading) -> "Observations":
        for name, example in (("observe", '{"count": "L + A"}'), ("known", '{"N": "inoculum"}')):
            if not isinstance(given := getattr(reading, name), Mapping | None):
                raise InputError(f"{name} must be a dict such as {example}, not {given!r:.60}.")
        table, clock_name = _table(model, data, reading)
        clock = Clock.of(model, table.dates.get(clock_name), reading.time_unit)
        times = _numbers(table, clock_name) if clock.first is None else clock.times(table.dates[clock_name])
        begins = None  # a row that names a week or a month stands at its end, and its totals cover it
        if as_list("per_interval", reading.per_interval) and clock_name in table.ends:
            begins, times = times, clock.times(table.ends[clock_name])
        by = [_heading(table, name, "by=") for name in as_list("by", reading.by)]
        known = {entry: _heading(table, name, "known=") for entry, name in (reading.known or {}).items()}
        chosen = [_heading(table, name, "where=") for name in reading.where or ()]
        observe = _observed(model, table, reading.observe, {clock_name, *by, *known.values(), *chosen})
        headings = [_heading(table, name, "observe=") for name in observe]
        values = np.array([_numbers(table, name) for name in headings]).reshape(len(observe), len(times)).T
        sigma = None if reading.sigma is None else _errors(reading.sigma, list(observe), values)

        filled = np.isfinite(values[np.isfinite(times)]).any(axis=0)
        usable = np.isfinite(times) & np.isfinite(values).any(axis=1)
        if not usable.any():
            raise InputError("The data have no usable rows. A row needs a time and at least one observed number.")
        groups, membership = groups_of(table, by, usable)
        rows, is_row = rows_by_group(np.where(usable, membership, -1), times)
        spans = times[rows] if begins is None else np.hstack([begins[rows[:, :1]], times[rows]])
        origins = clock.origins(spans, reading.origin)
        since = np.array(
            [interval_starts(times[membership == n], own, origins[n]) for n, own in enumerate(times[rows])]
        )
        since = since if begins is None else begins[rows]
        totals = np.isin(
            list(observe), [_among(name, observe) for name in as_list("per_interval", reading.per_interval)]
        )
        is_seen = is_row[..., None] & ~(totals & np.isnan(since)[..., None])
        used = {clock_name, *by, *known.values(), *headings}
        return cls(
            {name: of for (name, of), kept in zip(observe.items(), filled) if kept},
            totals[filled],
            groups,
            times[rows],
            since,
            origins,
            np.where(is_seen, values[rows], np.nan)[..., filled],
            None if sigma is None else sigma[rows][..., filled],
            {entry: one_for_each_group(name, _numbers(table, name)[rows]) for entry, name in known.items()},
            {name: column[rows] for name, column in (table.labels | table).items() if name not in used},
            clock,
        )

    @property
    def names(self) -> list[str]:
        return list(self.observe)

    @property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.values)


def as_list(title: str, given: Headings | None) -> list[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if given is not None and not all(isinstance(name, str) for name in names):
        raise InputError(f"{title} must be a name or a list of names, not {given!r:.60}.")
    return [name for name in names if name is not None]


def _table(model: Model, data: Data, reading: Reading) -> tuple[Table, str]:
    """The chosen rows, and the name of their times."""
    where = reading.where
    if not isinstance(reading.time_column, str | None):
        raise InputError(f"time_column must be the heading of a column, not {reading.time_column!r:.60}.")
    times_in = TIME if reading.time_column is None else (reading.time_column,)
    if isinstance(data, str | os.PathLike):
        data = read_table(data, names=(*times_in, *(reading.observe or model.layout.variables)), gaps=True, where=where)
        where = None
    if isinstance(data, xr.Dataset) and "trajectory" in data:
        data = data["trajectory"]
    if isinstance(data, xr.DataArray) and set(data.dims) == {"time", "variable"}:
        data = data.to_dataset("variable")
    if isinstance(data, xr.Dataset):
        clocks = [name for name, own in data.coords.items() if name in times_in or own.dtype.kind == "M"]
        data = {str(name): data[name].values for name in (*data.data_vars, *clocks)}
    if isinstance(data, xr.DataArray) or not isinstance(data, Columns):
        raise InputError(
            'data must be a table: a dict of columns such as {"time": [0, 1], "N": [5, 8]}, a DataFrame, a '
            f"Dataset or the path of a file, not {data!r:.60}."
        )
    table = as_table(data)
    clock = (
        clock_of(table, model) if reading.time_column is None else _heading(table, reading.time_column, "time_column=")
    )
    times = _numbers(table, clock)
    refuse_codes(clock, times)
    # An origin that is a number shows that the caller counts in these.
    if not isinstance(reading.origin, numbers.Real) and (dates := from_excel(times, clock)) is not None:
        table.dates.setdefault(clock, dates)
    return rows_of(table, len(times), where), clock


def _heading(table: Table, written: str, title: str) -> str:
    headings = list(dict.fromkeys([*table, *table.labels, *table.passed_over]))
    if (heading := match_name(str(written), headings)) is None:
        raise unknown_name(written, headings, f"column in {title}")
    return heading


def _among(name: str, observe: Mapping[str, Quantity]) -> str:
    if (found := match_name(name, observe)) is None:
        raise unknown_name(name, observe, "observed column in per_interval=")
    return found


def _observed(
    model: Model, table: Table, observe: Mapping[str, Quantity] | None, used: set[str]
) -> Mapping[str, Quantity]:
    """By default, each column is the variable of its name."""
    if observe is not None:
        return observe
    variables = model.layout.variables
    names = [name for name in dict.fromkeys([*table, *table.passed_over]) if name not in used]
    for name in names:
        if name in table and name not in (*variables, *table.dates, *table.labels) and not np.isnan(table[name]).all():
            error = unknown_name(name, variables, "variable in the data:")
            raise InputError(f"{error} Or say which columns count, and what they measure, with observe=.")
    return {name: name for name in names if name in variables}


def _numbers(table: Table, name: str) -> np.ndarray:
    if name not in table:
        raise InputError(
            table.passed_over.get(name, f"The column {name!r} must hold numbers. Read it with the others.")
        )
    if np.isinf(table[name]).any():
        raise InputError(f"The column {name!r} holds infinity. Use NaN for a gap.")
    return table[name]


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
            f"sigma must be a number above 0, or a dict with one, or one for each of the {len(values)} rows that are "
            f"read, for each of {', '.join(names)}."
        ) from None
    return errors
