"""Stiff flows at default settings, beside vmapped diffrax and a loop over SciPy's LSODA, at equal error.

    python -m experiments.benchmarks.stiff [--members 4096]

Errors are the median, over 8 of the members, of the worst relative error against SciPy's Radau. Each peer gets the
tightest tolerance at which its error is still the larger. LSODA runs 64 members on one core with an exact Jacobian;
its time is scaled to all the members and divided by the number of cores. diffrax takes minutes.
"""

import argparse
import functools
import timeit
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint, solve_ivp

import jaxpop as jp
from jaxpop.execution.runner import usable_cores

jax.config.update("jax_enable_x64", True)

Solve = Callable[[np.ndarray, float], np.ndarray]  # from the members' parameter and a tolerance to their final states

_CHECKED = 8
_LOOPED = 64
_BATCH = 512  # of diffrax, whose members all wait for the slowest in each step
_LADDER = 10 ** -np.arange(5, 11, 0.25)  # of tolerances
_LOOSE = 1e-3
_MOST_STEPS = 50_000  # of diffrax, far more than it needs


class Problem(NamedTuple):
    rule: Callable[..., Any]  # of the time, the state and the parameter
    jacobian: Callable[..., Any]
    start: tuple[float, ...]
    span: tuple[float, float]  # of the parameter
    time: float
    least: float  # the size below which a peer's tolerance is absolute


def _robertson(t: float, y: Any, k: Any) -> Any:
    return -k * y[0] + 1e4 * y[1] * y[2], k * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2


def _robertson_jacobian(t: float, y: Any, k: float) -> Any:
    return [[-k, 1e4 * y[2], 1e4 * y[1]], [k, -1e4 * y[2] - 6e7 * y[1], -1e4 * y[1]], [0, 6e7 * y[1], 0]]


def _van_der_pol(t: float, y: Any, mu: Any) -> Any:
    return y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]


def _van_der_pol_jacobian(t: float, y: Any, mu: float) -> Any:
    return [[0, 1], [-2 * mu * y[0] * y[1] - 1, mu * (1 - y[0] ** 2)]]


PROBLEMS = {
    "Robertson": Problem(_robertson, _robertson_jacobian, (1, 0, 0), (0.03, 0.05), 1e5, 1e-6),
    "van der Pol": Problem(_van_der_pol, _van_der_pol_jacobian, (2, 0), (950, 1050), 2000, 1e-3),
}


def _jaxpop(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    model = jp.Flow(lambda s, p, t: problem.rule(t, s, p.k), dict(zip("xyz", problem.start)), {"k": 1.0})
    return lambda values: jp.simulate(model, jp.grid(k=values), time=problem.time, progress=False).final.values


def _diffrax(problem: Problem) -> Solve:
    def solve(value: Any, tolerance: Any) -> Any:
        term = diffrax.ODETerm(lambda t, y, k: jnp.stack(problem.rule(t, y, k)))
        control = diffrax.PIDController(rtol=tolerance, atol=problem.least * tolerance)
        arguments = {
            "stepsize_controller": control,
            "max_steps": _MOST_STEPS,
            "throw": False,
            "adjoint": diffrax.ForwardMode(),
        }
        start = jnp.array(problem.start, float)
        return diffrax.diffeqsolve(term, diffrax.Kvaerno5(), 0.0, problem.time, None, start, value, **arguments).ys[0]

    compiled = jax.jit(jax.vmap(solve, (0, None)))
    return lambda values, tolerance: np.concatenate(
        [compiled(values[first : first + _BATCH], tolerance) for first in range(0, len(values), _BATCH)]
    )


def _lsoda(problem: Problem, values: np.ndarray, tolerance: float) -> np.ndarray:
    """Through `odeint`, which keeps its loop out of Python."""
    settings = {"rtol": tolerance, "atol": problem.least * tolerance, "mxstep": 10**6, "tfirst": True}
    times = [0, problem.time]
    return np.array(
        [odeint(problem.rule, problem.start, times, (k,), problem.jacobian, **settings)[-1] for k in values]
    )


def _radau(problem: Problem, value: float) -> np.ndarray:
    settings = {"args": (value,), "jac": problem.jacobian, "rtol": 1e-12, "atol": 1e-12 * problem.least}
    return solve_ivp(problem.rule, (0, problem.time), problem.start, "Radau", **settings).y[:, -1]


def _seconds(function: Callable[..., object], *arguments: object, repeats: int) -> float:
    return min(timeit.repeat(functools.partial(function, *arguments), number=1, repeat=repeats))


def measure(title: str, members: int) -> None:
    problem = PROBLEMS[title]
    few = np.linspace(*problem.span, _CHECKED)
    exact = np.array([_radau(problem, value) for value in few])

    def error(final: np.ndarray) -> float:
        return float(np.median(np.abs(final / exact - 1).max(axis=1)))

    ours = _jaxpop(problem)
    own_error = error(ours(few))
    own = _seconds(ours, np.linspace(*problem.span, members), repeats=5)
    print(f"| {title} | jaxpop | {own_error:.0e} | {own:.3f} | 1 |", flush=True)
    peers = {
        "diffrax, Kvaerno5": (_diffrax(problem), members, 1.0),
        "LSODA": (functools.partial(_lsoda, problem), _LOOPED, members / _LOOPED / usable_cores()),
    }
    for name, (solve, count, factor) in peers.items():
        tolerance = min(t for t in _LADDER if own_error <= error(solve(few, t)) < _LOOSE)
        values = np.linspace(*problem.span, count)
        solve(values[:_BATCH], tolerance)  # to compile
        seconds = factor * _seconds(solve, values, tolerance, repeats=1)
        print(
            f"| {title} | {name} | {error(solve(few, tolerance)):.0e} | {seconds:.2f} | {seconds / own:.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--members", type=int, default=4096)
    members = parser.parse_args().members
    print("| Flow | Tool | Error | Warm, s | Time over jaxpop's |\n" + "|---" * 5 + "|")
    for title in PROBLEMS:
        measure(title, members)


if __name__ == "__main__":
    main()
