import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.orbits.fates.verdicts import CHAOS, CYCLE, EXTINCTION, POINT, TORUS
from tests import published


def test_henon_turns_from_chaos_to_period_seven():
    a = np.linspace(1.2, 1.25, 101)
    result = jp.regimes(published.henon(), jp.grid(a=a))
    seven = (result.regime == CYCLE) & (result.period == 7)
    onset = seven.values.argmax()
    assert a[onset] == pytest.approx(1.2265, abs=6e-4)
    assert seven[onset:].all()
    assert (result.regime[:onset] == CHAOS).mean() > 0.9  # the rest are narrow windows


def test_henon_map_against_closed_forms():
    result = jp.regimes(published.henon(), jp.grid(a=np.linspace(0.01, 0.9, 23), b=np.linspace(-0.31, 0.3, 11)))
    flip, second = 0.75 * (1 - result.b) ** 2, (1 - result.b) ** 2 + 0.25 * (1 + result.b) ** 2
    assert ((result.regime == POINT) == (result.a < flip)).all()
    assert ((result.order == 2) == ((result.a > flip) & (result.a < second))).all()


def test_starts_that_diverge_do_not_hide_the_attractor():
    starts = jp.grid(x=np.linspace(-2, 2, 8), y=np.linspace(-2, 2, 8))
    result = jp.regimes(published.henon(), starts * jp.grid(a=[1.4, 3]))
    assert result.regime.values.tolist() == [CHAOS, -1] and result.attractors.values.tolist() == [1, 0]
    assert 0.5 < result.fraction.sel(a=1.4, outcome="diverged") < 0.7
    np.testing.assert_allclose(result.fraction.sum("outcome"), 1)


def test_flour_beetle():
    result = jp.regimes(published.flour_beetle(), jp.grid(c=[0, 0.05, 0.1, 0.35, 1]))
    assert result.regime.values.tolist() == [POINT, CYCLE, TORUS, CHAOS, CYCLE]
    assert result.order.values.tolist() == [0, 8, 0, 0, 3]
    np.testing.assert_allclose(result.lyapunov, [-0.299, -0.026, 0, 0.104, -0.187], atol=0.01)


@pytest.mark.slow
def test_lorenz_with_its_mirror_images():
    starts = jp.sample(8, x=(-15, 15), y=(-15, 15), z=(5, 40))
    result = jp.regimes(published.lorenz(), jp.grid(rho=[0.5, 21, 28, 99.8, 350]) * starts)
    # At 21 the points are reached after a chaotic transient.
    assert result.regime.values.tolist() == [POINT, POINT, CHAOS, CYCLE, CYCLE]
    assert result.attractors.values.tolist() == [1, 2, 1, 2, 1]
    assert result.order.sel(rho=350) == 1


def test_duffing_has_five_cycles():
    result = jp.regimes(published.duffing(), jp.sample(128, x=(-1, 1), v=(-0.5, 1)))
    assert result.attractors == 5 and result.fraction.sel(outcome="cycle") == 1
    assert result.order == 1 and result.period == pytest.approx(2 * np.pi)


def host_and_parasitoid():
    def rule(s, p, t):
        return p.a * s.H * jnp.exp(-s.H / p.unit - s.P), p.b * s.H / p.unit * (1 - jnp.exp(-s.P))

    return jp.Map(rule, {"H": 0.5, "P": 0.3}, {"a": 2, "b": 2, "unit": 1}, positive=("H", "P"))


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
def test_extinction_in_any_units(unit):
    rows = jp.table(a=[0.5, 2, 2, 9, 18, 4], b=[1, 0.3, 2, 0.3, 0.3, 3])
    result = jp.regimes(host_and_parasitoid().replace(unit=unit, H=0.5 * unit), rows)
    assert result.regime.values.tolist() == [EXTINCTION, POINT, POINT, CYCLE, CHAOS, TORUS]
    assert result.extinct.sel(variable="P").values.tolist() == [True, True, False, True, True, False]
    assert result.extinct.sel(variable="H").values.tolist() == [True, False, False, False, False, False]


