import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from tests import published


def test_logistic_points_and_cycles_have_their_closed_forms():
    r = np.array([2.5, 3.2, 3.9, 4.5])
    with pytest.warns(jp.JaxpopWarning, match="2 of 4 initial conditions reached no isolated"):
        result = jp.attractor_sensitivity(published.logistic(), jp.grid(r=r)).squeeze(("wrt", "variable"))
    assert result.kind.values.tolist() == ["point", "cycle", "unresolved", "failed"]
    assert result.reliable.values.tolist() == [True, True, False, False] and "2 of 4" in result.attrs["warning"]
    np.testing.assert_array_equal(result.period[:2], [1, 2])
    np.testing.assert_allclose(result.value[:2], [1 - 1 / 2.5, 4.2 / 6.4], rtol=1e-10)
    np.testing.assert_allclose(result.gradient[:2], [1 / 2.5**2, -0.5 / 3.2**2], rtol=1e-8)
    np.testing.assert_allclose(result.eigenvalue[:2], [2 - 2.5, 4 + 2 * 3.2 - 3.2**2], rtol=1e-8)
    np.testing.assert_allclose(result.eigenvalue_gradient[:2], [-1, 2 - 2 * 3.2], rtol=1e-7)
    np.testing.assert_allclose(result.growth_rate_gradient[:2], [2, (2 - 2 * 3.2) / 0.16 / 2], rtol=1e-7)


def test_a_guess_may_be_unstable():
    result = jp.attractor_sensitivity(published.logistic().replace(r=3.9, x=0.7), transient=0)
    assert result.kind == "point" and result.growth_rate > 0
    assert result.state_gradient.item() == pytest.approx(1 / 3.9**2)


def test_flour_beetle_elasticities():
    result = jp.attractor_sensitivity(published.flour_beetle().replace(c=0.0047, m=0.007729))
    np.testing.assert_allclose(result.state, [22.753, 18.077, 384.272], atol=1e-3)
    np.testing.assert_allclose(
        result.elasticity, [0.16725, -0.74231, -0.04601, -0.21169, -0.11721, -0.04132], atol=1e-5
    )


def test_the_hopf_normal_form_on_both_sides():
    def rule(s, p, t):
        square = s.x**2 + s.y**2
        growth, turning = p.mu - square, p.w + square
        return growth * s.x - turning * s.y, growth * s.y + turning * s.x

    model, mu = jp.Flow(rule, {"x": 1.0, "y": 0.0}, {"mu": 0.2, "w": 1.5}), 0.2
    result = jp.attractor_sensitivity(model, jp.grid(mu=[-mu, mu]), of=lambda s, p: s.x**2)
    assert result.kind.values.tolist() == ["point", "cycle"]
    point, cycle = result.isel(mu=0), result.isel(mu=1)
    np.testing.assert_allclose(point.eigenvalue_gradient, [1, 1j], atol=1e-9)
    assert cycle.period == pytest.approx(2 * np.pi / 1.7, rel=1e-7)
    np.testing.assert_allclose(cycle.period_gradient, -2 * np.pi / 1.7**2, rtol=1e-6)
    np.testing.assert_allclose(cycle.gradient, [0.5, 0], atol=1e-6)
    np.testing.assert_allclose(cycle.growth_rate_gradient, [-2, 0], atol=1e-3)


def test_a_forced_cycle_follows_its_forcing_period():
    model = jp.Flow(
        lambda s, p, t: jnp.cos(2 * np.pi * t / p.T) - p.k * s.x, {"x": 0.0}, {"T": 5.0, "k": 0.5}, forcing_period="T"
    )
    result, w = jp.attractor_sensitivity(model, of=lambda s, p: s.x**2), 2 * np.pi / 5
    square = 0.25 + w**2
    assert result.kind == "cycle" and result.value == pytest.approx(0.5 / square, rel=1e-7)
    np.testing.assert_allclose(result.gradient, [w**2 / 5 / square**2, -0.5 / square**2], rtol=1e-6)
    np.testing.assert_allclose(result.period_gradient, [1, 0], atol=1e-8)
    np.testing.assert_allclose(result.growth_rate_gradient, [0, -1], atol=1e-3)


def test_a_continuum_of_cycles_has_no_derivative():
    with pytest.warns(jp.JaxpopWarning, match="1 of 2 initial conditions"):
        result = jp.attractor_sensitivity(jp.models.defense(), jp.grid(g=[0, 0.04]), wrt="r")
    assert result.reliable.values.tolist() == [False, True]
    np.testing.assert_allclose(result.gradient[:, 0], [np.nan, 1])


def test_the_defense_flip_moves_as_its_closed_form():
    r, delta, h = 1.0, 0.1, np.array([0.25, 0.5])
    result = jp.bifurcation_sensitivity(jp.models.defense(), jp.grid(h=h), parameter="g", between=(3, 9))

    def flip(r, delta, h):
        return (2 - (1 - np.exp(-delta * h)) * (1 - np.exp(-r * h)) / 2) / h

    rows = (result.kind == "flip").argmax("bifurcation")
    at_flip = result.isel(bifurcation=rows)
    np.testing.assert_allclose(at_flip.value, flip(r, delta, h), rtol=1e-8)
    exact = [flip(r + 1e-20j, delta, h), flip(r, delta + 1e-20j, h), flip(r, delta, h + 1e-20j), 0 * h, 0 * h]
    ours = at_flip.gradient.sel(wrt=["r", "delta", "h", "b", "c"]).T
    np.testing.assert_allclose(ours, np.imag(exact) * 1e20, rtol=1e-6, atol=1e-9)


def test_invasion_and_hopf_points_of_a_predator():
    model = jp.models.rosenzweig_macarthur()
    result = jp.bifurcation_sensitivity(model, parameter="K", between=(0.2, 3), wrt=["m", "D", "r"])
    assert result.kind.values.tolist() == ["branch point", "Hopf"]
    prey, to_m = 0.4 / 0.85, 1.25 / 0.85**2
    np.testing.assert_allclose(result.gradient, [[to_m, prey, 0], [2 * to_m, 1 + 2 * prey, 0]], atol=1e-6)


def test_a_fold_moves_and_a_broken_pitchfork_has_no_gradient():
    model = jp.Flow(lambda s, p, t: (p.a - 2 * p.b) * s.x - s.x**3 + p.c, {"x": 1.0}, {"a": 3.0, "b": 0.5, "c": 0.0})
    result = jp.bifurcation_sensitivity(model, jp.grid(c=[0, 0.25]), parameter="a", between=(0, 3)).isel(bifurcation=0)
    assert result.kind.values.tolist() == ["branch point", "fold"]
    np.testing.assert_allclose(result.gradient, [[2, np.nan], [2, 2]], atol=1e-6)


def test_bad_input_is_named():
    with pytest.raises(jp.InputError, match="does not move an attractor"):
        jp.attractor_sensitivity(published.logistic(), wrt="x")
    with pytest.raises(jp.InputError, match="other than 'r'"):
        jp.bifurcation_sensitivity(published.logistic(), parameter="r", between=(1, 3))
