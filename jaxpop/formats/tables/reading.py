"""Read a table of numbers from a text file or an Excel workbook, however it was saved."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, get_args

import numpy as np

from jaxpop.doubts import warn
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.formats.tables.columns import (
    chosen_columns,
    counts_rows,
    is_meant_as_numbers,
    named_columns,
    repeated_heading,
)
from jaxpop.formats.tables.dates import holds_dates, read_dates
from jaxpop.formats.tables.layout import find_header, split_text
from jaxpop.formats.tables.numerals import Cell, CellError, NumberReader, is_missing
from jaxpop.formats.tables.rows import Row
from jaxpop.formats.tables.spellings import DateOrder
from jaxpop.formats.tables.table import Table, Where, as_label, chosen_rows
from jaxpop.formats.tables.workbook import read_sheet
from jaxpop.formats.text import decode, match_name, read_bytes

LARGEST_TABLE = 2**25
MOST_COLUMNS = 1000

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


class _Sheet(NamedTuple):
    title: str
    header: Row
    body: list[Row]
    separator: str
    guessed: bool  # whether its encoding had to be assumed

    @property
    def headings(self) -> list[str]:
        return [str(cell) for cell in self.header.cells]

    @property
    def repeated(self) -> set[str]:
        """The headings that several columns have."""
        return {name for name, count in Counter(self.headings).items() if name and count > 1}

    @property
    def doubt(self) -> str:
        fix = 'If that is wrong, give encoding=, such as "cp1253".'
        return f"{self.title} is not Unicode, and was read as Windows-1252. {fix}"

    def column(self, place: int) -> list[Cell]:
        return [row.cells[place] if place < len(row.cells) else "" for row in self.body]


class _Choice(NamedTuple):
    """The places of the columns to read, by the names that they get."""

    places: dict[str, int]
    needed: Collection[str]  # in which a fault stops the read
    asked: Collection[str]
    is_listed: bool = False  # by the caller, who then wants no other


def read_table(
    path: str | os.PathLike[str],
    columns: Iterable[str] | Mapping[str, str] | None = None,
    *,
    names: Iterable[str] = (),
    gaps: bool = False,
    where: Where | None = None,
    dates: DateOrder | None = None,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """The columns of a CSV, text or .xlsx file, as float64 arrays by name, for `jp.table` or `jp.fit`.

    The encoding, separator, decimal mark and header row are found from the file. What could be read in two
    ways is refused with its line, and one of the last five arguments then settles it. A column of dates becomes the
    days since its earliest.

    Args:
        path: of the file.
        columns: the headings to read, or a dict from the name to return to its heading. By default all but
            those of labels or remarks.
        names: the names that you expect, such as a model's. A heading that differs from exactly one of them
            in letter case alone is returned as that name. No fault in another column then stops the read.
        gaps: read empty cells and NA as NaN, instead of refusing them.
        where: the rows to read, by the label or labels that they have in a column: `{"species": ["hare", "lynx"]}`.
        dates: the order of day, month and year, "dmy", "mdy" or "ymd", where the dates themselves do not show it.
        sheet: the sheet of a workbook that has several.
        header: the line of the headings, counting from 1.
        decimal: "." or ",".
        encoding: of a text file that is not Unicode, such as "cp1253".

    Returns:
        A dict from each name to its column, with one value for each row. Its attribute `labels` has the other columns
        as text, and `dates` has the dates themselves.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if dates not in (None, *get_args(DateOrder)):
        raise unknown_name(dates, get_args(DateOrder), "order of dates")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not {path!r:.60}.")
    header = None if header is None else whole_number("header", header)
    wanted = None if columns is None else _as_mapping(columns)
    names = list(names)
    found = _opened(path, sheet, header, encoding, [*names, *(wanted or {}).values()])
    choice = _choice(found, wanted, names, gaps)
    last = min((choice.places[name] for name in choice.needed), default=0)
    while gaps and len(found.body) > 1 and _is_note(found.body[-1], last):
        found.body.pop()
    rows = np.arange(len(found.body))
    if where is not None:
        try:
            for name in found.repeated if isinstance(where, Mapping) else ():
                if match_name(name, list(map(str, where))):
                    raise repeated_heading(name)
            rows = chosen_rows({name: found.column(place) for place, name in enumerate(found.headings) if name}, where)
        except InputError as error:
            raise InputError(f"{found.title}: {error}{f' {found.doubt}' * found.guessed}") from None
    return _table(found, choice, rows, decimal, dates, gaps)


def _as_mapping(columns: Iterable[str] | Mapping[str, str]) -> dict[str, str]:
    if isinstance(columns, Mapping):
        return {name: str(heading) for name, heading in columns.items()}
    return {str(name): str(name) for name in ([columns] if isinstance(columns, str) else columns)}


def _opened(
    path: str | os.PathLike[str], sheet: str | None, header: int | None, encoding: str | None, known: Collection[str]
) -> _Sheet:
    title = os.fspath(path)
    data = read_bytes(path, LARGEST_TABLE, "Load it with NumPy or pandas, and pass the arrays to jp.table.")
    if data.startswith(b"PK\x03\x04"):
        rows = read_sheet(data, title, sheet)
        separator = ""
        guessed = False
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{title} is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    elif sheet is not None:
        raise InputError(f"{title} is a text file, and has no sheets. Leave sheet= out.")
    else:
        text, guessed = decode(data, title, encoding)
        rows, separator = split_text(text, title, header, known)
    found = _Sheet(title, *find_header(rows, title, header, known), separator, guessed)
    if (width := len(found.headings)) > MOST_COLUMNS:
        raise InputError(f"{title} has {width:,} columns, and the limit is {MOST_COLUMNS:,}. Use rows instead.")
    _check_rows(found.body, found.headings, title, separator)
    return found


