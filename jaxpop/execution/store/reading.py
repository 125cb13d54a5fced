"""Open a store as a Dataset. Only numbers, text and JSON are read: nothing in a store is ever run."""

import os
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from jaxpop.errors import InputError
from jaxpop.execution.store.damage import damage_in, refuse_merged_arrays, refuse_other_codecs
from jaxpop.execution.store.manifest import METADATA, DamagedStore, Manifest

_LARGEST_READ_AT_ONCE = 2**27  # bytes; a larger result stays on disk until it is indexed


def checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path) or "://" in str(path):
        raise InputError(f'A store is a folder on a mounted disk, such as "run.zarr", not {path!r:.80}.')
    return Path(path).expanduser().absolute()


def open_result(path: Path, manifest: Manifest) -> xr.Dataset:
    """A missing file is an error at once, and a spoiled one when it is read."""
    refuse_other_codecs(path, manifest)
    refuse_merged_arrays(path, manifest)
    if manifest.is_spare:
        raise DamagedStore(path, f"its {METADATA} cannot be read")
    for damage in damage_in(path, manifest, verify=False):
        raise DamagedStore(path, f"{damage.file.relative_to(path).as_posix()} is lost")
    result = xr.open_dataset(path, engine=_Backend, manifest=manifest)
    return result.load() if result.nbytes <= _LARGEST_READ_AT_ONCE else result


class _Backend(BackendEntrypoint):
    """xarray's own would list whatever the folder holds, and report a failed checksum in the codec's words."""

    def open_dataset(self, path: Path, *, manifest: Manifest, drop_variables: None = None) -> xr.Dataset:  # type: ignore[override]
        data: dict[str, xr.Variable] = {}
        coords: dict[str, xr.Variable] = {}
        original = {stored: name for name, stored in manifest.names.items()}
        for name in sorted(manifest.arrays, key=original.__getitem__):
            stored = _Array(path / name)
            dims = [original[dim] for dim in manifest.arrays[name].get("dimension_names") or ()]
            variable = xr.Variable(dims, indexing.LazilyIndexedArray(stored), stored.array.attrs.asdict())
            if stored.dtype.kind in "OT":
                variable = variable.copy(data=np.array(variable.values.tolist(), str).reshape(variable.shape))
            (coords if manifest.is_coordinate(name) else data)[original[name]] = variable
        return xr.Dataset(data, coords, manifest.attrs)


class _Array(BackendArray):
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.array = zarr.open_array(folder, mode="r", zarr_format=3)
        self.shape = self.array.shape
        self.dtype = self.array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        try:
            return np.asarray(self.array.oindex[key] if key else self.array[...], self.dtype)
        except (RuntimeError, ValueError) as error:
            raise DamagedStore(self.folder.parent, f"a chunk of {self.folder.name!r} fails its checksum") from error
