"""Find the table in a file: what separates its cells, and which row is its header."""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence

from jaxpop.doubts import warn
from jaxpop.errors import InputError
from jaxpop.formats.tables.numerals import Cell, is_missing, is_number
from jaxpop.formats.tables.row_names import without_row_names
from jaxpop.formats.tables.rows import Row, row_of
from jaxpop.formats.tables.spellings import is_date
from jaxpop.formats.text import match_name

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_ROWS = 200
_NUMBERS_IN_A_DATE = 3  # so that a date counts for no less than its parts would between spaces
_NAME = re.compile(r"[^\W\d]\w*(\[[\d, ]+\])?")
_UNIT = re.compile(r"[-–]*|[(\[](?![-+]?[\d.,]+.$).*[)\]]")  # a row of units, or a ruled line


def _split(text: str, separator: str, title: str) -> Iterator[Row]:
    if separator == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A quote that is never closed swallows the rows below it.
            if reader.line_num > line and any(_holds_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error
            if (row := row_of(line, cells)).cells:
                yield row
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{title}, line {line}: a quote is never closed, or a cell is too long. Correct it.") from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    lines = [line.split(separator) for line in cell.split("\n")[1:]]
    return any(len(parts) >= width and any(is_number(part.strip()) for part in parts) for parts in lines)


def split_text(text: str, title: str, header: int | None, known: Collection[str]) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator: the one that puts the most numbers under a header."""
    text = re.sub(r"(?m)^```\w* *$", "", text)  # round a table that was copied from a chat or a web page
    if declared := re.match(r'"?sep=(.)"?\s*?\n', text, re.IGNORECASE):  # as Excel writes and reads it
        return list(_split("\n" + text[declared.end() :], declared[1], title)), declared[1]

    lines = text.split("\n")

    def merit(separator: str) -> tuple[bool, int, bool]:
        """Without a header the numbers still count, so that the fault is reported for the separator that was meant."""
        rows: list[Row] = []
        fits = False
        with contextlib.suppress(InputError):
            rows = list(itertools.islice(_split(text, separator, title), _SAMPLE_ROWS + (header or 0)))
            names, body = find_header(without_row_names(rows, lines, separator)[0], title, header, known)
            rows = [row for row in body if len(row.cells) <= len(names.cells)]
            # "report date,new cases" has three words, and "30 Jan 1978,189" would seem to have two numbers.
            fits = separator != " " or not any(re.search(r"^[^\[(]*[,;]", str(name)) for name in names.cells)
        count = sum(is_number(cell) or _NUMBERS_IN_A_DATE * is_date(cell) for row in rows for cell in row.cells)
        return fits and count > 0, count, count == 0 and separator in text

    separator = max(_SEPARATORS, key=merit)
    rows, doubt = without_row_names(list(_split(text, separator, title)), lines, separator)
    if doubt:
        warn(f"{title}: {doubt}, so the first is taken for a row name, as R writes it. If it is not, add the name.")
    return rows, separator


def _as_header(row: Row) -> Row:
    names: list[Cell] = []
    for cell in row.cells:
        if names and re.search(r"\[[\d,]+$", str(names[-1])):  # A[0,1] without quotes in a comma-separated file
            names[-1] = f"{names[-1]},{cell}"
        else:
            names.append(f"{cell:g}" if isinstance(cell, float) else " ".join(cell.split()))
    if row.is_comment:  # as numpy.savetxt writes a header
        first = str(names[0]).lstrip("# ")
        names = [first, *names[1:]] if first else names[1:]
    return Row(row.line, names)


def find_header(rows: Sequence[Row], title: str, header: int | None, known: Collection[str]) -> tuple[Row, list[Row]]:
    """The header and the rows below it. Titles and comments above it are dropped, but never a row of numbers."""
    if not rows:
        raise InputError(f"{title} is empty. It needs a row of names, with rows of numbers below.")
    place = _header_place(rows, title, known) if header is None else _place_of_line(rows, title, header)
    names = _as_header(rows[place])
    body = [row for row in rows[place + 1 :] if not (row.is_comment and _is_remark(row, len(names.cells)))]
    if body and all(_UNIT.fullmatch(str(cell)) for cell in body[0].cells):
        del body[0]
    if not body:
        raise InputError(f"{title} has no rows of numbers below its header on line {names.line}. Add some.")
    return names, body


def _is_remark(row: Row, width: int) -> bool:
    """A label such as #3 starts a row of data."""
    return not (width > 1 and len(row.cells) == width and re.fullmatch(r"#\d+", str(row.cells[0])))


def _place_of_line(rows: Sequence[Row], title: str, line: int) -> int:
    for place, row in enumerate(rows):
        if row.line == line:
            return place
    raise InputError(f"{title}: header={line} is an empty line. Give the line of the names, counting from 1.")


def _starts_data(row: Row, width: int, below_names: bool) -> bool:
    """For a row with a number in it, which may also be part of a title, such as "Year, 2024"."""
    if row.is_comment:
        return False
    if all(is_number(cell) or is_missing(cell) for cell in row.cells):
        return below_names or len(row.cells) >= width
    return below_names


def _header_place(rows: Sequence[Row], title: str, known: Collection[str]) -> int:
    sample = rows[:_SAMPLE_ROWS]
    numbered = [row for row in sample if not row.is_comment and any(map(is_number, row.cells))]
    if not numbered:
        return next((place for place, row in enumerate(sample) if not row.is_comment), 0)
    width = collections.Counter(len(row.cells) for row in reversed(numbered)).most_common(1)[0][0]
    candidates: list[int] = []
    for place, row in enumerate(sample):
        names = _as_header(row).cells
        if not any(map(is_number, names)):
            if len(names) >= width and not all(is_missing(n) or _UNIT.fullmatch(str(n)) for n in names):
                candidates.append(place)
        elif _starts_data(row, width, bool(candidates)):
            break
    if not candidates:
        raise InputError(
            f"{title}, line {numbered[0].line}: there is no header with a name for each of the {width} columns above "
            "this line. Add one, or give its line as header=. Decimal commas need semicolons between the cells."
        )

    def merit(place: int) -> tuple[bool | int, ...]:
        row = sample[place]
        names = [str(name) for name in _as_header(sample[place]).cells if name != ""]
        return (
            sum(match_name(name, known) is not None for name in names),
            not any(map(is_date, names[:1])),
            not row.is_comment,
            all(_NAME.fullmatch(name) for name in names),
            len(_as_header(row).cells) == width,
            place + 1 < len(sample) and sample[place + 1].line == row.line + 1,
        )

    first, *others = sorted(candidates, key=merit, reverse=True)
    if others and merit(others[0]) == merit(first):
        lines = sample[first].line, sample[others[0]].line
        raise InputError(
            f"{title}: line {lines[0]} or line {lines[1]} could be the header. Remove the other, or give header=."
        )
    return first
