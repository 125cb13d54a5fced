import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxpop as jp

LAGGING = jp.from_equations({"x": "-a*delay(x, tau)"}, {"x": 1}, {"tau": 1, "a": 1}, kind="flow")
DELAYS = [0, 0.1, 0.37, 1, 1.5, 7]


def by_steps(t, tau, a=1):
    """The solution of x' = -a x(t - tau) from a history of 1."""
    if tau == 0:
        return math.exp(-a * t)
    return sum((-a * (t - (k - 1) * tau)) ** k / math.factorial(k) for k in range(int(t / tau) + 2))


def slope(function, at):
    return (function(at + 1e-6) - function(at - 1e-6)) / 2e-6


def method_of_steps(rule, history, start, ends):
    """SciPy's solution of x' = rule(t, x, past), in legs that are no longer than any delay."""
    legs = []

    def past(t):
        return history(t) if t < 0 else next(leg for leg in legs if t <= leg.t_max + 1e-12)(t)

    for span in zip([0, *ends], ends):
        leg = solve_ivp(lambda t, x: rule(t, x, past), span, start, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True)
        legs.append(leg.sol)
        start = leg.y[:, -1]
    return start


@pytest.mark.parametrize(
    ("solver", "options", "error"),
    [
        (jp.Tsit5(), {}, 1e-8),
        (jp.Tsit5(), {"path": "plain"}, 1e-8),
        (jp.Tsit5(), {"dtype": "float32"}, 1e-4),
        (jp.RK4(0.002), {}, 1e-11),  # the longest delay outgrows the ring twice
    ],
)
def test_swept_delays_against_the_method_of_steps(solver, options, error):
    result = jp.simulate(LAGGING.with_solver(solver), jp.grid(tau=DELAYS), time=6, **options)
    assert_allclose(result.final.values.ravel(), [by_steps(6, tau) for tau in DELAYS], rtol=0, atol=error)
    assert result.path == options.get("path", "tuned")


def test_a_members_result_does_not_depend_on_its_neighbours_rings():
    model = LAGGING.with_solver(jp.RK4(0.002))
    together = jp.simulate(model, jp.grid(tau=DELAYS), time=6).final
    assert (jp.simulate(model, jp.grid(tau=DELAYS[:2]), time=6).final == together[:2]).all()


def test_two_delays_an_expression_and_a_history_in_a_python_rule():
    def rule(s, p, t):
        hatched = jp.delay(s.N * jnp.exp(-s.N) * (1 + 0.3 * jnp.sin(t)), p.tau)
        return 6 * hatched - s.N - s.N * s.P, s.P * (0.5 * jp.delay(s.N, 0.7) - 0.6)

    def scipy_rule(t, x, past):
        adults = past(t - 1.1)[0]
        hatched = adults * np.exp(-adults) * (1 + 0.3 * np.sin(t - 1.1))
        return 6 * hatched - x[0] - x[0] * x[1], x[1] * (0.5 * past(t - 0.7)[0] - 0.6)

    history = {"N": lambda s, p, t: s.N + 0.2 * t}
    model = jp.Flow(rule, {"N": 1, "P": 0.5}, {"tau": 1.1}, positive=("N", "P"), history=history)
    expected = method_of_steps(scipy_rule, lambda t: [1 + 0.2 * t, 0.5], [1, 0.5], np.arange(1, 101) / 10)
    assert_allclose(jp.simulate(model, time=10).final, expected, rtol=1e-7)


def test_gradients_to_the_delay_and_to_the_start_that_is_also_the_history():
    result = jp.sensitivity(LAGGING, of="x", wrt=["tau", "a", "x"], time=4.3, statistic="final")
    expected = [slope(lambda tau: by_steps(4.3, tau), 1), slope(lambda a: by_steps(4.3, 1, a), 1), by_steps(4.3, 1)]
    assert result.reliable
    assert_allclose(result.gradient, expected, rtol=1e-7)


@pytest.mark.slow
def test_a_jump_comes_back_a_delay_later_and_so_does_the_derivative_of_its_time():
    # An empty history that a release ends: the solution is that from a history of 1, one delay later.
    model = jp.from_equations(
        {"x": "-delay(x, tau)"}, {"x": 0}, {"tau": 1, "T": 0.4}, kind="flow", jumps=[{"at": "T", "set": {"x": 1}}]
    )
    result = jp.sensitivity(model, of="x", wrt=["tau", "T"], time=4.7, statistic="final")
    assert_allclose(result.value, by_steps(3.3, 1), rtol=1e-7)
    expected = [slope(lambda tau: by_steps(4.3 - tau, tau), 1), slope(lambda at: by_steps(3.7 - at, 1), 0.4)]
    assert_allclose(result.gradient, expected, rtol=1e-8)


