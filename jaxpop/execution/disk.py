"""What differs between disks and desktops: the names they take, the files they scatter, and when a write lasts."""

import errno
import itertools
import os
import re
import sys
import unicodedata
from collections.abc import Collection
from pathlib import Path

_CLUTTER = re.compile(
    r"\._.*|\.ds_store|\.localized|icon\r|__macosx|\.appledouble|\.fseventsd|\.spotlight-v100|\.temporaryitems"
    r"|(eh)?thumbs\.db|desktop\.ini|\$recycle\.bin|system volume information"
    r"|\.directory|\.trash(es|-\d+)|\.nfs[0-9a-f]+|lost\+found|\.ipynb_checkpoints|@eadir",
    re.IGNORECASE,
)
_UNFIT = re.compile(r'[\x00-\x1f\ud800-\udfff<>:"/\\|?*]|^[._ ]|[. ]$')  # Zarr and jaxpop keep _ for themselves
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)", re.IGNORECASE)  # on Windows
_LONGEST_NAME = 60  # characters, of up to 4 bytes, where most disks take 255 bytes


def is_clutter(name: str) -> bool:
    """Whether a desktop or a file system leaves an entry of this name in folders, unasked."""
    return bool(_CLUTTER.fullmatch(name))


def folded(name: str) -> str:
    """Equal for names that some disk takes to be the same."""
    return unicodedata.normalize("NFD", name).upper().casefold()


def portable_name(name: str, taken: Collection[str]) -> str:
    """`name`, or else one like it, that every disk takes and tells from those `taken`."""
    stem = _UNFIT.sub("-", name[:_LONGEST_NAME]) or "-"
    if _DEVICE.match(stem) or is_clutter(stem):
        stem = f"-{stem}"
    used = set(map(folded, taken))
    candidates = itertools.chain([stem], (f"{stem}~{number}" for number in itertools.count(2)))
    return next(candidate for candidate in candidates if folded(candidate) not in used)


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of entries, would outlast a power cut."""
    flags = os.O_RDONLY
    if sys.platform == "win32":
        if path.is_dir():  # which cannot be opened there
            return
        # Only a file that is open for writing is synced, and one opened as text would lose a final 0x1A byte.
        flags = os.O_RDWR | os.O_BINARY
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network disks cannot
            raise
    finally:
        os.close(descriptor)


class Tree:
    """A folder whose files are synced together with the folders that lead to them."""

    def __init__(self, top: Path) -> None:
        self._lasting = {top}  # folders that their parents are known to list

    def sync(self, files: Collection[Path]) -> None:
        new = {
            folder
            for file in files
            for folder in itertools.takewhile(lambda parent: parent not in self._lasting, file.parents)
        }
        for path in (*files, *{entry.parent for entry in (*files, *new)}):
            sync(path)
        self._lasting |= new


def move_durably(draft: Path, path: Path) -> None:
    """After a power cut, `path` is as it was or the whole of `draft`."""
    sync(draft)
    draft.replace(path)
    sync(path.parent)


def write_durably(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{path.name}.partial")
    draft.write_bytes(content)
    move_durably(draft, path)
