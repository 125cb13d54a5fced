"""The census on systems with published answers, and on those built to mislead it. All use default settings."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxpop as jp
from tests import published

SQUARE = jp.sample(200, x=(-2, 2), y=(-2, 2))


def outcomes(result):
    return {int(code): float(share) for code, share in zip(result.outcome, result.outcome_fraction) if share}


def rescaled(model, factor):
    """The same model with its first variable in other units."""

    def rule(s, p, t):
        first, *rest = model.rule(s._replace(**{s._fields[0]: s[0] / factor}), p, t)
        return first * factor, *rest

    return type(model)(rule, model.state, model.params, positive=model.positive, forcing_period=model.forcing_period)


def spiral(decay):
    c, d = (1 - decay) * np.cos(0.7), (1 - decay) * np.sin(0.7)
    return jp.Map(lambda s, p, t: (c * s.x - d * s.y, d * s.x + c * s.y), {"x": 1, "y": 0})


def test_henon():
    result = jp.basins(published.henon(), jp.grid(x=np.linspace(-2, 2, 400), y=np.linspace(-2, 2, 400)))
    assert result.kind.values.tolist() == ["chaos"]
    assert result.fraction.item() == pytest.approx(0.431, abs=5e-4)
    assert list(outcomes(result)) == [-1]
    np.testing.assert_allclose(result.exponents[0], [0.41922, -1.62319], atol=3e-3)
    assert np.isnan(result.missed_fraction)
    assert "0: chaos (43.1%)" in [text.get_text() for text in jp.plot.basins(result).get_legend().get_texts()]


@pytest.mark.slow
def test_the_conflict_models_mirror_loops():
    starts = jp.grid(P1=np.linspace(0.5, 40, 128), P2=np.linspace(0.5, 60, 128))
    result = jp.basins(jp.models.conflict_migration(), starts)
    assert result.kind.values.tolist() == ["torus", "torus"]
    np.testing.assert_allclose(result.fraction, [0.6689, 0.2558], atol=0.003)
    assert outcomes(result) == {-2: pytest.approx(0.0753, abs=0.003)}
    np.testing.assert_allclose(result["max"].sel(variable=["P1", "R1"]), [[7.174, 13.694], [13.694, 7.174]], atol=1e-3)
    assert [line.get_label() for line in jp.plot.attractors(result).lines] == ["0: invariant loop", "1: invariant loop"]


@pytest.mark.parametrize(("alpha", "kind", "count"), [(0.008, "torus", 1), (0.02, "torus", 2), (-1, "point", 1)])
@pytest.mark.slow
def test_the_conflict_model_at_other_couplings(alpha, kind, count):
    starts = jp.sample(40, P1=(0.5, 40), P2=(0.5, 60), R1=(0.5, 40), R2=(0.5, 60))
    result = jp.basins(jp.models.conflict_migration(alpha=alpha), starts)
    assert result.kind.values.tolist() == [kind] * count
    assert set(outcomes(result)) <= {-2}
    np.testing.assert_allclose(result["max"][0], np.roll(result["max"][-1], 2), atol=0.01)


@pytest.mark.parametrize("alpha", [0.6, 0.8])
def test_the_derivative_of_a_guarded_ratio_makes_no_heteroclinic_cycle(alpha):
    """In an empty region the rule's Jacobian lets the predator invade, though no orbit beside it does."""
    starts = jp.sample(40, P1=(0.5, 40), P2=(0.5, 60), R1=(0.5, 40), R2=(0.5, 60))
    with pytest.warns(jp.JaxpopWarning, match="although the rule's derivative there repels"):
        result = jp.basins(jp.models.conflict_migration(alpha=alpha), starts)
    assert result.kind.values.tolist() == ["point"] * 2 and set(outcomes(result)) <= {-2}
    np.testing.assert_allclose(sorted(result["max"].values.tolist()), [[0, 0, 100, 0], [100, 0, 0, 0]], atol=0.01)


def test_an_intermittent_attractor_is_found_after_the_saddle_inside_it():
    """The loop at -0.8 has equal regions, so the sweep first meets their chaos, near which the attractor lingers."""
    starts = jp.sample(256, P1=(0.5, 40), P2=(0.5, 60), R1=(0.5, 40), R2=(0.5, 60))
    result = jp.basin_sweep(jp.models.conflict_migration(), starts, {"alpha": [-0.8, -0.6]})
    assert result.kind.values.tolist() == [["torus"], ["chaos"]]


