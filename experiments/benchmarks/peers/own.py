"""jaxpop, through its public calls and with its defaults."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxpop as jp
from experiments.benchmarks.works import QUANTILES, Work, pendulum_starts, plane_and_starts, starts_around


def _basin_map(model: Any, work: Work, **options: Any) -> np.ndarray:
    return jp.basins(model, jp.grid(dict.fromkeys(model.state, work.side())), **options).label.values


def _plane(model: Any, work: Work, **options: Any) -> np.ndarray:
    """The number of starts at each point from which each competitor dies out."""
    along, starts = plane_and_starts(work, jp)
    result = jp.basin_sweep(model, starts, along, **options)
    return np.round(starts.size * (result.fraction * ~result.survives).sum("attractor").values)


def _monte_carlo(model: Any, work: Work, **options: Any) -> np.ndarray:
    result = jp.monte_carlo(model, starts_around(model, work, jp), time=work.time, quantiles=QUANTILES, **options)
    return np.vstack([result["mean"], result["std"], result.quantiles.transpose("level", ...)])


def _gradient(model: Any, work: Work, **options: Any) -> np.ndarray:
    starts = starts_around(model, work, jp)
    return jp.sensitivity(model, starts, of=model.layout.variables[0], time=work.time, **options).gradient.values


WHOLE_JOBS = {"basin map": _basin_map, "plane": _plane, "monte carlo": _monte_carlo, "gradient": _gradient}


def prepare(work: Work) -> Callable[[], np.ndarray]:
    model = work.model(jp)
    if work.kind in WHOLE_JOBS:
        return partial(WHOLE_JOBS[work.kind], model, work, progress=False)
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
