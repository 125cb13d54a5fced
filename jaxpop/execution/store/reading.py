"""Open a stored result. Only numbers, text and JSON are read: nothing in a store is ever run."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from jaxpop.doubts import noted
from jaxpop.errors import InputError
from jaxpop.execution.blocks import Blocks

FORMAT_VERSION = 1
PROGRESS = "_progress"  # no variable's name starts with _

_CODECS = frozenset({"bytes", "vlen-utf8", "zstd"})
_LARGEST_READ_AT_ONCE = 2**27  # bytes; a larger result stays on disk until it is indexed


def checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path) or "://" in str(path):
        raise InputError(f'A store is a folder on a mounted disk, such as "run.zarr", not {path!r:.80}.')
    return Path(path).expanduser().absolute()


def stored_attrs(path: Path) -> dict[str, object] | None:
    """The attributes of the store at `path`, or None if there is no store."""
    try:
        attrs = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version = attrs["format_version"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    if version != FORMAT_VERSION:
        raise InputError(
            f"The store {path} has format {version!r}, and this jaxpop reads format {FORMAT_VERSION}. Upgrade jaxpop."
        )
    return attrs


def stored_blocks(path: Path) -> tuple[Blocks, np.ndarray] | None:
    """How the members are cut and which blocks are finished, if the store is written block by block."""
    try:
        header, marks = (path / PROGRESS / "finished").read_bytes().split(b"\n")
    except FileNotFoundError:
        return None
    layout = json.loads(header)
    return Blocks(tuple(layout["shape"]), tuple(layout["chunks"])), np.frombuffer(marks, "S1") == b"1"


def refuse_other_codecs(path: Path) -> None:
    """Zarr lets metadata name any installed codec, and some, such as pickle, run what they decode."""
    for metadata in path.glob("*/zarr.json"):
        try:
            node = json.loads(metadata.read_bytes())
            plain = node["zarr_format"] == 3 and {codec["name"] for codec in node.get("codecs", ())} <= _CODECS
        except (ValueError, KeyError, TypeError):
            plain = False
        if not plain:
            raise InputError(
                f"{metadata.parent.name!r} in {path} is damaged, or is encoded in a way that jaxpop does not write, "
                "so it was not opened. Restore it, or run the analysis into a new store."
            )


def open_result(path: Path) -> xr.Dataset:
    refuse_other_codecs(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at")  # a file that is half written, or a user's own
        result = xr.open_zarr(
            path,
            chunks=None,
            consolidated=False,
            zarr_format=3,
            mask_and_scale=False,
            decode_times=False,
            decode_timedelta=False,
        )
    data, coords = (
        {name: _decoded(part[name].variable) for name in sorted(part, key=str)} for part in (result, result.coords)
    )
    result = xr.Dataset(data, coords, result.attrs)
    return result.load() if result.nbytes <= _LARGEST_READ_AT_ONCE else result


def _decoded(variable: xr.Variable) -> xr.Variable:
    if variable.dtype.kind in "OT":
        return xr.Variable(
            variable.dims, np.array(variable.values.tolist(), str).reshape(variable.shape), variable.attrs
        )
    return variable.drop_encoding()


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result that an analysis wrote with `store=`. A large one is read only as it is indexed.

    Args:
        path: the folder that was given as `store=`.

    Returns:
        The stored variables, coordinates and attributes. If the run has not ended, `attrs["complete"]` is 0, which
        raises a `JaxpopWarning` and is listed in `attrs["notes"]`. Unfinished members then hold NaN, or their type's
        least value in variables of whole numbers.
    """
    folder = checked_path(path)
    attrs = stored_attrs(folder)
    if attrs is None:
        found = "is not a result that jaxpop stored" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {found}. Give the folder that was passed as store=.")
    doubt = ""
    if not attrs.get("complete"):
        progress = "its run has not ended"
        if layout := stored_blocks(folder):
            blocks, finished = layout
            done = sum(len(blocks.span(block)) for block in np.flatnonzero(finished).tolist())
            progress = f"{done:,} of {np.prod(blocks.shape, dtype=np.int64):,} members are finished"
        doubt = f"The result in {folder} is partial: {progress}. Run the same call again to resume it."
    return noted(open_result(folder), [doubt])
