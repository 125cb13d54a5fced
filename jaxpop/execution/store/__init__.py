"""Results on disk, as Zarr: written block by block, resumable, and read by plain xarray."""

from jaxpop.execution.store.reading import load
from jaxpop.execution.store.writing import Store, save

__all__ = ["Store", "load", "save"]
