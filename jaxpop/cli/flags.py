"""The flags of the commands that run a study."""

from pathlib import Path
from typing import NamedTuple


class RunFlags(NamedTuple):
    """As they were typed. `commands.py` has the help for each."""

    changes: list[str] | None
    out: Path | None
    overwrite: bool
    formats: list[str] | None
    json: bool
    quiet: bool
    float32: bool
    threads: int | None
    store: Path | None
    scheduler: str | None
