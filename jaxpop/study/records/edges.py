"""What is asked of a census: each attractor's resilience, and what lies between the basins."""

import inspect
from collections.abc import Iterator
from typing import Unpack

import numpy as np
import xarray as xr

import jaxpop as jp
from jaxpop.analyses.words import listed
from jaxpop.ensembles import Ensemble
from jaxpop.execution.runner import Options
from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.report.figures import Figure, View
from jaxpop.report.phrases import span
from jaxpop.report.words import counted, shown
from jaxpop.study import options
from jaxpop.study.records.basins import CENSUS_OPTIONS, example_map, labelled_by, run_on_a_map
from jaxpop.study.records.examples import rivals, wells
from jaxpop.study.records.record import Analysis, Function, Results
from jaxpop.systems.model import Model

_MOST_NAMED = 4  # in a sentence
_MOST_PORTRAITS = 6  # along a sweep


def _run_after_census(function: Function, model: Model, ensemble: Ensemble | None, **given: object) -> Results:
    parameters = inspect.signature(function).parameters
    own = {name: given.pop(name) for name in parameters if name in given}
    own |= {name: given[name] for name in ("threads", "chunk_size", "client", "progress") if name in given}
    labelled = labelled_by(model, ensemble, given)
    return [labelled, function(model, labelled, **own, **({"starts": ensemble} if "starts" in parameters else {}))]


def _resilience_answer(result: xr.Dataset) -> str:
    if not result.sizes["attractor"]:
        return "There is no attractor to return to."
    each = [result.sel(attractor=number) for number in result["attractor"].values[:_MOST_NAMED]]
    measures = {"return_time": "return time", "amplification": "amplification", "distance": "distance to the edge"}
    values = (listed(f"{words} {span(own[name], 3)}" for name, words in measures.items()) for own in each)
    return " ".join(f"Attractor {own['attractor'].item()} has {words}." for own, words in zip(each, values))


def _resilience_views(result: xr.Dataset) -> Iterator[View]:
    if "time" in result.dims and result.attrs.get("along") not in result.dims:
        yield View(result, "The share of the starts that have settled by each time")
    for name, words in (("return_time", "The return time"), ("distance", "The distance to the basin's edge")):
        if np.isfinite(result[name]).any():
            yield View(result, words, {"measure": name})


def _edge_answer(result: xr.Dataset) -> str:
    kinds = result["kind"].values.ravel()
    sides = [[OUTCOME_NAMES.get(n, f"attractor {n}") for n in pair] for pair in result["parts"].values.reshape(-1, 2)]
    found = dict.fromkeys(f"{kind} between {one} and {other}" for kind, (one, other) in zip(kinds, sides) if kind)
    if not found:
        return "No edge state was found."
    along = result.attrs.get("along")
    where = f" for {along} = {span(result[along][(result['kind'] != '').any('edge')])}" if along in result.dims else ""
    return f"Edge tracking finds {counted(result.sizes['edge'], 'edge state')}{where}: {listed(found, _MOST_NAMED)}."


def _wada_answer(result: xr.Dataset) -> str:
    along = result.attrs.get("along")
    if not result["wada"].any():
        return "No three basins share one boundary."
    where = (
        f" for {along} = {span(result[along].values[result['wada'].values.ravel()])}" if along in result.dims else ""
    )
    sharing = result["basin"].values[result["shares"].values.reshape(-1, result.sizes["basin"]).any(axis=0)]
    return f"The basins {listed(map(str, sharing))} share one boundary{where}: they are Wada basins."


def _portrait_answer(result: xr.Dataset) -> str:
    unstable = result["unstable_directions"]
    counts = ((unstable >= 0), result["stable"], unstable == 1)
    found, stable, saddles = (span(each.sum("equilibrium")) for each in counts)
    return f"Equilibria in the portrait: {found}, of which stable: {stable}, and saddles: {saddles}."


def _each_portrait(result: xr.Dataset) -> Iterator[View]:
    along = result.attrs.get("along")
    if along not in result.dims:
        yield View(result)
        return
    for place in np.unique(np.linspace(0, result.sizes[along] - 1, _MOST_PORTRAITS).round().astype(int)):
        yield View(result.isel({along: place}), f", at {along} = {shown(result[along][place])}")


def _example_portrait(**run: Unpack[Options]) -> xr.Dataset:
    side = np.linspace(0.1, 1.2, 4)
    return jp.phase_portrait(rivals(), jp.basins(rivals(), jp.grid(x=side, y=side + 0.01), **run), orbits=2, **run)


RECORDS = (
    Analysis(
        name="resilience",
        options={"within": options.number, "times": options.spaced, "trials": options.number, **CENSUS_OPTIONS},
        run=_run_after_census,
        answer=_resilience_answer,
        headline="kind fraction return_time reactivity amplification distance median_settling_time",
        figures=[Figure("resilience", "{}, for each attractor.", _resilience_views)],
        example=lambda **run: jp.resilience(wells(), example_map(**run), trials=16, **run),
    ),
    Analysis(
        name="edge_states",
        options={"tracks": options.number, **CENSUS_OPTIONS},
        run=_run_after_census,
        answer=_edge_answer,
        headline="kind state period lyapunov",
        figures=[Figure("edge_states", "The edge states, among the attractors that they part.")],
        example=lambda **run: jp.edge_states(wells(), example_map(**run), tracks=2, **run),
    ),
    Analysis(
        name="wada",
        options=CENSUS_OPTIONS,
        run=run_on_a_map,
        answer=_wada_answer,
        headline="shares",
        figures=[Figure("wada", "How much of the boundary has a third basin nearby.")],
        example=lambda **run: jp.wada(example_map(**run)),
    ),
    Analysis(
        name="phase_portrait",
        options={"orbits": options.number, **CENSUS_OPTIONS},
        run=_run_after_census,
        answer=_portrait_answer,
        headline="equilibria stable unstable_directions",
        figures=[Figure("phase_portrait", "The phase portrait{}.", _each_portrait)],
        example=_example_portrait,
    ),
)