def test_equal_regions_are_on_a_set_that_does_not_attract():
    starts = jp.sample(20, P1=(1, 20), P2=(5, 40)).derive(R1=lambda v: v.P1, R2=lambda v: v.P2)
    result = jp.basins(jp.models.conflict_migration(), starts)
    assert (outcomes(result), result.sizes["attractor"], bool(result.continuum)) == ({-5: 1}, 0, False)


def test_a_pendulums_rotation_is_a_cycle_and_no_divergence():
    starts = jp.sample(10_000, theta=(np.pi / 6 - np.pi, np.pi / 6 + np.pi), omega=(-10, 10))
    result = jp.basins(published.pendulum(), starts)
    assert result.kind.values.tolist() == ["cycle", "point"]
    np.testing.assert_allclose(result.fraction, [0.848, 0.152], atol=0.02)
    assert result["mean"].sel(attractor=0, variable="omega") * result.period[0] == pytest.approx(2 * np.pi)
    assert result.survives.values.tolist() == [[True, True], [True, False]]
    assert (result.fraction_high - result.fraction_low)[0] == pytest.approx(2 * 1.96 * 0.359 / 100, rel=0.05)
    assert result.missed_fraction == pytest.approx(1 - 0.05 ** (1 / 10_000))
    assert jp.plot.basins(result).get_ylabel() == "omega"


def test_duffings_five_cycles_are_each_counted_once():
    result = jp.basins(published.duffing(), jp.sample(5000, x=(-1, 1), v=(-0.5, 1)))
    np.testing.assert_allclose(result.period / (2 * np.pi), [1, 3, 1, 2, 2])
    np.testing.assert_allclose(result.fraction, [0.495, 0.25, 0.20, 0.028, 0.026], atol=0.02)
    assert set(result.kind.values) == {"cycle"}
    assert (result.separation > 2).all()


@pytest.mark.slow
def test_the_magnetic_pendulum():
    side = np.linspace(-2, 2, 60)
    result = jp.basins(published.magnetic_pendulum(), jp.grid({"r[0]": side, "r[1]": side}))
    assert result.kind.values.tolist() == ["point"] * 3
    np.testing.assert_allclose(result.fraction, [0.340, 0.332, 0.328], atol=0.02)


