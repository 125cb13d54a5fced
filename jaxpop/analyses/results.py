"""Gather what chunks return into a Dataset over the ensemble's dimensions."""

import functools
import json
import math
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpop import __version__
from jaxpop.core.model import Model
from jaxpop.core.status import STATUS_NAMES
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError
from jaxpop.execution.memory import require_room
from jaxpop.execution.runner import Runner


class Field(NamedTuple):
    """A variable with one value per member. `dims` are its further dimensions, after the ensemble's."""

    description: str
    dims: tuple[str, ...] = ()
    dtype: Any = np.float64


def describe_codes(names: Mapping[int, str]) -> str:
    return ", ".join(f"{code} {name}" for code, name in names.items())


STATUS_FIELDS = {
    "status": Field(describe_codes(STATUS_NAMES), dtype=np.int8),
    "failure_time": Field("when the member failed; NaN if it did not"),
}


@functools.cache
def _versions() -> str:
    return json.dumps({"jaxpop": __version__, **{name: version(name) for name in ("jax", "jaxlib", "numpy")}})


def provenance(
    analysis: str, model: Model, ensemble: Ensemble, runner: Runner, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """A result's `attrs`. Nested data is JSON text, which every file format can hold."""
    return {
        "analysis": analysis,
        "model": json.dumps(model.describe()),
        "ensemble": json.dumps(ensemble.describe()),
        "settings": json.dumps({**settings, "dtype": runner.dtype.name}),
        "seed": ensemble.seed or 0,
        "versions": _versions(),
    }


def refuse_clashes(ensemble: Ensemble, names: Iterable[str]) -> None:
    """The ensemble's names become coordinates, which cannot share a name with the result's own."""
    for name in set(names).intersection(name for axis in ensemble.axes for name in axis.names):
        raise InputError(
            f"The name {name!r} is reserved here, since the result has a variable of that name. Rename it in "
            f"the model, for example to {name + '0'!r}."
        )


def collect(
    model: Model,
    ensemble: Ensemble,
    runner: Runner,
    work: Callable[[range], Mapping[str, np.ndarray]],
    fields: Mapping[str, Field],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Run `work` over the ensemble. It returns each of `fields`, whose further dimensions are in `coords`.

    With `store=`, a resumed run must have the same `attrs`, and a `work` that closes over the same things.
    """
    refuse_clashes(ensemble, (*fields, *coords))
    shapes = {name: tuple(len(coords[dim]) for dim in field.dims) for name, field in fields.items()}
    member_bytes = sum(math.prod(shapes[name]) * np.dtype(field.dtype).itemsize for name, field in fields.items())
    working_bytes = member_bytes + 128 * model.layout.size
    if runner.claim_store():
        from jaxpop.analyses import stored  # Zarr is slow to import

        def kept(span: range) -> dict[str, np.ndarray]:
            return {name: values for name, values in work(span).items() if name in fields}

        with stored.opened_store(model, ensemble, runner, attrs, (work, coords)) as store:
            if store.is_new:
                stored.lay_out(store, model, ensemble, runner, fields, coords, working_bytes)
            if not store.is_complete:
                stored.fill(store, runner, kept, working_bytes)
                store.finish()
            return store.result()
    require_room(
        member_bytes * ensemble.size + ensemble.coordinate_bytes(model),
        "Keep less, use fewer members, write to disk with store=, or reduce the members with jp.monte_carlo.",
    )
    arrays = {name: np.empty((ensemble.size, *shapes[name]), field.dtype) for name, field in fields.items()}
    for span, results in runner.map(work, runner.spans(ensemble.size, working_bytes)):
        for name, array in arrays.items():
            array[span.start : span.stop] = results[name]
    variables = {
        name: (
            (*ensemble.dims, *field.dims),
            arrays[name].reshape((*ensemble.shape, *shapes[name])),
            {"description": field.description},
        )
        for name, field in fields.items()
    }
    return xr.Dataset(variables, {**ensemble.coordinates(model), **coords}, attrs)
