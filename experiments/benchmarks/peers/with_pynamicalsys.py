"""pynamicalsys. Its spectra take one parameter value at a time, so they are spread over a process per core."""

import functools
import multiprocessing
from collections.abc import Callable

import numpy as np
from numba import njit
from pynamicalsys import ContinuousDynamicalSystem, DiscreteDynamicalSystem

from experiments.benchmarks.works import Work, pendulum_starts


@njit
def _pendulum(time: float, u: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    return np.array([u[1], -0.1 * u[1] + parameters[0] - np.sin(u[0])])


def _spectra(values: np.ndarray, steps: int) -> list[np.ndarray]:
    henon = DiscreteDynamicalSystem(model="henon map")
    return [henon.lyapunov([0.1, 0.1], steps, parameters=[a, 0.3], method="ER") for a in values]


def _rotates(work: Work) -> np.ndarray:
    system = ContinuousDynamicalSystem(equations_of_motion=_pendulum, system_dimension=2, number_of_parameters=1)
    # Its adaptive solver takes one start at a time. This step is ten times its default, and still gives the labels.
    system.integrator("rk4", time_step=0.1)
    # Its own clustering compares every pair of starts, which does not fit in memory. A threshold takes its place.
    ends = system.stroboscopic_map(pendulum_starts(work.members), 1, 1.0, [0.5], transient_time=work.time - 1)
    return np.abs(ends[:, -1, -1]) > 1


def prepare(work: Work) -> Callable[[], np.ndarray]:
    if work.kind == "basins":
        return functools.partial(_rotates, work)
    parts = [(part, int(work.time)) for part in np.array_split(work.values(), multiprocessing.cpu_count())]
    pool = multiprocessing.get_context("spawn").Pool()
    return lambda: np.concatenate(pool.starmap(_spectra, parts))
