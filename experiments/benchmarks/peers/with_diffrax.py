"""`jit(vmap(diffeqsolve))` with Tsit5: at equal evaluations against RK4, and at equal error when adaptive."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np

import jaxpop as jp
from experiments.benchmarks.peers.plain_jax import on_vectors
from experiments.benchmarks.works import Work


def _solver(work: Work, rule: Any) -> Callable[..., Any]:
    def solve(x: Any, swept: Any, tolerance: Any) -> Any:
        if tolerance is None:  # six evaluations a step against RK4's four
            first = work.dt * 6 / 4
            control = diffrax.ConstantStepSize()
        else:
            first = None
            control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        term = diffrax.ODETerm(lambda t, y, p: rule(y, p))
        arguments = {"stepsize_controller": control, "max_steps": None, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, work.time, first, x, swept, **arguments).ys[-1]

    return jax.jit(jax.vmap(solve, in_axes=(0, 0, None)))


def calibrate(work: Work) -> dict[str, float]:
    """The tightest tolerance, in steps of 10 ** 0.25, at which diffrax's median error still exceeds jaxpop's."""
    model = work.model(jp)
    few = work._replace(members=256)
    if not model.solver.adaptive:
        return {}
    rule, state, swept = on_vectors(few)
    solve = _solver(few, rule)
    exact = np.asarray(solve(state, swept, 1e-13))
    ours = jp.simulate(model, jp.grid({work.swept: few.values()}), time=work.time).final.values
    ladder = [10 ** (-quarter / 4) for quarter in range(20, 45)]
    error = np.median(np.abs(ours - exact))
    return {"tolerance": min(t for t in ladder if np.median(np.abs(solve(state, swept, t) - exact)) >= error)}


def prepare(work: Work, tolerance: float | None = None) -> Callable[[], np.ndarray]:
    rule, state, swept = on_vectors(work)
    solve = _solver(work, rule)
    return lambda: np.asarray(solve(state, swept, tolerance))
