"""Ordinary models whose rules misbehave as a population runs out, or at rest."""

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxpop as jp


def flow(equations, state, params=None, **declarations):
    return jp.from_equations(equations, state, params, kind="flow", **declarations)


# N = (1 - k (1 - q) t) ^ (1 / (1 - q)) until it is 0, and M gains what it loses.
DRAINING = ({"N": "-k*N^q", "M": "k*N^q"}, {"N": 1, "M": 0}, {"k": 1, "q": 1})


@pytest.mark.parametrize("positive", [(), "N"])
def test_a_population_under_a_root_runs_out_in_finite_time(positive):
    powers = np.array([0.1, 0.5, 0.9])
    times = np.array([0.5, 1.9, 12])
    result = jp.simulate(flow(*DRAINING, positive=positive), jp.grid(q=powers), time=12, times=times, keep="trajectory")
    left = np.maximum(1 - (1 - powers[:, None]) * times, 0) ** (1 / (1 - powers[:, None]))
    assert_allclose(result.trajectory, np.stack([left, 1 - left], axis=-1), atol=1e-6)
    assert (result.trajectory[:, -1, 0] == 0).all()


@pytest.mark.slow
def test_every_analysis_passes_the_extinction():
    model = flow(*DRAINING, positive="N").replace(q=0.5)
    # The integral of N is 2 / (3 k).
    for mode in ("forward", "reverse"):
        found = jp.sensitivity(model, of="N", wrt="k", time=4, mode=mode)
        assert_allclose([found.value.item(), found.gradient.item()], [1 / 6, -1 / 6], rtol=1e-5)
    with jax.enable_x64(True):
        assert_allclose(jax.grad(lambda N: jp.core.simulate(model, {"N": N}, time=4)[1])(1.0), 1, rtol=1e-5)
    assert_allclose(jp.simulate(model, time=4, dtype="float32").final, [0, 1], atol=1e-3)
    alone = flow({"N": "-sqrt(N)"}, {"N": 1}, positive="N")
    assert jp.basins(alone, jp.grid(N=[0.5, 2])).lyapunov.values.tolist() == [-np.inf]
    assert jp.lyapunov(alone, time=10, transient=1).exponents.item() == -np.inf


@pytest.mark.parametrize(
    "rules", [("max(sin(t), 0) - sqrt(A)", "0"), ("-sqrt(A)", "sqrt(A) - sqrt(B)"), ("(t > 1)*-sqrt(A)", "0")]
)
def test_a_root_with_an_inflow_runs_out_and_fills_again(rules):
    names = {"max": max, "sin": np.sin, "sqrt": lambda x: np.sqrt(max(x, 0))}

    def slopes(t, y):
        return [eval(rule, names | {"t": t, "A": y[0], "B": y[1]}) for rule in rules]

    expected = solve_ivp(slopes, (0, 8), [1, 1], rtol=1e-10, atol=1e-10, max_step=0.01).y[:, -1]
    model = flow(dict(zip("AB", rules)), {"A": 1, "B": 1}, positive=["A", "B"])
    assert_allclose(jp.simulate(model, time=8).final, expected, atol=1e-6)


def test_a_root_does_not_hide_that_a_population_leaves_the_domain():
    result = jp.simulate(flow({"N": "-1 - sqrt(N)"}, {"N": 1}, positive="N"), time=2)
    assert result.status.item() == -2
    assert_allclose(result.failure_time, 2 - 2 * np.log(2), rtol=1e-6)


@pytest.mark.slow
def test_a_population_that_is_cut_off_forgets_its_start():
    jumps = [{"when": "N < 1", "set": {"N": 0}}]
    model = flow({"N": "-N", "M": "M*(1 - M)"}, {"N": 2, "M": 0.5}, positive=["N", "M"], jumps=jumps)
    assert_allclose(jp.lyapunov(model, time=200, transient=50).exponents, [-1, -np.inf], rtol=1e-5)


def test_a_map_that_is_undefined_once_all_have_died_stays_at_zero():
    model = jp.from_equations({"x": "x*y/(x + y)", "y": "x*y/(x + y)/2"}, {"x": 1, "y": 1}, kind="map")
    assert jp.simulate(model, time=2000).final.values.tolist() == [0, 0]


