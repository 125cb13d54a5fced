"""Extinction, many variables, heteroclinic cycles, and censuses that cannot settle."""

import itertools
import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.report import census
from tests import published

CUBE = jp.sample(60, x=(0.01, 1))


def cyclic(kind=jp.Flow, **params):
    def rule(s, p, t):
        rate = p.r * (1 - s.x - p.a * jnp.roll(s.x, -1) - p.b * jnp.roll(s.x, -2))
        return s.x * (rate if kind is jp.Flow else jnp.exp(rate))

    return kind(rule, {"x": [0.2, 0.3, 0.5]}, {"r": 1, "a": 0.8, "b": 1.3} | params, positive="x")


def test_a_census_in_which_most_die_out():
    model = jp.Flow(lambda s, p, t: s.N * (s.N - 0.7) * (1 - s.N), {"N": 0.5}, positive="N")
    result = jp.basins(model, jp.grid(N=np.linspace(0.005, 0.995, 100)))
    np.testing.assert_array_equal(result.label, result.N > 0.7)
    np.testing.assert_allclose(result.invasion_rate[:, 0], [-0.7, np.nan])


@pytest.mark.parametrize("kind", ["flow", "map"])
def test_extinction_where_the_rule_is_zero_over_zero(kind):
    rates = {"N": "1 - N - 3*P/(N + P)", "P": "2*N/(N + P) - 1.58"}
    equations = {x: f"{x}*({rate})" if kind == "flow" else f"{x}*exp(({rate})/4)" for x, rate in rates.items()}
    model = jp.from_equations(equations, state={"N": 1, "P": 1}, kind=kind, positive=("N", "P"))
    result = jp.basins(model, jp.grid(N=[0, 0.02, 0.3, 0.9], P=[0, 0.03, 0.9]))
    gone = result.survives.sum("variable").argmin("attractor").item()
    assert result.kind.values.tolist() == ["point", "point"]
    np.testing.assert_allclose(result["mean"][1 - gone], [0.37, 0.37 * 0.21 / 0.79])
    np.testing.assert_allclose(result.exponents[gone], np.array([-1.58, -2]) / (1 if kind == "flow" else 4), rtol=0.01)

    def field(t, y):
        share = 1 / (1 + np.exp(np.clip(y[0] - y[1], -50, 50)))
        return np.array([1 - np.exp(y[0]) - 3 * share, 2 * (1 - share) - 1.58])

    for N, P in itertools.product([0.02, 0.3, 0.9], [0.03, 0.9]):
        y = solve_ivp(field, (0, 100), np.log([N, P]), rtol=1e-8).y[:, -1] if kind == "flow" else np.log([N, P])
        for _ in range(400 * (kind == "map")):
            y = y + field(0, y) / 4
        assert result.label.sel(N=N, P=P) == (gone if y[0] < -20 else 1 - gone)
    assert (result.label.sel(N=0) == gone).all() and (result.label.sel(P=0)[1:] == -5).all()


def test_hundreds_of_attractors_with_their_survivors_and_invasion_rates():
    # Each pair of species excludes one of the two, whichever starts behind, and ignores the other pairs.
    rivals = np.kron(np.eye(8), [[1, 1.5], [1.5, 1]])
    model = jp.Map(lambda s, p, t: s.N * jnp.exp(1 - p.A @ s.N), {"N": np.ones(16)}, {"A": rivals}, positive="N")
    starts = np.random.default_rng(0).uniform(0.01, 1, (600, 16))
    result = jp.basins(model, jp.table(N=starts))
    ahead = starts > starts[:, np.arange(16) ^ 1]
    assert result.sizes["attractor"] == len(np.unique(ahead, axis=0)) > 200
    np.testing.assert_array_equal(result.survives.values[result.label.values], ahead)
    np.testing.assert_allclose(result.invasion_rate, np.where(result.survives, np.nan, -0.5))
    table = census.table(result)
    assert len(table) == 16 and table.columns["survivors"][0].startswith("8: N[")
    assert "others" in jp.plot.basins(result).get_legend().get_texts()[-1].get_text()
    assert "60 of" in jp.plot.survivors(result).get_title()


