"""The method of order 8, which runs where only the end is needed, and the per-capita steps of populations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.execution import targets
from jaxpop.execution.batch import Batch
from jaxpop.execution.runner import Runner
from jaxpop.integration import loop
from jaxpop.integration.solvers.prince_dormand import PrinceDormand
from jaxpop.systems.assembly import system_of

PREDATOR = ({"x": "x*(1 - x/k) - x/(1 + x)*y", "y": "0.5*x/(1 + x)*y - 0.3*y"}, {"x": 2, "y": 1}, {"k": 6})


def flow(equations, state, params=None, **declarations):
    return jp.from_equations(equations, state, params, kind="flow", **declarations)


def predator_by_scipy(k, time):
    def slopes(t, s):
        x, y = s
        return x * (1 - x / k) - x * y / (1 + x), y * (0.5 * x / (1 + x) - 0.3)

    return solve_ivp(slopes, (0, time), [2, 1], "DOP853", rtol=3e-14, atol=0).y[:, -1]


def run(model, method, time):
    with Runner("test").scope().entered():
        return method(Batch.start(model, model.default_state[None]), float(time))


@pytest.mark.parametrize("positive", [(), ("x", "y")])
@pytest.mark.parametrize(("rtol", "share"), [(1e-8, 0.5), (1e-12, 0.25)])
def test_fewer_steps_reach_the_end_with_no_more_error(positive, rtol, share):
    model = flow(*PREDATOR, positive=positive, solver=jp.Tsit5(rtol))
    exact = predator_by_scipy(6, 100)
    short, long = (run(model, method, 100) for method in (Batch.advance, Batch.skip_to))
    assert long.steps.item() < share * short.steps.item()
    assert np.abs(long.state / exact - 1).max() < min(np.abs(short.state / exact - 1).max(), 100 * rtol)


@pytest.mark.parametrize("positive", [(), ("x", "y")])
def test_the_order_is_8_and_derivatives_pass_through(positive, x64):
    system = system_of(flow(*PREDATOR, positive=positive)).unwatched()
    assert isinstance(system.solver, PrinceDormand)

    def end(k, h):
        constants, member = loop.start(system, (jnp.array(2.0), jnp.array(1.0)), {"k": k}, jnp.zeros(()))
        step = system.solver.step(system.dynamics(constants), member.y, member.t, h, member.memory)
        return jnp.stack(step.after)

    moved = jax.jit(lambda h: jax.jvp(lambda k: end(k, h), (jnp.array(6.0),), (jnp.array(1.0),)))
    long, short = (np.abs(moved(h)[0] - predator_by_scipy(6, h)).max() for h in (2.0, 1.0))
    assert np.log2(long / short) > 8.3
    assert_allclose(moved(1.0)[1], (predator_by_scipy(6.001, 1) - predator_by_scipy(5.999, 1)) / 0.002, rtol=1e-6)


def test_statistics_go_on_from_a_transient_of_long_steps():
    model = flow({"x": "x*(1 - x)"}, {"x": 0.01}, positive="x")
    found = jp.simulate(model, transient=3, time=4, keep=("mean", "final"))
    assert_allclose(found["mean"], np.log((99 + np.exp(7)) / (99 + np.exp(3))) / 4, rtol=1e-7)


@pytest.mark.parametrize("start", [1e-30, 1e-200])
def test_an_outbreak_from_far_below_is_not_stepped_over(start):
    model = flow({"x": "x*(1 - x)", "total": "x"}, {"x": start, "total": 1}, positive="x")
    assert_allclose(jp.simulate(model, time=500).final, [1, 501 + np.log(start)], rtol=1e-8)


def test_a_steep_rise_is_noticed_wherever_it_lies_in_a_step():
    model = flow({"x": "1 + 0*y", "y": "1 + 1e-3*tanh(1e6*(x - 3))"}, {"x": 1, "y": 1})
    starts = np.linspace(0.5, 2.5, 64)
    assert_allclose(jp.simulate(model, jp.grid(x=starts), time=6).final[:, 1], 7 + 2e-3 * starts, rtol=2e-7)


@pytest.mark.parametrize(
    "model",
    [
        flow({"x": "max(1 - x, 0)"}, {"x": 0}),
        flow({"x": "-(x > 1)"}, {"x": 2}),
        flow({"x": "-delay(x, 1)"}, {"x": 2}),
        flow({"x": "sin(t)"}, {"x": 2}),
        flow({"x": "1/(1 + (s - 9)^2) - x", "s": "1"}, {"x": 2, "s": 0}),
        flow({"x": "exp(-(s - 9)^2) - x", "s": "1 - s/100"}, {"x": 2, "s": 0}),
        flow({"x": "-x"}, {"x": 2}, solver=jp.Tsit5(1e-4)),
    ],
    ids=["kink", "switch", "delay", "limited steps", "clock", "Gaussian", "loose"],
)
def test_order_5_stays_where_long_steps_cannot_pay(model):
    assert type(system_of(model).unwatched().solver) is jp.Tsit5


@pytest.mark.parametrize("rtol", [1e-8, 1e-10])
def test_a_pulse_on_a_clock_is_not_stepped_over(rtol):
    equations = {"x": "1 - 0.05*x + 2*exp(-4*(s - c)^2)", "s": "1"}
    model = flow(equations, {"x": 1, "s": 0}, {"c": 1}, solver=jp.Tsit5(rtol))
    centres = np.linspace(25, 115, 200)
    exact = 20 - 19 * np.exp(-7) + np.sqrt(np.pi) * np.exp(0.05 * (centres - 140) + 0.05**2 / 16)
    assert_allclose(jp.simulate(model, jp.grid(c=centres), time=140).final[:, 0], exact, rtol=1e-6)


@pytest.mark.parametrize("pulse", ["exp(-25*(s - c)^2)", "0.56419/(1 + 25*(s - c)^2)^8/0.20947"])
def test_a_clock_limits_the_steps_as_the_time_does(pulse):
    """Nothing else moves, so the steps would grow without limit. Both pulses have the area of the Gaussian."""
    model = flow({"x": pulse, "s": "1"}, {"x": 1, "s": 0}, {"c": 1})
    found = jp.simulate(model, jp.grid(c=np.linspace(10, 90, 50)), time=100, keep=("final", "mean"))
    assert_allclose(found.final[:, 0], 1 + 0.2 * np.sqrt(np.pi), rtol=1e-5)


def per_capita_rk4(rates, x, h, steps):
    """The logarithms after steps that take every exponential."""
    y = np.log(x)
    for _ in range(steps):
        point = x = np.exp(y)
        change = 0
        for node, weight in ((0.5, 1), (0.5, 2), (1, 2), (0, 1)):
            rate = rates(*point)
            change = change + weight * rate
            point = np.maximum(x + node * h * point * rate, x / 16)
        y = y + h / 6 * change
    return y


@pytest.mark.parametrize("h", [0.01, 0.2, 0.7])
def test_the_series_of_rk4_gives_what_exponentials_would(h):
    model = flow(*PREDATOR, positive=("x", "y"), solver=jp.RK4(h))
    expected = per_capita_rk4(lambda x, y: np.array([1 - x / 6 - y / (1 + x), x / (2 + 2 * x) - 0.3]), [2, 1], h, 500)
    assert_allclose(np.log(jp.simulate(model, time=500 * h).final), expected, atol=1e-10, rtol=0)
    assert_allclose(np.log(jp.simulate(model, time=500 * h, dtype="float32").final), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("solver", [jp.RK4(0.1), jp.Tsit5()], ids=["RK4", "adaptive"])
def test_a_population_returns_from_1e_minus_1000_on_time(solver):
    # x falls for as long as the clock is below 2,300, and is as common as at first when it is twice that.
    model = flow({"x": "x*(clock/1150 - 2)", "clock": "1 + 0*x"}, {"x": 0.5, "clock": 0}, positive="x", solver=solver)
    assert_allclose(run(model, Batch.skip_to, 2300).coordinates[0, 0], np.log(0.5) - 2300, rtol=1e-11)
    assert_allclose(jp.simulate(model, time=4600).final[0], 0.5, rtol=1e-7)


@pytest.mark.parametrize("rule", ["y*(x - k)", "expm1(y)*(x - k)"], ids=["a factor", "no factor"])
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_an_absent_population_stays_so_under_rk4_and_has_its_derivative(rule, mode):
    model = flow(
        {"x": "x*(1 - x)", "y": rule}, {"x": 0.1, "y": 0}, {"k": 0.2}, positive=("x", "y"), solver=jp.RK4(0.02)
    )
    found = jp.sensitivity(model, of="y", wrt="y", time=5, statistic="final", mode=mode)
    assert found.value == 0
    assert_allclose(found.gradient, (9 + np.exp(5)) / 10 * np.exp(-1), rtol=1e-7)


@pytest.mark.parametrize("solver", [jp.RK4(0.2), jp.Tsit5()], ids=["RK4", "adaptive"])
def test_bits_depend_on_neither_neighbours_nor_slices(solver, monkeypatch):
    model = flow(*PREDATOR, positive=("x", "y"), solver=solver)
    values = np.linspace(1, 40, 50)  # of which some take steps too long for the series
    whole = jp.simulate(model, jp.grid(k=values), time=300).final
    monkeypatch.setattr(targets.Target, "steps_per_call", lambda *_: 137.0)
    assert_array_equal(jp.simulate(model, jp.grid(k=values[::-7]), time=300).final, whole[::-7])
