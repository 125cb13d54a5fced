"""Refuse a result that cannot fit before any work is spent on it."""

import contextlib
import os
from pathlib import Path

from jaxpop.errors import ResultTooLarge

_ASSUMED_BYTES = 2**34  # where the system does not say
_ALWAYS_FITS = 2**26  # bytes, for which the system is not even asked
_LARGEST_SHARE = 0.7  # of the memory; the rest is for the chunks in flight and for other programs
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> int:
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED_BYTES)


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
