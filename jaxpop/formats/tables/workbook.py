"""The cells of one sheet of an Excel workbook."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxpop.errors import InputError, unknown_name
from jaxpop.formats.tables.numerals import Cell, is_number
from jaxpop.formats.tables.rows import Row, row_of
from jaxpop.formats.text import match_name

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

LARGEST_UNPACKED = 2**27
MOST_CELLS = 5_000_000


def read_sheet(data: bytes, title: str, sheet: str | None) -> list[Row]:
    """The rows that are not empty. Without `sheet`, only one visible sheet may hold numbers."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked > LARGEST_UNPACKED:
            raise InputError(f"{title} unpacks to more than {LARGEST_UNPACKED // 2**20} MiB. Save the sheet as CSV.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            return _read(data, title, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no exception of its own for a damaged file
        raise InputError(f"{title} is damaged, or is not an .xlsx workbook. Save it again as .xlsx or CSV.") from error


def _read(data: bytes, title: str, sheet: str | None) -> list[Row]:
    import openpyxl

    def opened(values: bool) -> "contextlib.closing[Workbook]":
        return contextlib.closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values))

    with opened(False) as book:
        name = _choose(book, title, sheet)
        written = list(_rows(book[name], title))
    formulas = [(line, column) for line, cells in written for column, cell in enumerate(cells) if _is_formula(cell)]
    if not formulas:
        return written
    with opened(True) as book:
        saved = {row.line: row.cells for row in _rows(book[name], title)}
    # One formula may give empty text. If none has a value, the program that wrote them computed nothing.
    if all(saved.get(line, [])[column : column + 1] in ([], [""]) for line, column in formulas):
        raise InputError(f"{title}, line {formulas[0][0]}: a formula has no saved value. Open and save it in Excel.")
    return [Row(line, cells) for line, cells in saved.items()]


def _is_formula(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.startswith("=")


def _choose(book: "Workbook", title: str, sheet: str | None) -> str:
    names = [page.title for page in book.worksheets]
    if sheet is not None:
        if (name := match_name(str(sheet), names)) is None:
            raise unknown_name(sheet, names, f"sheet of {title}")
        return name
    used = [page.title for page in book.worksheets if page.sheet_state == "visible" and _has_numbers(page, title)]
    if len(used) > 1:
        raise InputError(
            f"{title} has numbers on several sheets: {', '.join(used)}. Choose one, as in sheet={used[0]!r}."
        )
    return (used or names)[0]


def _has_numbers(page: "ReadOnlyWorksheet", title: str) -> bool:
    return any(is_number(cell) or _is_formula(cell) for row in _rows(page, title) for cell in row.cells)


def _rows(page: "ReadOnlyWorksheet", title: str) -> Iterator[Row]:
    page.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    count = 0
    for line, values in enumerate(page.iter_rows(values_only=True), start=1):
        count += len(values) + 1
        if count > MOST_CELLS:
            raise InputError(f"{title} has more than {MOST_CELLS:,} cells. Save the sheet as CSV.")
        if (row := row_of(line, [_cell(value) for value in values])).cells:
            yield row


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(getattr(value, "text", value))
