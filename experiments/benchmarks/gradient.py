"""The cost of a reverse-mode gradient, in time and in memory.

    python -m experiments.benchmarks.gradient [--small]

The gradient is that of a time average to every parameter. Its cost is given alone, and as `jp.sensitivity` with the
further run that tests it, each as a multiple of `jp.simulate(keep="mean")` on the same members. Times are the best
of five warm runs, in CPU seconds on one thread.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jaxpop as jp
from experiments.benchmarks.harness import peak_mib
from jaxpop.execution.runner import Runner
from jaxpop.gradients.outcome import checked_outcome
from jaxpop.gradients.reverse import Reverse
from jaxpop.gradients.variables import IndependentVariables
from jaxpop.systems.model import Model


def cases() -> dict[str, tuple[Model, float]]:
    """Models on regular attractors, and how long each is run."""
    predation = jp.models.rosenzweig_macarthur()
    return {
        "conflict map": (jp.models.conflict_migration(alpha=0.005), 20_000),
        "defense map": (jp.models.defense(), 20_000),
        "flour beetle": (jp.models.flour_beetle(c_pa=0.0), 20_000),
        "Rosenzweig-MacArthur, RK4": (predation.with_solver(jp.RK4(0.1)), 400),
        "Rosenzweig-MacArthur, adaptive": (predation, 400),
    }


def starts_near(model: Model, members: int) -> Any:
    return jp.sample(members, {name: (0.9 * value, 1.1 * value) for name, value in model.state.items()})


def best_time(run: Callable[[], Any]) -> float:
    run()
    times = []
    for _ in range(5):
        begin = time.process_time()
        run()
        times.append(time.process_time() - begin)
    return min(times)


def memory(members: int, steps: int) -> None:
    model = jp.models.conflict_migration(alpha=0.005)
    result = jp.sensitivity(model, starts_near(model, members), of="P1", time=steps, mode="reverse")
    reliable = int(result.reliable.sum())
    print(f"conflict map, {members:,} members x {steps:,} steps: peak {peak_mib():.0f} MiB, {reliable:,} reliable")


def untested_gradient(model: Model, starts: Any, of: str, length: float) -> None:
    runner = Runner("gradient", threads=1)
    method = Reverse(IndependentVariables.of(model, None), checked_outcome(model, of, length, 0, "mean", runner.dtype))
    with runner.scope().entered():
        method.run(starts.inputs(model, range(starts.size)))


def speed(members: int) -> None:
    print(f"{'model':32}{'inputs':>7}{'forward, s':>12}{'gradient':>10}{'with its test':>15}")
    for name, (model, length) in cases().items():
        starts = starts_near(model, members)
        of = model.layout.variables[0]
        forward = best_time(functools.partial(jp.simulate, model, starts, time=length, keep="mean", threads=1))
        alone = best_time(functools.partial(untested_gradient, model, starts, of, length))
        tested = best_time(
            functools.partial(jp.sensitivity, model, starts, of=of, time=length, mode="reverse", threads=1)
        )
        inputs = model.parameter_layout.size
        print(f"{name:32}{inputs:7}{forward:12.3f}{alone / forward:9.1f}x{tested / forward:14.1f}x", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="a quick run, to see that it works")
    small = parser.parse_args().small
    memory(1000, 10**4 if small else 10**6)  # first, since the peak is that of the whole process
    speed(256 if small else 4096)


if __name__ == "__main__":
    main()
