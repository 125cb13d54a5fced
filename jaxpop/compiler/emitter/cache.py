"""Compiled code on disk, so that a model is compiled once and not once per process.

Whatever goes wrong here only costs time: an entry is used only if it is whole, and was made from this very source.
"""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs

LARGEST = 2**28  # bytes in all, beyond which the entries that were used longest ago are removed

_KEPT_SHARE = 0.75  # of that, so that the folder is not trimmed again at once
_ENTRY = re.compile(r"[0-9a-f]{64}\.kernel(\.\w+\.partial)?")
_DIGEST_BYTES = 32

_sizes: dict[Path, int] = {}  # of each folder, as far as this process knows


def folder() -> Path | None:
    """JAXPOP_CACHE_DIR, or the user's cache folder. Setting that variable to nothing turns the cache off."""
    given = os.environ.get("JAXPOP_CACHE_DIR")
    if given is None:
        return platformdirs.user_cache_path("jaxpop", appauthor=False)
    return Path(given).expanduser() if given else None


def remembered(source: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives. `source` is all that this depends on."""
    place = folder()
    if place is None:
        return build()
    key = hashlib.sha256(source.encode()).hexdigest()
    path = place / f"{key}.kernel"
    with contextlib.suppress(OSError):
        if (code := _read(path, key)) is not None:
            return code
    code = build()
    with contextlib.suppress(OSError):
        _write(path, _seal(key, code) + code)
    return code


def _seal(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _read(path: Path, key: str) -> bytes | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        # An entry is run as machine code, so one that another user could have written is not.
        if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
            return None
        seal = file.read(_DIGEST_BYTES)
        code = file.read(min(status.st_size, LARGEST))
    if seal != _seal(key, code):
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return code


def _write(path: Path, content: bytes) -> None:
    place = path.parent
    place.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, draft = tempfile.mkstemp(".partial", f"{path.name}.", place)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    _sizes[place] = _sizes.get(place, LARGEST) + len(content)
    if _sizes[place] > LARGEST:
        _sizes[place] = _trim(place)


def _trim(place: Path) -> int:
    """Returns the bytes that are left. Files that are not entries are left alone."""
    entries = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):  # another process may be trimming too
            if _ENTRY.fullmatch(path.name):
                entries.append((path.stat().st_mtime, path.stat().st_size, path))
    total = sum(size for _, size, _ in entries)
    for _, size, path in sorted(entries) if total > LARGEST else ():
        if total > _KEPT_SHARE * LARGEST:
            path.unlink(missing_ok=True)
            total -= size
    return total