def test_invasion_rates_of_a_staged_species_on_a_cycle_and_on_chaos():
    def rule(s, p, t):
        crowding = jnp.exp(-s.N)
        return s.N * jnp.exp(p.r * (1 - s.N)), 0.8 * s.adults * crowding, 0.5 * s.young * crowding

    model = jp.Map(rule, {"N": 0.5, "young": 0.1, "adults": 0.1}, {"r": 2.3}, positive=("N", "young", "adults"))
    for r, kind in ((1.5, "point"), (2.3, "cycle"), (2.8, "chaos")):
        result = jp.basins(model.replace(r=r))
        assert result.kind.item() == kind  # on each, the mean of N is 1
        np.testing.assert_allclose(result.invasion_rate[0], [np.nan, *[np.log(0.4) / 2 - 1] * 2], atol=2e-3)


def test_a_long_wait_at_a_saddle_is_skipped():
    # The rare species would take 70,000 to come back.
    starts = jp.table(x=[[0.5, 1e-300, 1e-300], [0.2, 0.3, 0.5], [0.5, 0.3, 0.2]])
    result = jp.basins(cyclic(a=0.99, b=0.99), starts, time=3e4)
    np.testing.assert_allclose(result["mean"][result.label], 1 / 2.98)


@pytest.mark.parametrize(("kind", "r"), [(jp.Flow, 1), (jp.Map, 1), (jp.Map, 2.3)])
def test_a_heteroclinic_cycle_with_its_saddles(kind, r):
    starts = np.vstack([np.random.default_rng(0).uniform(0.01, 1, (40, 3)), [0.5, 0.5, 0]])
    result = jp.basins(cyclic(kind, r=r, b=1.5), jp.table(x=starts))
    assert result.kind.values.tolist() == ["heteroclinic"]
    assert result.label.values.tolist() == [0] * 40 + [-5]
    # Where x[0] is alone, x[2] invades. At r = 2.3 each species alone has a cycle of period 2.
    np.testing.assert_array_equal(result.saddles[0] > 0, np.eye(3)[[0, 2, 1]])
    assert result.saddles.max() == pytest.approx(1 if r == 1 else 1.5922, abs=1e-4)
    assert result.survives.all() and result["mean"].isnull().all()


def test_a_heteroclinic_cycle_attracts_where_may_and_leonard_say():
    values = [1.1, 1.19, 1.25, 2]
    sweep = jp.basin_sweep(cyclic(), CUBE, {"b": values})
    kinds = [sweep.kind.values[row, sweep.fraction.values[row].argmax()] for row in range(4)]
    assert kinds == ["point", "point", "heteroclinic", "heteroclinic"]  # from a + b = 2 on
    assert (sweep.fraction.max("attractor") == 1).all()


@pytest.mark.parametrize(
    ("equations", "saddles"),
    [
        ({"x": "x*(1 - x)*((1 - y)*(1 + 2*x) - y*(1 + x))", "y": "y*(1 - y)*(3*x - 1)/2"}, 4),
        ({"x": "x*(1 - x - 3*y + x*(1 - x) + y*(1 - x - y))", "y": "y*(3*x + 2*y - 2 + x*(1 - x) + y*(1 - x - y))"}, 3),
    ],
    ids=["the unit square", "rock, paper and 1 - x - y"],
)
def test_a_heteroclinic_cycle_on_faces_that_round_off_can_cross(equations, saddles):
    model = jp.from_equations(equations, state={"x": 0.2, "y": 0.2}, kind="flow")
    result = jp.basins(model, jp.sample(100, x=(0.02, 0.45), y=(0.02, 0.45)))
    assert (result.kind.item(), result.fraction.item(), result.sizes["saddle"]) == ("heteroclinic", 1, saddles)
    np.testing.assert_allclose(result.saddles, result.saddles.round(), atol=1e-9)


@pytest.mark.parametrize(
    ("rule", "word", "label"),
    [(lambda s, p, t: s.x + 1e-7 * (3 - s.x), "time", 0), (lambda s, p, t: s.x + 1, "escape", -1)],
)
@pytest.mark.slow
def test_the_advice_works_when_followed(rule, word, label):
    model = jp.Map(lambda s, p, t: (rule(s, p, t), s.y / 2), {"x": 0, "y": 1})
    starts = jp.grid(x=[2.6, 2.8, 3.5])
    with pytest.warns(jp.JaxpopWarning, match="had not settled"):
        hurried = jp.basins(model, starts)
    advised = float(re.search(rf"{word}=(\d[\de+]*)", hurried.attrs["notes"])[1])
    assert (jp.basins(model, starts, **{word: advised}).label == label).all()