def test_a_rate_that_cancels_near_extinction_keeps_its_limit():
    """Below 1e-16 the rule has lost its births. In truth N falls at the rate 1 until t = 60, and then grows at 1."""
    model = flow({"N": "2*(1 - exp(-a*N))/a - where(t < 60, 3, 1)*N"}, {"N": 1e-6}, {"a": 1}, positive="N")
    final = jp.simulate(model, jp.grid(a=[0.1, 1]), time=120).final
    assert_allclose(final, 1e-6, rtol=1e-4)


@pytest.mark.parametrize(("start", "attack"), [(1, 0), (1e-14, 1)])
def test_terms_that_cancel_are_found_though_the_defaults_hide_them(start, attack):
    model = flow({"N": "N/2 - a*(1 - cos(t))*(1 - exp(-N))"}, {"N": start}, {"a": attack}, positive="N")
    final = jp.simulate(model, jp.grid(N=[1e-12], a=[1]), time=100).final
    assert_allclose(final.item(), 1e-12 * np.exp(np.sin(100) - 50), rtol=1e-4)


@pytest.mark.parametrize("positive", [(), ("u", "v")])
def test_a_group_whose_rule_is_zero_over_zero_by_round_off_dies_out(positive):
    share = "(1 - (1 - u - v)^4)/(1 - (1 - u - v))"
    model = flow({"u": f"u*({share} - 5)", "v": f"v*({share} - 5.5)"}, {"u": 0.1, "v": 0.1}, positive=positive)

    def rates(t, logs):
        z = 1 - np.exp(logs).sum()
        return 1 + z + z**2 + z**3 - np.array([5, 5.5])

    expected = solve_ivp(rates, (0, 60), np.log([0.1, 0.1]), rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose(np.log(jp.simulate(model, time=60).final), expected, atol=1e-4)


def test_a_rule_that_cancels_to_round_off_at_rest():
    model = flow({"x": "0.1 + 0.2 - 0.3 - (exp(x) - 1)"}, {"x": 0.1})
    assert_allclose(jp.simulate(model, jp.grid(x=[0, 1e-16, 1]), time=1000).final, 0, atol=1e-10)


def test_absent_species_stay_absent_under_the_implicit_method():
    """An epidemic without a case, among hosts that move quickly in and out of a refuge."""
    equations = {"E": "1e-3*N*I - E", "I": "E - 0.1*I", "N": "N*(1 - N/1e9) - 50*N*I - 1e4*(N - Z)", "Z": "1e4*(N - Z)"}
    model = flow(equations, {"E": 0, "I": 0, "N": 1e6, "Z": 0}, positive=list(equations))
    assert_allclose(jp.simulate(model, time=200).final, [0, 0, 1e9, 1e9], rtol=1e-6, atol=0)


@pytest.mark.parametrize("analysis", [jp.simulate, jp.lyapunov])
def test_a_failure_of_the_solver_is_a_doubt(analysis):
    model = flow({"x": "1 - x"}, {"x": 0}, solver=jp.Tsit5(max_steps=5))
    with pytest.warns(jp.JaxpopWarning, match="solver failed for 1 of 1"):
        assert "solver failed" in analysis(model, time=100).attrs["notes"]


def doublings_to_100(N):
    """Finite for every N above 0."""
    return lax.while_loop(lambda c: c[0] < 100, lambda c: (2 * c[0], c[1] + 1.0), (N, 0.0))[1]


@pytest.mark.parametrize(
    "build",
    [jp.Map, jp.Flow, lambda *given, **more: jp.Flow(*given, **more, solver=jp.RK4(0.3))],
    ids=["map", "Tsit5", "RK4"],
)
@pytest.mark.filterwarnings("ignore:.*switch that the solver cannot see")
def test_a_loop_in_the_rule_ends_for_a_member_that_has_left_the_domain(build):
    def rule(s, p, t):
        return (build is jp.Map) * s.N - p.quota + 0 * doublings_to_100(s.N)

    model = build(rule, {"N": 10.55}, {"quota": 1.0}, positive="N")
    assert jp.simulate(model, jp.grid(quota=[0, 1]), time=500).status.values.tolist() == [0, -2]
