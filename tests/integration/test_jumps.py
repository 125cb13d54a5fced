import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxpop as jp


def flow(equations, state, params=None, **declarations):
    return jp.from_equations(equations, state, params, kind="flow", **declarations)


def slopes(f, x, h=1e-5):
    return [(f(np.add(x, h * e)) - f(np.subtract(x, h * e))) / (2 * h) for e in np.eye(len(x))]


RELEASE = flow(
    {"N": "-r*N"},
    {"N": 0.0},
    {"r": 0.3, "tau": 2.0, "A": 5.0},
    positive="N",
    jumps=[{"at": "tau", "set": {"N": "N + A"}}],
)
HARVEST = flow(
    {"N": "r*N*(1 - N)"},
    {"N": 0.5},
    {"r": 1.0, "h": 0.4, "P": 1.5},
    positive="N",
    jumps=[{"every": "P", "set": {"N": "(1 - h)*N"}}],
)
PEST = flow(
    {"x": "x*(1 - x/10 - y)", "y": "y*(0.3*x - 0.5)"},
    {"x": 1.0, "y": 0.3},
    {"K": 2.0, "p": 0.5, "A": 0.1},
    positive=("x", "y"),
    jumps=[{"when": "x > K", "set": {"x": "(1 - p)*x", "y": "0.7*y + A"}}],
)


def pest_by_scipy(q, end, y=(1.0, 0.3)):
    """The final state, and the time and predators just after each spraying."""

    def threshold(t, y):
        return y[0] - q[0]

    threshold.terminal, threshold.direction = True, 1
    t, sprayings = 0, []
    while True:
        run = solve_ivp(
            lambda t, y: [y[0] * (1 - y[0] / 10 - y[1]), y[1] * (0.3 * y[0] - 0.5)],
            (t, end),
            y,
            "DOP853",
            events=threshold,
            rtol=1e-12,
            atol=1e-14,
        )
        t, y = run.t[-1], run.y[:, -1]
        if run.status == 0:
            return y, sprayings
        y = [(1 - q[1]) * y[0], 0.7 * y[1] + q[2]]
        sprayings.append((t, y[1]))


@pytest.mark.parametrize("solver", [jp.Tsit5(), jp.RK4(0.03)])
def test_release_into_an_absent_population_at_swept_times(solver):
    tau, t = np.array([0, 1.2345, 2, 5, 6]), np.array([0, 1, 2, 5.0])
    result = jp.simulate(RELEASE.with_solver(solver), jp.grid(tau=tau), time=5, times=t, keep="trajectory")
    since = t - tau[:, None]
    assert_allclose(result.trajectory[..., 0], np.where(since >= 0, 5 * np.exp(-0.3 * since), 0), rtol=1e-7)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_gradient_to_the_time_and_size_of_a_release(mode):
    expected = slopes(lambda x: x[2] / x[0] * (1 - np.exp(-x[0] * (5 - x[1]))) / 5, [0.3, 2, 5])
    assert_allclose(jp.sensitivity(RELEASE, of="N", time=5, mode=mode).gradient, expected, rtol=1e-6)


def test_pulse_harvest_cycle_and_its_derivatives():
    result = jp.attractor_sensitivity(HARVEST, of="N")
    assert_allclose(result.state, (0.6 * np.exp(1.5) - 1) / np.expm1(1.5), rtol=1e-7)
    assert_allclose(result.eigenvalue, np.exp(-1.5) / 0.6, rtol=1e-7)
    assert_allclose(result.gradient, slopes(lambda x: 1 + np.log(1 - x[1]) / (x[0] * x[2]), [1, 0.4, 1.5]), rtol=1e-6)


def test_pulse_harvest_exponents_alive_and_extinct():
    result = jp.lyapunov(HARVEST, jp.grid(h=[0.4, 0.9]), time=1500, transient=150)
    assert_allclose(result.exponents[:, 0], [-1 - np.log(0.6) / 1.5, 1 + np.log(0.1) / 1.5], rtol=1e-7)


@pytest.mark.slow
def test_pest_control_multiplier_and_period_gradient():
    def period(q):
        sprayings = pest_by_scipy(q, 60)[1]
        return sprayings[-1][0] - sprayings[-2][0]

    q = [2, 0.5, 0.1]
    predators = pest_by_scipy(q, 60)[1][-1][1]
    result = jp.attractor_sensitivity(PEST, of="x")
    assert_allclose(
        result.eigenvalue, slopes(lambda y: pest_by_scipy(q, 3, [1, y[0]])[1][0][1], [predators])[0], rtol=1e-6
    )
    assert_allclose(result.period_gradient, slopes(period, q), rtol=1e-5)


