"""R's `write.table` starts each row with a name, for which the header has no cell."""

import re
from collections.abc import Sequence

from jaxpop.formats.tables.columns import counts_rows
from jaxpop.formats.tables.numerals import is_number
from jaxpop.formats.tables.rows import Row
from jaxpop.formats.tables.spellings import is_date


def without_row_names(rows: Sequence[Row], lines: Sequence[str], separator: str) -> tuple[list[Row], str]:
    """The rows with a heading for every cell, and a doubt if that was a guess. `lines` are those of the file.

    Row names that are dates become the column "date", and others are dropped.
    """
    filled = [row for row in rows if not row.is_comment]
    width = max((len(row.cells) for row in filled[len(filled) // 2 :]), default=0)
    first = next((n for n, row in enumerate(filled) if len(row.cells) == width and any(map(is_number, row.cells))), 0)
    if not first:
        return list(rows), ""
    header, body = filled[first - 1], filled[first:]
    names = [row.cells[0] for row in body]
    is_named_above = any(len(row.cells) >= width for row in filled[:first])
    if is_named_above or len(header.cells) != width - 1 or any(map(is_number, header.cells)):
        return list(rows), ""
    quoted_name = re.compile(rf'"(?:[^"]|"")*"{re.escape(separator)}')
    is_quoted = all(quoted_name.match(lines[row.line - 1]) for row in body)
    # Between commas, the cell too many may be the rest of a number with a decimal comma.
    may_be_names = separator != "," and (counts_rows(names) or not any(map(is_number, names)))
    if len(set(names)) < len(names) or not (is_quoted or may_be_names):
        return list(rows), ""
    doubt = "" if is_quoted else f"line {header.line} has one name fewer than the rows have cells"
    if all(map(is_date, names)) and not any(str(cell).casefold() == "date" for cell in header.cells):
        return [Row(row.line, ["date", *row.cells]) if row is header else row for row in rows], doubt
    named = {row.line for row in body}
    shortened = (Row(row.line, row.cells[1:]) if row.line in named else row for row in rows)
    return [row for row in shortened if row.cells], doubt
