"""One writer to a store. The system drops the lock when its process ends, however it ends."""

import errno
import sys
from pathlib import Path
from typing import IO

from jaxpop.doubts import warn
from jaxpop.errors import InputError


def acquire(file: IO[bytes], store: Path) -> None:
    """Lock `file` until it is closed."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(
                f"Another run is writing to {store}. Wait for it to end, or give another store=."
            ) from None
        message = f"The file system of {store} has no locks ({error.strerror}). Start no second run on this store."
        warn(message)