@pytest.mark.slow
def test_fit_recovers_a_threshold_and_the_sizes_of_its_jump():
    times = np.linspace(0.3, 6, 15)
    x, y = np.transpose([pest_by_scipy([2.1, 0.45, 0.12], t)[0] for t in times])
    result = jp.fit(PEST, data={"time": times, "x": x, "y": y}, unknowns=["K", "p", "A"])
    assert_allclose(result.estimate, [2.1, 0.45, 0.12], rtol=1e-6)


def test_pulse_vaccination_within_the_total():
    model = flow(
        {"S": "0.1*(I + R) - 4*S*I", "I": "4*S*I - 1.1*I", "R": "I - 0.1*R"},
        {"S": 0.3, "I": 0.01, "R": 0.69},
        positive=("S", "I", "R"),
        jumps=[{"every": 2, "set": {"S": "S/2", "R": "R + S/2"}}],
    )
    kept = np.exp(-0.2)
    after = 0.5 * (1 - kept) / (1 - 0.5 * kept)
    result = jp.lyapunov(model, time=2000, transient=400)
    assert "S + I + R" in result.attrs["conserved"]
    assert_allclose(
        result.exponents, [4 * (1 - (1 - after) * (1 - kept) / 0.2) - 1.1, np.log(0.5 * kept) / 2], rtol=1e-5
    )


def test_a_bouncing_ball_fails_when_its_bounces_pile_up():
    ball = flow({"y": "v", "v": "-9.81"}, {"y": 1.0, "v": 0.0}, jumps=[{"when": "y < 0", "set": {"v": "-0.8*v"}}])
    with pytest.warns(jp.JaxpopWarning, match="solver failed for 1 of"):
        result = jp.simulate(ball, time=10)
    assert result.status == -4
    assert_allclose(result.failure_time, 9 * np.sqrt(2 / 9.81), rtol=1e-6)


def test_a_grazed_threshold_is_counted_each_turn():
    model = flow(
        {"x": "cos(t)", "c": "0"}, {"x": 0.0, "c": 0.0}, {"K": 0.5}, jumps=[{"when": "x > K", "set": {"c": "c + 1"}}]
    )
    assert (jp.simulate(model, jp.grid(K=[0.5, 0.999999]), time=100).final.sel(variable="c") == 16).all()


def test_a_map_is_after_its_jumps():
    model = jp.from_equations(
        {"N": "2*N"},
        {"N": 1.0},
        kind="map",
        jumps=[{"every": 3, "set": {"N": "N/4"}}, {"at": [0, 4], "set": {"N": "N + 1"}}],
    )
    assert_allclose(
        jp.simulate(model, time=6, times=range(7), keep="trajectory").trajectory[:, 0], [2, 4, 8, 4, 9, 18, 9]
    )


def test_a_start_on_the_threshold_sets_the_jump_off_however_its_logarithm_rounds():
    model = flow({"N": "0.5*N"}, {"N": 2}, {"K": 10}, positive="N", jumps=[{"when": "N > K", "set": {"N": "N/K"}}])
    result = jp.simulate(model, jp.grid(K=[2, 5, 10, 100]).derive(N=lambda v: v.K), time=1)
    assert_allclose(result.final, np.exp(0.5), rtol=1e-7)


def test_a_jump_at_time_zero_is_like_a_later_one():
    def rule(s, p, t):
        return 0.1 * s.N

    jumps = [{"at": "tau", "set": {"N": lambda s, p, t: s.N + 20}}, {"when": lambda s, p, t: s.N > 10, "set": {"N": 2}}]
    result = jp.sensitivity(jp.Flow(rule, {"N": 1}, {"tau": 0}, jumps=jumps), of="N", time=1, statistic="final")
    assert_allclose([result.value, result.gradient.item()], [2 * np.exp(0.1), -0.2 * np.exp(0.1)], rtol=1e-7)


def test_exponents_when_a_jump_moves_a_population_into_an_empty_class():
    swap = {"every": 1, "set": {"N": "J", "J": "N"}}
    model = flow({"N": "-N", "J": "-0.5*J"}, {"N": 1, "J": 0}, positive=("N", "J"), jumps=[swap])
    assert_allclose(jp.lyapunov(model, time=400, transient=200).exponents, -0.75, rtol=1e-6)


