"""Numbers, ranges, expressions and tables, as a study writes them."""

from typing import cast, get_args

import numpy as np

from jaxpop.compiler.layout import element_name, parse_name
from jaxpop.errors import InputError, whole_number
from jaxpop.formats.equations.formula import Formula, Numbers, constant
from jaxpop.formats.equations.quantities import formula_of
from jaxpop.formats.tables.reading import read_table
from jaxpop.formats.tables.spellings import DateOrder
from jaxpop.formats.tables.table import Table, Where
from jaxpop.formats.text import match_name
from jaxpop.study.document import Section
from jaxpop.study.syntax import Value
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

MOST_POINTS = 10**7

_TABLE_KEYS = ("file", "columns", "where", "dates", "sheet", "header", "decimal", "encoding")


def number(section: Section, key: str) -> Numbers:
    """A number or a list of them. Text such as "8/3" is worked out."""

    def worked_out(value: Value) -> Numbers:
        if isinstance(value, list):
            return [worked_out(item) for item in value]
        if isinstance(value, str):
            return constant(value, f"The value of {key!r}")
        if not isinstance(value, int | float):
            raise InputError(f"{key!r} must be a number or a list of numbers, not {value!r:.60}.")
        return value

    with section.at(key):
        return worked_out(section.data[key])


def numbers(section: Section) -> dict[str, Numbers]:
    return {key: number(section, key) for key in section.data}


def ends(section: Section, key: str) -> tuple[Numbers, Numbers]:
    """From `{ from = 0, to = 1 }` or `[0, 1]`."""
    if isinstance(section.data[key], dict):
        inner = section.section(key).only(("from", "to"))
        for end in ("from", "to"):
            inner.require(end, f"{key} = {{ from = 0, to = 1 }}")
        return number(inner, "from"), number(inner, "to")
    pair = number(section, key)
    if not isinstance(pair, list) or len(pair) != 2:
        raise section.error(f"{key!r} needs a range, as in {key} = {{ from = 0, to = 1 }}.", key)
    return pair[0], pair[1]


def spaced(section: Section, key: str) -> Numbers | np.ndarray:
    """From a list, or from `{ from = 0, to = 1, n = 100 }`, which may have `scale = "log"`."""
    if not isinstance(section.data[key], dict):
        return number(section, key)
    inner = section.section(key).only(("from", "to", "n", "scale"))
    for part in ("from", "to", "n"):
        inner.require(part, f"{key} = {{ from = 0, to = 1, n = 100 }}")
    with section.at(key):
        low = as_numbers(key, number(inner, "from"))
        high = as_numbers(key, number(inner, "to"))
        count = whole_number(f"The number of points of {key!r}", number(inner, "n"))
        if low.ndim or high.ndim or (low == high and count > 1):
            raise InputError(f"The range of {key!r} needs two different numbers as its ends.")
        if count > MOST_POINTS:
            raise InputError(f"{key!r} has {count:,} points, and the limit is {MOST_POINTS:,}. Use [sample] for more.")
        if inner.choice("scale", ("linear", "log"), "scale", "linear") == "linear":
            return np.linspace(low, high, count)
        if min(low, high) <= 0:
            raise InputError(f"{key!r} is on a log scale, so both of its ends must be above 0.")
        return np.geomspace(low, high, count)


def names_of(model: Model) -> list[str]:
    """Every name that a study may set: the entries, and their elements."""
    return list(
        dict.fromkeys([*model.state, *model.params, *model.layout.variables, *model.parameter_layout.variables])
    )


def spelled(model: Model, name: str) -> str:
    return match_name(name, names_of(model)) or name


def quantity(model: Model, text: Value, title: str) -> str | Formula:
    """A variable's name stays a name, which the results then use as their label."""
    if isinstance(text, str) and (name := element_name(*parse_name(text.strip()))) in model.layout.variables:
        return name
    return formula_of(model, text, title, timed=True)


def where(section: Section, key: str) -> Where | None:
    return cast(Where, section.section(key).data) if key in section else None


def table(section: Section, names: list[str], gaps: bool = False) -> Table:
    """The columns of the file that a section names."""
    section.only(_TABLE_KEYS).require("file", 'file = "data.csv"')
    columns: dict[str, str] | list[str] | None = None
    if isinstance(section.data.get("columns"), dict):
        columns = {name: str(heading) for name, heading in section.section("columns").rename(names).data.items()}
    elif "columns" in section:
        columns = section.names("columns", names)
    options = {key: section.text(key) for key in ("sheet", "decimal", "encoding") if key in section}
    dates = (
        cast(DateOrder, section.choice("dates", get_args(DateOrder), "order of dates")) if "dates" in section else None
    )
    path = section.file("file")
    with section.at("file"):
        header = whole_number("header", section.data["header"]) if "header" in section else None
        return read_table(
            path, columns, names=names, gaps=gaps, where=where(section, "where"), dates=dates, header=header, **options
        )
