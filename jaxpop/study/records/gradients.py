"""What a quantity depends on."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import xarray as xr

import jaxpop as jp
from jaxpop.analyses.words import listed
from jaxpop.plot.style import settings, subject_of
from jaxpop.report.figures import Figure, View
from jaxpop.report.phrases import among, span
from jaxpop.report.words import counted, percent
from jaxpop.study import options
from jaxpop.study.options import Reader, either
from jaxpop.study.records.examples import ricker, scattered
from jaxpop.study.records.record import Analysis, Example


def _strongest(elasticity: xr.DataArray) -> str:
    size = abs(elasticity).fillna(0).mean([dim for dim in elasticity.dims if dim != "wrt"]).values
    if not size.any():
        return "no elasticity is known to differ from 0"
    strongest = elasticity.isel(wrt=int(size.argmax()))
    return f"it is most sensitive to {strongest['wrt'].item()}, with elasticity {span(strongest, 3)}"


def _sensitivity_answer(result: xr.Dataset) -> str:
    reliable = result["reliable"]
    value = f"The value of {settings(result)['of']}{among(result['value'])} is {span(result['value'])}"
    if not reliable.any():
        return f"{value}, but its gradient is not reliable."
    doubt = "" if reliable.all() else f" Only {percent(reliable.mean())} of the gradients are reliable."
    return f"{value}; {_strongest(result['elasticity'].where(reliable))}.{doubt}"


def _bifurcation_sensitivity_answer(result: xr.Dataset) -> str:
    name = settings(result)["parameter"]
    found = result["value"].notnull()
    if not found.any():
        return f"No bifurcation was found along {name}."
    first = result.isel(bifurcation=0)
    kinds = listed(np.unique(first["kind"].values[first["value"].notnull().values]).tolist())
    place = f"The first ({kinds}) is at {name} = {span(first['value'], 8)}"
    return f"The search finds {counted(found.values.sum(), 'bifurcation')}. {place}; {_strongest(first['elasticity'])}."


def _response_answer(result: xr.Dataset) -> str:
    clear = (result["gradient_low"] > 0) | (result["gradient_high"] < 0)
    value = f"{span(result['value'])} ± {span(result['value_error'].max(), 2)}"
    return f"The ensemble's mean is {value}; {_strongest(result['elasticity'].where(clear))}."


def _sobol_indices_answer(result: xr.Dataset) -> str:
    quantity = subject_of(result)
    if result["total"].isnull().all():
        return f"No input explains any variance of {quantity}."
    top = result.isel(input=int(np.nanargmax(result["total"].values)))
    # Estimates may overshoot, and the part may come out above the whole.
    alone = percent(top["first_order"].clip(0, top["total"].clip(0, 1)))
    total = percent(top["total"].clip(0, 1))
    shares = f"about {alone} alone, and {total} with its interactions"
    return f"The variance of {quantity} depends most on {top['input'].item()}: {shares}."


def _if_over_a_plane(result: xr.Dataset) -> Iterator[View]:
    dims = [dim for dim, size in result["elasticity"].sizes.items() if size > 1 and dim != "wrt"]
    if len(dims) == 2 and all(dim in result.coords and dim != "bifurcation" for dim in dims):
        yield View(result)


def _example_gradient(mode: Literal["forward", "reverse"]) -> Example:
    return lambda **run: jp.sensitivity(ricker(), of="N", time=10, mode=mode, **run)


_GRADIENT: dict[str, Reader] = {"of": options.quantity, "wrt": options.entries}
_FIGURES = (
    Figure("elasticities", "The relative change that a relative change of each input causes."),
    Figure("sensitivity_field", "The sensitivity to one input, over the grid.", _if_over_a_plane),
)

RECORDS = (
    Analysis(
        name="sensitivity",
        options={**_GRADIENT, **options.MEASURE, "mode": options.words},
        answer=_sensitivity_answer,
        headline="gradient elasticity reliable",
        figures=_FIGURES,
        example={"forward": _example_gradient("forward"), "reverse": _example_gradient("reverse")},
    ),
    Analysis(
        name="attractor_sensitivity",
        options={**_GRADIENT, "transient": options.number},
        answer=_sensitivity_answer,
        headline="gradient elasticity reliable",
        figures=_FIGURES,
        example=lambda **run: jp.attractor_sensitivity(ricker(), wrt="r", **run),
    ),
    Analysis(
        name="bifurcation_sensitivity",
        options={**options.BRANCH, "wrt": options.entries, "steps": options.number},
        answer=_bifurcation_sensitivity_answer,
        headline="kind value gradient elasticity",
        figures=_FIGURES,
        example=lambda **run: jp.bifurcation_sensitivity(ricker(), parameter="r", between=(1.5, 2.2), wrt="K", **run),
    ),
    Analysis(
        name="response",
        options={
            "of": options.quantity,
            "attractor": options.number,
            "wrt": options.entries,
            **options.MEASURE,
            "step": either(options.numbers_by_entry, options.number),
            **options.SEED,
        },
        answer=_response_answer,
        headline="gradient elasticity gradient_low gradient_high",
        figures=_FIGURES,
        example=lambda **run: jp.response(ricker(), scattered(), of="N", wrt="r", time=10, **run),
    ),
    Analysis(
        name="sobol_indices",
        options={"of": options.quantity, **options.MEASURE},
        answer=_sobol_indices_answer,
        headline="first_order total",
        figures=[Figure("sobol_indices", "Each input's share of the variance.")],
        example=lambda **run: jp.sobol_indices(ricker(), scattered(), of="N", time=3, **run),
    ),
)
