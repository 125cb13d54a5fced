"""Fold chunks into a running total that a store keeps, so that a stopped run picks up where it was."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.ensembles import Ensemble
from jaxpop.execution.runner import Runner
from jaxpop.systems.model import Model

if TYPE_CHECKING:
    from jaxpop.execution.store import Store

_SECONDS_BETWEEN_CHECKPOINTS = 1.0
_WORK_PER_CHECKPOINT = 30  # times the last one's own duration, at least


def reduced(
    model: Model,
    ensemble: Ensemble,
    runner: Runner,
    attrs: Mapping[str, object],
    work: object,
    compute: Callable[["Store | None"], xr.Dataset],
) -> xr.Dataset:
    """The small result of `compute`, kept in the runner's store if it has one. `work` is all else that it
    depends on.
    """
    if runner.claim_store() is None:
        return compute(None).assign_attrs(runner.path_attrs())
    from jaxpop.execution.stored import opened_store  # Zarr is slow to import

    with opened_store(model, ensemble, runner, attrs, {"work": work}) as store:
        if store.is_new:
            store.begin()
        if not store.is_complete:
            result = compute(store)
            store.write(result)
            store.finish(result.attrs | runner.path_attrs())
        return store.result()


@contextlib.contextmanager
def checkpoints(store: "Store | None", arrays: Callable[[], Mapping[str, ArrayLike]]) -> Iterator[Callable[[], None]]:
    """Give a function to call after each chunk. It saves `arrays()` now and then, and so does leaving, however."""
    due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def now_and_then() -> None:
        nonlocal due
        if store and (began := time.monotonic()) >= due:
            store.checkpoint(arrays())
            ended = time.monotonic()
            due = ended + max(_SECONDS_BETWEEN_CHECKPOINTS, _WORK_PER_CHECKPOINT * (ended - began))

    try:
        yield now_and_then
    finally:
        if store:
            store.checkpoint(arrays())
