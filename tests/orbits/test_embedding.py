import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxpop as jp
from jaxpop.orbits import embedding

HUTCHINSON = jp.from_equations(
    {"N": "r*N*(1 - delay(N, tau))"}, {"N": 0.5}, {"r": 1, "tau": 1}, kind="flow", positive="N"
)
MACKEY_GLASS = jp.from_equations(
    {"x": "0.2*delay(x, 17)/(1 + delay(x, 17)^10) - 0.1*x"}, {"x": 1.2}, kind="flow", positive="x"
)


@pytest.mark.slow
def test_hutchinsons_equilibrium_is_lost_at_half_pi():
    delays = [0, 1, math.pi / 2 - 0.02, math.pi / 2 + 0.04]
    result = jp.regimes(HUTCHINSON, jp.grid(tau=delays))
    assert result.regime.values.tolist() == [1, 1, 1, 2] and result.variable.values.tolist() == ["N"]
    assert_allclose(result.lyapunov[:3], [-1, *(lambertw(-tau).real / tau for tau in delays[1:3])], rtol=1e-8)
    peaks = jp.orbit_diagram(HUTCHINSON.replace(tau=delays[-1]), transient=1500, points=2)
    assert result.period[-1] == pytest.approx(np.diff(peaks.times).item(), rel=1e-6)


@pytest.mark.slow
def test_the_mackey_glass_spectrum_is_jitcddes_and_its_gradient_is_flagged():
    result = jp.lyapunov(MACKEY_GLASS, count=3)
    assert_allclose(result.exponents, [0.0052, 0, -0.0388], atol=8e-4)
    assert not result.coarse
    with pytest.warns(jp.JaxpopWarning, match="separate exponentially"):
        assert jp.sensitivity(MACKEY_GLASS, of="x", wrt="x", time=4000).reason == "chaos"


@pytest.mark.slow
def test_a_past_that_is_not_resolved_raises_a_doubt(monkeypatch):
    monkeypatch.setattr(embedding, "_STRETCHES", (1,))
    sharp = jp.from_equations({"x": "20*(sin(40*t) - x) + delay(x, 1)"}, {"x": 0}, kind="flow")
    with pytest.warns(jp.JaxpopWarning, match="too sharply"):
        assert jp.lyapunov(sharp, time=20, count=1).coarse


def test_basins_of_a_map_with_a_lag_are_those_of_its_runs():
    model = jp.from_equations({"x": "0.3*x + 1.2*tanh(delay(x, 2)) - 0.5*tanh(x)^3 + 0.1"}, {"x": 0}, kind="map")
    starts = jp.grid(x=np.linspace(-2, 2, 41))
    result = jp.basins(model, starts)
    assert result.kind.values.tolist() == ["point", "point"] and result.points.sizes["variable"] == 1
    assert_allclose(result["mean"].values[result.label], jp.simulate(model, starts, time=500).final, atol=1e-9)


def test_the_lagged_ricker_map_is_stable_up_to_levin_and_mays_rate():
    model = jp.from_equations(
        {"N": "N*exp(r*(1 - delay(N, k)))"}, {"N": 0.3}, {"r": 0.5, "k": 2}, kind="map", positive="N"
    )
    members = [(k, share * 2 * math.cos(k * math.pi / (2 * k + 1))) for k in (0, 1, 2) for share in (0.98, 1.02)]
    result = jp.regimes(model, jp.table(dict(zip("kr", zip(*members)))))
    assert (result.regime == 1).values.tolist() == [True, False] * 3


@pytest.mark.slow
def test_basins_of_a_flow_over_constant_histories():
    # Births that come late turn the unstable point of an Allee effect into the edge between constant histories.
    model = jp.from_equations({"N": "2.5*delay(N, 1)^2/(1 + delay(N, 1)^2) - N"}, {"N": 1}, kind="flow", positive="N")
    starts = np.linspace(0.05, 3, 60) + 0.001
    result = jp.basins(model, jp.grid(N=starts))
    assert_allclose(result["mean"].values[result.label].ravel(), np.where(starts > 0.5, 2, 0), atol=1e-9)
    assert result.survives.values.ravel().tolist() == [True, False]
    assert_allclose(result.lyapunov, [lambertw(0.4 * math.e).real - 1, -1], rtol=1e-8)


@pytest.mark.slow
def test_a_member_with_a_shorter_delay_has_no_exponents_for_the_others_past():
    exponents = jp.lyapunov(HUTCHINSON, jp.grid(tau=[0, 1]), count=3, time=200, transient=50).exponents.values
    assert_allclose(exponents[0], [-1, -np.inf, -np.inf], rtol=1e-6)
    assert exponents[1, 2] == pytest.approx(lambertw(-1, 1).real, abs=0.01)
