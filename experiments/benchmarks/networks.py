"""Stiff reaction networks at default settings, beside libroadrunner's CVODE at equal error, each on one thread.

    python -m experiments.benchmarks.networks [--members 1000]

Each member has its own rate constants. An error is the median, over 20 members, of the worst relative error against
CVODE at a tolerance of 1e-13. libroadrunner gets the tightest tolerance at which its error is still the larger.
"""

import argparse
import timeit
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import libsbml
import numpy as np
import roadrunner

import jaxpop as jp

_CHECKED = 20
_LADDER = 10 ** -np.arange(6, 12.1, 0.25)  # of tolerances
_TIGHTEST = 1e-13
_SPREAD = 0.3  # of the logarithms of the rate constants
_TRACE = 1e-6  # the amount below which an error is absolute
_LEAST = 1e-3  # the same for the peer's tolerance


class Network(NamedTuple):
    constants: dict[str, float]  # of each reaction's mass action
    start: dict[str, float]
    time: float

    @property
    def sides(self) -> list[list[list[str]]]:
        """The reactants and the products of each reaction."""
        return [[side.replace("+", " ").split() for side in reaction.split("->")] for reaction in self.constants]

    @property
    def state(self) -> dict[str, float]:
        return {name: self.start.get(name, 0.0) for sides in self.sides for side in sides for name in side}

    @property
    def laws(self) -> list[str]:
        return ["*".join([f"k{number}", *reactants]) for number, (reactants, _) in enumerate(self.sides)]


def _cascade(tiers: int) -> Network:
    """A kinase activates the next tier's, and a phosphatase undoes that. Both bind far faster than they act."""
    constants = {}
    start = {"A0": 0.3}
    for n in range(tiers):
        for enzyme, substrate, bound, product in (
            (f"A{n}", f"S{n}", f"C{n}", f"A{n + 1}"),
            (f"F{n}", f"A{n + 1}", f"D{n}", f"S{n}"),
        ):
            free = f"{enzyme} + {substrate}"
            constants |= {f"{free} -> {bound}": 1e4, f"{bound} -> {free}": 5e3, f"{bound} -> {enzyme} + {product}": 1.0}
        start |= {f"S{n}": 1.0, f"F{n}": 0.1}
    return Network(constants, start, 30.0)


# Verwer, "Gauss-Seidel iteration for stiff ODEs from chemical kinetics"
_POLLUTION = {
    "NO2 -> NO + O3P": 0.35,
    "NO + O3 -> NO2": 26.6,
    "HO2 + NO -> NO2 + OH": 1.23e4,
    "HCHO -> HO2 + HO2 + CO": 8.6e-4,
    "HCHO -> CO": 8.2e-4,
    "HCHO + OH -> HO2 + CO": 1.5e4,
    "ALD -> MEO2 + HO2 + CO": 1.3e-4,
    "ALD + OH -> C2O3": 2.4e4,
    "C2O3 + NO -> NO2 + MEO2 + CO2": 1.65e4,
    "C2O3 + NO2 -> PAN": 9e3,
    "PAN -> C2O3 + NO2": 0.022,
    "MEO2 + NO -> CH3O + NO2": 1.2e4,
    "CH3O -> HCHO + HO2": 1.88,
    "NO2 + OH -> HNO3": 1.63e4,
    "O3P -> O3": 4.8e6,
    "O3 -> O1D": 3.5e-4,
    "O3 -> O3P": 0.0175,
    "O1D -> OH + OH": 1e8,
    "O1D -> O3P": 4.44e11,
    "SO2 + OH -> SO4 + HO2": 1240,
    "NO3 -> NO": 2.1,
    "NO3 -> NO2 + O3P": 5.78,
    "NO2 + O3 -> NO3": 0.0474,
    "NO3 + NO2 -> N2O5": 1780,
    "N2O5 -> NO3 + NO2": 3.12,
}
NETWORKS = {
    "Air pollution": Network(
        _POLLUTION, {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}, 60
    ),
    "Enzyme cascade": _cascade(8),
}


def _jaxpop(network: Network) -> Callable[[np.ndarray], np.ndarray]:
    params = {f"k{number}": value for number, value in enumerate(network.constants.values())}
    model = jp.from_reactions(list(zip(network.constants, network.laws)), network.state, params, kind="flow")

    def solve(constants: np.ndarray) -> np.ndarray:
        members = jp.table(dict(zip(params, constants.T)))
        return jp.simulate(model, members, time=network.time, threads=1, progress=False).final.values

    return solve


def _as_sbml(network: Network) -> str:
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    vessel = model.createCompartment()
    vessel.setId("vessel")
    vessel.setSize(1)
    for name, amount in network.state.items():
        species = model.createSpecies()
        species.setId(name)
        species.setCompartment("vessel")
        species.setInitialAmount(amount)
    for number, (sides, law) in enumerate(zip(network.sides, network.laws)):
        constant, reaction = model.createParameter(), model.createReaction()
        constant.setId(f"k{number}")
        constant.setValue(0)
        reaction.setId(f"reaction{number}")
        reaction.createKineticLaw().setFormula(law)
        for side, add in zip(sides, (reaction.addReactant, reaction.addProduct)):
            for name, count in Counter(side).items():
                add(model.getSpecies(name), count)
    return libsbml.writeSBMLToString(document)


def _roadrunner(network: Network) -> Callable[[np.ndarray, float], np.ndarray]:
    runner = roadrunner.RoadRunner(_as_sbml(network))
    runner.timeCourseSelections = list(network.state)
    start = np.array(list(network.state.values()))

    def final(constants: np.ndarray) -> np.ndarray:
        runner.model.setFloatingSpeciesAmounts(start)
        runner.model.setGlobalParameterValues(constants)
        return np.array(runner.simulate(0, network.time, 2)[-1])

    def solve(constants: np.ndarray, tolerance: float) -> np.ndarray:
        runner.integrator.relative_tolerance = tolerance
        runner.integrator.absolute_tolerance = _LEAST * tolerance
        return np.array(list(map(final, constants)))

    return solve


def measure(title: str, members: int) -> None:
    network = NETWORKS[title]
    factors = np.random.default_rng(0).lognormal(0, _SPREAD, (members, len(network.constants)))
    constants = factors * list(network.constants.values())
    few = constants[:_CHECKED]
    ours, theirs = _jaxpop(network), _roadrunner(network)
    exact = theirs(few, _TIGHTEST)

    def error(final: np.ndarray) -> float:
        return float(np.median((np.abs(final - exact) / (np.abs(exact) + _TRACE)).max(axis=1)))

    own_error = error(ours(constants)[:_CHECKED])
    tolerance = min(tolerance for tolerance in _LADDER if error(theirs(few, tolerance)) >= own_error)
    turns = (lambda: ours(constants), lambda: theirs(constants, tolerance))
    own, peer = np.min([[timeit.timeit(run, number=1) for run in turns] for _ in range(3)], axis=0)
    print(f"| {title} | {len(network.state)} | {own:.3f} | {own_error:.0e} | {peer / own:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--members", type=int, default=1000)
    members = parser.parse_args().members
    print("| Network | Species | jaxpop warm, s | Error | Times as fast as libroadrunner |\n" + "|---" * 5 + "|")
    for title in NETWORKS:
        measure(title, members)


if __name__ == "__main__":
    main()
