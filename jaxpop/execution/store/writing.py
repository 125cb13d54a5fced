"""Write a result so that a run stopped at any moment can go on. docs/storage.md describes the files."""

import contextlib
import json
import math
import os
import shutil
import warnings
import zipfile
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr
import zarr
from numpy.typing import ArrayLike, DTypeLike
from zarr.codecs import ZstdCodec

from jaxpop.errors import InputError
from jaxpop.execution.blocks import Blocks
from jaxpop.execution.interrupts import uninterrupted
from jaxpop.execution.store import lock
from jaxpop.execution.store.identity import differences
from jaxpop.execution.store.reading import (
    FORMAT_VERSION,
    PROGRESS,
    checked_path,
    open_result,
    refuse_other_codecs,
    stored_attrs,
    stored_blocks,
)

Dimension = TypeVar("Dimension", bound=Hashable)

_CHUNK_ELEMENTS = 2**20  # in one file: a few megabytes, which is the least that a reader must decompress


class Store:
    """A folder that one run writes. Every change is one atomic step, and data precedes the mark that vouches for it.

    A new store is filled with `create` and `write`, and becomes resumable at `begin`.
    """

    def __init__(self, path: Path, attrs: Mapping[str, object]) -> None:
        self.path = path
        self._attrs = dict(attrs)
        self._progress = path / PROGRESS
        self._lock = path / PROGRESS / "lock"
        self._arrays: dict[str, zarr.Array] = {}
        self._coordinates: set[str] = set()
        self.fingerprints: dict[str, str] = {}  # as they are stored
        self.is_new = self.is_complete = False

    @classmethod
    @contextlib.contextmanager
    def opened(cls, path: Path, attrs: Mapping[str, object]) -> Iterator["Store"]:
        """The store for the run that `attrs` describe. Any other is refused before a byte of it changes."""
        store = cls(path, attrs)
        store._inspect()
        if store.is_complete:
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
                yield store
        except OSError as error:
            error.add_note(f"What was finished is safe in {path}. Remove the cause and run the same call again.")
            raise

    def _inspect(self) -> None:
        stored = stored_attrs(self.path)
        self.is_new = stored is None
        self.is_complete = bool(stored and stored.get("complete"))
        if stored is None:
            # A lock without "begun" beside it is a store that was never laid out, and holds no results.
            unborn = self._lock.exists() and not (self._progress / "begun").exists()
            if self.path.is_file() or (not unborn and any(item.is_file() for item in self.path.rglob("*"))):
                raise InputError(
                    f"{self.path} exists and is not a jaxpop store, so it was left as it is. Give another store=."
                )
        elif found := differences(stored, self._attrs):
            raise InputError(
                f"The store {self.path} belongs to a different run, and was left as it is: {'; '.join(found)}. "
                "Give another store=, or delete this one to start again."
            )
        else:
            refuse_other_codecs(self.path)
            self._coordinates = set(str(stored.get("coordinates", "")).split())
            self.fingerprints = json.loads(str(stored.get("fingerprints", "{}")))

    def _clear(self) -> None:
        """Remove what a run left that was stopped while it laid the store out."""
        for metadata in list(self.path.glob("*/zarr.json")):
            if metadata.parent != self._progress:
                shutil.rmtree(metadata.parent)
        for folder in (self.path, self._progress):
            (folder / "zarr.json").unlink(missing_ok=True)
        for name in ("finished", "checkpoint.npz"):
            (self._progress / name).unlink(missing_ok=True)
        self._root().create_group(PROGRESS)

    def _root(self) -> zarr.Group:
        return zarr.open_group(self.path, mode="a", zarr_format=3, use_consolidated=False)

    def array(self, name: str) -> zarr.Array:
        if name not in self._arrays:
            self._arrays[name] = zarr.open_array(self.path / name, mode="r+", zarr_format=3)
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
    ) -> zarr.Array:
        """An empty variable, in place of any of that name. `chunks` may cover the leading dimensions only."""
        if not name or name[0] in "._" or set(name) & set("/\\") or (is_coordinate and " " in name):
            raise InputError(f"A variable called {name!r} cannot be stored. Rename it.")
        if (self.path / name).exists() and name not in os.listdir(self.path):
            raise InputError(f"This disk cannot tell {name!r} from the same name in another case. Rename one of them.")
        dtype = np.dtype(dtype)
        shape = tuple(sizes.values())
        least = np.iinfo(dtype.name).min if dtype.kind in "iu" else None
        chunks = (
            Blocks.of_at_most(_CHUNK_ELEMENTS, tuple(max(n, 1) for n in shape)).chunks if chunks is None else chunks
        )
        self._arrays[name] = zarr.create_array(
            self.path / name,
            shape=shape,
            chunks=(*chunks, *(max(length, 1) for length in shape[len(chunks) :])),
            dtype=str if dtype.kind in "UOT" else dtype,
            fill_value=math.nan if dtype.kind in "fc" else least,
            compressors=ZstdCodec(level=1, checksum=True),
            dimension_names=[str(dimension) for dimension in sizes],
            attributes=_plain(attrs),
            zarr_format=3,
            overwrite=True,
        )
        if is_coordinate and name not in sizes:
            self._coordinates.add(name)
        return self._arrays[name]

    def write(self, result: xr.Dataset) -> None:
        """Whole variables and coordinates."""
        for name, variable in result.variables.items():
            is_coordinate = name in result.coords
            array = self.create(str(name), variable.sizes, variable.dtype, variable.attrs, is_coordinate=is_coordinate)
            if variable.size:
                array[...] = variable.values

    def begin(self, blocks: Blocks | None = None) -> None:
        """Declare the store laid out. With `blocks`, it keeps a mark for each."""
        if blocks is not None:
            header = json.dumps({"shape": blocks.shape, "chunks": blocks.chunks})
            # At full length from the start, so that marking a block needs no room on the disk.
            (self._progress / "finished").write_bytes(f"{header}\n{'0' * len(blocks)}".encode())
        self._publish({"complete": 0})

    def unfinished(self) -> tuple[Blocks, np.ndarray]:
        layout = stored_blocks(self.path)
        if layout is None:
            raise InputError(f"The store {self.path} has lost its record of finished blocks. Give another store=.")
        return layout[0], np.flatnonzero(~layout[1])

    def write_block(self, blocks: Blocks, block: int, values: Mapping[str, np.ndarray]) -> None:
        """Write one block, whose values have members on the first axis, and mark it. Threads may do so at once."""
        region = blocks.region(block)
        with uninterrupted():
            for name, members in values.items():
                array = self.array(name)
                shape = (*(part.stop - part.start for part in region), *array.shape[len(region) :])
                array[region or ...] = np.asarray(members, array.dtype).reshape(shape)
            self.mark(blocks, block)

    def mark(self, blocks: Blocks, block: int) -> None:
        with (self._progress / "finished").open("r+b") as marks:
            marks.seek(block - len(blocks), os.SEEK_END)
            marks.write(b"1")

    def draft(self, name: str) -> Path:
        """A file for work in progress, which is removed once the result is complete."""
        return self._progress / f"{name}.draft"

    def checkpoint(self, arrays: Mapping[str, ArrayLike]) -> None:
        """Replace the arrays from which an analysis picks up again."""
        draft = self.draft("checkpoint")
        with uninterrupted():
            with draft.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._progress / "checkpoint.npz")

    def restore(self) -> dict[str, np.ndarray] | None:
        try:
            with np.load(self._progress / "checkpoint.npz", allow_pickle=False) as saved:
                return dict(saved)
        except FileNotFoundError:
            return None
        except (ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"The checkpoint in {self._progress} is damaged ({error}). Delete it to start this run again."
            ) from None

    def finish(self, attrs: Mapping[str, object] | None = None) -> None:
        """Declare the result complete, with any further `attrs`."""
        # Readers must find the new variables by the time they find the claim.
        self._publish({**(attrs or {}), "complete": 0})
        with uninterrupted():
            zarr.open_group(self.path, mode="r+", zarr_format=3).update_attributes({"complete": 1})
            self.is_complete = True
            (self._progress / "checkpoint.npz").unlink(missing_ok=True)
            for leftover in (*self._progress.glob("*.draft"), *self.path.rglob("*.partial")):
                leftover.unlink()

    def result(self) -> xr.Dataset:
        return open_result(self.path)

    def _publish(self, attrs: Mapping[str, object]) -> None:
        listed = {"coordinates": " ".join(sorted(self._coordinates))} if self._coordinates else {}
        with uninterrupted(), warnings.catch_warnings():
            # Zarr notes that one file of all metadata is an extension, and that the lock is no array.
            warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
            root = zarr.consolidate_metadata(self.path, zarr_format=3)
            root.update_attributes(_plain({**self._attrs, **attrs, **listed, "format_version": FORMAT_VERSION}))
            (self._progress / "begun").touch()


def _plain(attrs: Mapping[str, object]) -> dict[str, Any]:
    return {name: v.tolist() if isinstance(v, np.generic | np.ndarray) else v for name, v in attrs.items()}


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Store a result that is already in memory, for `load`. A store that holds anything else is refused."""
    with Store.opened(checked_path(path), result.attrs) as store:
        if store.is_new:
            store.write(result)
            store.finish()
        elif not store.result().equals(result):
            raise InputError(
                f"The store {store.path} holds another result, and was left as it is. Give another folder."
            )
        elif not store.is_complete:
            store.finish()
