"""Answers about basins: how they change with a parameter, their boundaries, and what leaves them."""

import numpy as np
import xarray as xr

from jaxpop.report.answers.phrases import among, by_name, span
from jaxpop.report.words import counted, listed, percent, shown


def basin_sweep(result: xr.Dataset) -> str:
    name = result.attrs["along"]
    exists = result["kind"] != ""
    values = result[name].values
    ranges = [f"{n} for {name} = {span(values[exists.sel(attractor=n).values])}" for n in result["attractor"].values]
    found = f"the census follows {counted(len(ranges), 'attractor')}" if ranges else "the census finds no attractor"
    return f"Along {name} = {span(values)}, {found}{': ' * bool(ranges)}{listed(ranges)}."


def tipping(result: xr.Dataset) -> str:
    change = f"{result.attrs['along']} jumps from {shown(result.attrs['before'])} to {shown(result.attrs['after'])}"
    shares = zip(result["source"].values, result["tipping_probability"].values)
    tipped = listed(f"{percent(share)} of the basin of attractor {source}" for source, share in shares)
    return f"When {change}, the starts that end elsewhere are {tipped}." if tipped else "There is no basin to tip from."


def basin_entropy(result: xr.Dataset) -> str:
    if result["boundary_entropy"].isnull().all():
        return "The basin entropy is 0: no box holds a boundary."
    verdict = "shows" if result["fractal"].all() else "in part shows" if result["fractal"].any() else "does not show"
    entropies = f"is {span(result['entropy'])}, and that of the boundary {span(result['boundary_entropy'])}"
    return f"The basin entropy {entropies}, which {verdict} that the boundary is fractal."


def uncertainty_exponent(result: xr.Dataset) -> str:
    if result["exponent"].isnull().all():
        return "There is too little boundary to measure an uncertainty exponent."
    exponent = f"{span(result['exponent'], 3)} ± {span(result['error'].max(), 2)}"
    return f"The uncertainty exponent is {exponent}, so the boundary has dimension {span(result['dimension'], 3)}."


def minimal_shock(result: xr.Dataset) -> str:
    size = result["size"]
    if not np.isfinite(size).any():
        return "No shock was found that leaves the basin."
    least = result.isel(dict(zip(size.dims, np.unravel_index(np.nanargmin(size.values), size.shape))))
    where = among(size, "attractor" if "attractor" in size.dims else "state")
    return f"The smallest shock found{where} has size {span(least['size'])}: a change of {by_name(least['shock'])}."
