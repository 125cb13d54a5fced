"""jaxpop beside its peers, on the same work, precision and cores.

    python -m experiments.benchmarks [WORK ...] [--scale 0.1] [--repeats 5] [--release CHECKOUT] [--card]

Each tool has a process of its own. Its first run is the cold time, from before its imports; that answer must agree
with jaxpop's before any warm run is timed. The warm runs then take turns, so that a noisy machine affects all tools
alike, and the best counts. A peer that is not installed is reported as missing.
"""

import argparse
import importlib.metadata
import os
import sys

from experiments.benchmarks.harness import measure
from experiments.benchmarks.peers.own_earlier import CHECKOUT
from experiments.benchmarks.works import CARD_WORKS, WORKS


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("works", nargs="*", metavar="WORK", help=f"any of {', '.join(WORKS)}; by default all")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of members")
    parser.add_argument("--repeats", type=int, default=5, help="warm runs of each tool")
    parser.add_argument("--release", metavar="CHECKOUT", help="a folder with an earlier jaxpop, to time as a peer")
    parser.add_argument("--card", action="store_true", help="works that fill an NVIDIA card, and the peers there")
    options = parser.parse_args(arguments)
    works = CARD_WORKS if options.card else WORKS
    for name in set(options.works).difference(works):
        parser.error(f"there is no work {name!r}. Choose from: {', '.join(works)}.")
    print(f"Python {sys.version.split()[0]}, JAX {importlib.metadata.version('jax')}\n")
    print("| Work | Tool | Cold, s | Warm, s | Time over jaxpop's | Peak MiB | Answer off by |\n" + "|---" * 7 + "|")
    for name in options.works or works:
        work = works[name]
        if options.release and work.kind != "plane":  # which no release has
            os.environ[CHECKOUT] = os.path.abspath(options.release)
            work = work._replace(peers=(*work.peers, "earlier release"))
        for row in measure(work._replace(members=max(round(work.members * options.scale), 1)), options.repeats):
            print(row, flush=True)


if __name__ == "__main__":
    main()
