"""The parameter sets of a sweep: a line, a plane or a table. It also says how a result is cut down to one line."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from jaxpop.compiler.layout import element_name
from jaxpop.ensembles import Ensemble, grid
from jaxpop.ensembles.explicit import Listed
from jaxpop.errors import InputError
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

_NEIGHBOURS = 6  # of a row in a table: enough to join the rows of one region, as on a grid of three parameters


@dataclass(frozen=True)
class ParameterSets:
    """The sets are numbered in row-major order, and each number is a *place*."""

    model: Model
    ensemble: Ensemble

    @classmethod
    def checked(cls, model: Model, along: Mapping[str, ArrayLike] | Ensemble) -> "ParameterSets":
        if isinstance(along, Mapping) and along:
            for name, given in along.items():
                if as_numbers(name, given).ndim > 1:
                    raise InputError(f"The values of {name!r} must be a list of different numbers.")
            along = grid(along)
        if not isinstance(along, Ensemble) or not along.axes or not along.names:
            raise InputError(
                'along must name parameters and their values, as in {"a": [1, 2]}, or be a jp.grid, jp.table or '
                f"jp.sample of parameters, not {along!r:.60}." + " Write jp.table(frame)." * hasattr(along, "columns")
            )
        for name in along.names:
            if model.locate(name)[0] not in model.params:
                raise InputError(f"{name!r} is a state entry. Put it in the starts, and give a parameter in along.")
        along.check(model)
        for axis in along.axes:
            values = axis.columns.get(axis.dimension) if isinstance(axis, Listed) else None
            if values is not None and len(np.unique(values, axis=0)) < axis.size:
                raise InputError(f"The values of {axis.dimension!r} must be a list of different numbers.")
        return cls(model, along)

    def __len__(self) -> int:
        return self.ensemble.size

    @property
    def line(self) -> str | None:
        """The parameter, if the sets are a list of values of one, which are visited in order."""
        dims = self.ensemble.dims
        return dims[0] if dims == self.ensemble.names == tuple(self.coordinates) and len(dims) == 1 else None

    @functools.cached_property
    def swept(self) -> dict[str, np.ndarray]:
        """The whole value of each parameter entry that varies, with a row for each place."""
        return self.ensemble.inputs(self.model, range(len(self))).swept

    @functools.cached_property
    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Each number that is set, derived ones too, as an xarray coordinate."""
        ensemble = self.ensemble
        own = {name: ((dim,), values) for name, (dim, values) in ensemble.coordinates(self.model).items()}
        coordinates: dict[str, tuple[tuple[str, ...], np.ndarray]] = dict(own)
        for entry, index in map(self.model.locate, ensemble.derived):
            values = np.moveaxis(self.swept[entry], 0, -1)[index]
            for rest in np.ndindex(values.shape[:-1]):
                coordinates[element_name(entry, (*index, *rest))] = ensemble.dims, values[rest].reshape(ensemble.shape)
        return coordinates

    def at(self, place: int) -> dict[str, np.ndarray]:
        return {name: values[place] for name, values in self.swept.items()}

    def described(self, place: int) -> str:
        """Such as "a = 1, b = 0.5"."""
        position = dict(zip(self.ensemble.dims, np.unravel_index(place, self.ensemble.shape)))
        values = ((name, own[tuple(map(position.get, dims))]) for name, (dims, own) in self.coordinates.items())
        return ", ".join(f"{name} = {value:g}" for name, value in values)

    @property
    def attrs(self) -> dict[str, str]:
        """What tells the analyses that read a result which of its dimensions and coordinates are parameters."""
        if self.line:
            return {"along": self.line}
        return {"swept": json.dumps({"dimensions": self.ensemble.dims, "parameters": list(self.coordinates)})}

    def neighbours(self) -> list[list[int]]:
        """For each place, those that are next to it along one dimension."""
        places = np.arange(len(self)).reshape(self.ensemble.shape)
        found: list[set[int]] = [set() for _ in range(len(self))]
        for axis, dim in enumerate(self.ensemble.dims):
            columns = [values for dims, values in self.coordinates.values() if dims == (dim,)]
            positions = np.arange(places.shape[axis])[:, None] if self.line or not columns else np.transpose(columns)
            for first, second in zip(*(places.take(ends, axis).ravel().tolist() for ends in _pairs(positions))):
                found[first].add(second)
                found[second].add(first)
        return [sorted(others - {place}) for place, others in enumerate(found)]


def _pairs(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are neighbours: in order of size for one column, and otherwise the nearest by their ranks."""
    if positions.shape[1] == 1 or len(positions) == 1:
        order = np.argsort(positions[:, 0], kind="stable")
        return order[:-1], order[1:]
    # A Markov chain repeats its rows, and a row's copies must not be its only neighbours.
    different, firsts, originals = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in different.T])
    nearest = cKDTree(ranks).query(ranks, range(1, min(_NEIGHBOURS + 1, len(ranks)) + 1))[1]
    rows = np.append(firsts.repeat(nearest.shape[1]), np.arange(len(positions)))
    return rows, firsts[np.append(nearest, originals)]


def swept_dimensions(result: xr.Dataset) -> list[str]:
    """The dimensions of a result that its sweep's parameters still vary along."""
    dims = json.loads(result.attrs["swept"])["dimensions"] if "swept" in result.attrs else swept_parameters(result)
    return [dim for dim in dims if dim in result.dims]


def swept_parameters(result: xr.Dataset) -> list[str]:
    """The coordinates of a result that hold its sweep's parameters; none if it is not from a sweep."""
    if "swept" in result.attrs:
        return json.loads(result.attrs["swept"])["parameters"]
    return [result.attrs["along"]] if "along" in result.attrs else []


def on_a_line(result: xr.Dataset) -> xr.Dataset:
    """The result with its one swept dimension, if it has any, in `attrs["along"]`. A whole plane is refused."""
    if not isinstance(result, xr.Dataset) or "swept" not in result.attrs:
        return result
    dims = swept_dimensions(result)
    if len(dims) > 1:
        raise InputError(
            f"This takes a sweep along one dimension, and the result has {len(dims)}: {', '.join(dims)}. Select a line "
            f"or one set of parameters first, as in result.isel({{{dims[-1]!r}: 0}})."
        )
    return result.assign_attrs(along=dims[0]) if dims else result