@pytest.mark.parametrize("solver", [jp.Tsit5(), jp.RK4(0.13)])
@pytest.mark.slow
def test_a_switch_on_the_past_gives_a_triangular_wave(solver):
    relay = jp.from_equations(
        {"x": "where(delay(x, 1) > 0, -1, 1)"}, {"x": 0.5}, kind="flow", solver=solver, history={"x": -1}
    )
    # It rises until t = 1, falls until it has been below 0 for a delay, and then has period 4.
    result = jp.simulate(relay, time=20.2, keep="trajectory", times=[1, 3.5, 5.5, 20.2])
    assert_allclose(result.trajectory.values.ravel(), [1.5, -1, 1, -0.3], atol=1e-6)


def test_a_stiff_flow_with_a_delay():
    model = jp.from_equations({"x": "-delay(y, 1)", "y": "1e7*(x - y)"}, {"x": 1, "y": 1}, kind="flow")
    assert_allclose(jp.simulate(model, time=6).final, by_steps(6, 1), atol=1e-6)


def test_lags_of_a_map_are_exact():
    def by_hand(lag):
        series = [0.3 + 0.001 * t for t in range(-lag, 1)]
        for _ in range(400):
            series.append(series[-1] * math.exp(0.007 * (1 - series[-1 - lag])))
        return series[-1]

    model = jp.from_equations(
        {"N": "N*exp(0.007*(1 - delay(N, k)))"}, {"N": 0.3}, {"k": 2}, kind="map", history={"N": "N + 0.001*t"}
    )
    lags = [0, 1, 2, 200]
    assert_allclose(jp.simulate(model, jp.grid(k=lags), time=400).final.values.ravel(), [*map(by_hand, lags)], 1e-13)


def test_noise_with_a_delay_has_the_known_variance():
    # Küchler and Mensch's stationary variance of dx = -x(t - tau) dt + dW.
    model = jp.from_equations(
        {"x": "-delay(x, 0.5)"}, {"x": 0}, kind="flow", diffusion={"x": 1}, solver=jp.EulerMaruyama(0.005)
    )
    spread = jp.monte_carlo(model, jp.sample(20_000), time=10)["std"].item()
    assert spread**2 == pytest.approx((1 + math.sin(0.5)) / (2 * math.cos(0.5)), rel=0.04)


def test_a_fit_finds_the_delay():
    times = np.arange(1, 13) / 2
    data = {"t": times, "x": [by_steps(t, 0.83, 1.2) for t in times]}
    result = jp.fit(LAGGING, data=data, unknowns=["tau", "a"], bounds={"tau": (0.3, 1.5), "a": (0.5, 2)})
    assert_allclose(result.estimate, [0.83, 1.2], rtol=1e-6)


def test_other_analyses_follow_the_true_past():
    early = jp.sample(256, tau=(2, 3), a=(0.5, 1.5))  # in the first delay, only the rate matters
    indices = jp.sobol_indices(LAGGING, early, of="x", time=1.5, statistic="final")
    assert_allclose(indices.total, [0, 1], atol=0.05)
    table = jp.compare(LAGGING, variants={"tau": [1, 2]}, payoff="x", time=2)
    assert_allclose(table.payoff.values.ravel(), [1 / 12, 0], atol=1e-8)
    peaks = jp.orbit_diagram(LAGGING.replace(tau=math.pi / 2), transient=60, points=5)
    assert_allclose(np.diff(peaks.times), 2 * math.pi, rtol=1e-6)


def test_a_model_with_delays_can_be_sent_to_a_worker_and_its_store_knows_the_history(tmp_path):
    def model(level):
        return jp.from_equations({"x": "-delay(x, 1)"}, {"x": 1}, kind="flow", history={"x": f"{level}*x"})

    result = jp.simulate(pickle.loads(pickle.dumps(model(0))), time=3, store=tmp_path)
    assert_allclose(result.final, by_steps(2, 1), atol=1e-9)
    with pytest.raises(jp.InputError, match="history"):
        jp.simulate(model(1), time=3, store=tmp_path)


