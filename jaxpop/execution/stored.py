"""Run an ensemble into a store, block by block."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sized

import numpy as np
import xarray as xr

from jaxpop.doubts import warn
from jaxpop.ensembles.base import Axis, Ensemble, Shapes
from jaxpop.errors import InputError
from jaxpop.execution.blocks import Blocks
from jaxpop.execution.fields import Field
from jaxpop.execution.runner import Runner, Spans
from jaxpop.execution.store import Store
from jaxpop.execution.store.identity import fingerprints
from jaxpop.systems.model import Model

Work = Callable[[range], Mapping[str, np.ndarray]]

_FEW_FILES = 4096  # per variable: blocks grow rather than outnumber this, since many small files are slow
_BLOCK_BYTES = 2**25  # but not beyond this, since every worker holds a block
_COORDINATES_AT_ONCE = 2**18  # positions of an axis, whose whole may not fit in memory
_MEMBERS_COMPARED = 64  # one tile, so fewer would cost as much
_SAME_RESULT = 1e-4  # above the errors of float32 and of the solvers


@contextlib.contextmanager
def opened_store(
    model: Model,
    ensemble: Ensemble,
    runner: Runner,
    attrs: Mapping[str, object],
    given: Mapping[str, object],
    *,
    reruns: bool = False,
) -> Iterator[Store]:
    """The runner's store, if it is new or holds this same run. `given` is as in `fingerprints`.

    A caller that `reruns` some members can check by itself what an earlier release's digests leave out.
    """
    path = runner.claim_store()
    assert path is not None
    with Store.opened(path, {**attrs, "fingerprints": fingerprints(model, ensemble, given)}) as store:
        if store.is_unchecked and not reruns:
            warn(
                f"The store {path} was begun by an earlier jaxpop, whose record does not show whether the rule's "
                "seasonal rates, or the arrays in its nested functions, were the same. If they were not, give another "
                "store=."
            )
        yield store


def require_same_arguments(store: Store, runner: Runner, coords: Mapping[str, object], work: Work | None) -> None:
    """For a store of an earlier release, whose digests cannot show that the arguments or the rule are the same.

    The coordinates are compared instead, and the user's functions by running the first members again with `work`.
    """
    stored = store.result()
    for name, values in coords.items():
        if name in stored.coords and not np.array_equal(stored[name].values, np.asarray(values)):
            raise InputError(
                f"The store {store.path} belongs to a different run, and was left as it is: its {name} differs. "
                "Give another store=, or delete this one to start again."
            )
    blocks, unfinished = store.unfinished()
    finished = np.setdiff1d(np.arange(len(blocks)), unfinished)
    if work is None or not len(finished):
        return
    span = blocks.span(finished[0])[:_MEMBERS_COMPARED]
    ((_, again),) = runner.map(work, [span])
    for name, values in again.items():
        block = np.asarray(store.array(name)[blocks.region(finished[0]) or ...])
        held = block.reshape(-1, *values.shape[1:])[: len(span)]
        if values.dtype.kind == "f" and not np.allclose(values, held, _SAME_RESULT, equal_nan=True):
            doubt = (
                f"The store {store.path} was written by an earlier jaxpop, and its {name!r} comes out otherwise now. "
                "Either the rule or a function given to the analysis differs, or chaos has magnified round-off."
            )
            if not store.is_complete or store.is_unchecked:
                raise InputError(f"{doubt} Finish it with the version that began it, or give another store=.")
            return warn(f"{doubt} These are the stored values.")


def lay_out(
    store: Store,
    model: Model,
    ensemble: Ensemble,
    runner: Runner,
    fields: Mapping[str, Field],
    coords: Mapping[str, Sized],
    member_bytes: int,
) -> None:
    """Give a store the coordinates that it lacks, and a new one an empty variable for each field."""
    store.write(xr.Dataset(coords={name: values for name, values in coords.items() if not store.has(name)}))
    write_coordinates(store, model, ensemble)
    if store.has_blocks:
        return
    size = runner.spans(ensemble.size, member_bytes).size
    if runner.chunk_size is None:
        size = max(size, min(ensemble.size // _FEW_FILES, _BLOCK_BYTES // member_bytes))
    blocks = Blocks.of_at_most(size, ensemble.shape)
    for name, field in fields.items():
        sizes = dict(zip(ensemble.dims, ensemble.shape)) | {dim: len(coords[dim]) for dim in field.dims}
        store.create(name, sizes, field.dtype, {"description": field.description}, chunks=blocks.chunks)
    store.begin(blocks, fields)


def write_coordinates(store: Store, model: Model, ensemble: Ensemble) -> None:
    """Those of the ensemble, for each axis of which the store lacks any."""
    for dimension, axis in zip(ensemble.dims, ensemble.axes):
        if not axis.names or all(map(store.has, Ensemble((_AxisPart(axis, range(1)),)).coordinates(model))):
            continue
        for span in Spans(axis.size, _COORDINATES_AT_ONCE):
            for name, (_, values) in Ensemble((_AxisPart(axis, span),)).coordinates(model).items():
                if span.start == 0:
                    store.create(name, {dimension: axis.size}, values.dtype, {}, chunks=[len(span)], is_coordinate=True)
                store.array(name)[span.start : span.stop] = values


def fill(store: Store, runner: Runner, work: Work, member_bytes: int) -> None:
    """Run the blocks that are not finished. They were cut by the first run, whose chunks may have been larger."""
    blocks, unfinished = store.unfinished()
    size = runner.spans(math.prod(blocks.shape), member_bytes).size

    def work_on_block(block: range) -> Mapping[str, np.ndarray]:
        parts = [work(block[first : first + size]) for first in range(0, len(block), size)]
        return parts[0] if len(parts) == 1 else {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}

    def keep(span: range, values: Mapping[str, np.ndarray]) -> None:
        store.write_block(blocks, blocks.holding(span.start), values)

    runner.run_all(work_on_block, map(blocks.span, unfinished), keep, len(unfinished))


class _AxisPart(Axis):
    """Some consecutive positions of an axis, whose coordinates may not fit in memory all at once."""

    def __init__(self, axis: Axis, span: range) -> None:
        self.whole = axis
        self.first = span.start
        self.dimension = axis.dimension
        self.names = axis.names
        self.size = len(span)

    def values(self, positions: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
        return self.whole.values(positions + self.first, shapes)

    def check(self, model: Model, shapes: Shapes) -> None:
        self.whole.check(model, shapes)

    def describe(self) -> dict[str, object]:
        return {**self.whole.describe(), "first": self.first, "size": self.size}
