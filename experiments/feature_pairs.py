"""Run every analysis on a model with each feature: python -m experiments.feature_pairs [ANALYSIS ...].

A pair that `jaxpop.systems.features` allows must give a result, and any other must be refused. The tests try each pair
only as far as its first kernel, since compiling them all takes many minutes.
"""

import argparse
import functools
import warnings
from collections.abc import Callable

import jaxpop as jp
from jaxpop.systems import features
from jaxpop.systems.features import FEATURES, NEEDS, Feature
from jaxpop.systems.model import Model

HARVEST = [{"when": "P > 3", "set": {"P": "P/2"}}]


def prey_and_predator(growth: str = "r - N", kind: str = "flow", **declarations: object) -> Model:
    """They coexist at a stable equilibrium, or on a forced cycle."""
    rates = {"N": f"{growth} - P/2", "P": "N/2 - d - P"}
    equations = {name: f"{name}*{'exp' * (kind == 'map')}({rate})" for name, rate in rates.items()}
    state = {"N": 1, "P": 0.5}
    return jp.from_equations(equations, state, {"r": 1, "d": 0.1}, kind=kind, positive=list(state), **declarations)


MODELS: dict[Feature | None, tuple[Callable[[], Model], set[Feature]]] = {
    None: (prey_and_predator, set()),
    features.MAP: (functools.partial(prey_and_predator, kind="map"), set()),
    features.NOISE: (functools.partial(prey_and_predator, "r - N + e", noise="e", solver=jp.RK4(0.1)), set()),
    features.DELAYS: (functools.partial(prey_and_predator, "r - delay(N, 0.5)"), set()),
    features.JUMPS: (functools.partial(prey_and_predator, jumps=HARVEST), set()),
    features.DELAYS_WITH_JUMPS: (
        functools.partial(prey_and_predator, "r - delay(N, 0.5)", jumps=HARVEST),
        {features.DELAYS, features.JUMPS},
    ),
    features.SEASONS: (functools.partial(prey_and_predator, "r + sin(2*pi*t)/4 - N", forcing_period=1), set()),
    features.TREND: (functools.partial(prey_and_predator, "r + exp(-t) - N"), {features.SEASONS}),
}
"""For each feature, a function that builds a model with it, and the other features that this brings."""

STARTS = jp.grid(N=[0.5, 1.0], P=[0.2, 0.6])
SAMPLE = jp.sample(64, N=(0.5, 1))
RATES = jp.grid(r=[0.9, 1.0])
RUN = {"of": "N", "time": 2}
CHOICE = {"variants": {"r": [1, 2]}, "payoff": "N", "time": 2}
ALONG = {"parameter": "r", "between": (0.1, 1.1)}


def _of_basins(analysis: Callable[..., object]) -> Callable[[Model], object]:
    """One that would refuse the model is given no census, which could have refused it first."""
    return lambda model: analysis(model, None if is_refused(analysis.__name__, model) else jp.basins(model, STARTS))


CALLS: dict[str, Callable[[Model], object]] = {
    "simulate": lambda model: jp.simulate(model, time=2),
    "monte_carlo": lambda model: jp.monte_carlo(model, SAMPLE, **RUN),
    "compare": lambda model: jp.compare(model, SAMPLE, **CHOICE),
    "response": lambda model: jp.response(model, SAMPLE, **RUN),
    "sobol_indices": lambda model: jp.sobol_indices(model, SAMPLE, **RUN),
    "orbit_diagram": lambda model: jp.orbit_diagram(model, RATES, every=1, time=4, transient=1),
    "sensitivity": lambda model: jp.sensitivity(model, **RUN),
    "fit": lambda model: jp.fit(model, data={"t": [1, 2, 3], "N": [0.9, 0.8, 0.9]}, unknowns="r"),
    "solve_for": lambda model: jp.solve_for(model, **RUN, target=0.9, unknowns="r"),
    "orbit_diagram with follow=": lambda model: jp.orbit_diagram(model, RATES, every=1, time=4, follow="r"),
    'sensitivity(mode="reverse")': lambda model: jp.sensitivity(model, **RUN, mode="reverse"),
    "core": lambda model: jp.core.simulate(model, time=2),
    "lyapunov": lambda model: jp.lyapunov(model, time=10),
    "basins": lambda model: jp.basins(model, STARTS),
    "basin_fractions": lambda model: jp.basin_fractions(model, STARTS),
    "basin_sweep": lambda model: jp.basin_sweep(model, STARTS, RATES),
    "regimes": lambda model: jp.regimes(model, RATES),
    'compare(by="regime")': lambda model: jp.compare(model, STARTS, **CHOICE, by="regime"),
    "periodic_orbits": jp.periodic_orbits,
    "resilience": _of_basins(jp.resilience),
    "edge_states": _of_basins(jp.edge_states),
    "minimal_shock": lambda model: jp.minimal_shock(model, jp.table(N=[1])),
    "response with attractor=": lambda model: jp.response(model, SAMPLE, attractor=0),
    "attractor_sensitivity": lambda model: jp.attractor_sensitivity(model, of="N"),
    "equilibria": jp.equilibria,
    "continuation": lambda model: jp.continuation(model, **ALONG),
    "bifurcation_sensitivity": lambda model: jp.bifurcation_sensitivity(model, **ALONG, wrt="d"),
    "phase_portrait": _of_basins(jp.phase_portrait),
    "kolmogorov_bounds": jp.kolmogorov_bounds,
    "block_bounds": jp.block_bounds,
}


def is_refused(analysis: str, model: Model) -> bool:
    return any(feature.refusal(model, analysis) for feature in set(FEATURES) - NEEDS[analysis].takes)


def is_taken(analysis: str, feature: Feature | None) -> bool:
    """Whether the table allows the pair, without a look at the model."""
    return feature is None or {feature, *MODELS[feature][1]} <= NEEDS[analysis].takes


def table() -> str:
    """The manual's table, in which analyses that take the same features share a row."""
    rows: dict[frozenset[Feature], list[str]] = {}
    for analysis, needs in NEEDS.items():
        rows.setdefault(needs.takes, []).append(f"`{analysis}`")
    lines = [["Analysis", *(feature.title for feature in FEATURES)], ["---"] * (len(FEATURES) + 1)]
    lines += [[", ".join(names), *("yes" if f in takes else "no" for f in FEATURES)] for takes, names in rows.items()]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.feature_pairs", description=__doc__)
    parser.add_argument("analyses", nargs="*", metavar="ANALYSIS", help="by default all")
    analyses = parser.parse_args().analyses or CALLS
    warnings.simplefilter("ignore", jp.JaxpopWarning)
    wrong = 0
    for feature, (build, _) in MODELS.items():
        model = build()
        for analysis in analyses:
            try:
                CALLS[analysis](model)
                refusal = ""
            except jp.InputError as error:
                refusal = str(error)
            if bool(refusal) == is_taken(analysis, feature):
                wrong += 1
                print(f"{analysis}, {feature and feature.title}: {refusal or 'it was not refused'}", flush=True)
    print(f"{len(MODELS) * len(analyses)} pairs, of which {wrong} differ from the table")
    raise SystemExit(wrong > 0)


if __name__ == "__main__":
    main()
