"""A result as one netCDF-4 file. What netCDF cannot say is kept as JSON in the attribute `jaxpop`."""

import json
import re
import uuid
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from jaxpop.errors import InputError
from jaxpop.execution.disk import move_durably, portable_name
from jaxpop.execution.memory import require_room

_VERSION = 1
_RECORD = "jaxpop"
_TIME_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}
# These tell a reader of netCDF to change the values.
_INSTRUCTIONS = ("coordinates", "dtype", "scale_factor", "add_offset", "missing_value", "units", "calendar", _RECORD)


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    """`result` has been through `storable`."""
    names: dict[str, str] = {}
    for name in dict.fromkeys(map(str, [*result.dims, *result.variables])):
        names[name] = portable_name(re.sub(r"\s", "-", name), names.values())
    variables = {names[str(name)]: _encoded(variable, names) for name, variable in result.variables.items()}
    record = {
        "version": _VERSION,
        "names": {stored: name for name, stored in names.items()},
        "attrs": result.attrs,
        "variables": {
            names[str(name)]: {
                "dtype": variable.dtype.str,
                "attrs": variable.attrs,
                "is_coordinate": name in result.coords,
            }
            for name, variable in result.variables.items()
        },
    }
    dataset = xr.Dataset(variables, attrs=_native(result.attrs) | {_RECORD: json.dumps(record)})
    checksums = {
        name: {"fletcher32": True} for name, v in variables.items() if v.ndim and v.size and v.dtype.kind != "U"
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        dataset.set_coords([names[str(name)] for name in result.coords]).to_netcdf(
            draft, engine="h5netcdf", encoding=checksums
        )
        move_durably(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _encoded(variable: xr.Variable, names: Mapping[str, str]) -> xr.Variable:
    values = variable.values
    attrs = _native(variable.attrs)
    if values.dtype.kind in "Mm":  # as counts of their own unit, which keeps dates of any century exact
        if unit := _TIME_UNITS.get(np.datetime_data(values.dtype)[0]):
            since = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
            attrs |= since if values.dtype.kind == "M" else {"units": unit}
        values = values.astype(np.int64)
    return xr.Variable([names[str(dim)] for dim in variable.dims], values, attrs)


def _native(attrs: Mapping[str, object]) -> dict[str, object]:
    """Those that netCDF holds as they are, for other readers."""
    return {
        name: value
        for name, value in attrs.items()
        if re.fullmatch(r"[a-z]\w*", name) and name not in _INSTRUCTIONS and _is_native(value)
    }


def _is_native(value: object) -> bool:
    if isinstance(value, str):
        return value.isprintable()
    return np.isscalar(value) and np.asarray(value).dtype.kind in "iuf"  # a seed may have more than 64 bits


def read_netcdf(path: Path) -> xr.Dataset:
    """A file of `write_netcdf`, or of a result's own `to_netcdf`."""
    try:
        with path.open("rb") as file:
            is_classic = file.read(3) == b"CDF"
        # Left to itself xarray prefers the package netCDF4, which does not give complex numbers back.
        with xr.open_dataset(path, engine="scipy" if is_classic else "h5netcdf", decode_cf=False) as raw:
            require_room(raw.nbytes, "Open it with xarray.open_dataset, which reads it as it is indexed.")
            raw.load()
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a netCDF file ({error!s:.100}). Restore it, or save the result again."
        ) from error
    if _RECORD not in raw.attrs:
        if "analysis" not in raw.attrs:
            raise InputError(f"{path} is not a result that jaxpop stored. Open it with xarray.open_dataset.")
        return xr.decode_cf(raw, decode_timedelta=False).load().drop_encoding()
    record = json.loads(raw.attrs[_RECORD])
    if record["version"] != _VERSION:
        raise InputError(f"{path} has format {record['version']!r}, and this jaxpop reads {_VERSION}. Upgrade jaxpop.")
    names = record["names"]
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for stored, kept in record["variables"].items():
        variable = raw.variables[stored]
        decoded = xr.Variable(
            [names[dim] for dim in variable.dims], variable.values.astype(kept["dtype"]), kept["attrs"]
        )
        (coords if kept["is_coordinate"] else data)[names[stored]] = decoded
    return xr.Dataset(data, coords, record["attrs"])
