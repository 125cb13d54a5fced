"""Grids and networks beside Numba, and stiff diffusion beside SciPy's sparse solvers, each on one thread.

    python -m experiments.benchmarks.space

In the stiff works an error is the largest over the cells, against jaxpop at a tolerance of 1e-11, which the peers'
answers approach too. Each peer has an exact sparse Jacobian, and gets the tightest tolerance at which its own error is
still the larger, or the first at which it takes five times as long.
"""

import functools
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxpop as jp

_TURNS = 5
_SIDE = 128
_PATCHES = 500
_LADDER = 10.0 ** -np.arange(6, 11)  # of the peers' tolerances
_STIFF = [
    ((400,), 0.05),
    ((4000,), 0.005),
    ((32, 32), 1.0),
    ((32, 32), 0.1),
    ((100, 100), 1.0),
]  # cells, and their width
_STIFF_TIME = 100
_FAR_BEHIND = 5  # times as slow, from which a peer is not tried at tighter tolerances, since they would take minutes

_compiled = njit(error_model="numpy", fastmath={"contract"})


@njit(inline="always")
def _add(slopes: np.ndarray, row: int, arrays: Any, weight: float, node: float) -> None:
    """Take the slopes of one row of each species into the step's total, and into the next stage's point."""
    x, total, later = arrays
    for species in range(2):
        for j in range(slopes.shape[1]):
            total[species, row, j + 1] += weight * slopes[species, j]
            later[species, row, j + 1] = x[species, row, j + 1] + node * slopes[species, j]


@_compiled
def _gray_scott(point: np.ndarray, feed: float, _: Any, arrays: Any, weight: float, node: float) -> None:
    for species in range(2):
        for j in range(_SIDE + 2):
            point[species, 0, j], point[species, _SIDE + 1, j] = point[species, _SIDE, j], point[species, 1, j]
            point[species, j, 0], point[species, j, _SIDE + 1] = point[species, j, _SIDE], point[species, j, 1]
    u, v, slopes = point[0], point[1], np.empty((2, _SIDE))
    for i in range(1, _SIDE + 1):
        for j in range(_SIDE):
            p, q = u[i, j + 1], v[i, j + 1]
            around_p = u[i - 1, j + 1] + u[i + 1, j + 1] + u[i, j] + u[i, j + 2]
            around_q = v[i - 1, j + 1] + v[i + 1, j + 1] + v[i, j] + v[i, j + 2]
            slopes[0, j] = 0.16 * (around_p - 4 * p) - p * q * q + feed * (1 - p)
            slopes[1, j] = 0.08 * (around_q - 4 * q) + p * q * q - (feed + 0.06) * q
        _add(slopes, i, arrays, weight, node)


@_compiled
def _patches(point: np.ndarray, capacity: float, near: np.ndarray, arrays: Any, weight: float, node: float) -> None:
    u, v, slopes = point[0, 1, 1:], point[1, 1, 1:], np.empty((2, _PATCHES))
    for i in range(_PATCHES):
        prey = predators = 0.0
        for j in range(6):
            prey += u[near[i, j]]
            predators += v[near[i, j]]
        slopes[0, i], slopes[1, i] = prey, predators
    for i in range(_PATCHES):
        eaten = u[i] * v[i] / (1 + u[i])
        slopes[0, i] = u[i] * (1 - u[i] * (1 / capacity)) - eaten + 0.01 * (slopes[0, i] - 6 * u[i])
        slopes[1, i] = 0.5 * eaten - 0.3 * v[i] + 0.02 * (slopes[1, i] - 6 * v[i])
    _add(slopes, 1, arrays, weight, node)


@_compiled
def _rk4(stage: Any, start: np.ndarray, values: np.ndarray, near: Any, h: float, steps: int) -> np.ndarray:
    """`start` has a grid for each species, with a border of cells around it."""
    finals = np.empty((len(values), start[:, 1:-1, 1:-1].size))
    a, b = start.copy(), start.copy()
    for member, value in enumerate(values):
        x = start.copy()
        for _ in range(steps):
            total = x.copy()
            stage(x, value, near, (x, total, a), h / 6, h / 2)
            stage(a, value, near, (x, total, b), h / 3, h / 2)
            stage(b, value, near, (x, total, a), h / 3, h)
            stage(a, value, near, (x, total, b), h / 6, 0.0)
            x = total
        finals[member] = x[:, 1:-1, 1:-1].flatten()
    return finals


def _final(model: Any, ensemble: Any, duration: float) -> np.ndarray:
    return jp.simulate(model, ensemble, time=duration, threads=1, progress=False).final.values


def _race(title: str, model: Any, stage: Any, near: Any, span: tuple[float, float], steps: int) -> None:
    h = model.solver.dt
    start = np.array([np.pad(np.atleast_2d(cells), 1) for cells in model.state.values()])
    for members in (1, 32):
        values = np.linspace(*span, members)
        ours = functools.partial(_final, model, jp.grid(k=values), steps * h)
        theirs = functools.partial(_rk4, stage, start, values, near, h, steps)
        np.testing.assert_allclose(ours(), theirs(), atol=1e-10)
        own, peer = np.min([[timeit.timeit(run, number=1) for run in (ours, theirs)] for _ in range(_TURNS)], axis=0)
        print(f"| {title} | {members} x {steps:,} | {1e3 * own:.0f} | {peer / own:.2f} |", flush=True)


