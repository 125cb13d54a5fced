"""Time and peak memory of `jp.basins` against the number of starts.

    python -m experiments.benchmarks.census_scale [STARTS ...]

By default 1e5 and 1e6 random starts of the Hénon map and of the damped pendulum, each in a process of its own. A
census of 256 starts comes first, to compile; its time and memory are the fixed cost.
"""

import argparse
import time

from experiments.benchmarks.harness import fresh_process, peak_mib
from experiments.benchmarks.works import PENDULUM_BOX, WORKS

CASES = {"Hénon": ("lyapunov", ((-2, 2), (-2, 2))), "Pendulum": ("pendulum", PENDULUM_BOX)}


def measure(case: str, count: int) -> str:
    import jaxpop as jp

    work, box = CASES[case]
    model = WORKS[work].model(jp)
    cells = []
    for starts in (256, count):
        began = time.perf_counter()
        jp.basins(model, jp.sample(starts, dict(zip(model.state, box))), progress=False)
        cells += [f"{time.perf_counter() - began:.1f}", f"{peak_mib():.0f}"]
    return f"| {case} | {count:,} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("starts", nargs="*", type=float, default=[1e5, 1e6])
    print("| Model | Starts | First 256, s | Peak MiB then | All, s | Peak MiB |\n" + "|---" * 6 + "|")
    for case in CASES:
        for count in parser.parse_args().starts:
            with fresh_process() as process:
                print(process.submit(measure, case, int(count)).result(), flush=True)


if __name__ == "__main__":
    main()
