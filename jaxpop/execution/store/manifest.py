"""A store's own `zarr.json`, which says what the store holds. It changes in one step, after the data it vouches for."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxpop.errors import InputError
from jaxpop.execution.blocks import Blocks
from jaxpop.execution.disk import portable_name, write_durably

PROGRESS = "_progress"
METADATA = "zarr.json"
OWN_ATTRS = ("coordinates", "original_names")  # which describe the store, and are not the result's

_SPARE = f"{PROGRESS}/manifest.json"
_FORMAT_VERSION = 1

Node: TypeAlias = dict[str, Any]
"""Zarr's metadata of an array or a group."""


class DamagedStore(InputError):
    def __init__(self, path: Path, what: str) -> None:
        super().__init__(
            f"The store {path} is damaged: {what}. Run the call that wrote it again: with store=, that computes "
            "what was lost. Or restore it from a copy."
        )


@dataclass
class Manifest:
    """Arrays and dimensions go by their names on the disk.

    Attributes:
        names: what each of the result's arrays and dimensions is called on the disk.
        whole: the arrays that leave no chunk out, so that a missing one is a lost one.
        blocks: how the members are cut, if the store is written block by block.
        by_block: the arrays that have one chunk for each block.
        saved: whether `save` wrote it, in which case it may be any part of a run's result.
        is_spare: whether it was read from its spare copy, since the file itself is damaged.
    """

    attrs: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Node] = field(default_factory=dict)
    coordinates: set[str] = field(default_factory=set)
    names: dict[str, str] = field(default_factory=dict)
    whole: set[str] = field(default_factory=set)
    blocks: Blocks | None = None
    by_block: set[str] = field(default_factory=set)
    saved: bool = False
    is_spare: bool = False

    @property
    def is_complete(self) -> bool:
        return bool(self.attrs.get("complete"))

    def is_coordinate(self, array: str) -> bool:
        return array in self.coordinates or self.arrays[array].get("dimension_names") == [array]

    @property
    def original_names(self) -> dict[str, str]:
        """For each name on the disk that is not the result's own."""
        return {stored: name for name, stored in self.names.items() if stored != name}

    def claim(self, name: str, *, is_listed: bool = False) -> str:
        """What an array or a dimension is called on the disk. A new one gets its own name if that will do."""
        if name not in self.names:
            wanted = re.sub(r"\s", "-", name) if is_listed else name  # spaces part the list of coordinates
            self.names[name] = portable_name(wanted, {*self.names.values(), METADATA})
        return self.names[name]

    def write(self, path: Path) -> None:
        record = {
            "whole": sorted(self.whole),
            "blocks": self.blocks and {"shape": self.blocks.shape, "chunks": self.blocks.chunks},
            "by_block": sorted(self.by_block),
            "saved": self.saved,
        }
        self.attrs["format_version"] = _FORMAT_VERSION
        attrs = dict(self.attrs)
        if self.coordinates:
            attrs["coordinates"] = " ".join(sorted(self.coordinates))
        if self.original_names:
            attrs["original_names"] = json.dumps(self.original_names)
        # Zarr would gather this from whatever files it finds, damaged or not, and write it without a sync.
        nodes = {**self.arrays, PROGRESS: _group(record)}
        root = _group(attrs) | {
            "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": nodes}
        }
        for name, node in ((f"{PROGRESS}/{METADATA}", nodes[PROGRESS]), (_SPARE, root), (METADATA, root)):
            write_durably(path / name, json.dumps(node, indent=2).encode())
        self.is_spare = False


def _group(attrs: Mapping[str, object]) -> Node:
    return {"attributes": attrs, "zarr_format": 3, "node_type": "group"}


def read_node(file: Path) -> Node | None:
    """None if it is missing or damaged."""
    try:
        node = json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    return node if node and isinstance(node, dict) else None


def read_manifest(path: Path) -> Manifest | None:
    """None if there is no store at `path`."""
    own = read_node(path / METADATA)
    root = own or read_node(path / _SPARE)
    if root is None and (path / PROGRESS / "begun").exists():
        raise InputError(
            f"The store {path} is damaged: its {METADATA} cannot be read, so nothing says which run it holds. "
            "Restore it from a copy, or run the analysis into a new store."
        )
    if root is None or "format_version" not in root.get("attributes", ()):
        return None
    attrs = root["attributes"]
    if attrs["format_version"] != _FORMAT_VERSION:
        raise InputError(
            f"The store {path} has format {attrs['format_version']!r}, and this jaxpop reads format "
            f"{_FORMAT_VERSION}. Upgrade jaxpop."
        )
    nodes = (root.get("consolidated_metadata") or {}).get("metadata") or {
        file.parent.name: node for file in path.glob(f"*/{METADATA}") if (node := read_node(file))
    }
    record = nodes.get(PROGRESS, {}).get("attributes")
    manifest = Manifest(
        attrs={name: value for name, value in attrs.items() if name not in OWN_ATTRS},
        arrays={name: node for name, node in nodes.items() if node.get("node_type") == "array" and _is_plain(name)},
        coordinates=set(str(attrs.get("coordinates", "")).split()),
        is_spare=own is None,
    )
    originals = json.loads(attrs.get("original_names", "{}"))
    for array, node in manifest.arrays.items():
        manifest.names |= {originals.get(name, name): name for name in (array, *(node.get("dimension_names") or ()))}
    if record:
        manifest.whole = set(record["whole"])
        manifest.blocks = record["blocks"] and _blocks(record["blocks"])
        manifest.by_block = set(record["by_block"])
        manifest.saved = record["saved"]
    else:
        _infer_blocks(manifest, path)
    return manifest


def _is_plain(name: str) -> bool:
    """Whether it names an entry of the store's own folder."""
    return Path(name).name == name and name not in ("", "..")


def _blocks(layout: Mapping[str, list[int]]) -> Blocks:
    return Blocks(tuple(layout["shape"]), tuple(layout["chunks"]))


def _infer_blocks(manifest: Manifest, path: Path) -> None:
    """Stores of jaxpop 0.1.0 give their blocks only above their marks."""
    try:
        manifest.blocks = _blocks(json.loads((path / PROGRESS / "finished").read_bytes().partition(b"\n")[0]))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return
    if manifest.attrs.get("analysis") != "basins":  # whose blocks go to a draft
        manifest.by_block = {name for name in manifest.arrays if not manifest.is_coordinate(name)}


def _chunk_grid(node: Node) -> tuple[int, ...]:
    return tuple(math.ceil(n / m) for n, m in zip(node["shape"], node["chunk_grid"]["configuration"]["chunk_shape"]))


def chunk_file(folder: Path, place: Iterable[int]) -> Path:
    return folder.joinpath("c", *map(str, place))


def chunk_files(folder: Path, node: Node) -> Iterator[Path]:
    """In row-major order, which is that of the blocks."""
    return (chunk_file(folder, place) for place in np.ndindex(_chunk_grid(node)))
