"""What `store=` adds to the default basin map of the conflict model.

    python -m experiments.benchmarks.storage [--side 512] [--repeats 3]

Runs with and without a store alternate, after one of each has compiled and imported everything. The best time of
each is reported, and the first run's time, which a user who makes one map waits for.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import jaxpop as jp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    model = jp.models.conflict_migration()
    starts = jp.grid({name: np.linspace(*ends, arguments.side) for name, ends in model.ranges.items()})

    def timed(**options: Any) -> tuple[float, np.ndarray]:
        began = time.perf_counter()
        labels = jp.basins(model, starts, progress=False, **options).label.values
        return time.perf_counter() - began, labels

    in_memory = []
    stored = []
    with tempfile.TemporaryDirectory() as folder:
        for repeat in range(arguments.repeats + 1):
            store = Path(folder) / f"{repeat}.zarr"
            plain, expected = timed()
            storing, labels = timed(store=store)
            np.testing.assert_array_equal(labels, expected)
            in_memory.append(plain)
            stored.append(storing)
        size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
    plain = min(in_memory[1:])
    storing = min(stored[1:])
    print(f"{arguments.side} x {arguments.side} starts; the first run, which compiles, took {in_memory[0]:.2f} s")
    print(f"in memory {plain:.2f} s, stored {storing:.2f} s: {storing / plain - 1:+.1%}, in {size / 2**10:.0f} KiB")


if __name__ == "__main__":
    main()
