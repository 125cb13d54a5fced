"""Write CSV files that spreadsheets read as they were meant."""

import csv
import io
import math
import os
from collections.abc import Iterable
from pathlib import Path

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _cell(value: object) -> str | float:
    if type(value) is int or (type(value) is float and not math.isnan(value)):  # most cells, quickly
        return value
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, int | float):
        return value
    text = str(value)
    is_formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if is_formula else text


def write_csv(path: str | os.PathLike[str], header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Write a table, with numbers at full precision and an empty cell for None or NaN.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, so pass numbers as numbers.
    The file is UTF-8, with the byte-order mark that Excel needs only if it holds more than ASCII.
    """
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    text = buffer.getvalue()
    Path(path).write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
