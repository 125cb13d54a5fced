"""A basin map in a store. Labels are ranked only when all are known, so until then they are kept as a draft."""

import shutil
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from jaxpop.analyses.basins.summary import LABELS, Ranking, count_labels
from jaxpop.ensembles import Ensemble
from jaxpop.execution.blocks import Blocks
from jaxpop.execution.disk import sync
from jaxpop.execution.members import MemberSource
from jaxpop.execution.runner import Spans
from jaxpop.execution.store import Store
from jaxpop.execution.stored import write_coordinates
from jaxpop.orbits.census.census import Census, scouts_among

_LABEL = np.dtype("<i4")
_AT_ONCE = 2**20  # labels that are held in memory, and that share a file
_CHECKSUM_BYTES = 4


class _Draft:
    """Provisional labels, with a checksum for each block: a power cut leaves zeros, and 0 is a label too."""

    def __init__(self, store: Store) -> None:
        self.labels = store.draft("assigned")
        self._checksums = store.draft("checksums")
        for file in (self.labels, self._checksums):
            file.touch()

    def clear(self) -> None:
        for file in (self.labels, self._checksums):
            file.write_bytes(b"")
            sync(file)

    def write(self, block: int, span: range, labels: np.ndarray) -> None:
        content = labels.astype(_LABEL).tobytes()
        _write_at(self.labels, span.start * _LABEL.itemsize, content)
        _write_at(self._checksums, block * _CHECKSUM_BYTES, _checksum(content))

    def sound(self, blocks: Blocks) -> list[int]:
        return [block for block in range(len(blocks)) if self._holds(block, blocks.span(block))]

    def _holds(self, block: int, span: range) -> bool:
        content = _read_at(self.labels, span.start * _LABEL.itemsize, len(span) * _LABEL.itemsize)
        checksum = _read_at(self._checksums, block * _CHECKSUM_BYTES, _CHECKSUM_BYTES)
        return bool(content) and _checksum(content) == checksum


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES, "little")


def _write_at(path: Path, position: int, content: bytes) -> None:
    with path.open("r+b") as file:
        file.seek(position)
        file.write(content)
    sync(path)


def _read_at(path: Path, position: int, count: int) -> bytes:
    with path.open("rb") as file:
        file.seek(position)
        return file.read(count)


def store_basins(
    store: Store,
    census: Census,
    starts: MemberSource,
    ensemble: Ensemble,
    summarise: Callable[[Mapping[int, int]], tuple[Ranking, xr.Dataset]],
) -> None:
    """Label every start as `Census.label` does, going on from what the store holds."""
    scouts = scouts_among(ensemble.size)
    report, assignment = census.scout(starts.states(scouts))
    chunks = Blocks.of_at_most(_AT_ONCE, ensemble.shape)
    assignment = assignment.for_members(ensemble.size)
    size = assignment.spans(census.runner, ensemble.size).size
    draft = _Draft(store)

    def create_labels() -> None:
        sizes = dict(zip(ensemble.dims, ensemble.shape))
        store.create("label", sizes, _LABEL, {"description": LABELS}, chunks=chunks.chunks)

    sound = draft.sound(store.unfinished()[0]) if store.has_blocks else []
    # Without its landmarks, nothing says which attractors a draft's labels mean.
    saved = store.restore() if sound else None
    if saved:
        census.require_landmarks(saved.get("landmarks"))
    write_coordinates(store, census.model, ensemble)
    if not saved:
        create_labels()
        draft.clear()
        sound = []
        store.checkpoint({"landmarks": census.landmarks()})
        store.begin(Blocks.of_at_most(size, (ensemble.size,)))
    blocks, unmarked = store.unfinished()
    unfinished = np.union1d(unmarked, np.setdiff1d(np.arange(len(blocks)), sound))

    def work(block: range) -> np.ndarray:
        spans = (block[first : first + size] for first in range(0, len(block), size))
        return np.concatenate([assignment(starts, span) for span in spans])

    def keep(block: range, labels: np.ndarray) -> None:
        draft.write(blocks.holding(block.start), block, labels)
        store.mark(blocks, blocks.holding(block.start))

    for _ in census.runner.map(work, map(blocks.span, unfinished), len(unfinished), keep):
        pass
    # In a copy, since a resumed run must scout the same leftovers to number their attractors the same way.
    labels = np.memmap(shutil.copyfile(draft.labels, store.draft("settled")), _LABEL, "r+", shape=ensemble.size)
    census.settle(starts, labels, scouts, report)
    counts: Counter[int] = Counter()
    for span in Spans(ensemble.size, _AT_ONCE):
        counts.update(count_labels(labels[span.start : span.stop], len(census.catalogue.attractors)))
    ranking, summary = summarise(counts)
    create_labels()
    for chunk in range(len(chunks)):
        region = chunks.region(chunk) or ...
        own = labels.reshape(ensemble.shape)[region]
        store.array("label")[region] = ranking.relabel(own.flatten()).reshape(own.shape)
    del labels  # some systems cannot remove a file that is mapped
    store.write(summary)
    store.finish(summary.attrs)
