"""One row of a table's file, with the line that it stands on."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxpop.formats.tables.numerals import Cell
from jaxpop.formats.text import tidy


class Row(NamedTuple):
    line: int
    cells: list[Cell]  # with no empty ones at the end

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return isinstance(first, str) and first.startswith("#") and not re.match(r"#[A-Z/0]+[!?]?$", first)


def row_of(line: int, cells: Sequence[Cell]) -> Row:
    kept = [tidy(cell) if isinstance(cell, str) else cell for cell in cells]
    while kept and kept[-1] == "":
        kept.pop()
    return Row(line, kept)
