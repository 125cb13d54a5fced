"""Ensembles whose values are listed: grids and tables."""

import hashlib
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.compiler.layout import parse_name
from jaxpop.doubts import warn
from jaxpop.ensembles.base import Axis, ByName, Ensemble, Shapes, check_column, named
from jaxpop.ensembles.recipes import AxisRecipe, ListedValues, fits_a_table
from jaxpop.errors import InputError
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model


class Listed(Axis):
    """`passed_over` are the columns of a file that were not read, each with the reason."""

    def __init__(self, dimension: str, columns: Mapping[str, np.ndarray], passed_over: Mapping[str, str] = {}) -> None:
        self.passed_over = passed_over
        self.dimension = dimension
        self.columns = columns
        self.names = tuple(columns)
        self.size = len(next(iter(columns.values())))

    def values(self, positions: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
        return {name: column[positions] for name, column in self.columns.items()}

    def recipe(self, shapes: Shapes, alone: bool) -> AxisRecipe | None:
        fits = fits_a_table(self.size, [column.shape[1:] for column in self.columns.values()])
        return ListedValues.of(self.columns) if fits else None

    def check(self, model: Model, shapes: Shapes) -> None:
        entries = (*model.state, *model.params)
        for name, reason in self.passed_over.items():
            if parse_name(name)[0] in entries and name not in self.columns:
                warn(f"The model's own value of {name!r} is used, since that column was not read. {reason}")
        for name, column in self.columns.items():
            check_column(model, name, column, shapes[name], self.size)

    def describe(self) -> dict[str, object]:
        columns = {
            name: {
                "min": float(c.min()),
                "max": float(c.max()),
                "sha256": hashlib.sha256(np.ascontiguousarray(c).data).hexdigest(),
            }
            for name, c in self.columns.items()
        }
        return {"dimension": self.dimension, "size": self.size, "values": columns}


def _columns(title: str, given: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    if not given:
        raise InputError(f"The ensemble is empty. Name at least one entry, as in jp.{title}(x=[0.1, 0.2]).")
    return {name: np.atleast_1d(as_numbers(name, values)) for name, values in given.items()}


def grid(values: Mapping[str, ArrayLike] | ByName[ArrayLike] | None = None, /, **more: ArrayLike) -> Ensemble:
    """Every combination of the values, with one dimension per name.

    Args:
        values: the values of each state entry or parameter. A dict can name one element of an array entry:
            `grid({"N[0]": values})`. For a whole array entry, give one array per grid point, or one number to fill it
            with.
        more: the same as keywords.

    Returns:
        An ensemble whose dimensions have these names, in this order.

    Example:
        >>> grid(x=[0.1, 0.2, 0.3], r=[2.5, 3.5]).shape
        (3, 2)
    """
    columns = _columns("grid", named(values, more))
    return Ensemble(tuple(Listed(name, {name: column}) for name, column in columns.items()))


def table(values: Mapping[str, ArrayLike] | ByName[ArrayLike] | None = None, /, **more: ArrayLike) -> Ensemble:
    """Members that are listed one by one, as the rows of a table.

    Args:
        values: a column for each state entry or parameter, as a dict or a DataFrame. The columns have one length, and a
            single number fills a column.
        more: the same as keywords.

    Returns:
        An ensemble with one dimension, `member`.

    Example:
        >>> table(x=[0.1, 0.2, 0.3], r=[2.5, 3.0, 3.5]).shape
        (3,)
    """
    passed_over = values.passed_over if isinstance(values, dict) and hasattr(values, "passed_over") else {}
    given = {name: column for name, column in named(values, more).items() if name not in passed_over or name in more}
    columns = _columns("table", given)
    lengths = {name: len(column) for name, column in columns.items() if np.ndim(given[name]) > 0}
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"The columns of a table must have one length, but they have {lengths}. Use jp.grid for every combination."
        )
    rows = max(lengths.values(), default=1)
    full = {name: np.broadcast_to(column, (rows, *column.shape[1:])) for name, column in columns.items()}
    return Ensemble((Listed("member", full, passed_over),))