def test_neither_a_slow_spiral_nor_a_repeller_is_taken_for_an_attractor():
    def rule(s, p, t):
        z = (s.x + 1j * s.y) * p.shrink * jnp.exp(1j)
        return z.real, z.imag, 0.5 * s.w

    model = jp.Map(rule, {"x": 1, "y": 0, "w": 1}, {"shrink": 1})
    with pytest.warns(jp.JaxpopWarning, match="At 1 of 2 parameter values, starts had not settled"):
        assert jp.regimes(model, jp.grid(shrink=[0.99, 1 - 1e-7]), time=100_000).regime.values.tolist() == [POINT, -3]
    fixed_point = (-0.7 + np.sqrt(0.49 + 5.6)) / 2.8
    on_the_saddle = jp.regimes(published.henon(), jp.table(a=1.4, x=fixed_point, y=0.3 * fixed_point))
    assert on_the_saddle.regime == CHAOS and on_the_saddle.lyapunov == pytest.approx(0.42, abs=0.03)


def test_a_heteroclinic_cycle_is_not_chaos():
    def rule(s, p, t):
        return s.x * jnp.exp(0.5 * (1 - s.x - 0.8 * jnp.roll(s.x, 1) - p.b * jnp.roll(s.x, 2)))

    model = jp.Map(rule, {"x": [0.2, 0.3, 0.5]}, {"b": 1}, positive="x")
    assert jp.regimes(model, jp.grid(b=[0.5, 1.25, 1.5, 2])).regime.values.tolist() == [POINT, 5, 5, 5]


def test_chaos_in_which_a_patch_is_emptied_and_refilled():
    def rule(s, p, t):
        return 3.9 * s.x * (1 - s.x), jnp.maximum(s.x - 0.5, 0)

    result = jp.regimes(jp.Map(rule, {"x": 0.2, "y": 0.1}, positive=("x", "y")))
    assert result.regime == CHAOS and not result.extinct.any()


def test_a_population_that_overshoots_and_is_cut_to_zero_is_extinct():
    def rule(s, p, t):
        return jnp.maximum(p.r * s.x * (1 - s.x), 0), jnp.maximum(4.5 * s.y * (1 - s.y), 0)

    result = jp.regimes(
        jp.Map(rule, {"x": 0.2, "y": 0.1}, {"r": 3}, positive=("x", "y")), jp.grid(r=[2.5, 3.2, 3.9, 5])
    )
    assert result.regime.values.tolist() == [POINT, CYCLE, CHAOS, EXTINCTION]
    assert result.extinct.sel(variable="y").all()
    np.testing.assert_allclose(result.lyapunov[:3], [np.log(0.5), np.log(0.4), 0.496], atol=0.02)


def test_chunks_do_not_matter():
    ensemble = jp.grid(a=[0.2, 1.06, 1.4]) * jp.sample(3, x=(0, 0.5))
    assert jp.regimes(published.henon(), ensemble).equals(jp.regimes(published.henon(), ensemble, chunk_size=1))


def test_bad_input():
    with pytest.raises(jp.InputError, match="forcing_period"):
        jp.regimes(jp.Map(lambda s, p, t: s.x + jnp.sin(t), {"x": 0}))
    with pytest.raises(jp.InputError, match="derived from the starts"):
        jp.regimes(published.henon(), jp.grid(x=[0, 0.1]).derive(a=lambda v: 1 + v.x))


def test_chaos_in_very_fine_steps_is_not_taken_for_a_torus():
    equations = {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - c)"}
    rossler = jp.from_equations(equations, {"x": 1, "y": 1, "z": 0}, {"c": 5.7}, kind="flow", solver=jp.RK4(0.003))
    result = jp.regimes(rossler, jp.grid(c=[2.5, 4.3, 5.7]))
    assert result.regime.values.tolist() == [2, 4, 4]
    assert result.lyapunov[-1] == pytest.approx(0.0714, abs=0.01)
