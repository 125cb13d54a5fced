"""Basins over planes and tables of parameters."""

import matplotlib.colors
import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from tests import published

VALUES = np.array([0.4, 0.8, 1.3, 1.9])
STARTS = jp.sample(48, x=(0.01, 2), y=(0.01, 2))


def competitors():
    """Leslie and Gower's: x alone attracts if b > 1, y alone if a > 1, and the two coexist if both are below 1."""

    def rule(s, p, t):
        return 2 * s.x / (1 + s.x + p.a * s.y), 2 * s.y / (1 + s.y + p.b * s.x)

    return jp.Map(rule, {"x": 1, "y": 1}, {"a": 2, "b": 2}, positive=("x", "y"))


@pytest.fixture(scope="module")
def plane():
    return jp.basin_sweep(competitors(), STARTS, jp.grid(a=VALUES, b=VALUES))


@pytest.fixture(scope="module")
def table():
    return jp.basin_sweep(competitors(), STARTS, jp.sample(30, a=(0.2, 2), b=(0.2, 2), seed=3))


def by_survivors(result):
    alive = result.survives.any([dim for dim in result.survives.dims if dim not in ("attractor", "variable")])
    names = ["".join(result["variable"].values[own]) for own in alive.values]
    assert sorted(names) == ["x", "xy", "y"]
    return {name: result.sel(attractor=number) for number, name in enumerate(names)}


@pytest.mark.parametrize("fixture", ["plane", "table"])
def test_each_outcome_of_competition_has_one_label(fixture, request):
    result = request.getfixturevalue(fixture)
    a, b = xr.broadcast(result.a, result.b)
    found = by_survivors(result)
    for name, exists in {"x": b > 1, "y": a > 1, "xy": (a < 1) & (b < 1)}.items():
        np.testing.assert_array_equal(found[name].kind == "point", exists)
    level = ((1 - a) / (1 - a * b)).where((a < 1) & (b < 1))
    np.testing.assert_allclose(found["xy"]["mean"].sel(variable="x"), level, rtol=1e-8)
    invasion = np.log(2 / (1 + b)).where(b > 1)
    np.testing.assert_allclose(found["x"].invasion_rate.sel(variable="y"), invasion, rtol=1e-8)
    np.testing.assert_allclose(result.fraction.sum("attractor"), 1)


def test_every_start_ends_where_numpy_takes_it(plane):
    a, b, x, y = (own.values for own in xr.broadcast(plane.a, plane.b, plane.x, plane.y))
    for _ in range(2000):
        x, y = 2 * x / (1 + x + a * y), 2 * y / (1 + y + b * x)
    numbers = {name: int(own.attractor) for name, own in by_survivors(plane).items()}
    expected = np.select([y < 1e-9, x < 1e-9], [numbers["x"], numbers["y"]], numbers["xy"])
    np.testing.assert_array_equal(plane.label, expected)


def test_float32_gives_the_same_labels_without_a_doubt(plane):
    result = jp.basin_sweep(competitors(), STARTS, jp.grid(a=VALUES, b=VALUES), dtype="float32")
    xr.testing.assert_equal(result.label, plane.label)


def test_a_dict_of_several_parameters_is_their_grid_on_any_device(plane, card):
    launches = card()
    starts = jp.sample(192, x=(0.01, 2), y=(0.01, 2))
    result = jp.basin_sweep(competitors(), starts, {"a": VALUES, "b": VALUES})
    numbers = {
        int(own.attractor): int(by_survivors(plane)[name].attractor) for name, own in by_survivors(result).items()
    }
    np.testing.assert_array_equal(np.vectorize(numbers.get)(result.label[..., :48]), plane.label)
    assert launches


def test_cycles_chaos_and_escape_agree_with_one_census_each():
    starts = jp.grid(x=np.linspace(-1.5, 1.5, 8), y=np.linspace(-0.5, 0.5, 6))
    result = jp.basin_sweep(published.henon(), starts, jp.grid(a=[0.2, 0.5, 1.0, 1.4], b=[0.29, 0.3]))
    for a in result.a.values:
        alone, own = jp.basins(published.henon().replace(a=a), starts), result.sel(a=a, b=0.3)
        (number,) = np.flatnonzero(own.kind != "")
        np.testing.assert_array_equal(own.label, np.where(alone.label == 0, number, alone.label))
        assert own.kind[number] == alone.kind[0]
        np.testing.assert_equal(own.period[number].item(), alone.period[0].item())
        assert own.lyapunov[number] == pytest.approx(alone.lyapunov[0].item(), abs=0.02)


def test_the_two_sheets_of_a_cusp_keep_their_labels_apart():
    cusp = jp.Flow(lambda s, p, t: p.h + p.k * s.x - s.x**3, {"x": 0.0}, {"h": 0.0, "k": 1.0})
    along = jp.grid(h=np.linspace(-0.9, 0.9, 6), k=np.linspace(-0.5, 2, 6))
    result = jp.basin_sweep(cusp, jp.grid(x=[-2, -0.5, 0.6, 2]), along)
    both = 4 * result.k**3 > 27 * result.h**2
    np.testing.assert_array_equal((result.kind != "").sum("attractor"), 1 + both.transpose("h", "k"))
    signs = np.sign(result["mean"].squeeze().where(both))
    assert sorted(signs.mean(["h", "k"]).values) == [-1, 1]