@pytest.mark.parametrize("positive", [("N", "P"), ()])
def test_a_crawl_past_saddles_is_one_cycle(positive):
    result = jp.basins(published.crawl(positive), jp.grid(N=np.linspace(0, 20, 11), P=np.linspace(0, 5, 11)))
    assert result.kind.values.tolist() == ["cycle"]
    assert result.survives.all()
    assert 2e-16 < result["min"][0, 0] < 4e-16
    np.testing.assert_array_equal(result.label, np.where((result.N == 0) | (result.P == 0), -5, 0))

    def field(t, y):  # in logarithms, where the divergence is the same on average
        N, P = np.exp(y[:2])
        return 0.8 * (1 - N / 15) - 2.5 * P / (N + 1), 1.25 * N / (N + 1) - 0.4, 2.5 * N * P / (N + 1) ** 2 - N / 18.75

    start, period = np.log(result.points.values[0, 0]), result.period.item()
    end = solve_ivp(field, (0, period), [*start, 0], "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(end[:2], start, atol=1e-4)
    assert result.exponents[0, 1] == pytest.approx(end[2] / period, rel=1e-2)


@pytest.mark.parametrize(
    ("rho", "kinds"),
    [(28, ["chaos"]), (24.4, ["chaos", "point", "point"]), pytest.param(23, ["point"] * 2, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_lorenz_and_its_long_chaotic_transient(rho, kinds):
    result = jp.basins(published.lorenz().replace(rho=rho), jp.sample(128, x=(-20, 20), y=(-20, 20), z=(0, 40)))
    assert result.kind.values.tolist() == kinds
    assert not outcomes(result)
    if rho == 28:
        np.testing.assert_allclose(result.exponents[0], [0.9056, 0, -14.5723], atol=0.01)


@pytest.mark.parametrize(
    ("c", "kind", "period", "exponent"),
    [
        (0, "point", 1, -0.299),
        (0.05, "cycle", 8, -0.026),
        (0.1, "torus", np.nan, 0),
        (0.35, "chaos", np.nan, 0.104),
        (1, "cycle", 3, -0.187),
    ],
)
def test_the_flour_beetle(c, kind, period, exponent):
    result = jp.basins(published.flour_beetle().replace(c=c))
    assert result.kind.values.tolist() == [kind]
    np.testing.assert_allclose([result.period.item(), result.lyapunov.item()], [period, exponent], atol=0.005)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_change_no_verdict(factor):
    for model, names in ((published.henon(), "xy"), (published.duffing(), "xv")):
        plain, scaled = (
            jp.basins(rescaled(model, f), jp.sample(300, {names[0]: (-f, f), names[1]: (-0.5, 1)})) for f in (1, factor)
        )
        xr.testing.assert_equal(scaled.kind, plain.kind)
        assert (scaled.label.values == plain.label.values).mean() > 0.99
        np.testing.assert_allclose(scaled["max"] / [factor, 1], plain["max"], rtol=1e-3)


def test_a_slow_spiral_is_a_point_or_unresolved():
    assert jp.basins(spiral(1e-4), SQUARE).kind.values.tolist() == ["point"]
    with pytest.warns(jp.JaxpopWarning, match="had not settled"):
        result = jp.basins(spiral(1e-7), SQUARE)
    assert (outcomes(result), bool(result.continuum)) == ({-3: 1}, False)


@pytest.mark.parametrize(
    ("model", "starts"),
    [
        (published.lotka_volterra, jp.grid(N=np.linspace(0.2, 3, 20), P=np.linspace(0.2, 3, 20))),
        (lambda: jp.models.defense(g=0), jp.sample(300, H=(5, 20), P=(0.5, 1.5))),
        (
            lambda: jp.Map(lambda s, p, t: (s.x + s.y / 2, s.y / 2), {"x": 0, "y": 0}),
            jp.sample(400, x=(0, 1), y=(0, 1)),
        ),
    ],
)
def test_a_continuum_is_reported_as_one(model, starts):
    with pytest.warns(jp.JaxpopWarning, match="continuum"):
        result = jp.basins(model(), starts)
    assert (outcomes(result), result.sizes["attractor"], bool(result.continuum)) == ({-5: 1}, 0, True)


@pytest.mark.parametrize(
    ("r", "periods", "fates"), [(3, [1], {}), (3.83, [3], {}), (3.56994, [256], {}), (4 + 1e-9, [], {-1: 1})]
)
def test_the_logistic_map_at_a_bifurcation_in_a_window_and_past_a_crisis(r, periods, fates):
    result = jp.basins(published.logistic().replace(r=r), jp.sample(100, x=(0, 1)))
    assert (result.period.values.tolist(), outcomes(result)) == (periods, fates)


@pytest.mark.slow
def test_nested_loops_with_the_same_mean_are_told_apart():
    def rule(s, p, t):
        radius = jnp.hypot(s.x, s.y)
        grow = 1 + 0.005 * jnp.sin(2 * np.pi * radius / 0.05) / radius
        return grow * (0.6 * s.x - 0.8 * s.y), grow * (0.8 * s.x + 0.6 * s.y)

    result = jp.basins(jp.Map(rule, {"x": 1, "y": 0}), jp.grid(x=np.linspace(1.001, 1.099, 50)))
    np.testing.assert_allclose(
        result["max"][:, 0].sel(attractor=result.label), np.repeat([1.025, 1.075], 25), atol=1e-4
    )


def test_a_rare_attractor_that_no_scout_met_is_found():
    model = jp.Map(lambda s, p, t: jnp.where(s.x > 0.99991, 1 + s.x / 2, s.x / 2), {"x": 0})
    result = jp.basins(model, jp.grid(x=np.linspace(0, 1, 50_001)))
    np.testing.assert_allclose(result["mean"][:, 0], [0, 2], atol=1e-12)
    assert (result.label == 1).sum() == 5


def test_an_escape_that_turns_stiff_is_a_divergence():
    def roessler(t, u):
        return -u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 2.5)

    def far(t, u):
        return np.abs(u[:2]).max() - 300

    far.terminal = True
    result = jp.basins(
        jp.Flow(lambda s, p, t: roessler(t, s), dict.fromkeys("xyz", 0)), jp.grid(x=[-9, 1, 30], z=[-20, 1])
    )
    escapes = [
        [solve_ivp(roessler, (0, 150), [x, 0, z], "LSODA", events=far).status for z in (-20, 1)] for x in (-9, 1, 30)
    ]
    assert {0, 1} == set(np.ravel(escapes))
    np.testing.assert_array_equal(result.label, -np.array(escapes))


def test_a_crash_that_underflows_does_not_make_extinction_an_attractor():
    with pytest.warns(jp.JaxpopWarning, match="below the least float"):
        result = jp.basins(jp.models.ricker(r=8), jp.grid(N=np.linspace(0.1, 3, 30)))
    assert (outcomes(result), result.sizes["attractor"]) == ({-5: 1}, 0)


def test_no_attractor_is_an_ordinary_result():
    result = jp.basins(published.henon(), jp.grid(x=[5, 6], y=[5, 6]))
    assert (outcomes(result), result.sizes["attractor"]) == ({-1: 1}, 0)
    assert jp.plot.basins(result).get_legend().get_texts()[0].get_text() == "diverged (100%)"
    assert jp.plot.attractors(result).texts[0].get_text() == "no attractor"


def test_labels_do_not_depend_on_how_the_work_is_run():
    starts = jp.sample(1000, x=(-1, 1), y=(-1, 1))
    whole = jp.basins(published.newton(), starts)
    xr.testing.assert_equal(jp.basins(published.newton(), starts, chunk_size=77, threads=3), whole)
    assert (jp.basins(published.newton(), starts, path="accelerator").label == whole.label).all()


@pytest.mark.parametrize(
    ("model", "box"),
    [
        (published.henon, {"x": (-2, 2), "y": (-2, 2)}),
        (published.newton, {"x": (-1, 1), "y": (-1, 1)}),
        (lambda: published.flour_beetle().replace(c=0.05), {"A": (1, 200)}),
        (published.pendulum, {"theta": (-3, 3), "omega": (-10, 10)}),
        (published.duffing, {"x": (-1, 1), "v": (-0.5, 1)}),
        (published.crawl, {"N": (0.1, 20), "P": (0.1, 5)}),
    ],
)
@pytest.mark.slow
def test_float32_finds_the_same_attractors(model, box):
    single, double = (jp.basins(model(), jp.sample(500, box), dtype=dtype) for dtype in ("float32", "float64"))
    assert sorted(single.kind.values) == sorted(double.kind.values)
    np.testing.assert_allclose(single.fraction, double.fraction, atol=0.005)


def test_expert_overrides():
    wells, starts = (
        jp.Map(lambda s, p, t: s.x + p.k * (s.x - s.x**3), {"x": 0}, {"k": 0.1}),
        jp.grid(x=[-0.5, 0.4, 0.5]),
    )
    merged = jp.basins(wells, starts, features=lambda s, p: abs(s.x))
    assert (merged.label.values.tolist(), merged.features.values.tolist()) == ([0, 0, 0], [[pytest.approx(1)]])
    with pytest.warns(jp.JaxpopWarning, match="longer time="):
        hurried = jp.basins(wells.replace(k=1e-3), starts, time=100)
    assert "t = 100" in json.loads(hurried.attrs["notes"])[0]
    assert outcomes(jp.basins(wells.replace(k=1e-3), starts, time=100, transient=10_000)) == {}
    seeded = jp.basins(wells.replace(k=1e-3), starts, time=1500, attractors=[[1], [-1]], tolerance=0.6)
    assert seeded.label.values.tolist() == [1, 0, 0]
    assert outcomes(jp.basins(jp.Map(lambda s, p, t: s.x + 1, {"x": 0}), escape=1e3)) == {-1: 1}


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jp.basins(published.henon(), jp.grid(a=[1, 2])), "basin_sweep"),
        (lambda: jp.basins(jp.Flow(lambda s, p, t: jnp.sin(t) - s.x, {"x": 0})), "forcing_period"),
        (lambda: jp.basins(published.henon(), attractors=[1, 2, 3]), "one row of"),
        (lambda: jp.basins(published.henon(), tolerance=0), "tolerance must"),
        (lambda: jp.basins(jp.Map(lambda s, p, t: s.kind, {"kind": 0}), jp.grid(kind=[1])), "'kind' is reserved"),
        (lambda: jp.basins(published.henon(), jp.sample(10**12, x=(0, 1))), "basin_fractions"),
    ],
)
def test_bad_input_is_refused_before_compiling(attempt, message, compilations):
    before = compilations()
    with pytest.raises(jp.InputError, match=message):
        attempt()
    assert compilations() == before
