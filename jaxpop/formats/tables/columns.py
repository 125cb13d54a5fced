"""Which columns of a table are read, and under which names."""

import re
from collections.abc import Collection, Mapping, Sequence

from jaxpop.errors import InputError, unknown_name
from jaxpop.formats.tables.numerals import Cell, is_missing, is_number
from jaxpop.formats.text import match_name

# A number with something round it, such as "2 kg", "5%" or "<1".
_DRESSED_NUMBER = re.compile(r"([<>≤≥~≈$€£(]? ?)[-+−]?\d[\d.,]*((?: ?[^\s\d]{1,8}\d?)?)")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?|#+|[-+]?inf(inity)?|Err:\d+", re.IGNORECASE)
# Such as 3b or 12. A letter that passes for a digit or for "thousand" is more likely a slip.
_CODE = re.compile(r"\d+(?![OolIkK]$)[^\W\d_]{0,2}|[^\W\d_]{1,2}-?\d+")


def named_columns(headings: Sequence[str], names: Collection[str]) -> list[str]:
    """Each heading, or the expected name from which it differs in letter case alone."""
    twins = [match_name(heading, set(headings) - {heading}) is not None for heading in headings]
    return [heading if twin else match_name(heading, names) or heading for heading, twin in zip(headings, twins)]


def repeated_heading(heading: str) -> InputError:
    return InputError(f"two columns are called {heading!r}. Rename or remove one.")


def chosen_columns(headings: Sequence[str], wanted: Mapping[str, str]) -> dict[str, int]:
    places = {}
    for name, written in wanted.items():
        heading = match_name(written, headings)
        if heading is None or match_name(heading, wanted.values()) != written:
            raise unknown_name(written, filter(None, headings), "column")
        if headings.count(heading) > 1:
            raise repeated_heading(heading)
        places[name] = headings.index(heading)
    return places


def is_meant_as_numbers(cells: Sequence[Cell]) -> bool:
    """Whether a column is one of numbers, however faulty, and not one of labels or remarks."""
    filled = [cell for cell in cells if not is_missing(cell)]
    others = [str(cell) for cell in filled if not is_number(cell)]
    if not others:
        return bool(filled)
    dressed = [match.groups() for cell in others if (match := _DRESSED_NUMBER.fullmatch(cell))]
    errors = sum(bool(_SPREADSHEET_ERROR.fullmatch(cell)) for cell in others)
    if all(_CODE.fullmatch(f"{cell:g}" if isinstance(cell, float) else cell) for cell in filled):
        return False
    if len(others) == len(filled):
        return len(cells) in (errors, len(dressed)) and len(set(dressed)) <= 1
    return 2 * (len(filled) - len(others) + len(dressed) + errors) > len(cells)


def counts_rows(cells: Sequence[Cell]) -> bool:
    """Whether a column holds the row numbers that R and pandas write."""
    texts = [f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else cell for cell in cells]
    return any(texts == [str(number) for number in range(start, start + len(cells))] for start in (0, 1))