def test_two_attractors_just_past_a_pitchfork_are_not_merged():
    """They are at +-sqrt(e (2 + e)). Starts from far off approach the further one much as they would the nearer."""
    model = jp.Map(lambda s, p, t: (1 + p.e) * s.x / (1 + s.x**2) ** 0.5, {"x": 0.0}, {"e": 0.03})
    excess = np.geomspace(1e-3, 0.1, 7)
    sweep = jp.basin_sweep(model, jp.grid(x=np.linspace(-4.1, 15.1, 25)), jp.table(e=excess))
    np.testing.assert_allclose(sweep.fraction, np.tile([19 / 25, 6 / 25], (7, 1)))
    np.testing.assert_allclose(sweep["mean"].squeeze(), np.sqrt(excess * (2 + excess))[:, None] * [1, -1])
    for width in np.geomspace(5, 1000, 25):
        census = jp.basins(model, jp.grid(x=np.linspace(-width, width, 30)))
        assert census.fraction.values.tolist() == [0.5, 0.5], width


def test_repeated_rows_share_their_labels():
    along = jp.table(a=np.repeat([0.2, 0.6, 0.9], 9), b=np.repeat([0.9, 0.5, 0.1], 9))
    np.testing.assert_array_equal(jp.basin_sweep(competitors(), STARTS, along).fraction, np.ones((27, 1)))


def test_a_variable_that_is_no_population_passes_through_zero():
    model = jp.Map(lambda s, p, t: p.a + p.b * s.x, {"x": 0.0}, {"a": 0.0, "b": 0.5})
    result = jp.basin_sweep(model, jp.grid(x=[-1, 2]), jp.grid(a=[-1, 0, 1], b=[0.2, 0.5]))
    np.testing.assert_array_equal(result.fraction, np.ones((3, 2, 1)))
    assert jp.plot.basin_sweep(result, attractor=0).get_title() == "Attractor 0: point"
    with pytest.raises(jp.InputError, match="must be different"):
        jp.plot.basin_sweep(result, x="a", y="a")


def test_derived_parameters_and_a_line_of_a_plane(plane):
    along = jp.table(a=[0.8, 1.9]).derive(b=lambda v: v.a)
    result = jp.basin_sweep(competitors(), STARTS, along)
    assert result.b.values.tolist() == [0.8, 1.9] and (result.kind != "").sum("attractor").values.tolist() == [1, 2]

    line = plane.sel(b=1.9)
    x_wins = by_survivors(plane)["x"]
    tipped = jp.tipping(line, 0.8, 1.9).tipping_probability.item()
    assert tipped == pytest.approx(1 - x_wins.fraction.sel(a=1.9, b=1.9).item())
    # At x = 1 and y = 0 the multipliers are 1/2 and 2/(1 + b).
    times = jp.resilience(competitors(), line.sel(a=[0.4, 0.8]), trials=16).return_time.sel(attractor=x_wins.attractor)
    np.testing.assert_allclose(times, 1 / np.log(2.9 / 2), rtol=1e-6)
    with pytest.raises(jp.InputError, match="Select a line"):
        jp.tipping(plane, 0.8, 1.9)


@pytest.mark.parametrize(
    ("along", "message"),
    [
        (jp.grid(a=[1, 2], x=[1, 2]), "is a state entry"),
        (jp.grid(a=[1, 1], b=[1, 2]), "different numbers"),
        (jp.sample(4), "must name parameters"),
        ([1, 2], "must name parameters"),
    ],
)
def test_bad_parameter_sets(along, message):
    with pytest.raises(jp.InputError, match=message):
        jp.basin_sweep(competitors(), jp.grid(y=[1, 2]), along)


def legend_at_corners(ax):
    """The legend's text for the colour of each corner: low a and b, high a, high b, and both high."""
    legend, mesh = ax.get_legend(), ax.collections[0]
    texts = {matplotlib.colors.to_hex(h.get_facecolor()): h.get_label() for h in legend.legend_handles}
    corners = mesh.to_rgba(mesh.get_array())[[0, 0, -1, -1], [0, -1, 0, -1]]
    return [texts[matplotlib.colors.to_hex(shade)] for shade in corners]


def test_the_plane_is_drawn_by_who_coexists_and_by_share(plane, table):
    x, y, both = (int(by_survivors(plane)[name].attractor) for name in ("x", "y", "xy"))
    *single, either = legend_at_corners(jp.plot.basin_sweep(plane))
    assert single == [f"{both}: point", f"{y}: point, y wins", f"{x}: point, x wins"]
    assert sorted(either.split("\nor ")) == sorted(single[1:])
    shares = jp.plot.basin_sweep(plane, attractor=x, x="b").collections[0].get_array()
    np.testing.assert_array_equal(shares.filled(0), plane.fraction.sel(attractor=x))
    dots = jp.plot.basin_sweep(table).collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), np.column_stack([table.a, table.b]))
    assert len(np.unique(dots.get_facecolor(), axis=0)) == 4
    assert jp.plot.basin_sweep(plane.isel(a=3)).get_xlabel() == "b"
    with pytest.raises(jp.InputError, match="attractor must be one of"):
        jp.plot.basin_sweep(plane, attractor=3)
    with pytest.raises(jp.InputError, match="Select it first"):
        jp.plot.basins(plane)


def test_a_regime_map_tells_the_winners_apart(plane):
    result = jp.regimes(competitors(), jp.grid(a=VALUES, b=VALUES) * STARTS)
    np.testing.assert_allclose(result.extinct_fraction.sel(variable="y"), by_survivors(plane)["x"].fraction)
    expected = ["point", "y wins (point)", "x wins (point)", "either x or y wins (point)"]
    assert legend_at_corners(jp.plot.regimes(result)) == expected
    assert legend_at_corners(jp.plot.regimes(result.drop_vars("extinct_fraction")))[:3] == expected[:3]
    one_case = jp.plot.regimes(result.isel(b=0)).get_legend().legend_handles
    assert [(own.get_label(), own.get_hatch()) for own in one_case] == [("point", None), ("y wins", "///")]
