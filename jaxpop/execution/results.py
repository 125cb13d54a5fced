"""Gather what chunks return into a Dataset over the ensemble's dimensions."""

import functools
import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version

import numpy as np
import xarray as xr

from jaxpop import __version__
from jaxpop.compiler.forks import thread_pool
from jaxpop.compiler.program import Program
from jaxpop.doubts import noted, notes_for, raised_so_far
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError
from jaxpop.execution.blocks import Blocks
from jaxpop.execution.fields import Coords, Field
from jaxpop.execution.memory import require_room
from jaxpop.execution.runner import Runner
from jaxpop.integration.status import SOLVER_FAILED
from jaxpop.systems.model import Model

_COUNTED_AT_ONCE = 2**20
_LARGEST_CHUNK = 2**14  # members: each chunk costs the host a millisecond, and a larger one leaves the cache


@functools.cache
def _versions() -> str:
    return json.dumps({"jaxpop": __version__, **{name: version(name) for name in ("jax", "jaxlib", "numpy")}})


@functools.lru_cache(maxsize=4)
def _described(model: Model) -> str:
    """Kept, since a grid's numbers take longer to write out than a short run of it does."""
    return json.dumps(model.describe())


@functools.lru_cache(maxsize=4)
def _variable_index(names: tuple[str, ...]) -> xr.IndexVariable:
    """Kept for the same reason."""
    return xr.IndexVariable("variable", list(names))


def provenance(
    analysis: str, model: Model, ensemble: Ensemble, runner: Runner, settings: Mapping[str, object]
) -> dict[str, object]:
    """A result's `attrs`. Nested data is JSON text, which every file format can hold."""
    return {
        "analysis": analysis,
        "model": _described(model),
        "ensemble": json.dumps(ensemble.describe()),
        "settings": json.dumps({**settings, "dtype": runner.dtype.name}),
        "seed": ensemble.seed or 0,
        "versions": _versions(),
        **notes_for(raised_so_far()),
        **provenance_of_totals(model),
        **runner.path_attrs(),
    }


def provenance_of_totals(model: Model) -> dict[str, str]:
    return {"conserved": json.dumps(model.conserved.names)} if model.conserved else {}


def count_values(array: xr.DataArray) -> Counter[str | int]:
    """How often each value occurs. It is read block by block, since a stored result may not fit in memory."""
    counts: Counter[str | int] = Counter()
    blocks = Blocks.of_at_most(_COUNTED_AT_ONCE, array.shape)
    for block in range(len(blocks)):
        values = array[blocks.region(block)].values.ravel()
        while len(values):  # there are few different ones, and sorting texts is slow
            others = values != values[0]
            counts[values[0].item()] += len(values) - int(np.count_nonzero(others))
            values = values[others]
    return counts


def solver_failures(result: xr.Dataset) -> list[str]:
    """The doubt about a result in whose `status` the solver has failed. Other failures are the model's own."""
    count = count_values(result["status"])[SOLVER_FAILED]
    doubt = (
        f"The solver failed for {count:,} of {result['status'].size:,} members, whose status is {SOLVER_FAILED} and "
        "whose results are NaN. Look at the state just before `failure_time`: the rule may be undefined or singular "
        "there, its jumps may pile up, or the run may need more steps than its limit."
    )
    return [doubt] if count else []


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
    coords: Coords,
    attrs: Mapping[str, object],
    functions: Sequence[Program | Model] = (),
    doubts: Callable[[xr.Dataset], list[str]] | None = None,
    scratch_bytes: int = 0,
) -> xr.Dataset:
    """Run `work` over the ensemble. It returns each of `fields`, whose further dimensions are in `coords`.

    With `store=`, a resumed run must have the same `attrs` and `coords`, and the same `functions`: those of the
    user's that `work` depends on, beside the model. `doubts` finds those of the whole result, which are raised, and
    kept in its notes and its `warning`. `scratch_bytes` is what `work` holds for a member and does not return.
    """
    refuse_clashes(ensemble, (*fields, *coords))
    shapes = {name: tuple(len(coords[dim]) for dim in field.dims) for name, field in fields.items()}
    member_bytes = sum(math.prod(shapes[name]) * np.dtype(field.dtype).itemsize for name, field in fields.items())
    working_bytes = member_bytes + model.member_bytes + scratch_bytes

    def with_doubts(result: xr.Dataset) -> xr.Dataset:
        return noted(result, doubts(result), also_as="warning") if doubts else result

    if runner.claim_store():
        from jaxpop.execution import stored  # Zarr is slow to import

        with stored.opened_store(
            model, ensemble, runner, attrs, {"arguments": (functions, coords)}, reruns=True
        ) as store:
            # A store that an earlier release began is finished with the variables that it has.
            names = [name for name in fields if store.has(name) or not store.has_blocks]

            def kept(span: range) -> dict[str, np.ndarray]:
                return {name: values for name, values in work(span).items() if name in names}

            if store.is_unchecked or not (store.is_new or "arguments" in store.fingerprints):
                stored.require_same_arguments(store, runner, coords, kept if functions or store.is_unchecked else None)
            if not store.is_complete:
                stored.lay_out(store, model, ensemble, runner, fields, coords, working_bytes)
                stored.fill(store, runner, kept, working_bytes)
                notes = notes_for(doubts(store.result()) if doubts else [], "warning", raised_so_far())
                store.finish({**runner.path_attrs(), **notes})
            return with_doubts(store.result())
    require_room(
        member_bytes * ensemble.size + ensemble.coordinate_bytes(model),
        "Keep less, use fewer members, write to disk with store=, or reduce the members with jp.monte_carlo.",
    )
    arrays = {name: np.empty((ensemble.size, *shapes[name]), field.dtype) for name, field in fields.items()}

    def keep(span: range, results: Mapping[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            array[span.start : span.stop] = results[name]

    listing = thread_pool("jaxpop-coordinates").submit(ensemble.coordinates, model)  # while the members run
    runner.run_all(work, runner.spans(ensemble.size, working_bytes, _LARGEST_CHUNK), keep)
    variables = {
        name: (
            (*ensemble.dims, *field.dims),
            arrays[name].reshape((*ensemble.shape, *shapes[name])),
            {"description": field.description},
        )
        for name, field in fields.items()
    }
    indexed = {"variable": _variable_index(tuple(coords["variable"]))} if "variable" in coords else {}
    return with_doubts(
        xr.Dataset(variables, {**listing.result(), **coords, **indexed}, {**attrs, **runner.path_attrs()})
    )
