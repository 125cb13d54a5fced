"""`save` and `load`: a whole result to a store or a netCDF file, and back."""

import json
import math
import os
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from jaxpop.doubts import noted
from jaxpop.errors import InputError
from jaxpop.execution.store.damage import finished_blocks
from jaxpop.execution.store.manifest import OWN_ATTRS, read_manifest
from jaxpop.execution.store.netcdf import read_netcdf, write_netcdf
from jaxpop.execution.store.reading import checked_path, open_result
from jaxpop.execution.store.writing import Store, plain_attrs

_NETCDF = (".nc", ".nc4")
_NUMBERS_TEXT_AND_TIMES = "biufcUMm"


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result that `store=` or `jp.save` wrote. A large store is read only as it is indexed.

    Args:
        path: the store's folder, or a netCDF file.

    Returns:
        The stored variables, coordinates and attributes. If the run has not ended, `attrs["complete"]` is 0, which
        raises a `JaxpopWarning` and is listed in `attrs["notes"]`. Unfinished members then hold NaN, or their type's
        least value in variables of whole numbers. Damaged data raise `InputError`.
    """
    place = checked_path(path)
    progress = "its run has not ended"
    if _is_netcdf(place) and place.exists():
        result = read_netcdf(place)
    elif manifest := read_manifest(place):
        result = open_result(place, manifest)
        if (blocks := manifest.blocks) is not None and not manifest.is_complete:
            done = sum(len(blocks.span(block)) for block in np.flatnonzero(finished_blocks(place, manifest)).tolist())
            progress = f"{done:,} of {math.prod(blocks.shape):,} members are finished"
    else:
        found = "is not a result that jaxpop stored" if place.exists() else "does not exist"
        raise InputError(f"{place} {found}. Give the path that was passed as store= or to jp.save.")
    if not result.attrs.get("complete", 1):
        return noted(result, [f"The result in {place} is partial: {progress}. Run the same call again to resume it."])
    return noted(result) if "analysis" in result.attrs else result  # results of jaxpop 0.1.0 lack their notes


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result, or a selection of one, so that `jp.load` gives it back as it is.

    Args:
        result: what an analysis returned.
        path: a folder, such as "run.zarr", or a netCDF file, such as "run.nc". One that holds anything but this same
            result is refused.
    """
    place = checked_path(path)
    result = storable(result)
    if _is_netcdf(place):
        if place.exists():
            _require_same(read_netcdf(place), result, place)
        else:
            write_netcdf(result, place)
    elif manifest := read_manifest(place):
        _require_same(open_result(place, manifest), result, place)
    else:
        with Store.opened(place, result.attrs) as store:
            if store.is_new:
                store.write(result)
                store.finish_saved()
            else:  # another process came first
                _require_same(store.result(), result, place)


def _is_netcdf(path: Path) -> bool:
    return path.suffix.lower() in _NETCDF and not path.is_dir()  # store= makes a folder of any name


def _require_same(held: xr.Dataset, result: xr.Dataset, path: Path) -> None:
    attrs = {name: value for name, value in result.attrs.items() if name != "format_version"}
    if not held.equals(result) or json.dumps({name: held.attrs.get(name) for name in attrs}) != json.dumps(attrs):
        raise InputError(f"{path} holds another result, and was left as it is. Give another path, or delete it first.")


def storable(result: object) -> xr.Dataset:
    """With plain attributes and text. What could not be read back is refused before anything is written."""
    if not isinstance(result, xr.Dataset):
        fix = "For one variable, call its to_dataset()" if isinstance(result, xr.DataArray) else "Give it first"
        raise InputError(f"jp.save takes the Dataset that an analysis returned, not a {type(result).__name__}. {fix}.")
    for name in (*result.dims, *result.variables):
        if not isinstance(name, str):
            raise InputError(f"The name {name!r} is not text, so it cannot be saved. Rename it.")
    for name in set(OWN_ATTRS).intersection(result.attrs):
        raise InputError(f"The attribute {name!r} is reserved in a saved result. Rename it.")
    variables = {name: _storable_variable(name, variable) for name, variable in result.variables.items()}
    coords = {name: variables.pop(name) for name in result.coords}
    return xr.Dataset(variables, coords, _storable_attrs(result.attrs))


def _storable_variable(name: Hashable, variable: xr.Variable) -> xr.Variable:
    if variable.dtype.kind not in _NUMBERS_TEXT_AND_TIMES:
        values = np.asarray(variable.values, object)
        if not all(isinstance(value, str) for value in values.flat):
            raise InputError(
                f"{name!r} cannot be saved, since it holds other things than numbers, text or dates alone. Convert "
                "it with astype, or call reset_index if it is a stacked dimension."
            )
        variable = xr.Variable(variable.dims, values.astype(str), variable.attrs)
    variable = variable.to_base_variable()
    variable.attrs = _storable_attrs(variable.attrs)
    return variable


def _storable_attrs(attrs: Mapping[str, object]) -> dict[str, object]:
    plain = plain_attrs(attrs)
    for name, value in plain.items():
        try:
            json.dumps({name: value})
        except (TypeError, ValueError):
            raise InputError(f"The attribute {name!r} cannot be saved. Make it text, a number or a list.") from None
    return plain
