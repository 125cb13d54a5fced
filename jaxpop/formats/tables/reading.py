"""Read a table of numbers from a text file or an Excel workbook, however it was saved."""

import math
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from jaxpop.doubts import warn
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.formats.tables import numerals
from jaxpop.formats.tables.layout import Row, find_header, split_text
from jaxpop.formats.tables.numerals import Cell
from jaxpop.formats.tables.workbook import read_sheet
from jaxpop.formats.text import decode, match_name, read_bytes

LARGEST_TABLE = 2**25
MOST_COLUMNS = 1000

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_WORD = re.compile(r"(?!(true|false|yes|no|inf)$)[^\W\d]", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d\d?:\d\d")


def read_table(
    path: str | os.PathLike[str],
    columns: Iterable[str] | Mapping[str, str] | None = None,
    *,
    names: Iterable[str] = (),
    gaps: bool = False,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, np.ndarray]:
    """The columns of a CSV, text or .xlsx file, as float64 arrays by name, for `jp.table` or `jp.fit`.

    The encoding, separator, decimal mark and header row are found from the file. What could be read in two
    ways is refused with its line, and one of the last four arguments then settles it.

    Args:
        path: of the file.
        columns: the headings to read, or a dict from the name to return to its heading. By default all but
            those of labels or remarks.
        names: the names that you expect, such as a model's. A heading that differs from exactly one of them
            in letter case alone is returned as that name.
        gaps: read empty cells and NA as NaN, instead of refusing them.
        sheet: the sheet of a workbook that has several.
        header: the line of the headings, counting from 1.
        decimal: "." or ",".
        encoding: of a text file that is not Unicode, such as "cp1253".

    Returns:
        A dict from each name to its column, with one value for each row.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not {path!r:.60}.")
    header = None if header is None else whole_number("header", header)
    wanted = None if columns is None else _as_mapping(columns)
    title = os.fspath(path)
    names = list(names)
    known = [*names, *(wanted or {}).values()]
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
    top, body = find_header(rows, title, header, known)
    headings = [str(cell) for cell in top.cells]
    if len(headings) > MOST_COLUMNS:
        raise InputError(f"{title} has {len(headings):,} columns, and the limit is {MOST_COLUMNS:,}. Use rows instead.")
    _check_rows(body, headings, title, separator)
    doubt = f'{title} is not Unicode, and was read as Windows-1252. If that is wrong, give encoding=, such as "cp1253".'
    try:
        places = _all_columns(headings, body, names) if wanted is None else _chosen_columns(headings, wanted)
    except InputError as error:
        unsure = guessed and not "".join(headings).isascii()
        raise InputError(f"{title}, line {top.line}: {error}{f' {doubt}' * unsure}") from None
    if guessed and any(not name.isascii() and name not in known and name not in (wanted or ()) for name in places):
        warn(f"{doubt} The headings are: {', '.join(places)}.")
    while gaps and len(body) > 1 and len(body[-1].cells) <= min(places.values(), default=0):
        body.pop()  # a note below the table, in a column that is not read
    reader = _NumberReader(title, separator, decimal, gaps, (_at(row, p) for row in body for p in places.values()))
    return {name: reader.column(body, place, headings[place]) for name, place in places.items()}


def _as_mapping(columns: Iterable[str] | Mapping[str, str]) -> dict[str, str]:
    if isinstance(columns, Mapping):
        return {name: str(heading) for name, heading in columns.items()}
    return {str(name): str(name) for name in ([columns] if isinstance(columns, str) else columns)}


def _at(row: Row, place: int) -> Cell:
    return row.cells[place] if place < len(row.cells) else ""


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


def _all_columns(headings: Sequence[str], body: Sequence[Row], names: Collection[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, heading in enumerate(headings):
        if heading:
            has_twin = match_name(heading, set(headings) - {heading}) is not None
            name = heading if has_twin else match_name(heading, names) or heading
            if name in places:
                raise InputError(f"two columns are called {name!r}. Rename or remove one.")
            if name in names or not _holds_words(body, place):
                places[name] = place
        elif any(_at(row, place) != "" for row in body) and not (place == 0 and _counts_rows(body)):
            raise InputError(f"column {place + 1} has values but no name. Name it, or list the columns to read.")
    if not places:
        raise InputError("no column below this header holds numbers. Check that this is the right file.")
    return places


def _holds_words(body: Sequence[Row], place: int) -> bool:
    """Whether a column holds labels or remarks, with nothing that could be a faulty number."""
    filled = [cell for row in body if not numerals.is_missing(cell := _at(row, place))]
    return bool(filled) and all(isinstance(cell, str) and _WORD.match(cell) for cell in filled)


def _counts_rows(body: Sequence[Row]) -> bool:
    """Whether the first column holds the row numbers that R and pandas write."""
    firsts = [f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else cell for _, (cell, *_) in body]
    return any(firsts == [str(number) for number in range(start, start + len(body))] for start in (0, 1))


def _chosen_columns(headings: Sequence[str], wanted: Mapping[str, str]) -> dict[str, int]:
    places = {}
    for name, written in wanted.items():
        heading = match_name(written, headings)
        if heading is None or match_name(heading, wanted.values()) != written:
            raise unknown_name(written, filter(None, headings), "column")
        if headings.count(heading) > 1:
            raise InputError(f"two columns are called {heading!r}. Rename or remove one.")
        places[name] = headings.index(heading)
    return places


class _NumberReader:
    """Reads every column with one decimal mark: the one given, or else the one that the numbers themselves show."""

    def __init__(self, title: str, separator: str, decimal: str | None, gaps: bool, cells: Iterable[Cell]) -> None:
        self.title = title
        self.gaps = gaps
        self.decimal, self.grouped = (decimal, True) if decimal else numerals.evidence(cells)
        if self.decimal is None and separator != ";":  # semicolons hint at a country where 1.234 is over a thousand
            self.decimal = "."

    def column(self, body: Sequence[Row], place: int, heading: str) -> np.ndarray:
        values = np.empty(len(body))
        for number, row in enumerate(body):
            try:
                values[number] = self._number(_at(row, place))
            except InputError as error:
                raise InputError(f"{self.title}, line {row.line}, column {heading!r}: {error}") from None
        return values

    def _number(self, cell: Cell) -> float:
        if isinstance(cell, float):
            return cell
        decimal = self.decimal or "."
        value = numerals.to_float(cell, decimal)
        if value is None:
            return self._not_a_number(cell, decimal)
        if not self.grouped and (numerals.other(decimal) in cell or (self.decimal is None and decimal in cell)):
            readings = sorted({value, numerals.to_float(cell, numerals.other(decimal)) or value})
            raise InputError(
                f"{cell!r} could be {' or '.join(f'{reading:.15g}' for reading in readings)}. Say which mark is the "
                'decimal one, with decimal="." or decimal=",".'
            )
        if math.isinf(value):
            raise InputError(f"{cell!r:.40} is too large. The limit is about 1e308.")
        return value

    def _not_a_number(self, cell: str, decimal: str) -> float:
        if numerals.is_missing(cell):
            if self.gaps:
                return math.nan
            raise InputError(f"the value is missing{f' ({cell})' if cell else ''}. Fill it in, or remove the row.")
        if numerals.is_number(cell):
            raise InputError(f"{cell!r} does not fit the table's decimal mark, {decimal!r}. Use one mark throughout.")
        if _DATE.match(cell):
            fix = "Give a date or a time as a number, such as days since the start."
        elif cell.endswith("%"):
            fix = "Write a percentage as a plain number."
        else:
            fix = "Correct it, remove the row, or list the columns to read with columns=."
        raise InputError(f"{cell!r:.40} is not a number. {fix}")
