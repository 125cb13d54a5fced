"""jaxpop, through its public calls and with its defaults."""

from collections.abc import Callable

import numpy as np

import jaxpop as jp
from experiments.benchmarks.works import Work, pendulum_starts


def prepare(work: Work) -> Callable[[], np.ndarray]:
    model = work.model(jp)
    if work.kind == "basins":
        starts = jp.table(dict(zip(model.state, pendulum_starts(work.members).T)))

        def rotates() -> np.ndarray:
            result = jp.basins(model, starts, progress=False)
            return np.isin(result.label.values, np.flatnonzero(result.kind.values == "cycle"))

        return rotates
    if work.kind == "census":
        box = {name: (0.5 * value, 1.2 * value) for name, value in model.state.items()}
        return lambda: jp.basins(model, jp.sample(work.members, box), progress=False).label.values
    grid = jp.grid({work.swept: work.values()})
    if work.kind == "lyapunov":
        return lambda: jp.lyapunov(model, grid, time=work.time, transient=0, progress=False).exponents.values
    return lambda: jp.simulate(model, grid, time=work.time, progress=False).final.values
