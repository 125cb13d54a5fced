"""Refuse a result that cannot fit before any work is spent on it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from jaxpop.errors import ResultTooLarge

_ALWAYS_FITS = 2**26  # bytes, for which the system is not even asked
_LARGEST_SHARE = 0.7  # of the memory; the rest is for the chunks in flight and for other programs
_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}  # by the file system's type


def total_memory() -> int:
    """The machine's, or less if a container or a batch job sets a limit, which psutil does not see."""
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError, ValueError):  # only Linux has control groups
        for file in _limit_files():
            with contextlib.suppress(OSError, ValueError):  # no limit is "max", or no file
                limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group and of each group above it, since every one of them binds."""
    groups = {}
    for line in (_PROCESS / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        top, folder = mount.split()[3:5]
        kind = system.partition(" ")[0]
        if kind in groups:
            # A container may have only its own part of the tree mounted.
            inside = groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else PurePosixPath()
            yield from (Path(folder, level, _LIMIT_FILES[kind]) for level in (inside, *inside.parents))


def format_bytes(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


def require_room(count: int, instead: str) -> None:
    """Raise if `count` bytes would crowd the machine. `instead` says what the caller can do about it."""
    if count > _ALWAYS_FITS and count > _LARGEST_SHARE * total_memory():
        raise ResultTooLarge(
            f"The result would take {format_bytes(count)}, and this machine has {format_bytes(total_memory())} "
            f"of memory. {instead}"
        )
