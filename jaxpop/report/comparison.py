"""The result of `jp.compare` as a table: for reading, and for a spreadsheet."""

import itertools
import json
import math
import os
from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

from jaxpop.analyses.statistics.compare.paired import STATISTICS
from jaxpop.errors import InputError
from jaxpop.formats.tables.csv_writer import write_csv

_KEYS = ("group", "quantity", "variant")
_VALUES = ("compared", "failed", *STATISTICS)


class _Row(NamedTuple):
    group: str
    quantity: str
    variant: str
    numbers: dict[str, float]


def _rows(result: object) -> Iterator[_Row]:
    if not isinstance(result, xr.Dataset) or not all(name in result.variables for name in (*_KEYS, *_VALUES)):
        raise InputError(f"This table needs a result of jp.compare, not {result!r:.60}.")
    table = result[list(_VALUES)]
    table = table.expand_dims([key for key in _KEYS if key not in table.dims])  # after a selection of one
    columns = [column.transpose(*_KEYS).values.ravel().tolist() for column in xr.broadcast(*table.data_vars.values())]
    keys = itertools.product(*(table[key].values.tolist() for key in _KEYS))
    return (_Row._make((*key, dict(zip(_VALUES, values)))) for key, *values in zip(keys, *columns))


def write_comparison(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result of `jp.compare` as CSV: one row for each group, quantity and variant, at full precision.

    Args:
        result: of `jp.compare`, or a selection from it.
        path: the file to write. One that exists is replaced.
    """
    write_csv(
        path,
        (*_KEYS, *_VALUES),
        ((row.group, row.quantity, row.variant, *row.numbers.values()) for row in _rows(result)),
    )


def comparison_table(result: xr.Dataset) -> str:
    """A result of `jp.compare` as text to print: one block for each group and quantity.

    Args:
        result: of `jp.compare`, or a selection from it.

    Returns:
        A row for each variant: its mean payoff, its difference from the baseline with the confidence interval, and the
        shares of members in which it wins, ties, does better and does worse.
    """
    rows = _rows(result)
    settings = json.loads(result.attrs["settings"])
    interval = f"{100 * settings['confidence']:g}% interval"
    header = ["variant", "mean", "difference", interval, "wins", "ties", "better", "worse", "failed"]
    blocks = []
    for (group, quantity, compared), block in itertools.groupby(
        rows, lambda r: (r.group, r.quantity, r.numbers["compared"])
    ):
        lines = [header, *(_cells(row, row.variant == settings["baseline"]) for row in block)]
        widths = [max(map(len, column)) for column in zip(*lines)]
        aligned = ["  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]) for first, *rest in lines]
        title = f"{_printable(quantity)}, {_printable(group)} ({compared:,} compared)"
        blocks.append("\n".join([title, *aligned]))
    return "\n\n".join(blocks)


def _cells(row: _Row, is_baseline: bool) -> list[str]:
    numbers = row.numbers

    def shown(name: str, form: str) -> str:
        return "-" if math.isnan(numbers[name]) else format(numbers[name], form)

    interval = (
        "-"
        if math.isnan(numbers["difference_low"])
        else "[{difference_low:+.4g}, {difference_high:+.4g}]".format(**numbers)
    )
    against = ["baseline", ""] if is_baseline else [shown("difference", "+.4g"), interval]
    shares = [shown(name, ".1%") for name in ("wins", "ties")]
    shares += ["" if is_baseline else shown(name, ".1%") for name in ("better", "worse")]
    return [_printable(row.variant), shown("mean", ".6g"), *against, *shares, f"{numbers['failed']:,}"]


def _printable(text: str) -> str:
    """A name with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
