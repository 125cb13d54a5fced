"""Populations that are spread over classes or cells come back from a deep trough as they should."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.systems.assembly import system_of


def by_logarithms(per_capita, start, time):
    solution = solve_ivp(
        lambda t, y: per_capita(*np.exp(y)), (0, time), np.log(start), method="DOP853", rtol=1e-11, atol=1e-11
    )
    return np.exp(solution.y[:, -1])


@pytest.mark.parametrize("positive", [(), ("S", "E", "I")])
def test_an_epidemic_returns_from_a_trough_of_1e_109(positive):
    mu = 3e-4
    rules = {"S": "mu*(1 - S) - 4*S*I", "E": "4*S*I - (1 + mu)*E", "I": "E - (1 + mu)*I"}
    model = jp.from_equations(rules, {"S": 0.99, "E": 0.005, "I": 0.005}, {"mu": mu}, kind="flow", positive=positive)
    expected = by_logarithms(
        lambda s, e, i: [mu * (1 / s - 1) - 4 * i, 4 * s * i / e - 1 - mu, e / i - 1 - mu], model.default_state, 1 / mu
    )
    np.testing.assert_allclose(jp.simulate(model, time=1 / mu).final, expected, rtol=2e-5)


@pytest.mark.parametrize("cells", [5, 61])
def test_level_prey_and_predators_cycle_as_if_they_were_mixed(cells):
    rules = {"N": "N*(1 - P) + laplacian(N)", "P": "0.1*P*(N - 1) + laplacian(P)"}
    model = jp.from_equations(rules, {"N": np.full(cells, 50.0), "P": np.ones(cells)}, kind="flow")
    expected = by_logarithms(lambda n, p: [1 - p, 0.1 * (n - 1)], [50, 1], 80)
    np.testing.assert_allclose(jp.simulate(model, time=80).final, np.repeat(expected, cells), rtol=1e-4)


def test_no_population_arises_ahead_of_a_front():
    start = 1.0 * (np.arange(2001) < 10)
    model = jp.from_equations({"u": "u*(1 - u) + 100*laplacian(u)"}, {"u": start}, kind="flow", positive="u")

    def rule(t, u):
        return u * (1 - u) + 100 * np.diff(np.pad(u, 1, "edge"), 2)

    # Steps this short keep every cell positive.
    expected = solve_ivp(rule, (0, 80), start, t_eval=[80], rtol=1e-8, atol=1e-12, max_step=0.004).y[:, 0]
    np.testing.assert_allclose(jp.simulate(model, time=80).final, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("rules", "state", "spreading"),
    [
        (
            {"S": "R/100 - 2e-6*S*I", "E": "2e-6*S*I - E", "I": "E - I", "R": "I - R/100"},
            {"S": 1e6, "E": 0, "I": 1, "R": 0},
            (False, True, True, False),
        ),
        ({"J": "3*A - J", "A": "J/2 - A - A^2"}, {"J": 0, "A": 1}, (True, True)),
        ({"J": "1 + 3*A - J", "A": "J/2 - A - A^2"}, {"J": 0, "A": 1}, ()),
        ({"S": "C - S*E", "E": "2*C - S*E", "C": "S*E - 2*C"}, {"S": 1, "E": 1, "C": 0}, ()),
        ({"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}, {"x": 1, "y": 1, "z": 1}, ()),
    ],
    ids=["epidemic in counts", "stages", "stocked stages", "enzyme", "Lorenz"],
)
def test_only_what_can_grow_from_a_trace_is_followed_there(rules, state, spreading):
    assert system_of(jp.from_equations(rules, state, kind="flow")).form.spreading == spreading


@pytest.mark.parametrize("positive", [(), ("u",)])
def test_the_level_equilibria_of_a_line_are_found(positive):
    rules = {"u": "laplacian(u) + u*(1 - u)"}
    found = jp.equilibria(jp.from_equations(rules, {"u": np.full(61, 0.5)}, kind="flow", positive=positive))
    for level, stable in [(0, False), (1, True)]:
        assert found.stable.values[np.abs(found.state.values - level).max(axis=1) < 1e-9].tolist() == [stable]
