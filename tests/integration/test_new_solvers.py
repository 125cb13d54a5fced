"""A solver is one file. These two are defined here, and every analysis takes them as they are."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.execution.batch import Batch
from jaxpop.execution.runner import Runner
from jaxpop.integration.solvers import AdaptiveSolver, ContinuousStep
from jaxpop.integration.solvers.base import EvenSteps, register_solver
from jaxpop.orbits.timescale import mean_step


class StraightStep(ContinuousStep):
    def __init__(self, move, dynamics, y, t, h, memory=()):
        self.move = move
        after, self.estimate = move(y)
        super().__init__(dynamics, t, h, y, after, memory)

    @property
    def polynomials(self):
        return [(before, after - before) for before, after in zip(self.y_before, self.y_after)]

    def error(self):
        return self.estimate

    def linearised(self):
        return jax.linearize(self.move, self.y_before)[1]


@register_solver
@dataclasses.dataclass(frozen=True)
class Rosenbrock(AdaptiveSolver):
    """Linearly implicit, L-stable and of order 2, for autonomous flows of two variables."""

    degree = 1
    order = 2
    evaluations = 4

    def step(self, dynamics, y, t, h, memory):
        def field(x):
            return jnp.stack(dynamics.field(tuple(x), t))

        def move(y):
            x = jnp.stack(y)
            (a, b), (c, d) = jnp.eye(2) - (1 + 0.5**0.5) * h * jax.jacfwd(field)(x)
            inverse = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
            first = inverse @ field(x)
            second = inverse @ (field(x + h * first) - 2 * first)
            return tuple(x + h * (1.5 * first + 0.5 * second)), tuple(0.5 * h * (first + second))

        return StraightStep(move, dynamics, y, t, h)


@register_solver
@dataclasses.dataclass(frozen=True)
class AdamsBashforth(EvenSteps):
    """Of order 2. Its history is the slope of the step before."""

    degree = 1

    def prepare(self, dynamics, y, t):
        return dynamics.field(y, t)

    def step(self, dynamics, y, t, h, memory):
        def move(y):
            return tuple(x + h * (1.5 * now - 0.5 * old) for x, now, old in zip(y, dynamics.field(y, t), memory)), None

        return StraightStep(move, dynamics, y, t, h, dynamics.field(y, t))


SOLVERS = pytest.mark.parametrize("solver", [Rosenbrock(1e-6), AdamsBashforth(0.002)], ids=["implicit", "multistep"])


def chain(solver, fast=3.0):
    """x = exp(-k t), and y follows it at the rate `fast`."""

    def rule(s, p, t):
        return -p.k * s.x, p.fast * (s.x - s.y)

    return jp.Flow(rule, {"x": 1.0, "y": 0.0}, {"k": 0.5, "fast": fast}, solver=solver)


def follower(k, fast, t):
    return fast * (np.exp(-k * t) - np.exp(-fast * t)) / (fast - k)


@SOLVERS
def test_runs_and_both_modes_of_differentiation(solver):
    model = chain(solver)
    np.testing.assert_allclose(jp.simulate(model, time=2).final, [np.exp(-1), follower(0.5, 3, 2)], rtol=1e-4)
    slopes = [follower(0.5 + 1e-30j, 3, 2).imag * 1e30, follower(0.5, 3 + 1e-30j, 2).imag * 1e30]
    gradient = functools.partial(jp.sensitivity, model, of="y", time=2, statistic="final")
    for mode in ("forward", "reverse"):
        np.testing.assert_allclose(gradient(mode=mode).gradient, slopes, rtol=1e-3)


@SOLVERS
def test_basins_and_exponents(solver):
    model = jp.Flow(lambda s, p, t: (s.x - s.x**3, s.x - s.y), {"x": 0.5, "y": 0.0}, solver=solver)
    result = jp.basins(model, jp.grid(x=np.linspace(-2, 2, 10)))
    np.testing.assert_allclose(result["mean"].values[result.label.values, 0], np.sign(result.x), rtol=1e-9)
    if solver.adaptive:
        np.testing.assert_allclose(jp.lyapunov(model, time=50).exponents, [-1, -2], rtol=1e-2)


def test_an_implicit_method_takes_long_steps_on_a_stiff_flow():
    stiff = chain(Rosenbrock(1e-4, max_steps=5000), fast=1e9)
    np.testing.assert_allclose(jp.simulate(stiff, time=2).final, np.exp(-1), rtol=1e-3)


@pytest.mark.parametrize("solver", [jp.RK4(0.01), jp.EulerMaruyama(0.01), AdamsBashforth(0.01)])
def test_the_pilot_knows_the_step_of_any_solver(solver):
    with Runner("pilot").scope().entered():
        assert mean_step(Batch.start(chain(solver), np.ones((1, 2)))) == 0.01