def test_a_running_total_is_named_and_the_model_without_it_settles():
    equations = {"x": "x/2 + 1", "caught": "caught + 1e-4*x"}
    starts = jp.grid(x=[1000, 4000])
    with pytest.warns(jp.JaxpopWarning, match="'caught' keeps growing.*leave it out of the model"):
        jp.basins(jp.from_equations(equations, state={"x": 0, "caught": 0}, kind="map"), starts)
    assert (jp.basins(jp.from_equations({"x": equations["x"]}, state={"x": 0}, kind="map"), starts).label == 0).all()


@pytest.mark.slow
def test_a_trace_of_immigration_settles_a_cycle_of_cycles_as_advised():
    def census(immigration):
        rivals = {a: f"{a}*(1 + u/3 - {a} - 0.6*{b} - 1.7*{c}){immigration}" for a, b, c in ("xyz", "yzx", "zxy")}
        clock = {"u": "u*(1 - u*u - v*v) - v", "v": "v*(1 - u*u - v*v) + u"}
        state = {"x": 0.1, "y": 0.2, "z": 0.3, "u": 1, "v": 0}
        return jp.basins(jp.from_equations(rivals | clock, state=state, kind="flow", positive=[*rivals]))

    with pytest.warns(jp.JaxpopWarning, match="A trace of immigration"):
        census("")
    assert census(" + 1e-12").label.item() == 0


def test_a_census_with_no_end_of_attractors_says_so(monkeypatch):
    monkeypatch.setattr("jaxpop.orbits.census.census._MOST_SAMPLES", 1)
    monkeypatch.setattr("jaxpop.orbits.census.census._SCOUTS", 4)
    wells = jp.Map(lambda s, p, t: s.x - 0.5 * jnp.sin(s.x), {"x": 0})
    places = 2 * np.pi * np.arange(20) + 0.3
    with pytest.warns(jp.JaxpopWarning, match="no end of new ones in sight. Give fewer starts"):
        assert (jp.basins(wells, jp.grid(x=places)).label == -3).sum() == 12
    assert (jp.basins(wells, jp.grid(x=places[:8])).label >= 0).all()


def test_refining_runs_few_starts_and_finds_the_same_map(tmp_path):
    side = np.linspace(0.1, 1.2, 700)
    model = published.rivals()
    refined = jp.basins(model, jp.grid(x=side, y=1.3 * side[:555]), refine=True, store=tmp_path / "map.zarr")
    assert refined.computed.mean() < 0.1
    winner = refined.survives.values[refined.label.values, 0]
    np.testing.assert_array_equal(winner, refined.x > refined.y)


def test_refining_warns_of_the_islands_that_it_missed():
    def rule(s, p, t):
        return jnp.where((s.x % 4 == 1) & (s.y % 4 == 1) | (s.x < 0), -1.0, 1000.0), 0.0

    starts = jp.grid(x=np.arange(300), y=np.arange(300))
    with pytest.warns(jp.JaxpopWarning, match="missed islands"):
        jp.basins(jp.Map(rule, {"x": 0, "y": 0}), starts, refine=True)
    for scattered in (jp.sample(9, x=(0, 1)), jp.grid(x=[1, 3, 2])):
        with pytest.raises(jp.InputError, match="refine=True needs"):
            jp.basins(published.rivals(), scattered, refine=True)


def test_extinction_in_finite_time():
    # The threshold is where the root of x is 1/2.
    model = jp.Flow(lambda s, p, t: s.x * (1 - s.x / 4) - 0.5 * jnp.sqrt(s.x) * (1 - s.x / 4), {"x": 1}, positive="x")
    result = jp.basins(model, jp.grid(x=[0.01, 0.2, 0.24, 0.26, 2]))
    np.testing.assert_allclose(result["mean"][result.label, 0], [0, 0, 0, 4, 4])


def test_equilibria_that_are_not_tested_do_not_swallow_a_close_neighbour(monkeypatch):
    monkeypatch.setattr("jaxpop.orbits.census.discovery._WIDENING_WORK", 0)
    model = jp.from_equations({"x": "x + (x - 1)*(1e-6 - (x - 1)^2)"}, {"x": 1.5}, kind="map")
    starts = np.insert(np.linspace(1.1, 1.5, 20_000), 777, 0.5)  # one that no scout is, and that ends on the other
    found = jp.basins(model, jp.grid(x=starts))
    ends = found["points"].isel(point=0, variable=0).sel(attractor=found.label)
    np.testing.assert_allclose(ends, 1 + 1e-3 * np.sign(starts - 1))
