"""Peaks, troughs and their times, against closed forms."""

import numpy as np
import pytest

import jaxpop as jp

DOSE = jp.from_equations({"A": "-a*A", "B": "a*A - b*B"}, {"A": 1, "B": 0}, {"a": 1.3, "b": 0.4}, kind="flow")
HARVEST = jp.from_equations(
    {"N": "r*N"},
    {"N": 1},
    {"r": 0.5, "c": 3},
    kind="flow",
    positive="N",
    jumps=[{"when": "N > c", "set": {"N": "N/9"}}],
)


def time_of_peak(a=1.3, b=0.4):
    return np.log(a / b) / (a - b)


def peak(a=1.3, b=0.4):
    return (b / a) ** (b / (a - b))


def gradient(function):
    return [function(a=1.3 + 1e-20j).imag * 1e20, function(b=0.4 + 1e-20j).imag * 1e20]


@pytest.mark.parametrize(
    ("statistic", "exact", "mode"), [("max", peak, "reverse"), ("time of max", time_of_peak, "forward")]
)
def test_a_smooth_peak_and_its_gradient(statistic, exact, mode):
    result = jp.sensitivity(DOSE, of="B", time=200, statistic=statistic, mode=mode)
    assert result.reliable and result.value == pytest.approx(exact(), rel=1e-6)
    np.testing.assert_allclose(result.gradient, gradient(exact), rtol=1e-4)


@pytest.mark.parametrize(
    ("statistic", "value", "slopes"),
    [("max", 3, [0, 1]), ("time of min", 2 * np.log(3), [-4 * np.log(3), 2 / 3])],
)
def test_an_extreme_at_a_jump_moves_with_it(statistic, value, slopes):
    result = jp.sensitivity(HARVEST, of="N", time=4, statistic=statistic)
    assert result.reliable and result.value == pytest.approx(value)
    np.testing.assert_allclose(result.gradient, slopes, atol=1e-6)


def test_only_the_observed_time_counts():
    late = jp.sensitivity(DOSE, of="B", transient=5, time=9, statistic="time of max")
    assert late.value == 5 and (late.gradient == 0).all()
    growth = jp.Map(lambda s, p, t: p.r * s.x, {"x": 1.0}, {"r": 2.0})
    for statistic, steps in (("max", 4), ("min", 2)):
        result = jp.sensitivity(growth, of="x", transient=2, time=3, statistic=statistic, mode="reverse")
        assert result.value == 2**steps and result.gradient == steps * 2 ** (steps - 1)


def test_a_kink_or_a_jump_in_the_quantity_is_not_overshot():
    result = jp.monte_carlo(DOSE.replace(b=0), of=["min(A, B)", "where(B > 0.3, 1, 0)"], time=50, statistic="max")
    np.testing.assert_allclose(result["mean"], [0.5, 1], rtol=1e-7)


def test_every_analysis_with_a_statistic_takes_them():
    rates = np.array([0.7, 1.3, 20])
    times = jp.monte_carlo(DOSE, jp.grid(a=rates), time=50, statistic="time of max")["mean"]
    np.testing.assert_allclose(times.T, [0 * rates, time_of_peak(rates)], rtol=1e-6)
    settings = {"of": "B", "time": 50, "statistic": "max"}
    assert jp.solve_for(DOSE, unknowns="a", target=peak(2.5), **settings).estimate == pytest.approx(2.5)
    assert jp.response(DOSE, jp.sample(2), wrt="a", step=1e-3, **settings).gradient == pytest.approx(
        gradient(peak)[0], rel=1e-4
    )
    exact = peak(*np.meshgrid(np.linspace(1, 3, 500), np.linspace(0.1, 0.5, 500), indexing="ij"))
    indices = jp.sobol_indices(DOSE, jp.sample(1024, a=(1, 3), b=(0.1, 0.5), method="sobol"), **settings)
    np.testing.assert_allclose(indices.first_order, [exact.mean(n).var() / exact.var() for n in (1, 0)], atol=0.01)
