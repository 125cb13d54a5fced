"""Answers about what a quantity depends on, and which values fit."""

import numpy as np
import xarray as xr

from jaxpop.report.answers.phrases import among, by_name, settings, span
from jaxpop.report.words import counted, listed, percent, shown


def _strongest(elasticity: xr.DataArray) -> str:
    size = abs(elasticity).fillna(0).mean([dim for dim in elasticity.dims if dim != "wrt"]).values
    if not size.any():
        return "no elasticity is known to differ from 0"
    strongest = elasticity.isel(wrt=int(size.argmax()))
    return f"it is most sensitive to {strongest['wrt'].item()}, with elasticity {span(strongest, 3)}"


def sensitivity(result: xr.Dataset) -> str:
    reliable = result["reliable"]
    value = f"The value of {settings(result)['of']}{among(result['value'])} is {span(result['value'])}"
    if not reliable.any():
        return f"{value}, but its gradient is not reliable."
    doubt = "" if reliable.all() else f" Only {percent(reliable.mean())} of the gradients are reliable."
    return f"{value}; {_strongest(result['elasticity'].where(reliable))}.{doubt}"


def bifurcation_sensitivity(result: xr.Dataset) -> str:
    name = settings(result)["parameter"]
    found = result["value"].notnull()
    if not found.any():
        return f"No bifurcation was found along {name}."
    first = result.isel(bifurcation=0)
    kinds = listed(np.unique(first["kind"].values[first["value"].notnull().values]).tolist())
    place = f"The first ({kinds}) is at {name} = {span(first['value'], 8)}"
    return f"The search finds {counted(found.values.sum(), 'bifurcation')}. {place}; {_strongest(first['elasticity'])}."


def response(result: xr.Dataset) -> str:
    clear = (result["gradient_low"] > 0) | (result["gradient_high"] < 0)
    value = f"{span(result['value'])} ± {span(result['value_error'].max(), 2)}"
    return f"The ensemble's mean is {value}; {_strongest(result['elasticity'].where(clear))}."


def sobol_indices(result: xr.Dataset) -> str:
    quantity = settings(result)["of"]
    if result["total"].isnull().all():
        return f"No input explains any variance of {quantity}."
    top = result.isel(input=int(np.nanargmax(result["total"].values)))
    alone, total = (percent(top[name].clip(0, 1)) for name in ("first_order", "total"))  # estimates may overshoot
    shares = f"about {alone} alone, and {total} with its interactions"
    return f"The variance of {quantity} depends most on {top['input'].item()}: {shares}."


def fit(result: xr.Dataset) -> str:
    rows = zip(*(result[name].values for name in ("unknown", "estimate", "error")))
    estimates = listed(f"{name} = {shown(value)} ± {shown(error, 2)}" for name, value, error in rows)
    return f"The best fit has {estimates}{'' if result['converged'] else ', but it has not converged'}."


def solve_for(result: xr.Dataset) -> str:
    values = by_name(result["estimate"], "unknown")
    return f"The target is met at {values}." if result["solved"] else f"The target is not met. The closest is {values}."
