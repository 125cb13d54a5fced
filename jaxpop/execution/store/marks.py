"""Which blocks are finished: a line of JSON, then a character for each block."""

import json
import os
from pathlib import Path

import numpy as np

from jaxpop.execution.blocks import Blocks
from jaxpop.execution.disk import write_durably
from jaxpop.execution.store.manifest import PROGRESS

_FILE = f"{PROGRESS}/finished"


def write_marks(path: Path, blocks: Blocks, finished: np.ndarray) -> None:
    """At full length from the start, so that marking a block needs no room on the disk."""
    header = json.dumps({"shape": blocks.shape, "chunks": blocks.chunks})
    write_durably(path / _FILE, f"{header}\n".encode() + np.where(finished, b"1", b"0").tobytes())


def read_marks(path: Path, blocks: Blocks) -> np.ndarray:
    """A mark that is lost or damaged reads as unfinished."""
    try:
        marks = (path / _FILE).read_bytes().partition(b"\n")[2]
    except FileNotFoundError:
        marks = b""
    return np.frombuffer(marks[: len(blocks)].ljust(len(blocks)), "S1") == b"1"


def mark(path: Path, blocks: Blocks, block: int) -> None:
    """It is not synced: to lose it costs only the block's work."""
    with (path / _FILE).open("r+b") as marks:
        marks.seek(block - len(blocks), os.SEEK_END)
        marks.write(b"1")
