"""Results on disk, as Zarr: written block by block, resumable, and read by plain xarray."""

from jaxpop.execution.store.saving import load, save
from jaxpop.execution.store.writing import Store

__all__ = ["Store", "load", "save"]
