"""What is read from a table, and the choice of its rows by their labels."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxpop.doubts import warn
from jaxpop.errors import InputError, unknown_name
from jaxpop.formats.tables.dates import Dates, days_since_first
from jaxpop.formats.tables.numerals import Cell, to_float
from jaxpop.formats.text import match_name

Label: TypeAlias = str | float
Where: TypeAlias = Mapping[str, Label | Iterable[Label]]
"""By column, the label or labels of the rows to keep."""


class Table(dict[str, np.ndarray]):
    """The columns of numbers by name. The rest of the file is kept beside them.

    Attributes:
        labels: the other columns, as text.
        dates: the columns of dates, as datetime64. A week, a month or a quarter stands for its first day.
        ends: for the columns of such periods, the first day after each.
        passed_over: for each column that was not asked for and holds no plain numbers, what to tell someone who
            turns out to need it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.labels: dict[str, np.ndarray] = {}
        self.dates: dict[str, np.ndarray] = {}
        self.ends: dict[str, np.ndarray] = {}
        self.passed_over: dict[str, str] = {}

    def add_dates(self, name: str, dates: Dates) -> None:
        self[name] = days_since_first(dates.starts)
        self.dates[name] = dates.starts
        if (dates.ends > dates.starts).any():
            self.ends[name] = dates.ends

    def __missing__(self, name: str) -> np.ndarray:
        raise KeyError(self.passed_over.get(name, name))


def as_label(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def chosen_rows(columns: Mapping[str, Sequence[Cell]], where: Where) -> np.ndarray:
    """The places of the rows that have one of the given labels in each of the given columns."""
    if not isinstance(where, Mapping):
        raise InputError(f'where must be a dict such as {{"species": "hare"}}, not {where!r:.60}.')
    kept = np.ones(max(map(len, columns.values()), default=0), bool)
    for written, given in where.items():
        if (heading := match_name(str(written), columns)) is None:
            raise unknown_name(written, columns, "column in where=")
        labels = list(map(as_label, columns[heading]))
        wanted = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        distinct = list(dict.fromkeys(labels))
        meant = np.isin(labels, [label for one in wanted for label in _meant(one, distinct, heading)])
        is_blank = np.array(labels) == ""
        if (meant[:-1] & ~meant[1:] & is_blank[1:]).any() and not is_blank[0]:
            warn(
                f"Rows with nothing in the column {heading!r} follow the chosen ones, and are left out. If a label is "
                "merged or written only once for its rows, give every row its own."
            )
        kept &= meant
    if not kept.any():
        raise InputError(f"No row has all of {dict(where)!r:.200}. Choose other labels in where=.")
    return np.flatnonzero(kept)


def _meant(given: object, labels: Sequence[str], heading: str) -> list[str]:
    if (label := match_name(str(given), labels)) is not None:
        return [label]
    if equal := [label for label in labels if given in (to_float(label, "."), to_float(label, ","))]:
        return equal
    raise unknown_name(str(given), labels, f"label in the column {heading!r}:")
