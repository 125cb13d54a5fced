"""Save a run's results. They took long to compute, so if their folder fails them they are left somewhere else."""

import contextlib
import os
import pickle
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import xarray as xr

from jaxpop.execution.disk import write_durably
from jaxpop.execution.interrupts import uninterrupted
from jaxpop.execution.store import save
from jaxpop.study.folder import Folder


def keep(results: Mapping[str, xr.Dataset], folder: Folder) -> Path:
    """Save each under its name in the folder, which is returned. If that fails, the error says where they are."""
    with uninterrupted():
        try:
            path = folder.cleared()
            for name, result in results.items():
                save(result, path / name)
        except Exception as error:
            places = [_rescue(result, Path(name).stem, folder.path) for name, result in results.items()]
            raise OSError("\n".join([f"Saving to {folder.path} failed: {error}", *places])) from error
    return path


@contextlib.contextmanager
def saying_where(data: Path) -> Iterator[None]:
    """For the tables and the report, whose failure must not hide that the result is saved."""
    try:
        yield
    except Exception as error:
        raise OSError(f"The report could not be written: {error}\nThe data is safe in {data}.") from error


def _rescue(result: xr.Dataset, stem: str, folder: Path) -> str:
    """Try another format, on each disk that is at hand, and say what came of it."""
    parents = (folder.absolute().parent, os.curdir, os.path.expanduser("~"), None)  # None is the temporary folder
    for write in (_as_netcdf, _as_pickle):
        for parent in parents:
            with contextlib.suppress(Exception):
                place = Path(tempfile.mkdtemp(prefix="jaxpop-rescued-", dir=parent)).absolute()
                try:
                    return f"The {stem} is safe in {write(result, place / stem)}."
                except Exception:
                    shutil.rmtree(place)
    return f"No other folder would take the {stem} either. Make room, and run the study again with --store."


def _as_netcdf(result: xr.Dataset, stem: Path) -> str:
    save(result, path := stem.with_suffix(".nc"))
    return f"{path}, which `jaxpop show` and jp.load open"


def _as_pickle(result: xr.Dataset, stem: Path) -> str:
    """For a result that no format takes."""
    write_durably(path := stem.with_suffix(".pickle"), pickle.dumps(result))
    return f"{path}, which Python's pickle.load opens"
