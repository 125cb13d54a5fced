"""The census where it is widest: a community of 100 species, and a map of 4096 x 4096 by refining.

python -m experiments.benchmarks.census_reach [community] [refining]
"""

import argparse
import time

import numpy as np

import jaxpop as jp
from experiments.scoreboard.communities import random_competition

SPECIES = 100
STARTS = 10_000
COMPETITION = ((0.9, 0.3), (0.5, 0.2), (1.5, 0.5), (0.9, 0.1))  # the mean and spread of the coefficients
SIDE = 4096
SAMPLE = 100_000  # of the refined map's initial conditions, which are run again one by one


def community() -> None:
    print("| Mean | Spread | Attractors | Unresolved | Seconds |\n" + "|---" * 5 + "|")
    starts = jp.table(N=np.random.default_rng(1).uniform(0.01, 1, (STARTS, SPECIES)))
    for mean, spread in COMPETITION:
        params = {"A": random_competition(SPECIES, mean, spread)}
        state = {"N": np.full(SPECIES, 0.5)}
        model = jp.from_equations({"N": "N*(1 - A @ N)"}, state=state, params=params, kind="flow", positive="N")
        began = time.perf_counter()
        result = jp.basins(model, starts, progress=False)
        cells = (mean, spread, result.sizes["attractor"], int((result.label < 0).sum()))
        print("| {} | {} | {} | {} |".format(*cells), f"{time.perf_counter() - began:.0f} |", flush=True)


def refining() -> None:
    model = jp.models.conflict_migration()
    began = time.perf_counter()
    grid = jp.grid(P1=np.linspace(0.5, 40, SIDE), P2=np.linspace(0.5, 60, SIDE))
    result = jp.basins(model, grid, refine=True, progress=False)
    print(f"Refining ran {float(result.computed.mean()):.2%} of the starts, in {time.perf_counter() - began:.0f} s.")
    rows, columns = np.random.default_rng(1).integers(SIDE, size=(2, SAMPLE))
    sample = jp.basins(model, jp.table(P1=result.P1.values[rows], P2=result.P2.values[columns]), progress=False)
    wrong = (result.label.values[rows, columns] != sample.label.values).sum()
    print(f"It differs from a full run in {wrong} of {SAMPLE:,}.")


def main() -> None:
    parts = {"community": community, "refining": refining}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="community or refining; by default both")
    for name in parser.parse_args().parts or parts:
        if name not in parts:
            parser.error(f"there is no part {name!r}. Choose from: {', '.join(parts)}.")
        parts[name]()


if __name__ == "__main__":
    main()