def _check_rows(body: Sequence[Row], headings: Sequence[str], title: str, separator: str) -> None:
    for line, cells in body:
        # With spaces between the cells, a short row does not say which one is missing.
        if len(cells) > len(headings) or (separator == " " and len(cells) < len(headings)):
            fix = {",": "Write decimals with a point.", " ": "Write NA for a missing value."}.get(separator, "")
            raise InputError(
                f"{title}, line {line}: there are {len(cells)} cells, but the header has {len(headings)}. Give each "
                f"column one name. {fix}".strip()
            )
    for line, cells in body[-3:]:
        if isinstance(cells[0], str) and _SUMMARY.fullmatch(cells[0]):
            raise InputError(f"{title}, line {line}: {cells[0]!r} looks like a summary of the rows above. Remove it.")


def _is_note(row: Row, first_needed: int) -> bool:
    """Such as a source below the table: words alone, before the columns that are read or with nothing beside them."""
    return len(row.cells) <= first_needed or (len(row.cells) == 1 and bool(re.match(r"[^\W\d]+:", str(row.cells[0]))))


def _choice(sheet: _Sheet, wanted: Mapping[str, str] | None, names: Collection[str], gaps: bool) -> _Choice:
    title = sheet.title
    doubt = sheet.doubt
    try:
        if wanted is None:
            choice = _all_columns(sheet, names, gaps)
        else:
            choice = _Choice(chosen_columns(sheet.headings, wanted), wanted, wanted, is_listed=True)
    except InputError as error:
        unsure = sheet.guessed and not "".join(sheet.headings).isascii()
        raise InputError(f"{title}, line {sheet.header.line}: {error}{f' {doubt}' * unsure}") from None
    if sheet.guessed and any(not name.isascii() and name not in choice.asked for name in choice.places):
        warn(f"{doubt} The headings are: {', '.join(choice.places)}.")
    return choice


def _all_columns(sheet: _Sheet, names: Collection[str], gaps: bool) -> _Choice:
    places: dict[str, int] = {}
    numeric = []
    repeated = sheet.repeated
    for place, name in enumerate(named_columns(sheet.headings, names)):
        if names and name in repeated and name not in names:
            continue
        cells = sheet.column(place)
        is_dated = holds_dates(cells, name)
        is_numeric = not is_dated and is_meant_as_numbers(cells)
        if not name:
            if is_numeric and not (place == 0 and counts_rows(cells)):
                raise InputError(f"column {place + 1} has values but no name. Name it, or list the columns to read.")
        elif name in names or is_numeric or is_dated or (gaps and all(map(is_missing, cells))):
            if name in places:
                raise repeated_heading(name)
            places[name] = place
            numeric += [name] * (is_numeric or is_dated)
    if not places:
        raise InputError("no column below this header holds numbers. Check that this is the right file.")
    asked = [name for name in places if name in names]
    return _Choice(places, asked or numeric, asked)


def _table(
    sheet: _Sheet, choice: _Choice, rows: np.ndarray, decimal: str | None, order: DateOrder | None, gaps: bool
) -> Table:
    """All the rows show the decimal mark and the order of the dates, though only some are read."""
    table = Table()
    cells = (cell for place in choice.places.values() for cell in sheet.column(place))
    numbers = NumberReader(sheet.separator, decimal, gaps, cells)

    def read(name: str, place: int, table: Table) -> None:
        column = sheet.column(place)
        heading = sheet.headings[place]
        lines = [row.line for row in sheet.body]
        try:
            dates = read_dates(column, heading, order).take(rows) if holds_dates(column, heading) else None
            lines = [lines[row] for row in rows]
            if dates is None:
                table[name] = numbers.column([column[row] for row in rows])
            else:
                numbers.column(["" if missing else 0.0 for missing in np.isnat(dates.starts)])  # which refuses gaps
                table.add_dates(name, dates)
        except CellError as error:
            raise InputError(f"{sheet.title}, line {lines[error.row]}, column {heading!r}: {error}") from None

    unread = {name: place for place, name in enumerate(sheet.headings) if name and place not in choice.places.values()}
    for name in sheet.repeated.intersection(unread):
        del unread[name]
        table.passed_over[name] = f"{sheet.title}, line {sheet.header.line}: {repeated_heading(name)}"
    for name, place in choice.places.items():
        try:
            read(name, place, table)
        except InputError:
            if name in choice.needed:
                raise
            unread[name] = place
    for name in table:
        if cell := numbers.doubtful(sheet.column(choice.places[name])):
            warn(
                f"{sheet.title}, column {name!r}: the point in {cell!r} is read as a decimal one, but beside whole "
                'numbers it may group thousands. Say which mark is the decimal one, with decimal="." or decimal=",".'
            )
    for name, place in unread.items():
        column = sheet.column(place)
        table.labels[name] = np.array([as_label(column[row]) for row in rows], object)
    for name, place in () if choice.is_listed else unread.items():
        try:
            read(name, place, Table())
        except InputError as error:
            table.passed_over[name] = str(error)
    for name in table.dates.keys() - choice.asked:
        table.passed_over[name] = f"{sheet.title}: {name!r} holds dates. To use them as days, ask for it in columns=."
    return table
