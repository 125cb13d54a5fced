import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from tests import published

# Stable points near -1 and 1, which vanish in folds at |tilt| = 0.3849.
WELLS = jp.Map(lambda s, p, t: s.x + 0.2 * (p.tilt + s.x - s.x**3), {"x": 0}, {"tilt": 0})


@pytest.fixture(scope="module")
def newton():
    return jp.basins(published.newton(), jp.grid(x=np.linspace(-1, 1, 300), y=np.linspace(-1, 1, 300)))


@pytest.fixture(scope="module")
def sweep():
    starts = jp.grid(x=np.linspace(-1.5, 1.5, 600))
    return jp.basin_sweep(WELLS, starts, {"tilt": [-0.6, -0.3, 0.0, 0.3, 0.5, 0.6]})


def roots(tilt):
    return np.sort(np.roots([-1, 0, 1, tilt]).real)


def test_newtons_three_basins(newton):
    np.testing.assert_allclose(newton.fraction, [0.3357, 0.3321, 0.3321], atol=1e-4)
    np.testing.assert_allclose(newton["mean"][0], [1, 0], atol=1e-12)
    assert set(newton.kind.values) == {"point"}


def test_newtons_boundary_is_fractal(newton):
    result = jp.uncertainty_exponent(newton, boxes=range(5, 31))
    assert 0.55 < result.exponent < 0.65
    assert 0.55 < jp.uncertainty_exponent(newton).exponent < 0.65
    entropy = jp.basin_entropy(newton, box=10)
    assert 0 < entropy.entropy < entropy.boundary_entropy < np.log(3)
    assert "slope 0." in jp.plot.uncertainty_exponent(result).get_legend().get_texts()[1].get_text()
    assert jp.plot.basin_entropy(entropy).get_xlabel() == "x"


def test_newtons_smallest_shock(newton):
    result = jp.minimal_shock(published.newton(), newton)
    np.testing.assert_allclose(result["size"], 0.622, rtol=0.01)
    np.testing.assert_allclose(np.linalg.norm(result.shock, axis=1), result["size"])
    assert (np.linalg.norm(result.destination - result.origin, axis=1) > 1).all()
    assert len(jp.plot.minimal_shock(result).texts) == 3


def test_the_smallest_shock_reaches_the_unstable_point():
    result = jp.minimal_shock(WELLS.replace(tilt=0.3), jp.grid(x=[-0.8, 0.5]), units={"x": 0.1}, trials=64)
    np.testing.assert_allclose(result["size"], 10 * np.abs(result.x - roots(0.3)[1]), rtol=1e-3)


def test_entropy_by_hand():
    labels = [[0, 0, 0, 1, 7], [0, 0, 1, 0, 7], [0, 0, -1, 1, 7], [0, 0, 2, 0, 7]]
    result = jp.basin_entropy(xr.Dataset({"label": (("x", "y"), labels)}), box=2)
    assert result.fractal
    assert result.entropy == pytest.approx((np.log(2) + np.log(4)) / 4)
    assert result.boundary_entropy == pytest.approx((np.log(2) + np.log(4)) / 2)


def test_a_smooth_boundary_has_exponent_one():
    x, y = np.meshgrid(*[np.linspace(-1, 1, 900)] * 2)
    result = jp.uncertainty_exponent(xr.Dataset({"label": (("x", "y"), (x**2 + y**2 < 0.5).astype(int))}))
    assert result.exponent == pytest.approx(1, abs=0.05)


def test_a_label_keeps_its_attractor_along_the_parameter(sweep):
    assert sweep.sizes["attractor"] == 2
    upper, lower = sweep["mean"].squeeze().transpose("attractor", "tilt").values
    assert np.isnan(upper[0]) and (upper[1:] > 0).all()
    assert np.isnan(lower[4:]).all() and (lower[:4] < 0).all()
    expected = [0, *((1.5 - roots(tilt)[1]) / 3 for tilt in (-0.3, 0, 0.3)), 1, 1]
    np.testing.assert_allclose(sweep.fraction.sel(attractor=0), expected, atol=2e-3)
    np.testing.assert_allclose((sweep.label == 0).mean("x"), expected, atol=2e-3)
    assert sweep.kind.values[0].tolist() == ["", "point"]
    assert len(jp.plot.basin_sweep(sweep).get_legend().get_texts()) == 2
    assert jp.plot.basin_entropy(jp.basin_entropy(sweep, box=7)).get_xlabel() == "tilt"


def test_a_label_survives_an_invasion_and_a_period_doubling():
    result = jp.basin_sweep(published.logistic(), jp.grid(x=[0.2, 0.5]), {"r": [0.5, 1.5, 2.8, 3.2, 3.9]})
    assert result.kind.values.tolist() == [["point"], ["point"], ["point"], ["cycle"], ["chaos"]]


def test_tipping_is_the_overlap_of_basins(sweep):
    result = jp.tipping(sweep, 0, 0.3)
    np.testing.assert_allclose(result.tipping_probability, [0, -roots(0.3)[1] / 1.5], atol=4e-3)
    assert result.tipping_low[1] < result.tipping_probability[1] < result.tipping_high[1]
    assert jp.tipping(sweep, 0, 0.6).tipping_probability.values.tolist() == [0, 1]
    assert len(jp.plot.tipping(result).patches) == 4


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda sweep: jp.tipping(sweep, 0, 0.31), "nearest is 0.3"),
        (lambda sweep: jp.basin_entropy(sweep, box=601), "wider than the grid"),
        (lambda sweep: jp.basin_entropy(sweep.rename(x="member")), "jp.grid"),
        (lambda sweep: jp.uncertainty_exponent(sweep, boxes=[2, 3]), "three different"),
        (lambda sweep: jp.basin_sweep(WELLS, None, {"x": [1]}), "state entry"),
        (lambda sweep: jp.basin_sweep(WELLS, None, {"tilted": [1]}), "Did you mean 'tilt'"),
        (lambda sweep: jp.minimal_shock(WELLS, units={"tilt": 1}), "is a parameter"),
    ],
)
def test_bad_input(sweep, attempt, message):
    with pytest.raises(jp.InputError, match=message):
        attempt(sweep)
