"""A table from columns that are already in memory: a dict, a DataFrame or a Dataset."""

import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import Protocol, runtime_checkable

import numpy as np

from jaxpop.errors import InputError
from jaxpop.formats.tables.dates import DAY, MOMENT, Dates, days_since_first, holds_dates, read_dates
from jaxpop.formats.tables.numerals import Cell, is_missing
from jaxpop.formats.tables.table import Table, Where, as_label, chosen_rows


@runtime_checkable
class Columns(Protocol):
    """A table by its named columns, as a dict, a DataFrame and a Dataset all give them."""

    def items(self) -> Iterable[tuple[Hashable, object]]: ...


def as_table(data: Columns) -> Table:
    """A column that is neither numbers nor dates becomes labels, and so does a DataFrame's index."""
    table = Table()
    data = data.to_frame() if hasattr(data, "to_frame") else data
    columns = {str(name): column for name, column in data.items()}
    index = _levels(data)
    for name, column in (index | columns).items():
        try:
            _add(table, name, column)
        except InputError as error:
            table.passed_over[name] = f"The column {name!r}: {error}"
    table.labels |= {name: labels_of(table[name]) for name in (index.keys() & table.keys()) - columns.keys()}
    if isinstance(data, Table):
        table.labels |= data.labels
        table.passed_over |= data.passed_over
        # By their values, since the caller may have renamed or rescaled a column.
        for name, source in itertools.product(table.keys() & {*data.dates, "time", "t"}, data.dates):
            starts = data.dates[source]
            is_own = name == source or name not in data.dates
            if is_own and np.array_equal(days_since_first(starts), table[name], equal_nan=True):
                table.add_dates(name, Dates(starts, data.ends.get(source, starts)))
    return table


def _levels(data: Columns) -> dict[str, object]:
    index = getattr(data, "index", None)
    if index is None or not hasattr(index, "get_level_values"):
        return {}
    is_dated = index.dtype.kind == "M" or str(index.dtype).startswith("period")
    names = [name if name is not None or not is_dated else "date" for name in index.names]
    return {str(name): index.get_level_values(level) for level, name in enumerate(names) if name is not None}


def _add(table: Table, name: str, column: object) -> None:
    try:
        values = (
            np.ma.filled(column.astype(float), np.nan) if isinstance(column, np.ma.MaskedArray) else np.asarray(column)
        )
    except ValueError:
        raise InputError("its rows differ in shape. Give it one value for each time.") from None
    if values.ndim != 1:
        raise InputError(f"it has shape {values.shape}. Give it one value for each time.")
    if values.dtype.kind in "biufm":
        values = values / DAY if values.dtype.kind == "m" else values.astype(float)
    if values.dtype.kind == "M":
        return table.add_dates(name, Dates(*[values.astype(MOMENT)] * 2))
    if holds_dates(cells := cells_of(values), name):
        table.labels[name] = labels_of(values)
        dates = read_dates(cells, name)
        # A pandas period knows its own end.
        ends = np.array([getattr(value, "end_time", None) for value in values], "datetime64[D]") + DAY
        return table.add_dates(name, dates._replace(ends=np.where(ends > dates.starts + DAY, ends, dates.ends)))
    try:
        if values.dtype.kind not in "fO":
            raise ValueError
        table[name] = np.array([np.nan if is_missing(cell) else float(cell) for cell in cells])
    except ValueError:
        table.labels[name] = labels_of(values)
        raise InputError("it must hold numbers, with NaN or None for a gap.") from None


def cells_of(values: np.ndarray) -> list[Cell]:
    """As they would stand in a file. A pandas week, such as 2024-01-01/2024-01-07, is its first day."""
    if values.dtype.kind == "f":
        return ["" if value != value else value for value in values.tolist()]
    return [str(getattr(value, "start_time", value)).strip() for value in values]


def labels_of(values: np.ndarray) -> np.ndarray:
    return np.array(list(map(as_label, cells_of(values))), object)


def rows_of(table: Table, length: int, where: Where | None) -> Table:
    """The chosen rows. A column of another `length` is passed over."""
    kept = Table()
    kept.passed_over = dict(table.passed_over)
    parts: tuple[tuple[Mapping[str, np.ndarray], dict[str, np.ndarray]], ...] = (
        (table, kept),
        (table.labels, kept.labels),
        (table.dates, kept.dates),
        (table.ends, kept.ends),
    )
    rows = np.arange(length)
    if where is not None:
        columns = {name: cells_of(own) for name, own in (table | table.labels).items() if len(own) == length}
        rows = chosen_rows(columns, where)
    for whole, part in parts:
        for name, column in whole.items():
            if len(column) == length:
                part[name] = column[rows]
            else:
                kept.passed_over[name] = f"The column {name!r} has {len(column)} rows. Give it one value for each time."
    kept.update({name: days_since_first(dates) for name, dates in kept.dates.items() if name in kept})
    return kept
