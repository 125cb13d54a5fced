"""A basin map in a store. Labels are ranked only when all are known, so until then they are kept as a draft."""

import shutil
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from jaxpop.analyses.basins.summary import LABELS, Ranking, count_labels
from jaxpop.ensembles import Ensemble
from jaxpop.execution.blocks import Blocks
from jaxpop.execution.runner import Spans
from jaxpop.execution.store import Store
from jaxpop.execution.stored import write_coordinates
from jaxpop.orbits.census.census import Census, Starts, scouts_among

_LABEL = np.dtype("<i4")
_AT_ONCE = 2**20  # labels that are held in memory, and that share a file


def store_basins(
    store: Store,
    census: Census,
    starts: Starts,
    ensemble: Ensemble,
    summarise: Callable[[Mapping[int, int]], tuple[Ranking, xr.Dataset]],
) -> None:
    """Label every start as `Census.label` does, going on from what the store holds."""
    scouts = scouts_among(ensemble.size)
    assigned = store.draft("assigned")
    report, assignment = census.scout(starts(scouts))
    chunks = Blocks.of_at_most(_AT_ONCE, ensemble.shape)
    size = census.spans(ensemble.size).size
    if store.is_new:
        write_coordinates(store, census.model, ensemble)
        sizes = dict(zip(ensemble.dims, ensemble.shape))
        store.create("label", sizes, _LABEL, {"description": LABELS}, chunks=chunks.chunks)
        assigned.write_bytes(b"")
        store.checkpoint({"landmarks": census.landmarks()})
        store.begin(Blocks.of_at_most(size, (ensemble.size,)))
    census.require_landmarks((store.restore() or {}).get("landmarks"))
    blocks, unfinished = store.unfinished()

    def work(block: range) -> np.ndarray:
        spans = (block[first : first + size] for first in range(0, len(block), size))
        return np.concatenate([assignment(starts(np.arange(span.start, span.stop))) for span in spans])

    def keep(block: range, labels: np.ndarray) -> None:
        with assigned.open("r+b") as file:
            file.seek(block.start * _LABEL.itemsize)
            file.write(labels.astype(_LABEL).tobytes())
        store.mark(blocks, blocks.holding(block.start))

    for _ in census.runner.map(work, map(blocks.span, unfinished), len(unfinished), keep):
        pass
    # In a copy, since a resumed run must scout the same leftovers to number their attractors the same way.
    labels = np.memmap(shutil.copyfile(assigned, store.draft("settled")), _LABEL, "r+", shape=ensemble.size)
    census.settle(starts, labels, scouts, report)
    counts: Counter[int] = Counter()
    for span in Spans(ensemble.size, _AT_ONCE):
        counts.update(count_labels(labels[span.start : span.stop]))
    ranking, summary = summarise(counts)
    for chunk in range(len(chunks)):
        region = chunks.region(chunk) or ...
        store.array("label")[region] = ranking.relabel(labels.reshape(ensemble.shape)[region])
    del labels  # some systems cannot remove a file that is mapped
    store.write(summary)
    store.finish(summary.attrs)
