"""XPP's look-up tables: values at evenly spaced points, from a formula of t or from a file."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxpop.formats.model_files.xpp import terms
from jaxpop.formats.model_files.xpp.lines import LARGEST_FILE, Fault, in_folder
from jaxpop.formats.model_files.xpp.syntax import NUMBER, finite
from jaxpop.formats.model_files.xpp.terms import Term
from jaxpop.formats.text import decode, read_bytes

_SIGNED = rf"[-+]?{NUMBER}"
_OF_FORMULA = re.compile(rf"%\s*(\d{{1,9}})\s+({_SIGNED})\s+({_SIGNED})\s+(\S.*)")
_FORMS = "Write `table NAME % POINTS LOW HIGH FORMULA`, or `table NAME FILE`."


class Table(NamedTuple):
    """It has either a `formula` or `values`. Between its points it is linear, or with `in_steps` level."""

    points: int
    low: float
    high: float
    formula: str = ""
    values: tuple[float, ...] = ()
    in_steps: bool = False

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / (self.points - 1)

    def looked_up(self, x: Term, at: Callable[[Term], Term], call: Callable[..., Term]) -> Term:
        """Its value at `x`. Beyond its ends it goes on in a straight line, as in XPP.

        Args:
            at: gives the value at the point of a number.
            call: applies a function of typed equations, by its name.
        """
        shifted = terms.series([x, terms.number(self.low)], "-") if self.low else x
        place = terms.folded(terms.series([shifted, terms.number(self.spacing)], "/"))
        last = self.points - 1
        if not place.reads and place.value in range(self.points):
            return at(place)
        below = terms.folded(call("clip", call("floor", place), terms.ZERO, terms.number(last - 1)))
        first, second = at(below), at(terms.folded(terms.series([below, terms.number(1)], "+")))
        rise = terms.series([terms.series([second, first], "-"), terms.series([place, below], "-")], "*")
        line = terms.series([first, rise], "+")
        if not self.in_steps:
            return line
        ends = terms.binary(place, ">", terms.number(-1)), terms.binary(place, "<", terms.number(last))
        return call("where", terms.binary(ends[0], "and", ends[1]), first, line)


def read_table(text: str, folder: Path) -> Table:
    """The table that the text after its name describes."""
    if not text.startswith("%"):
        if not text or text.startswith("@"):
            raise Fault(f"this table cannot be read. {_FORMS}")
        return _checked(_from_file(in_folder(folder, text.strip('"'), "table")))
    if not (found := _OF_FORMULA.fullmatch(text)):
        raise Fault(f"this table cannot be read. {_FORMS}")
    return _checked(Table(int(found[1]), finite(found[2]), finite(found[3]), found[4]))


def _checked(table: Table) -> Table:
    if table.points < 2 or not table.low < table.high:
        raise Fault("a table needs at least 2 points, and a low end below its high end. Correct them.")
    return table


def _from_file(path: Path) -> Table:
    """The file has one number on each line: the count of the points, the two ends, and the values."""
    text = decode(read_bytes(path, LARGEST_FILE, "Use a table with fewer points."), str(path)).content
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    count = re.match(r"([is]?)(\d{1,9})(?!\S)", lines[0][1]) if lines else None
    if not count or len(lines) < 3 + int(count[2]):
        raise Fault(f"{path.name} must hold the number of its points, their two ends and each value, one on a line.")
    if count[1] == "s":
        raise Fault(f"{path.name} asks for a spline, which is not supported. Remove the s from its first line.")
    numbers = []
    for number, line in lines[1 : 3 + int(count[2])]:
        if not re.fullmatch(_SIGNED, word := line.split()[0][:100]):
            raise Fault(f"line {number} of {path.name} has {word!r:.40}, which is no number. Write it as in 1.5e-3.")
        numbers.append(finite(word))
    return Table(int(count[2]), numbers[0], numbers[1], values=tuple(numbers[2:]), in_steps=count[1] == "i")
