"""Answers about long-run behaviour: exponents, regimes, equilibria, cycles and bifurcations."""

import numpy as np
import xarray as xr

from jaxpop.orbits.fates.verdicts import FATE_NAMES
from jaxpop.report.answers.phrases import among, by_name, failures, settings, span
from jaxpop.report.words import counted, listed, percent, shown


def lyapunov(result: xr.Dataset) -> str:
    largest, error = (result[name].isel(index=0) for name in ("exponents", "error"))
    chaotic = largest > 2 * error
    if largest.size > 1:
        verdict = f", and is clearly positive in {percent(chaotic.mean())} of them"
    elif largest.isnull():
        verdict = ""
    else:
        sign = "positive" if chaotic else "negative" if largest < -2 * error else "not distinguishable from 0"
        verdict = f" ± {span(error, 2)}, which is {sign}"
    return f"The largest Lyapunov exponent{among(largest)} is {span(largest)}{verdict}.{failures(result)}"


def orbit_diagram(result: xr.Dataset) -> str:
    points = f"{counted(result['found'].values.sum(), 'point')} ({result.attrs['section']})"
    return (
        f"The diagram has {points}{among(result['found'], 'run')}, with {by_name(result['points'])}.{failures(result)}"
    )


def regimes(result: xr.Dataset) -> str:
    codes, counts = np.unique(result["regime"].values, return_counts=True)
    shares = [f"{FATE_NAMES[codes[i]]} ({percent(counts[i] / counts.sum())})" for i in np.argsort(-counts)]
    several = int((result["attractors"] > 1).sum())
    coexist = f"; attractors coexist at {several:,}" if several else ""
    return f"Over {counted(counts.sum(), 'set')} of parameters, the regime is {listed(shares, 10)}{coexist}."


def _solutions(result: xr.Dataset, dim: str, noun: str, plural: str) -> str:
    found = result["found"]
    stable = result["stable"].sum(dim)
    continuum = " Some lie on a continuum." if result["continuum"].any() else ""
    if found.size > 1:
        over = f"Over {found.size:,} sets of parameters"
        return f"{over}, the search finds {span(found)} {plural}, with {span(stable)} stable.{continuum}"
    return f"The search finds {counted(found.item(), noun, plural)}, with {stable.item()} stable.{continuum}"


def equilibria(result: xr.Dataset) -> str:
    return _solutions(result, "equilibrium", "equilibrium", "equilibria")


def periodic_orbits(result: xr.Dataset) -> str:
    periods = f" The period is {span(result['period'])}." if result["found"].any() else ""
    return _solutions(result, "cycle", "cycle", "cycles") + periods


def continuation(result: xr.Dataset) -> str:
    name = settings(result)["parameter"]
    kinds = result["kind"].values
    places = result["bifurcation_value"].values
    if kinds.ndim > 1:
        found = [f"{kind} at {name} = {span(places[kinds == kind])}" for kind in np.unique(kinds[~np.isnan(places)])]
    else:
        found = [f"{kind} at {name} = {shown(place, 8)}" for kind, place in zip(kinds, places) if not np.isnan(place)]
    if result["value"].isnull().all():
        return f"No equilibrium was found to follow along {name}."
    return f"Along {name}, the equilibria have {'these bifurcations: ' + listed(found) if found else 'no bifurcation'}."
