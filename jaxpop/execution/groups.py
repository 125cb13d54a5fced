"""An ensemble as groups of initial conditions, one for each parameter value, and the distinct results in a group."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError, unknown_name
from jaxpop.execution.fields import Field, described
from jaxpop.execution.results import refuse_clashes
from jaxpop.execution.runner import Runner, Spans
from jaxpop.systems.model import Model

_MOST_PER_CHUNK = 8192  # initial conditions, as in the runner's own chunks
_FEWEST_PER_CHUNK = 256  # since a smaller search takes hardly less time


@dataclass(frozen=True)
class Groups:
    """The axes that set a parameter number the groups; the other axes number the starts in each."""

    model: Model
    ensemble: Ensemble

    @property
    def _outer(self) -> list[int]:
        swept = set(self.ensemble.swept_parameters(self.model))
        return [place for place, axis in enumerate(self.ensemble.axes) if swept.intersection(axis.names)]

    @property
    def parameters(self) -> Ensemble:
        """The dimensions and coordinates of a result with one entry per group."""
        return Ensemble(tuple(self.ensemble.axes[place] for place in self._outer))

    @property
    def starts(self) -> int:
        return self.ensemble.size // self.parameters.size

    @property
    def has_starts(self) -> bool:
        """Whether the ensemble says where to start."""
        return len(self.ensemble.names) > len(self.ensemble.swept_parameters(self.model))

    def inputs(self, span: range) -> Inputs:
        """The members of these groups, group by group."""
        shape = self.ensemble.shape
        outer = self._outer
        order = outer + [place for place in range(len(shape)) if place not in outer]
        numbers = np.arange(span.start * self.starts, span.stop * self.starts)
        if shape:
            positions = np.unravel_index(numbers, [shape[place] for place in order])
            numbers = np.asarray(np.ravel_multi_index([positions[i] for i in np.argsort(order)], shape))
        inputs = self.ensemble.inputs(self.model, numbers)
        for name, values in inputs.swept.items():
            if name in {self.model.locate(key)[0] for key in self.ensemble.derived}:
                grouped = values.reshape(len(span), self.starts, -1)
                if (grouped != grouped[:, :1]).any():
                    raise InputError(f"The parameter {name!r} is derived from the starts. Give it an axis of its own.")
        return inputs

    def spans(self, runner: Runner, starts: int) -> Spans:
        """Chunks of whole groups, if each group is searched from this many starts."""
        count = self.parameters.size
        share = max(math.ceil(count / runner.workers), _FEWEST_PER_CHUNK // starts)
        return Spans(count, max(min(share, (runner.chunk_size or _MOST_PER_CHUNK) // starts), 1))

    def dataset(
        self,
        parts: Sequence[Mapping[str, np.ndarray]],
        fields: Mapping[str, Field],
        coords: Mapping[str, object],
        attrs: Mapping[str, object],
    ) -> xr.Dataset:
        """Join the chunks' results. A dimension that is not in `coords` is padded to its greatest length."""
        parameters = self.parameters
        variables = {}
        coords = dict(coords)
        for name, field in fields.items():
            shape = tuple(map(int, np.max([part[name].shape[1:] for part in parts], axis=0)))
            joined = blank((parameters.size, *shape), field.dtype)
            first = 0
            for values in (part[name] for part in parts):
                joined[first : first + len(values), *map(slice, values.shape[1:])] = values
                first += len(values)
            dims = (*parameters.dims, *field.dims)
            variables[name] = described(dims, joined.reshape(parameters.shape + shape), field.description)
            coords |= {dim: np.arange(length) for dim, length in zip(field.dims, shape) if dim not in coords}
        return xr.Dataset(variables, {**parameters.coordinates(self.model), **coords}, attrs)

    def refuse_clashes(self, fields: Mapping[str, Field]) -> None:
        refuse_clashes(self.parameters, (*fields, *(dim for field in fields.values() for dim in field.dims)))


def kept_axes(model: Model, ensemble: Ensemble, by: str | Iterable[str] | None) -> tuple[int, ...]:
    """The axes that `by` names; by default, those of a grid that set a parameter."""
    if by is None:
        swept = ensemble.swept_parameters(model)
        return tuple(axis for axis, dimension in enumerate(ensemble.dims) if dimension in swept)
    names = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    for name in names:
        if name not in ensemble.dims:
            raise unknown_name(name, ensemble.dims, "dimension in by=")
    return tuple(axis for axis, dimension in enumerate(ensemble.dims) if dimension in names)


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Padding: NaN, -1, False or an empty text."""
    return np.full(shape, {"f": np.nan, "c": np.nan, "i": -1, "b": False}.get(np.dtype(dtype).kind, ""), dtype)


def by_group(group: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Rows whose `group` never falls, as a padded array of shape (count, the most in a group, ...)."""
    place = np.arange(len(group)) - np.searchsorted(group, group)
    table = blank((count, place.max(initial=-1) + 1, *values.shape[1:]), values.dtype)
    table[group, place] = values
    return table


def leaders(
    group: np.ndarray, rows: np.ndarray, same: Callable[[np.ndarray, np.ndarray], np.ndarray], most: float = math.inf
) -> np.ndarray:
    """For each of `rows`, the first in its group that is the `same`; -1 once a group has had `most` different ones.

    `same(rows, others)` compares pairs. All groups are served at once, in one pass per different result.
    """
    found = np.full(len(rows), -1)
    left = np.arange(len(rows))
    passes = 0
    while len(left) and passes < most:
        _, first, which = np.unique(group[rows[left]], return_index=True, return_inverse=True)
        heads = rows[left[first[which]]]
        matched = same(rows[left], heads) | (rows[left] == heads)
        found[left[matched]] = heads[matched]
        left = left[~matched]
        passes = passes + 1
    return found
