"""The census at default settings on published models: right, unsure or wrong, and its seconds.

    python -m experiments.scoreboard [NAME ...]

Each model has a process of its own and an empty cache of kernels, so the seconds include compiling.
"""

import argparse
import os
from collections import Counter

from experiments.scoreboard.scoring import CASES, score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    names = parser.parse_args().names or list(CASES)
    for name in set(names).difference(CASES):
        parser.error(f"there is no model {name!r}. Choose from: {', '.join(CASES)}.")
    os.environ["JAXPOP_CACHE_DIR"] = ""
    print("| Model | Source | Attractors | Verdict | Seconds |\n" + "|---" * 5 + "|")
    verdicts = Counter(right=0, unsure=0, wrong=0)
    total = 0.0
    for name in names:
        verdict, reason, seconds, found = score(name)
        verdicts[verdict] += 1
        total += seconds
        print(
            f"| {name} | {CASES[name].source} | {found} | {verdict}{reason and ': '}{reason} | {seconds:.1f} |",
            flush=True,
        )
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()) + f", in {total:.0f} s.")
    raise SystemExit(verdicts["wrong"] > 0)


if __name__ == "__main__":
    main()
