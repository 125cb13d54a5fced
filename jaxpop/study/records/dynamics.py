"""Long-run behaviour: Lyapunov exponents, regimes, equilibria, cycles and bifurcations."""

import numpy as np
import xarray as xr

import jaxpop as jp
from jaxpop.analyses.words import listed
from jaxpop.orbits.fates.verdicts import FATE_NAMES
from jaxpop.plot.style import settings
from jaxpop.plot.zeros import CLEAR_ERRORS
from jaxpop.report.figures import Figure
from jaxpop.report.phrases import among, by_name, failures, span
from jaxpop.report.words import counted, percent, shown
from jaxpop.study import options
from jaxpop.study.options import either
from jaxpop.study.records.examples import ricker
from jaxpop.study.records.record import Analysis


def _lyapunov_answer(result: xr.Dataset) -> str:
    largest = result["exponents"].isel(index=0)
    error = result["error"].isel(index=0)
    margin = CLEAR_ERRORS * error
    chaotic = largest > margin
    if largest.size > 1:
        verdict = f", and is clearly positive in {percent(chaotic.mean())} of them"
    elif largest.isnull():
        verdict = ""
    else:
        sign = "positive" if chaotic else "negative" if largest < -margin else "neither clearly positive nor negative"
        verdict = f" ± {span(error, 2)}, which is {sign}"
    return f"The largest Lyapunov exponent{among(largest)} is {span(largest)}{verdict}.{failures(result)}"


def _orbit_diagram_answer(result: xr.Dataset) -> str:
    points = f"{counted(result['found'].values.sum(), 'point')} ({result.attrs['section']})"
    return (
        f"The diagram has {points}{among(result['found'], 'run')}, with {by_name(result['points'])}.{failures(result)}"
    )


def _regimes_answer(result: xr.Dataset) -> str:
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


def _equilibria_answer(result: xr.Dataset) -> str:
    return _solutions(result, "equilibrium", "equilibrium", "equilibria")


def _periodic_orbits_answer(result: xr.Dataset) -> str:
    periods = f" The period is {span(result['period'])}." if result["found"].any() else ""
    return _solutions(result, "cycle", "cycle", "cycles") + periods


def _continuation_answer(result: xr.Dataset) -> str:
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


RECORDS = (
    Analysis(
        name="lyapunov",
        options={**options.SPAN, "count": options.number},
        answer=_lyapunov_answer,
        headline="exponents error",
        figures=[Figure("lyapunov", "Lyapunov exponents.")],
        example=lambda **run: jp.lyapunov(jp.models.rosenzweig_macarthur(), time=10, **run),
    ),
    Analysis(
        name="orbit_diagram",
        options={
            **options.SPAN,
            "points": options.number,
            "maxima": options.quantity,
            "section": either(options.numbers_by_entry, options.function),
            "every": options.number,
            "follow": options.entry,
        },
        answer=_orbit_diagram_answer,
        figures=[Figure("orbit_diagram", "The points that each run leaves on the section.")],
        example=lambda **run: jp.orbit_diagram(jp.models.rosenzweig_macarthur(), time=100, transient=0, **run),
    ),
    Analysis(
        name="regimes",
        options=options.SPAN,
        answer=_regimes_answer,
        figures=[Figure("regimes", "The long-run behaviour at each parameter value.")],
        example=lambda **run: jp.regimes(ricker(), jp.grid(r=[1.5, 2.2]), **run),
    ),
    Analysis(
        name="equilibria",
        options={},
        answer=_equilibria_answer,
        headline="state stable",
        figures=[Figure("equilibria", "The equilibria.")],
        example=lambda **run: jp.equilibria(ricker(), **run),
    ),
    Analysis(
        name="periodic_orbits",
        options={"longest": options.number, "period": options.number},
        answer=_periodic_orbits_answer,
        headline="period state stable",
        figures=[Figure("periodic_orbits", "The cycles.")],
        example=lambda **run: jp.periodic_orbits(ricker().replace(r=2.2), period=2, **run),
    ),
    Analysis(
        name="continuation",
        options={**options.BRANCH, "steps": options.number},
        answer=_continuation_answer,
        headline="kind bifurcation_value bifurcation_state",
        figures=[Figure("continuation", "The branches of equilibria, and their bifurcations.")],
        example=lambda **run: jp.continuation(ricker(), parameter="r", between=(1.5, 2.2), **run),
    ),
)