def typed(text, kind="flow", **more):
    return jp.from_equations({"x": text}, {"x": 1}, {"tau": 1}, kind=kind, **more)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: typed("delay(x, -1)"), "give 0 or more"),
        (lambda: LAGGING.replace(tau=-2), "give 0 or more"),
        (lambda: jp.simulate(LAGGING, jp.grid(tau=[1, -1]), time=1), "give 0 or more"),
        (lambda: typed("delay(x, 1.5)", "map"), "whole numbers"),
        (lambda: typed("delay(x, x)"), "Only constant delays"),
        (lambda: typed("delay(x, t)"), "Only constant delays"),
        (lambda: typed("delay(delay(x, 1), 1)"), "already delayed"),
        (lambda: typed("delay(w, 1)", "map", noise="w"), "delays a draw"),
        (lambda: typed("delay(x, [1, 2])"), "one number"),
        (lambda: typed("-x", history={"x": 1}), "no delay to read it"),
        (lambda: typed("delay(x, 1)", history={"y": 1}), "history sets 'y'"),
        (lambda: typed("delay(x, 1)", solver=jp.RK4(2)), "shorter than the solver's step"),
        (
            lambda: typed("delay(x, 1)", jumps=[{"at": 1, "set": {"x": "delay(x, 1)"}}]),
            "only be used in a",
        ),
        (lambda: jp.Flow(lambda s, p, t: jax.jit(lambda x: jp.delay(x, 1))(s.x), {"x": 1}), "Call it outside"),
        (lambda: jp.equilibria(LAGGING), "equilibria cannot take a model with delays"),
        (lambda: jp.periodic_orbits(LAGGING), "periodic_orbits cannot"),
        (lambda: jp.continuation(LAGGING, parameter="a", between=(1, 2)), "continuation cannot"),
        (lambda: jp.attractor_sensitivity(LAGGING, of="x"), "attractor_sensitivity cannot"),
        (lambda: jp.minimal_shock(LAGGING), "minimal_shock cannot"),
        (lambda: jp.orbit_diagram(LAGGING, jp.grid(a=[1, 2]), follow="a"), "follow= cannot"),
        (lambda: jp.sensitivity(LAGGING, of="x", time=1, mode="reverse"), "Reverse mode cannot"),
        (lambda: jp.basins(typed("-delay(x, 1)", jumps=[{"every": 1, "set": {"x": 1}}])), "both delays and jumps"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("history", "area"),
    [("-6 < t < -5.99", 0.01), ("interp(t, [-6, -5.9, -5.8], [0, 1, 0])", 0.1), ("exp(-(10*t + 55)^2)", 0.1772453851)],
)
def test_a_short_pulse_in_the_history_is_not_stepped_over(history, area):
    model = jp.from_equations({"N": "delay(N, 10)"}, {"N": 0}, kind="flow", history={"N": history})
    assert jp.simulate(model, time=9).final.item() == pytest.approx(area, rel=1e-7)


@pytest.mark.slow
def test_gradients_where_several_things_switch_at_one_moment():
    equations = {"x": "delay(x, a) - delay(x, b)/2", "y": "delay(t % 1 < 0.25, a)"}
    model = jp.from_equations(
        equations, {"x": 1, "y": 0}, {"a": 0.6, "b": 0.6, "c": 0.3}, kind="flow", history={"x": "2*(-c < t < 0)"}
    )
    # Just after both delays, x = 1 + (2c + t - a) - (2c + t - b)/2 and y = t - a.
    result = jp.sensitivity(model, of=lambda s, p: s.x + 10 * s.y, statistic="final", time=0.7)
    assert_allclose(result.gradient, [-11, 0.5, 1], rtol=1e-7)


def test_a_lag_has_no_gradient_and_a_failed_test_names_its_reason():
    model = jp.from_equations({"x": "a*x + delay(x, k)"}, {"x": 1}, {"k": 2, "a": 1}, kind="map")
    assert jp.sensitivity(model, of="x", statistic="final", time=2).gradient.values.tolist() == [3]
    with pytest.raises(jp.InputError, match="'k' is a discrete parameter"):
        jp.sensitivity(model, of="x", wrt="k", time=2)
    coarse = jp.from_equations(
        {"x": "-delay(x, tau)"}, {"x": 1}, {"tau": 0.605}, kind="flow", solver=jp.RK4(0.01), history={"x": 0}
    )
    with pytest.warns(jp.JaxpopWarning, match="jump or a kink"):
        jp.sensitivity(coarse, of="x", statistic="final", time=1.9)
