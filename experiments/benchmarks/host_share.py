"""How much of a warm call an accelerator would leave to the host.

    python -m experiments.benchmarks.host_share [MEMBERS]

By default 1e7 members. Each job runs on the CPU with one thread, and its processor time is split three ways: inside
kernels; in the operations across members of `execution/columns.py`, which are NumPy's here and run on the device of an
accelerator; and the rest, which is the host's. Then the job runs on the tests' emulated card, at two small sizes, and
the difference gives the bytes that are moved for each member.
"""

import argparse
import collections
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jaxpop as jp
from experiments.benchmarks.harness import fresh_process, peak_mib
from experiments.benchmarks.peers.own import WHOLE_JOBS
from experiments.benchmarks.works import WORKS
from jaxpop.compiler.emitter.cpu import CpuKernel
from jaxpop.execution import columns
from tests.card import counted_traffic, emulated_card

JOBS = ("henon-basins", "competitors-basins", "monte-carlo", "gradient")
_ON_THE_CARD = (2**18, 2**20)  # members: whole chunks, and enough for the kernels that large jobs take
_STEPS_ON_THE_CARD = 10  # of a job that has a set number, since the emulator is slow
_ACROSS_MEMBERS = ("numbered", "take", "put", "joined", "mapped", "over_runs", "rows_where", "count_of", "counts_of")


@contextlib.contextmanager
def timed_parts() -> Iterator[collections.Counter[str]]:
    """Count the seconds in kernels and in operations across members. Only kernels made within it are timed."""
    seconds: collections.Counter[str] = collections.Counter()
    inside = []

    def timed(function: Callable[..., Any], part: str) -> Callable[..., Any]:
        def run(*arguments: Any, **keywords: Any) -> Any:
            inside.append(time.thread_time())
            result = function(*arguments, **keywords)
            took = time.thread_time() - inside.pop()
            seconds[part] += 0 if inside else took
            return result

        return run

    def made(self: CpuKernel, *arguments: Any, **keywords: Any) -> None:
        make(self, *arguments, **keywords)
        self._run = timed(self._run, "kernels")

    make = CpuKernel.__init__
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(CpuKernel, "__init__", made))
        for name in _ACROSS_MEMBERS:
            stack.enter_context(mock.patch.object(columns, name, timed(getattr(columns, name), "columns")))
        yield seconds


def measure(name: str, members: int) -> str:
    work = WORKS[name]
    model = work.model(jp)

    def run(count: int, steps: float = _STEPS_ON_THE_CARD) -> None:
        WHOLE_JOBS[work.kind](model, work._replace(members=count, time=steps), threads=1, progress=False)

    with timed_parts() as seconds:  # before the analyses are imported, since they take those functions by name
        run(min(members, max(_ON_THE_CARD)), work.time)
        seconds.clear()
        began = time.process_time()
        run(members, work.time)
        whole = time.process_time() - began
    shares = [seconds["kernels"], seconds["columns"], whole - seconds.total()]
    cells = [work.title.rpartition(",")[0], f"{whole:.2f}", *(f"{share / whole:.0%}" for share in shares)]
    return "| " + " | ".join([*cells, f"{peak_mib():.0f}", f"{bytes_per_member(run):.2f}"]) + " |"


def bytes_per_member(run: Callable[[int], None]) -> float:
    def moved(count: int) -> int:
        with counted_traffic() as sizes:
            run(count)
        return sum(sizes)

    fewer, more = _ON_THE_CARD
    with emulated_card():
        run(fewer)  # a kernel's test on first use moves members too
        return (moved(more) - moved(fewer)) / (more - fewer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("members", nargs="?", type=float, default=1e7)
    members = int(parser.parse_args().members)
    print("| Job | Seconds | In kernels | Across members | On the host | Peak MiB | Bytes moved |\n" + "|---" * 7 + "|")
    for name in JOBS:
        with fresh_process() as process:
            print(process.submit(measure, name, members).result(), flush=True)


if __name__ == "__main__":
    main()
