"""Numbers as they are written in tables, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

Cell = str | float

_MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "?"])
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}][0-9]+)?|[{decimal}][0-9]+|[0-9]+\.)(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ", '"), ",": _pattern(",", ". '")}
_TO_FLOAT = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_PLAIN)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or any(pattern.fullmatch(plain(cell)) for pattern in _PATTERNS.values())


def to_float(cell: str, decimal: str) -> float | None:
    text = plain(cell)
    return float(text.translate(_TO_FLOAT[decimal])) if _PATTERNS[decimal].fullmatch(text) else None


def evidence(cells: Iterable[Cell]) -> tuple[str | None, bool]:
    """The decimal mark of the first number that can be read in only one way, and whether any such number
    shows that the other mark groups thousands."""
    decimal = None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell) and (decimal is None or other(decimal) in cell):
            marks = [mark for mark in _PATTERNS if to_float(cell, mark) is not None]
            if len(marks) == 1 and decimal in (None, marks[0]):
                decimal = marks[0]
                if other(decimal) in cell:
                    return decimal, True
    return decimal, False


def other(decimal: str) -> str:
    return "," if decimal == "." else "."
