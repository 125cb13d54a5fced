import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpop as jp
from tests import published


def located(result, kind):
    return result.bifurcation_value.values[result.kind.values == kind]


def test_conflict_neimark_sacker():
    start = jp.table(P1=4, P2=32, R1=4, R2=32)
    result = jp.continuation(jp.models.conflict_migration(), start, parameter="alpha", between=(0, 0.02))
    assert result.kind.values.tolist() == ["Neimark-Sacker"]
    assert result.bifurcation_value.item() == pytest.approx(0.00742695, abs=1e-8)
    assert (result.stable == (result.value < 0.00742695)).all()


def test_defense_flip_for_several_step_lengths():
    h = np.array([0.25, 0.5, 1])
    result = jp.continuation(jp.models.defense(), jp.grid(h=h, H=[9], P=[1.1]), parameter="g", between=(0.01, 10))
    assert (result.kind == "flip").all()
    exact = 2 - (1 - np.exp(-0.1 * h)) * (1 - np.exp(-h)) / 2
    np.testing.assert_allclose(result.bifurcation_value[:, 0] * h, exact, rtol=1e-10)


def test_adaptive_hopf_points_including_a_double_one():
    def from_densities(*N):
        return jp.table(N=[N]).derive(a=lambda v: jp.models.adaptive_contacts(v.N))

    model = jp.models.adaptive_competition()
    b = jp.continuation(model, from_densities(0.03, 2.5, 0.15, 0.15), parameter="T", between=(1, 30))
    assert b.kind.values.tolist() == ["Hopf"]
    np.testing.assert_allclose([b.bifurcation_value[0], b.frequency[0]], [25.81094391, 0.1524860732], rtol=0, atol=1e-8)
    # Three equal species: two pairs cross at once, and no determinant changes sign.
    r = jp.continuation(model, from_densities(0.13, 0.72, 0.72, 0.72), parameter="T", between=(1, 9))
    np.testing.assert_allclose(located(r, "Hopf"), [8.50423984], rtol=0, atol=1e-8)
    assert r.unstable_directions.max() == 4


@pytest.mark.slow
def test_adaptive_folds():
    model = jp.models.adaptive_competition_reduced(T=1)
    result = jp.continuation(model, jp.grid(c=[0.2, 0.35]), parameter="r1", between=(0.1, 4))
    folds = result.bifurcation_value.where((result.kind == "fold") & (result.bifurcation_state > 1e-9).all("variable"))
    for c, expected in {0.2: [0.9419, 3.3654], 0.35: [0.8542, 0.9139]}.items():
        assert abs(folds.sel(c=c).dropna("bifurcation").values - np.c_[expected]).min(axis=1).max() < 5e-5


def test_lorenz_pitchfork_and_hopf_but_no_neutral_saddle():
    # The origin's eigenvalues 8/3 and -8/3 add up to 0 at rho = 4.64.
    result = jp.continuation(published.lorenz(), parameter="rho", between=(0, 30))
    assert result.sizes["branch"] == 2 and result.kind.values.tolist() == ["branch point", "Hopf", "Hopf"]
    np.testing.assert_allclose(result.bifurcation_value, [1, 470 / 19, 470 / 19], rtol=1e-10)


@settings(max_examples=3)
@given(st.floats(-0.8, 0.8))
def test_henon_fold_and_flip(b):
    result = jp.continuation(published.henon().replace(a=0.2, b=b), parameter="a", between=(-1, 3), steps=20)
    np.testing.assert_allclose(located(result, "fold"), [-0.25 * (1 - b) ** 2], atol=1e-10)
    np.testing.assert_allclose(located(result, "flip"), [0.75 * (1 - b) ** 2], atol=1e-10)


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
def test_a_predator_enters_and_then_oscillates(unit):
    def rule(s, p, t):
        eaten = s.N * s.P / (p.unit + s.N)
        return s.N * (1 - s.N / (p.K[0] * p.unit)) - eaten * p.unit, eaten - 0.6 * s.P

    model = jp.Flow(rule, {"N": 1.4 * unit, "P": 1}, {"K": [3, 0], "unit": unit}, positive=("N", "P"))
    result = jp.continuation(model, jp.table(P=1), parameter="K[0]", between=(0.5, 6))
    assert result.kind.values.tolist() == ["branch point", "Hopf"]
    np.testing.assert_allclose(result.bifurcation_value, [1.5, 4], rtol=1e-10)
    assert result.ending.values.tolist() == [["domain", "range"]]
    np.testing.assert_allclose(result.state[0, 0] / [unit, 1], [1.5, 0], atol=1e-9)


def test_a_branch_that_stalls_is_doubted():
    model = jp.Flow(lambda s, p, t: jnp.sqrt(1 - p.h) - s.N, {"N": 1}, {"h": 0})
    with pytest.warns(jp.JaxpopWarning, match='On 1 of the branches, `ending` is "stalled"'):
        result = jp.continuation(model, jp.table(N=1), parameter="h", between=(0, 2))
    assert result.value.max() == pytest.approx(1, abs=1e-6)


def test_a_closed_branch_round_an_angle():
    result = jp.continuation(published.pendulum(), parameter="torque", between=(-2, 2))
    assert result.ending.values.tolist() == [["closed", "closed"]]
    np.testing.assert_allclose(located(result, "fold"), [-1, 1], rtol=1e-12)
    np.testing.assert_allclose(np.sin(result.state[0, :, 0]), result.value[0], atol=1e-12)


def test_a_centre_has_no_bifurcations():
    result = jp.continuation(published.lotka_volterra(), jp.table(N=1.1), parameter="a", between=(0.5, 2))
    assert result.neutral.all() and result.sizes["bifurcation"] == 0


def test_a_kink_is_not_called_a_fold():
    model = jp.Flow(lambda s, p, t: p.m - jnp.abs(s.x), {"x": 1}, {"m": 1})
    result = jp.continuation(model, parameter="m", between=(-1, 2))
    assert result.kind.values.tolist() == ["nonsmooth"] and abs(result.bifurcation_value) < 1e-6
    assert jp.continuation(model, parameter="m", between=(-2, -1)).sizes["branch"] == 0


def test_a_continuum_is_left_out_with_a_warning():
    model = jp.Flow(lambda s, p, t: (s.y - p.k * s.x, s.x * (p.k * s.x - s.y)), {"x": 1, "y": 2}, {"k": 1})
    with pytest.warns(jp.JaxpopWarning, match="continuum"):
        assert jp.continuation(model, parameter="k", between=(0.5, 2)).sizes["branch"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameter": "x"}, "Unknown parameter"),
        ({"parameter": "r"}, "Name one element"),
        ({"between": (2, 1)}, "low < high"),
        ({"ensemble": jp.grid({"r[0]": [1, 2]})}, "cannot set it"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jp.InputError, match=message):
        jp.continuation(published.four_competitors(), **{"parameter": "r[0]", "between": (1, 2), **arguments})
