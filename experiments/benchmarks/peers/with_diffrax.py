"""`jit(vmap(diffeqsolve))` with Tsit5 on a tuple state: at equal evaluations to RK4, or else at equal error."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np

import jaxpop as jp
from experiments.benchmarks.peers.plain_jax import as_table, prepared_rule
from experiments.benchmarks.works import Work


def _solver(work: Work, rule: Any) -> Callable[..., np.ndarray]:
    def solve(x: Any, swept: Any, tolerance: Any) -> Any:
        if tolerance is None:  # six evaluations a step against RK4's four
            first = work.dt * 6 / 4
            control = diffrax.ConstantStepSize()
        else:
            first = None
            control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        term = diffrax.ODETerm(lambda t, y, p: rule(y, p))
        arguments = {"stepsize_controller": control, "max_steps": None, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, work.time, first, x, swept, **arguments).ys

    compiled = jax.jit(jax.vmap(solve, in_axes=(0, 0, None)))
    return lambda *arguments: as_table(compiled(*arguments))


def calibrate(work: Work) -> dict[str, float]:
    """The tightest tolerance, in steps of 10 ** 0.25, at which diffrax's median error still exceeds jaxpop's."""
    model = work.model(jp)
    few = work._replace(members=256)
    if not model.solver.adaptive:
        return {}
    rule, state, swept = prepared_rule(few)
    solve = _solver(few, rule)
    exact = solve(state, swept, 1e-13)
    ours = jp.simulate(model, jp.grid({work.swept: few.values()}), time=work.time).final.values
    ladder = [10 ** (-quarter / 4) for quarter in range(20, 45)]
    error = np.median(np.abs(ours - exact))
    return {"tolerance": min(t for t in ladder if np.median(np.abs(solve(state, swept, t) - exact)) >= error)}


def prepare(work: Work, tolerance: float | None = None) -> Callable[[], np.ndarray]:
    rule, state, swept = prepared_rule(work)
    solve = _solver(work, rule)
    return lambda: solve(state, swept, tolerance)
