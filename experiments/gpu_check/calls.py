"""A small call of every analysis, and a plain run of every stock model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxpop as jp

Call = Callable[..., Any]  # takes the options of an analysis


def stock_runs() -> dict[str, Call]:
    runs = {}
    for name, build in jp.models.CATALOG.items():
        model = build()
        if model.kind == "flow":
            name = f"{name}, RK4"
            model = model.with_solver(jp.RK4(0.1))
        runs[name] = partial(jp.simulate, model, time=1)
    runs["rosenzweig_macarthur, adaptive"] = partial(jp.simulate, jp.models.rosenzweig_macarthur(), time=1)
    return runs


def analyses() -> dict[str, Call]:
    """The rest (tipping and the boundary measures) only read a result."""
    ricker = jp.models.ricker(r=1.5)
    flow = jp.models.rosenzweig_macarthur()
    bounded = jp.models.kolmogorov()
    (N,) = ricker.state
    wells = jp.Map(lambda s, p, t: s.x + p.k * (s.x - s.x**3), {"x": 0.5}, {"k": 0.1})
    noisy = jp.Map(lambda s, p, t, w: jp.noise.poisson(p.R * s.N, w.e), {"N": 9}, {"R": 1}, noise="e")
    sides = jp.grid(x=[-0.5, 0.5])
    starts = jp.sample(64, {N: (0.5, 1.5)})
    rates = jp.grid(r=[1.5, 2.2])
    data = {"time": np.arange(5), N: [0.5, 1.06, 0.97, 1.01, 0.99]}
    branch = {"parameter": "r", "between": (1.5, 2.2)}
    return {
        "simulate": partial(jp.simulate, flow, time=1, keep=("mean", "max", "trajectory"), every=0.5),
        "basins": partial(jp.basins, wells, sides),
        "basin_fractions": partial(jp.basin_fractions, wells, sides),
        "basin_sweep": partial(jp.basin_sweep, wells, sides, {"k": [0.1, 0.2]}),
        "minimal_shock": partial(jp.minimal_shock, wells, trials=16),
        "lyapunov": partial(jp.lyapunov, flow, time=10),
        "orbit_diagram": partial(jp.orbit_diagram, flow, time=100, transient=0),
        "regimes": partial(jp.regimes, ricker, rates),
        "equilibria": partial(jp.equilibria, ricker),
        "periodic_orbits": partial(jp.periodic_orbits, ricker.replace(r=2.2), period=2),
        "continuation": partial(jp.continuation, ricker, **branch),
        "monte_carlo": partial(jp.monte_carlo, noisy, jp.sample(64), time=5, events={"gone": lambda s, p: s.N == 0}),
        "compare": partial(jp.compare, ricker, starts, variants={"r": [1.0, 1.5]}, payoff=N, time=10),
        "kolmogorov_bounds": partial(jp.kolmogorov_bounds, bounded),
        "block_bounds": partial(jp.block_bounds, jp.models.kolmogorov(example=2)),
        "sensitivity, forward": partial(jp.sensitivity, ricker, of=N, time=10, mode="forward"),
        "sensitivity, reverse": partial(jp.sensitivity, ricker, of=N, time=10, mode="reverse"),
        "attractor_sensitivity": partial(jp.attractor_sensitivity, ricker, wrt="r"),
        "bifurcation_sensitivity": partial(jp.bifurcation_sensitivity, ricker, wrt="K", **branch),
        "response": partial(jp.response, ricker, starts, of=N, wrt="r", time=10),
        "sobol_indices": partial(jp.sobol_indices, ricker, starts, of=N, time=3),
        "fit": partial(jp.fit, ricker, data=data, unknowns="r"),
        "solve_for": partial(jp.solve_for, ricker, unknowns="K", of=N, target=2, time=1, transient=50),
    }
