"""Resilience, edge states, Wada boundaries and portraits, against closed forms and published values."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import jaxpop as jp
from tests import published

BOX = jp.sample(40, x=(-2, 2), y=(-2, 2))


def linear(kind, matrix):
    return kind(lambda s, p, t: tuple(p.A[:, 0] * s.x + p.A[:, 1] * s.y), {"x": 1, "y": 1}, {"A": matrix})


def rings(inner=1.0):
    """The circle of radius `inner` repels, between a stable focus and a stable circle of radius 2."""

    def rule(s, p, t):
        square = s.x**2 + s.y**2
        rate = 0.1 * (square - p.inner**2) * (4 - square)
        return rate * s.x - 2 * s.y, rate * s.y + 2 * s.x

    return jp.Flow(rule, {"x": 1, "y": 0}, {"inner": inner})


@pytest.fixture(scope="module")
def ring_basins():
    return jp.basins(rings(), jp.grid(x=np.linspace(-2.1, 2.1, 12), y=np.linspace(-2.1, 2.1, 12)))


def test_neubert_and_caswells_two_matrices():
    for matrix, reactivity in (
        ([[-1, 1], [0, -2]], -0.79),
        ([[-1, 10], [0, -2]], 3.52),
        ([[-0.01, 9], [-1, -0.01]], 3.99),
    ):
        model = linear(jp.Flow, matrix)
        found = jp.resilience(model, jp.basin_fractions(model, BOX), trials=0).squeeze("attractor")
        times = np.linspace(0, 3, 3001)
        envelope = np.linalg.norm(expm(times[:, None, None] * np.array(matrix)), 2, axis=(1, 2))
        assert found.return_time == pytest.approx(-1 / matrix[0][0])
        assert found.reactivity == pytest.approx(reactivity, abs=0.005)
        assert found.amplification == pytest.approx(envelope.max(), rel=1e-5)
        assert found.amplification_time == pytest.approx(times[envelope.argmax()], abs=1e-3)


@pytest.mark.parametrize("matrix", [[[0.5, 0.1], [0, 0.2]], [[0.9, 3], [0, -0.8]], [[0.995, 1], [0, 0.99]]])
def test_a_maps_fixed_point(matrix):
    model = linear(jp.Map, matrix)
    found = jp.resilience(model, jp.basins(model, BOX), trials=16).squeeze("attractor")
    envelope = [np.linalg.norm(np.linalg.matrix_power(matrix, n), 2) for n in range(500)]
    measured = [found[name].item() for name in ("return_time", "reactivity", "amplification", "amplification_time")]
    expected = [-1 / np.log(matrix[0][0]), np.log(envelope[1]), max(envelope), np.argmax(envelope)]
    assert measured == pytest.approx(expected) and found.distance == np.inf


def test_a_maps_cycle_is_measured_where_it_is_most_reactive():
    model = published.logistic()
    found = jp.resilience(model, jp.basins(model, jp.grid(x=[0.3, 0.6])), trials=0).squeeze("attractor")
    steepest = 1 + np.sqrt(0.2 * 4.2)
    assert found.return_time == pytest.approx(-2 / np.log(0.16))
    assert (found.reactivity, found.amplification) == pytest.approx((np.log(steepest), steepest))


def test_a_limit_cycle_and_a_focus(ring_basins):
    found = jp.resilience(rings(), ring_basins, times=[0, 3, 1000], trials=64)
    assert found.kind.values.tolist() == ["cycle", "point"]
    np.testing.assert_allclose(found.reactivity, [-2.4, -0.4], rtol=1e-4)
    np.testing.assert_allclose(found.return_time, [1 / 2.4, 1 / 0.4], rtol=1e-4)
    np.testing.assert_allclose(found.amplification, 1)
    np.testing.assert_allclose(found.distance, 1, rtol=2e-3)

    def time_from(radius):  # to the focus
        square = radius**2
        return -5 * (np.log(4 - square) / 12 - np.log(1 - square) / 3 + np.log(square) / 4)

    inside = (found.label == 1).values
    radius = np.hypot(found.x, found.y).values[inside]
    expected = time_from(0.01 * found.scale[1].mean().item()) - time_from(radius)
    np.testing.assert_allclose(found.settling_time.values[inside], expected, atol=0.15)
    by_then = [((found.settling_time <= 3) & (found.label == n)).mean() for n in (0, 1)]
    np.testing.assert_allclose(found.finite_time_fraction.sel(time=[3, 1000]).T, [by_then, found.fraction])
    assert jp.plot.resilience(found).get_xlabel() == "time"


def test_an_unstable_cycle_is_the_edge_state(ring_basins):
    edges = jp.edge_states(rings(), ring_basins, tracks=4)
    assert (edges.kind.item(), edges.parts.values.tolist(), edges.polished.item()) == ("cycle", [[0, 1]], True)
    np.testing.assert_allclose(np.hypot(*edges.points[0].T), 1, rtol=1e-6)
    assert (edges.period.item(), edges.lyapunov.item()) == pytest.approx((np.pi, 0.6), rel=1e-5)


def test_saddles_along_a_sweep():
    model = published.rivals()
    sweep = jp.basin_sweep(model, jp.sample(30, x=(0.1, 1), y=(0.1, 1)), {"c": [0.5, 2, 3]})
    edges = jp.edge_states(model, sweep, tracks=4)
    assert edges.kind.values.tolist() == [[""], ["point"], ["point"]]
    np.testing.assert_allclose(edges.state[1:, 0], [[1 / 3] * 2, [1 / 4] * 2])
    found = jp.resilience(model, sweep, trials=0)
    np.testing.assert_allclose(found.return_time.max("attractor"), -1 / np.log([5 / 6, 2 / 3, 1 / 2]))
    np.testing.assert_allclose(found.finite_time_fraction[..., -1], found.fraction)
    assert jp.plot.edge_states(edges).get_xlabel() == jp.plot.resilience(found).get_xlabel() == "c"
    with pytest.raises(jp.InputError, match="Select it first"):
        jp.plot.phase_portrait(jp.phase_portrait(model, sweep))


@pytest.mark.parametrize(("turn", "kind"), [("3.9*y*(1 - y)", "chaos"), ("y + 2.4 + 0.1*sin(y)", "torus")])
@pytest.mark.slow
def test_an_edge_state_that_cannot_be_polished(turn, kind):
    equations = {"x": "tanh(2*x)", "y": f"where(abs(x) < 0.5, {turn}, 0.5)"}
    model = jp.from_equations(equations, state={"x": 1, "y": 0.3}, kind="map", angles=["y"] * (kind == "torus"))
    edges = jp.edge_states(model, jp.basins(model, jp.sample(20, x=(-0.1, 0.1), y=(0.2, 0.8))), tracks=3)
    assert (edges.kind.item(), edges.polished.item()) == (kind, False)
    assert np.abs(edges.points.sel(variable="x")).max() < 0.01
    assert edges.lyapunov.item() == pytest.approx(np.log(2), rel=0.05)


def test_newtons_basins_are_wada_and_sectors_and_stripes_are_not():
    side = np.linspace(-1, 1, 300)
    result = jp.basins(published.newton(), jp.grid(x=side, y=side))
    found = jp.wada(result)
    assert found.wada and found.shares.all() and found.wada_fraction.sel(radius=3) > 0.95
    sectors = (np.arctan2(result.x, result.y) + np.pi) // 2.1
    stripes = xr.broadcast(result.x, result.y)[0] // 0.06 % 3
    for labels in (sectors, stripes, result.label.clip(0, 1)):
        assert not jp.wada(result.assign(label=labels.astype(int))).wada
    with pytest.warns(jp.JaxpopWarning, match="too coarse"):
        jp.wada(result.isel(x=slice(None, None, 10)))


def test_a_portrait_has_the_separatrix_and_the_nullclines():
    model = jp.Flow(lambda s, p, t: (s.x - s.x**3, s.x**2 - s.y), {"x": 1, "y": 0})
    portrait = jp.phase_portrait(model, jp.basins(model, jp.grid(x=np.linspace(-2, 2, 10), y=np.linspace(-1, 2, 9))))
    np.testing.assert_allclose(portrait.equilibria, [[-1, 1], [0, 0], [1, 1]], atol=1e-12)
    assert portrait.unstable_directions.values.tolist() == [0, 1, 0]
    x, y = portrait.separatrices.values.reshape(-1, 2).T
    assert np.nanmax(np.abs(x)) < 1e-9 and np.nanmin(y) < -1 and np.nanmax(y) > 2
    np.testing.assert_allclose(portrait.change.sel(variable="y"), portrait.across**2 - portrait.up, atol=1e-12)
    legend = [text.get_text() for text in jp.plot.phase_portrait(portrait).get_legend().get_texts()]
    assert legend[2:] == ["x nullcline", "y nullcline", "separatrix", "stable equilibrium", "saddle"]


def test_a_result_must_belong_to_the_model(ring_basins):
    for model, message in ((rings(1.5), "another value of 'inner'"), (published.logistic(), "other variables")):
        with pytest.raises(jp.InputError, match=message):
            jp.resilience(model, ring_basins)
    with pytest.raises(jp.InputError, match=r"needs a result of jp\.basins"):
        jp.edge_states(rings(), BOX)
    starts = jp.grid(x=[0.2, 1.1]).derive(y=lambda v: 1.3 - v.x)
    result = jp.basins(published.rivals(), starts)
    with pytest.warns(jp.JaxpopWarning, match="starts="):
        jp.resilience(published.rivals(), result, trials=0)
    assert (jp.resilience(published.rivals(), result, starts=starts, trials=0).settling_time > 0).all()


@pytest.mark.slow
def test_daily_rates_under_a_yearly_season():
    def rule(s, p, t):
        return s.N * (1 + 0.5 * jnp.sin(2 * np.pi * t / 365) - s.N)

    model = jp.Flow(rule, {"N": 1}, positive="N", forcing_period=365)
    found = jp.resilience(model, jp.basins(model, jp.grid(N=[0.5, 2])), trials=0)
    assert (found.return_time.item(), jp.regimes(model).lyapunov.item()) == pytest.approx((1, -1), rel=1e-4)


def test_shocks_keep_a_total():
    # Whichever of two types is in the majority takes over, so the edge lies at equal shares.
    equations = {"x": "x**2/(x**2 + y**2)*(x + y)", "y": "y**2/(x**2 + y**2)*(x + y)"}
    model = jp.from_equations(equations, state={"x": 0.3, "y": 0.7}, kind="map", positive=("x", "y"))
    result = jp.basins(model, jp.table(x=[0.1, 0.4, 0.8], y=[0.9, 0.6, 0.2]))
    np.testing.assert_allclose(jp.resilience(model, result, trials=64).distance, 0.5**0.5, rtol=1e-3)
    np.testing.assert_allclose(jp.minimal_shock(model, result, trials=64)["size"], 0.5**0.5, rtol=1e-3)