def _even_steps() -> None:
    print("| Work | Members x steps | jaxpop warm, ms | Times as fast as Numba |\n|---|---|---|---|")
    random = np.random.default_rng(0)
    state = {"u": np.ones((_SIDE, _SIDE)), "v": 0.01 * random.random((_SIDE, _SIDE))}
    state["u"][20:30, 20:30], state["v"][20:30, 20:30] = 0.5, 0.25
    equations = {
        "u": "0.16*periodic_laplacian(u) - u*v^2 + k*(1 - u)",
        "v": "0.08*periodic_laplacian(v) + u*v^2 - (k + 0.06)*v",
    }
    model = jp.from_equations(equations, state, {"k": 0.03}, kind="flow", solver=jp.RK4(1))
    _race("Gray-Scott", model, _gray_scott, 0, (0.03, 0.04), 256)

    orders = [random.permutation(_PATCHES) for _ in range(3)]
    near = np.stack([*orders, *map(np.argsort, orders)], axis=1)
    links = sparse.coo_array((np.ones(near.size), (np.arange(near.size) // 6, near.ravel())))
    equations = {"u": "u*(1 - u*(1/k)) - eaten + 0.01*(A @ u - 6*u)", "v": "0.5*eaten - 0.3*v + 0.02*(A @ v - 6*v)"}
    state = {"u": 1 + random.random(_PATCHES), "v": 0.5 + random.random(_PATCHES)}
    for title, matrix in (("a sparse", links), ("a dense", links.toarray())):
        declared = {"helpers": {"eaten": "u*v/(1 + u)"}, "solver": jp.RK4(0.1)}
        model = jp.from_equations(equations, state, {"k": 3, "A": matrix}, kind="flow", **declared)
        _race(f"Patches, from {title} matrix", model, _patches, near.astype(np.uint32), (3, 5), 1000)


def _by_scipy(shape: tuple[int, ...], dx: float, start: np.ndarray) -> Callable[[str, float], np.ndarray]:
    rings = [sparse.diags_array([1.0, 1, -2, 1, 1], offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)) for n in shape]
    spreading = functools.reduce(sparse.kronsum, rings).tocsr() / dx**2
    diagonal = sparse.diags_array

    def rule(t: float, x: np.ndarray) -> np.ndarray:
        w, v = x.reshape(2, -1)
        return np.append(1 - w - w * v * v + 100 * (spreading @ w), w * v * v - 0.45 * v + spreading @ v)

    def jacobian(t: float, x: np.ndarray) -> Any:
        w, v = x.reshape(2, -1)
        water = [100 * spreading - diagonal(1 + v * v), diagonal(-2 * w * v)]
        return sparse.block_array([water, [diagonal(v * v), spreading + diagonal(2 * w * v - 0.45)]], format="csc")

    def solve(method: str, rtol: float) -> np.ndarray:
        options = {"jac": jacobian, "rtol": rtol, "atol": 1e-3 * rtol, "t_eval": [_STIFF_TIME]}
        return solve_ivp(rule, (0, _STIFF_TIME), start, method, **options).y[:, 0]

    return solve


def _stiff() -> None:
    print("\n| Cells | Width | jaxpop warm, s | Error | Times as fast as BDF | Radau |\n|---|---|---|---|---|---|")
    equations = {
        "w": "1 - w - w*v^2 + 100*periodic_laplacian(w)/dx^2",
        "v": "w*v^2 - 0.45*v + periodic_laplacian(v)/dx^2",
    }
    for shape, dx in _STIFF:
        state = {"w": np.full(shape, 0.25), "v": 1.5 + np.random.default_rng(0).random(shape)}
        model = jp.from_equations(equations, state, {"dx": dx}, kind="flow", positive=["w", "v"])
        exact = _final(model.with_solver(jp.Tsit5(1e-11)), None, _STIFF_TIME)
        ours = functools.partial(_final, model, None, _STIFF_TIME)
        error = np.abs(ours() - exact).max()
        own = min(timeit.repeat(ours, number=1, repeat=3))
        solve = _by_scipy(shape, dx, model.default_state)
        ratios = []
        for method in ("BDF", "Radau"):
            seconds: list[float] = []
            for rtol in _LADDER:
                began = time.perf_counter()
                is_better = np.abs(solve(method, rtol) - exact).max() < error
                seconds += [time.perf_counter() - began] * (not is_better or not seconds)
                if is_better or seconds[-1] > _FAR_BEHIND * own:
                    break
            ratios.append(f"{seconds[-1] / own:.1f}")
        print(
            f"| {' x '.join(map(str, shape))} | {dx:g} | {own:.2f} | {error:.0e} | {' | '.join(ratios)} |", flush=True
        )


if __name__ == "__main__":
    _even_steps()
    _stiff()
