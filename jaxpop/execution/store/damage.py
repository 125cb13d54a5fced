"""Find what a power cut, a failing disk or a careless copy has spoiled in a store."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numcodecs import Zstd

from jaxpop.errors import InputError
from jaxpop.execution.disk import folded
from jaxpop.execution.store.manifest import METADATA, Manifest, chunk_files, read_node
from jaxpop.execution.store.marks import read_marks

_CODECS = frozenset({"bytes", "vlen-utf8", "zstd"})


class Damage(NamedTuple):
    """A file that is lost or spoiled: an array's metadata, or else its chunk of that number."""

    array: str
    file: Path
    chunk: int | None = None


def finished_blocks(path: Path, manifest: Manifest) -> np.ndarray:
    """What the store claims."""
    if manifest.blocks is None:
        return np.zeros(0, bool)
    return read_marks(path, manifest.blocks) | manifest.is_complete


def refuse_other_codecs(path: Path, manifest: Manifest) -> None:
    """Zarr lets metadata name any installed codec, and some, such as pickle, run what they decode."""
    for array, listed in manifest.arrays.items():
        for node in (listed, read_node(path / array / METADATA) or listed):
            try:
                plain = node["zarr_format"] == 3 and {codec["name"] for codec in node["codecs"]} <= _CODECS
            except (KeyError, TypeError):
                plain = False
            if not plain:
                raise InputError(
                    f"{array!r} in {path} is encoded in a way that jaxpop does not write, so it was not opened. "
                    "Restore it, or run the analysis into a new store."
                )


def refuse_merged_arrays(path: Path, manifest: Manifest) -> None:
    """jaxpop 0.1.0 kept `H` and `h` in folders of those names, of which a disk that ignores case makes one."""
    for first, second in itertools.combinations(manifest.arrays, 2):
        if folded(first) == folded(second):
            folders = (path / first, path / second)
            if not all(folder.exists() for folder in folders) or Path.samefile(*folders):
                raise InputError(
                    f"The store {path} is damaged: {first!r} and {second!r} became one on a disk that ignores case. "
                    "Where it was written, jp.save(jp.load(old), new) makes a copy that any disk can hold."
                )


def damage_in(path: Path, manifest: Manifest, *, verify: bool) -> Iterator[Damage]:
    """Files that are missing, and with `verify` those whose checksum fails, for which all are read."""
    finished = finished_blocks(path, manifest)
    for array, node in manifest.arrays.items():
        if read_node(path / array / METADATA) is None:
            yield Damage(array, path / array / METADATA)
        is_whole = _leaves_no_chunk_out(manifest, array)
        is_written = manifest.is_complete or manifest.saved or manifest.is_coordinate(array)
        has_checksums = node["codecs"][-1]["name"] == "zstd"
        for chunk, file in enumerate(chunk_files(path / array, node)):
            if not file.is_file():
                if is_whole and (finished[chunk] if array in manifest.by_block else is_written):
                    yield Damage(array, file, chunk)
            elif verify and has_checksums and not _decodes(file):
                yield Damage(array, file, chunk)


def _leaves_no_chunk_out(manifest: Manifest, array: str) -> bool:
    """jaxpop 0.1.0 left out a chunk that held only the fill value, which no status, count or coordinate does."""
    if array in manifest.whole:
        return True
    node = manifest.arrays[array]
    if str(node["data_type"]).startswith("int"):
        return bool(node["fill_value"] == np.iinfo(node["data_type"]).min)
    return manifest.is_coordinate(array) and node["fill_value"] == "NaN"


def _decodes(file: Path) -> bool:
    content = file.read_bytes()
    try:
        return bool(len(Zstd().decode(content)))
    except (RuntimeError, ValueError, MemoryError):  # a spoiled header may claim any size
        return False
