"""A million stochastic SIR epidemics, beside rebop and GillesPy2's C solver, which needs a C++ compiler.

    python -m experiments.benchmarks.reactions [--epidemics N]

Each peer runs a process per core, and all the tools give only the state at the end. Compiling is not timed.
"""

import argparse
import concurrent.futures
import multiprocessing
import time
from collections.abc import Callable

import numpy as np

import jaxpop as jp
from jaxpop.execution.runner import usable_cores

START = {"S": 999, "I": 1, "R": 0}
INFECTION = 1e-4
RECOVERY = 0.01
TIME = 250.0

_AT_ONCE = 10_000  # of GillesPy2's trajectories, which it holds as Python objects
_SAME_MEAN = 5  # standard errors

Run = Callable[[int, int], np.ndarray]  # from a count and a seed to the final numbers of the recovered


def with_jaxpop() -> Run:
    reactions = [("S + I -> 2 I", f"{INFECTION}*S*I"), ("I -> R", f"{RECOVERY}*I")]
    model = jp.from_reactions(reactions, START, kind="stochastic")

    def run(count: int, seed: int) -> np.ndarray:
        return jp.simulate(model, jp.sample(count, seed=seed), time=TIME, progress=False).final.values[:, 2]

    return run


def with_rebop() -> Run:
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(INFECTION, ["S", "I"], ["I", "I"])
    model.add_reaction(RECOVERY, ["I"], ["R"])
    # Its `run` wraps each result in a Dataset, which takes longer than the epidemic.
    bare = model.gillespie
    bare.set_init(START)

    def run(count: int, seed: int) -> np.ndarray:
        seeds = range(seed * count, (seed + 1) * count)
        return np.array([bare.run(TIME, 1, params={}, seed=own, var_names=["R"])[1]["R"][-1] for own in seeds])

    return run


def with_gillespy2() -> Run:
    import gillespy2

    model = gillespy2.Model("sir")
    model.add_species([gillespy2.Species(name, count, mode="discrete") for name, count in START.items()])
    model.add_parameter([gillespy2.Parameter("b", INFECTION), gillespy2.Parameter("g", RECOVERY)])
    model.add_reaction(gillespy2.Reaction("infection", {"S": 1, "I": 1}, {"I": 2}, rate="b"))
    model.add_reaction(gillespy2.Reaction("recovery", {"I": 1}, {"R": 1}, rate="g"))
    model.timespan([0, TIME])
    solver = gillespy2.SSACSolver(model=model, variable=False)

    def run(count: int, seed: int) -> np.ndarray:
        batches = (
            solver.run(number_of_trajectories=min(_AT_ONCE, count - first), seed=1 + seed * count + first)
            for first in range(0, count, _AT_ONCE)
        )
        return np.array([path["R"][-1] for batch in batches for path in batch])

    return run


def _timed(prepare: Callable[[], Run], count: int, seed: int) -> tuple[float, np.ndarray]:
    run = prepare()
    run(min(count, _AT_ONCE), seed)
    began = time.perf_counter()
    recovered = run(count, seed)
    return time.perf_counter() - began, recovered


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epidemics", type=int, default=10**6)
    count = parser.parse_args().epidemics
    cores = usable_cores()
    own, ours = _timed(with_jaxpop, count, 0)
    print("| Tool | Seconds | Times jaxpop's | Mean recovered |\n" + "|---" * 4 + "|")
    print(f"| jaxpop | {own:.1f} | 1 | {ours.mean():.1f} |", flush=True)
    for name, prepare in (("rebop", with_rebop), ("GillesPy2", with_gillespy2)):
        with concurrent.futures.ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
            seconds, parts = zip(*pool.map(_timed, [prepare] * cores, [count // cores] * cores, range(cores)))
        theirs = np.concatenate(parts)
        if abs(theirs.mean() - ours.mean()) > _SAME_MEAN * ours.std() * np.sqrt(2 / count):
            raise SystemExit(f"{name} has a mean of {theirs.mean():.1f}, and jaxpop {ours.mean():.1f}.")
        print(f"| {name} | {max(seconds):.1f} | {max(seconds) / own:.1f} | {theirs.mean():.1f} |", flush=True)


if __name__ == "__main__":
    main()
