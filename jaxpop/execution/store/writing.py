"""Write a result so that a run stopped at any moment can go on. docs/storage.md describes the files."""

import contextlib
import json
import math
import os
import shutil
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr
import zarr
from numpy.typing import ArrayLike, DTypeLike
from zarr.codecs import ZstdCodec

from jaxpop.errors import InputError
from jaxpop.execution.blocks import Blocks
from jaxpop.execution.disk import Tree, is_clutter, move_durably, sync, write_durably
from jaxpop.execution.interrupts import uninterrupted
from jaxpop.execution.store import lock
from jaxpop.execution.store.damage import Damage, damage_in, finished_blocks, refuse_merged_arrays, refuse_other_codecs
from jaxpop.execution.store.identity import differences, is_unchecked
from jaxpop.execution.store.manifest import METADATA, PROGRESS, Manifest, chunk_file, chunk_files, read_manifest
from jaxpop.execution.store.marks import mark, write_marks
from jaxpop.execution.store.reading import open_result

Dimension = TypeVar("Dimension", bound=Hashable)

_CHUNK_ELEMENTS = 2**20  # in one file: a few megabytes, which is the least that a reader must decompress


class Store:
    """A folder that one run writes. Every change is one atomic step, and data is synced before what vouches for it.

    A store is filled with `create` and `write`, and becomes resumable at `begin`. Opening it takes back whatever is
    damaged, so a writer asks what it `has` and what is `unfinished`, and writes the rest.
    """

    def __init__(self, path: Path, attrs: Mapping[str, object]) -> None:
        self.path = path
        self._attrs = plain_attrs(attrs)
        self._progress = path / PROGRESS
        self._lock = path / PROGRESS / "lock"
        self._checkpoint = path / PROGRESS / "checkpoint.npz"
        self._tree = Tree(path)
        self._manifest = Manifest()
        self._arrays: dict[str, zarr.Array] = {}
        self._unsynced: set[str] = set()
        self.is_new = False
        self.is_unchecked = False  # whether an earlier release's digests leave out something that this run has

    @classmethod
    @contextlib.contextmanager
    def opened(cls, path: Path, attrs: Mapping[str, object]) -> Iterator["Store"]:
        """The store for the run that `attrs` describe. Any other is refused before a byte of it changes."""
        store = cls(path, attrs)
        store._inspect()
        if store.is_complete and not store._manifest.is_spare and not any(store._damage()):
            yield store
            return
        try:
            store._progress.mkdir(parents=True, exist_ok=True)
            file = store._lock.open("ab")
        except (PermissionError, NotADirectoryError) as error:
            raise InputError(f"Nothing can be written to {path} ({error.strerror}). Give another store=.") from None
        try:
            with file:
                lock.acquire(file, path)
                store._inspect()  # another run may have come and gone meanwhile
                if store.is_new:
                    store._clear()
                else:
                    store._take_back(list(store._damage()))
                yield store
        except OSError as error:
            error.add_note(f"What was finished is safe in {path}. Remove the cause and run the same call again.")
            raise

    @property
    def is_complete(self) -> bool:
        return self._manifest.is_complete

    @property
    def has_blocks(self) -> bool:
        return self._manifest.blocks is not None

    @property
    def fingerprints(self) -> dict[str, str]:
        """As they are stored."""
        return json.loads(self._manifest.attrs.get("fingerprints", "{}"))

    def _inspect(self) -> None:
        stored = read_manifest(self.path)
        self.is_new = stored is None
        if stored is None:
            # A lock without "begun" beside it is a store that was never laid out, and holds no results.
            is_unborn = self._lock.exists() and not (self._progress / "begun").exists()
            if self.path.is_file() or (not is_unborn and _holds_files(self.path)):
                raise InputError(
                    f"{self.path} exists and is not a jaxpop store, so it was left as it is. Give another store=."
                )
            return
        found = ["jp.save wrote it"] if stored.saved else differences(stored.attrs, self._attrs)
        if found:
            raise InputError(
                f"The store {self.path} belongs to a different run, and was left as it is: {'; '.join(found)}. "
                "Give another store=, or delete this one to start again."
            )
        refuse_other_codecs(self.path, stored)
        refuse_merged_arrays(self.path, stored)
        self._manifest = stored
        self.is_unchecked = is_unchecked(stored.attrs, self._attrs)

    def _damage(self) -> Iterator[Damage]:
        return damage_in(self.path, self._manifest, verify=True)

    def _clear(self) -> None:
        """Remove what a run left that was stopped while it laid the store out."""
        for metadata in list(self.path.glob(f"*/{METADATA}")):
            if metadata.parent != self._progress:
                shutil.rmtree(metadata.parent)
        self._checkpoint.unlink(missing_ok=True)
        sync(self._progress)  # the lock is what tells this folder from a stranger's
        for folder in (self.path, self.path.parent):
            with contextlib.suppress(PermissionError):  # a parent need not be readable
                sync(folder)

    def _take_back(self, damages: Sequence[Damage]) -> None:
        """Stop claiming what is damaged: its block, or else its whole array."""
        manifest = self._manifest
        finished = finished_blocks(self.path, manifest)
        for array, file, chunk in damages:
            if chunk is None:
                file.parent.mkdir(exist_ok=True)
                write_durably(file, json.dumps(manifest.arrays[array]).encode())
            elif array in manifest.by_block:
                finished[chunk] = False
            else:
                manifest.arrays.pop(array, None)
        if manifest.blocks is not None:
            write_marks(self.path, manifest.blocks, finished)
        if damages or manifest.is_spare:
            manifest.attrs["complete"] = 0
            manifest.write(self.path)
        for array, file, chunk in damages:
            if chunk is not None and array in manifest.by_block:
                file.unlink(missing_ok=True)

    def has(self, name: str) -> bool:
        return self._manifest.names.get(name) in self._manifest.arrays

    def array(self, name: str) -> zarr.Array:
        if name not in self._arrays:
            array = zarr.open_array(self.path / self._manifest.names[name], mode="r+", zarr_format=3)
            # Zarr would leave out a chunk of fill values, and a lost one could not be told from that.
            self._arrays[name] = array.with_config({"write_empty_chunks": True})
        return self._arrays[name]

    def create(
        self,
        name: str,
        sizes: Mapping[Dimension, int],
        dtype: DTypeLike,
        attrs: Mapping[str, object],
        *,
        chunks: Sequence[int] | None = None,
        is_coordinate: bool = False,
    ) -> None:
        """An empty variable, in place of any of that name. `chunks` may cover the leading dimensions only."""
        manifest = self._manifest
        is_listed = is_coordinate and list(sizes) != [name]
        stored = manifest.claim(name, is_listed=is_listed)
        dimensions = [manifest.claim(str(dimension)) for dimension in sizes]
        dtype = np.dtype(dtype)
        shape = tuple(sizes.values())
        least = np.iinfo(dtype.name).min if dtype.kind in "iu" else None
        chunks = (
            Blocks.of_at_most(_CHUNK_ELEMENTS, tuple(max(n, 1) for n in shape)).chunks if chunks is None else chunks
        )
        zarr.create_array(
            self.path / stored,
            shape=shape,
            chunks=(*chunks, *(max(length, 1) for length in shape[len(chunks) :])),
            dtype=str if dtype.kind in "UOT" else dtype,
            fill_value=math.nan if dtype.kind in "fc" else least,
            compressors=ZstdCodec(level=1, checksum=True),
            dimension_names=dimensions,
            attributes=plain_attrs(attrs),
            zarr_format=3,
            overwrite=True,
        )
        manifest.arrays[stored] = json.loads((self.path / stored / METADATA).read_bytes())
        manifest.whole.add(stored)
        if is_listed:
            manifest.coordinates.add(stored)
        self._unsynced.add(stored)
        self._arrays.pop(name, None)

    def write(self, result: xr.Dataset) -> None:
        """Whole variables and coordinates, a chunk at a time, since they may come from a larger store."""
        for name, variable in result.variables.items():
            is_coordinate = name in result.coords
            self.create(str(name), variable.sizes, variable.dtype, variable.attrs, is_coordinate=is_coordinate)
            array = self.array(str(name))
            chunks = Blocks(array.shape, array.chunks)
            for region in map(chunks.region, range(len(chunks))):
                array[region or ...] = variable[region].values

    def begin(self, blocks: Blocks | None = None, by_block: Iterable[str] = ()) -> None:
        """Declare the store laid out. It keeps a mark for each of `blocks`, which are the chunks of `by_block`."""
        if blocks is not None:
            self._manifest.blocks = blocks
            self._manifest.by_block = {self._manifest.names[name] for name in by_block}
            write_marks(self.path, blocks, np.zeros(len(blocks), bool))
        self._publish({"complete": 0})

    def unfinished(self) -> tuple[Blocks, np.ndarray]:
        if self._manifest.blocks is None:
            raise InputError(f"The store {self.path} has lost its record of finished blocks. Give another store=.")
        return self._manifest.blocks, np.flatnonzero(~finished_blocks(self.path, self._manifest))

    def write_block(self, blocks: Blocks, block: int, values: Mapping[str, np.ndarray]) -> None:
        """Write one block, whose values have members on the first axis, and mark it. Threads may do so at once."""
        region = blocks.region(block)
        with uninterrupted():
            files = []
            for name, members in values.items():
                array = self.array(name)
                shape = (*(part.stop - part.start for part in region), *array.shape[len(region) :])
                array[region or ...] = np.asarray(members, array.dtype).reshape(shape)
                place = [part.start // length for part, length in zip(region, blocks.chunks)]
                place += [0] * (array.ndim - len(region))
                files.append(chunk_file(self.path / self._manifest.names[name], place))
            self._tree.sync(list(filter(Path.exists, files)))  # an array of no elements has none
            self.mark(blocks, block)

    def mark(self, blocks: Blocks, block: int) -> None:
        mark(self.path, blocks, block)

    def draft(self, name: str) -> Path:
        """A file for work in progress, which is removed once the result is complete."""
        return self._progress / f"{name}.draft"

    def checkpoint(self, arrays: Mapping[str, ArrayLike]) -> None:
        """Replace the arrays from which an analysis picks up again."""
        draft = self.draft("checkpoint")
        with uninterrupted():
            with draft.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
            move_durably(draft, self._checkpoint)

    def restore(self) -> dict[str, np.ndarray] | None:
        """None if there is no checkpoint or it fails its checksums, so that the work starts again."""
        try:
            with zipfile.ZipFile(self._checkpoint) as archive:
                if archive.testzip():
                    return None
        except (OSError, EOFError, ValueError, NotImplementedError, zipfile.BadZipFile):
            return None
        try:
            with np.load(self._checkpoint, allow_pickle=False) as saved:
                return dict(saved)
        except ValueError as error:
            raise InputError(
                f"The checkpoint in {self._progress} is damaged ({error}). Delete it to start this run again."
            ) from None

    def finish(self, attrs: Mapping[str, object] | None = None) -> None:
        """Declare the result complete, with any further `attrs`."""
        with uninterrupted():
            self._publish({**(attrs or {}), "complete": 1})
            for leftover in (self._checkpoint, *self._progress.glob("*.draft"), *self.path.rglob("*.partial")):
                leftover.unlink(missing_ok=True)

    def finish_saved(self) -> None:
        """For a result from memory, which is no more complete than it was, and which no run may take for its own."""
        self._manifest.saved = True
        self._publish({"complete": self._attrs.get("complete", 1)})

    def result(self) -> xr.Dataset:
        return open_result(self.path, self._manifest)

    def _publish(self, attrs: Mapping[str, object]) -> None:
        manifest = self._manifest
        with uninterrupted():
            for name in self._unsynced:
                chunks = filter(Path.exists, chunk_files(self.path / name, manifest.arrays[name]))
                Tree(self.path).sync([self.path / name / METADATA, *chunks])  # its folder may have been made anew
            self._unsynced.clear()
            # A resumed run that had nothing left to compute does not know which kernels ran.
            known = {name: value for name, value in manifest.attrs.items() if name in ("path", "path_reason")}
            manifest.attrs |= self._attrs | plain_attrs(attrs)
            if not manifest.attrs.get("path"):
                manifest.attrs |= known
            manifest.write(self.path)
            (self._progress / "begun").touch()


def _holds_files(path: Path) -> bool:
    """Other than clutter."""
    for _, folders, files in os.walk(path):
        folders[:] = [name for name in folders if not is_clutter(name)]
        if not all(map(is_clutter, files)):
            return True
    return False


def plain_attrs(attrs: Mapping[str, object]) -> dict[str, Any]:
    return {name: v.tolist() if isinstance(v, np.generic | np.ndarray) else v for name, v in attrs.items()}
