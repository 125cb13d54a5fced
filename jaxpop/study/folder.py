"""The output folder, which is never overwritten unasked."""

import contextlib
import itertools
import json
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from jaxpop.errors import InputError
from jaxpop.execution.disk import is_clutter

DATA = "data.zarr"
CENSUS = "census.zarr"
SUMMARY = "summary.json"


class Folder:
    """Where a run's files go: `path`, or else a fresh numbered folder under results/.

    It is checked before the analysis runs, and an earlier run's files stay until the new result exists.
    """

    def __init__(self, path: Path | None, name: str, overwrite: bool, store: Path | None) -> None:
        self._overwrite = overwrite
        self._store = store and store.resolve()
        self._created = path is None or not path.exists()
        try:
            if path is None:
                self.path = _fresh(Path("results") / (re.sub(r"[\W_]+", "-", name).strip("-")[:60] or "study"))
            else:
                self.path = path
                path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The folder {error.filename} cannot be made: {error.strerror}. Choose another --out."
            ) from None
        if self._is_taken():
            fix = "Add --overwrite to replace the run in it, or choose" if self._earlier_files() else "Choose"
            why = "holds files that no run of jaxpop left" if overwrite else "is not empty"
            raise InputError(f"The folder {self.path} {why}. {fix} another --out.")

    def _is_taken(self) -> bool:
        is_empty = all(is_clutter(entry.name) or entry.resolve() == self._store for entry in self.path.iterdir())
        return not is_empty and not (self._overwrite and self._earlier_files())

    def _earlier_files(self) -> list[Path]:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            names = json.loads((self.path / SUMMARY).read_text("utf-8"))["files"]
            inside = self.path.resolve()
            return [self.path / name for name in names if inside in (self.path / name).resolve().parents]
        return []

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """A run that fails leaves no empty folder behind."""
        try:
            yield
        except BaseException:
            with contextlib.suppress(OSError):
                if self._created:
                    self.path.rmdir()
            raise

    def cleared(self) -> Path:
        """The folder, ready to write in. If another run took it meanwhile, a fresh one beside it."""
        self.path.mkdir(parents=True, exist_ok=True)
        if self._is_taken():
            self.path = _fresh(self.path.resolve())
        for path in self._earlier_files():
            if (
                path.name in (DATA, CENSUS)
                and path.is_dir()
                and not path.is_symlink()
                and path.resolve() != self._store
            ):
                shutil.rmtree(path)
            elif not path.is_dir():
                path.unlink(missing_ok=True)
        return self.path


def data_in(path: Path) -> Path:
    """The stored result of the run in this folder; or `path` itself, if it is no run's folder."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return path / json.loads((path / SUMMARY).read_text("utf-8"))["data"]
    return path / DATA if (path / DATA).is_dir() else path


def _fresh(stem: Path) -> Path:
    stem.parent.mkdir(parents=True, exist_ok=True)
    used = (re.fullmatch(rf"{re.escape(stem.name)}-(\d+)", other.name) for other in stem.parent.iterdir())
    for number in itertools.count(max((int(match[1]) for match in used if match), default=0) + 1):
        with contextlib.suppress(FileExistsError):
            (path := stem.with_name(f"{stem.name}-{number}")).mkdir()
            break
    return path