def jumping(jump, rule="N*(1 - N)"):
    return flow({"N": rule}, {"N": 0.5}, {"P": 1}, jumps=[jump])


HALVED = {"set": {"N": "N/2"}}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jumping({"at": 1}), "names no variable"),
        (lambda: jumping({"at": 1, "set": {"M": 1}}), "sets 'M'"),
        (lambda: jumping({"at": 1, "set": {"P": 1}}), "sets the parameter"),
        (lambda: jumping({"at": 1, "every": 1, **HALVED}), "exactly one of"),
        (lambda: jumping({"at": -1, **HALVED}), "0 or later"),
        (lambda: jumping({"when": "N == 1", **HALVED}), "tests for equality"),
        (lambda: jumping({"when": lambda s, p: s.N > 1, **HALVED}), r"must take \(s, p, t\)"),
        (lambda: jp.simulate(HARVEST, jp.grid(P=[1, 0]), time=1), "above 0"),
        (lambda: jp.simulate(HARVEST, time=1e6, dtype="float32"), "too few digits"),
        (lambda: jp.basins(RELEASE), "repeats itself"),
        (lambda: jp.regimes(jumping({"every": 1, **HALVED}, "N*(1 + sin(pi*t/6) - N)")), "not the same again"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


@pytest.mark.parametrize("test", ["N <= 1", "N < 1"])
def test_a_reset_sees_its_own_threshold_as_passed(test):
    cut_off = [{"when": test, "set": {"N": f"where({test}, 0, N)"}}]
    model = flow({"N": "-d*N"}, {"N": 10.0}, {"d": 1.0}, positive="N", jumps=cut_off)
    assert (jp.simulate(model, jp.grid(d=np.linspace(0.3, 1, 200)), time=10).final == 0).all()


def test_a_reset_sees_the_time_of_its_jump_exactly():
    jumps = [{"every": 1, "set": {"x": "x + floor(t)"}}, {"at": [0.7, 3], "set": {"y": "y + (t >= 3) + 10*(t > 3)"}}]
    model = flow({"x": "0", "y": "0"}, {"x": 0, "y": 0}, jumps=jumps)
    assert jp.simulate(model, time=4.5).final.values.tolist() == [10, 1]


@pytest.mark.parametrize(
    ("kind", "size"), [("map", 3), ("flow", 3), pytest.param("flow", 30, marks=pytest.mark.slow), ("map", 30)]
)
def test_a_condition_over_an_array_acts_on_each_element(kind, size):
    rates = np.linspace(0.1, 1, size)
    equations = {"N": "-d*N", "when": "0"} if kind == "flow" else {"N": "N*exp(-d)", "when": "when"}
    jumps = [{"when": "N < 1", "set": {"N": 0, "when": "when + t"}}]
    model = jp.from_equations(
        equations, {"N": np.full(size, 10), "when": np.zeros(size)}, {"d": rates}, kind=kind, positive="N", jumps=jumps
    )
    times = np.log(10) / rates if kind == "flow" else np.ceil(np.log(10) / rates)
    expected = np.where(times <= 8, [0 * rates, times], [10 * np.exp(-8 * rates), 0 * rates])
    assert_allclose(jp.simulate(model, time=8).final, expected.ravel(), rtol=1e-7)


def test_a_condition_over_an_array_sets_only_arrays_of_its_shape():
    with pytest.raises(jp.InputError, match="'lost' has shape"):
        flow({"N": "-N", "lost": "0"}, {"N": [2, 3], "lost": 0}, jumps=[{"when": "N < 1", "set": {"lost": 1}}])


def test_the_others_see_nothing_of_populations_that_were_all_cut_off():
    jumps = [{"at": 1, "set": {"a": 0, "b": 0}}]
    model = flow({"a": "0*a", "b": "0*b", "x": "a + b"}, {"a": 1, "b": 1, "x": 0}, positive=["a", "b"], jumps=jumps)
    assert_allclose(jp.simulate(model, time=3).final, [0, 0, 2])


def test_a_jump_that_only_undoes_a_negligible_drift_does_not_pile_up():
    model = flow({"x": "-x - 1e-18"}, {"x": 1}, jumps=[{"when": "x < 0", "set": {"x": 0}}])
    assert abs(jp.simulate(model, time=1000).final.item()) < 1e-10
