import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import jaxpop as jp
from jaxpop.gradients.checkpoints import backwards
from tests import published

MODES = ["forward", "reverse"]

COSTLY_MODELS = ("adaptive_competition", "adaptive_competition_reduced", "kolmogorov", "reflexive_migration")


def total(s, p):
    return sum((entry**2).sum() for entry in s)


def relaxation():
    return jp.Flow(lambda s, p, t: p.k * (p.level - s.x), {"x": 2.0}, {"k": 0.7, "level": 1.0})


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in COSTLY_MODELS)) for name in jp.models.CATALOG]
)
def test_stock_models_agree_with_finite_differences(name):
    model = jp.models.CATALOG[name]()
    if name == "reflexive_migration":  # its own start lies on a tie, and within a few steps it is clipped
        model = jp.models.reflexive_migration(5, 4, N=900, M=1300, X=40)
    wrt = [entry for entry in (*model.params, *model.state) if entry not in model.discrete]
    settings = {"of": total, "wrt": wrt, "time": 6, "transient": 2, "mode": "forward"}
    result = jp.sensitivity(model, **settings)
    assert result.reliable

    names, entries = result.wrt.values, {**model.params, **model.state}
    own = np.array([entries[model.locate(key)[0]][model.locate(key)[1]] for key in names])
    sizes = np.where(own == 0, 1e-2, np.abs(own))
    steps = np.concatenate([sign * 1e-5 * np.diag(sizes) for sign in (1, -1)])
    exact = model.with_solver(jp.Tsit5(rtol=1e-13)) if model.solver.adaptive else model
    above, below = jp.sensitivity(exact, jp.table(dict(zip(names, (own + steps).T))), **settings).value.values.reshape(
        2, -1
    )
    scaled = result.gradient.values * sizes
    np.testing.assert_allclose(scaled, (above - below) / 2e-5, rtol=1e-6, atol=1e-8 * np.abs(scaled).max())


@pytest.mark.parametrize("mode", MODES)
def test_flour_beetle_elasticities(mode):
    model = published.flour_beetle().replace(c=0.0047, m=0.007729)
    result = jp.sensitivity(model, of=lambda s, p: s.L + s.P + s.A, time=5000, transient=1000, mode=mode)
    assert result.reliable and "warning" not in result.attrs
    assert result.value == pytest.approx(22.753 + 18.077 + 384.272, abs=2e-3)
    expected = [0.16725, -0.74231, -0.04601, -0.21169, -0.11721, -0.04132]
    np.testing.assert_allclose(result.elasticity.sel(wrt=["b", "cea", "cel", "c", "m", "mu"]), expected, atol=1e-5)


@pytest.mark.slow
def test_the_periodic_reflexive_row_has_a_gradient_and_the_chaotic_one_is_flagged():
    settings = {"of": lambda s, p: s.N + s.M, "wrt": "a", "time": 10_000}
    periodic = jp.sensitivity(jp.models.reflexive_migration(5, 4), **settings)
    assert periodic.reliable and periodic.gradient.item() == pytest.approx(5189, abs=0.5)
    with pytest.warns(jp.JaxpopWarning, match="as in chaos"):
        chaotic = jp.sensitivity(jp.models.reflexive_migration(2, 1), **settings)
    assert not chaotic.reliable and chaotic.reason == "chaos"
    assert "jp.response" in chaotic.attrs["warning"]
    empty = jp.sensitivity(jp.models.reflexive_migration(5, 4, X=0, Y=0, M=0), **settings)
    assert empty.reliable and np.isfinite(empty.gradient).all()


@pytest.mark.parametrize("mode", MODES)
def test_an_adaptive_flow_has_its_closed_form_even_at_rest(mode):
    x, k, begin, end = np.array([2.0, 1.0]), 0.7, 0.5, 40.5
    result = jp.sensitivity(
        relaxation(), jp.grid(x=x), of="x", wrt=["x", "k", "level"], time=40, transient=begin, mode=mode
    )
    decay = (np.exp(-k * begin) - np.exp(-k * end)) / (40 * k)
    to_k = (end * np.exp(-k * end) - begin * np.exp(-k * begin)) / (40 * k) - decay / k
    np.testing.assert_allclose(result.value, 1 + (x - 1) * decay, rtol=1e-8)
    np.testing.assert_allclose(result.gradient, [[decay, (x - 1) * to_k, 1 - decay] for x in x], rtol=1e-6, atol=1e-12)
    assert result.reliable.all()


def test_a_final_value_with_logarithms_absent_species_and_array_elements():
    model = jp.Flow(lambda s, p, t: p.r * s.N, {"N": [2.0, 0.0]}, {"r": [0.3, 0.5]}, positive="N", solver=jp.RK4(0.007))
    result = jp.sensitivity(
        model,
        of=lambda s, p: p.r[1] * s.N.sum(),
        wrt=["N", "r"],
        time=3,
        transient=1,
        statistic="final",
        mode="reverse",
    )
    assert result.wrt.values.tolist() == ["N[0]", "N[1]", "r[0]", "r[1]"]
    np.testing.assert_allclose(
        result.gradient, [0.5 * np.exp(1.2), 0.5 * np.exp(2), 4 * np.exp(1.2), 2 * np.exp(1.2)], rtol=1e-9
    )
    assert result.reliable


@pytest.mark.parametrize("mode", MODES)
def test_verdicts_follow_the_regime_and_members_are_independent(mode):
    rates = [2.5, 3.2, 3.5, 3.7, 4.0, 4.5]
    settings = {"of": "x", "wrt": ["r", "x"], "time": 2000, "transient": 300, "mode": mode}
    with pytest.warns(
        jp.JaxpopWarning, match="2 of 6 unreliable: .*chaos.* 1 of 6 unreliable: The run did not reach the end"
    ):
        result = jp.sensitivity(published.logistic(), jp.grid(r=rates), **settings)
    assert result.reason.values.tolist() == ["ok", "ok", "ok", "chaos", "chaos", "failed"]
    assert np.isnan(result.gradient[-1]).all()
    np.testing.assert_allclose(result.gradient[:2], [[1 / 2.5**2, 0], [-0.5 / 3.2**2, 0]], atol=1e-12)
    with pytest.warns(
        jp.JaxpopWarning, match="2 of 6 unreliable: .*chaos.* 1 of 6 unreliable: The run did not reach the end"
    ):
        alone = jp.sensitivity(published.logistic(), jp.grid(r=rates), chunk_size=1, **settings)
    np.testing.assert_array_equal(alone.gradient, result.gradient)
    short = jp.sensitivity(published.logistic().replace(r=4), **{**settings, "time": 8, "transient": 0})
    assert short.reliable


def test_a_chaotic_transient_is_flagged_until_it_is_discarded():
    model, starts = published.logistic().replace(r=3.83), jp.grid(x=np.linspace(0.05, 0.95, 200))
    with pytest.warns(jp.JaxpopWarning, match="before it settles"):
        kept = jp.sensitivity(model, starts, of="x", wrt=["r", "x"], time=900)
    wild = np.abs(kept.gradient.sel(wrt="r")) > 1e3
    assert wild.any() and (kept.reason[wild] == "transient").all()
    discarded = jp.sensitivity(model, starts, of="x", wrt=["r", "x"], time=901, transient=2000)
    assert discarded.reliable.all() and np.ptp(discarded.gradient.values, axis=0).max() < 0.05


def test_drift_along_a_long_cycle_is_not_chaos_and_a_taper_removes_it():
    def rule(s, p, t):
        return s.theta + p.w, s.radius + 0.5 * (p.w - s.radius)

    def height(s, p):
        return s.radius * (1 + jnp.cos(s.theta))

    model = jp.Map(rule, {"theta": 0.0, "radius": 1.0}, {"w": 1.0}, angles="theta")
    plain = jp.sensitivity(model, of=height, time=1e6)
    assert plain.reliable and abs(plain.gradient.item() - 1) > 0.1
    assert jp.sensitivity(model, of=height, time=500, statistic="tapered").gradient.item() == pytest.approx(1, abs=1e-5)


def test_a_mean_of_exponential_growth_is_accurate():
    result = jp.sensitivity(jp.models.malthus(), of=total, wrt=["b", "d", "P"], time=100, mode="forward")
    assert result.reliable and result.value == pytest.approx(np.expm1(40) / 40, rel=1e-7)
    assert result.elasticity.sel(wrt="b") == pytest.approx(60 - 1.5, rel=1e-7)


def test_growth_is_reliable():
    growth = jp.Map(lambda s, p, t: p.r * s.x, {"x": 1.0}, {"r": 2.0})
    result = jp.sensitivity(growth, of="x", time=500, statistic="final")
    assert result.reliable and result.elasticity.item() == pytest.approx(500)


def test_a_jump_that_is_hidden_in_a_loop_and_a_count_are_flagged():
    def rule(s, p, t):
        return lax.while_loop(lambda rate: (rate < 3) & (s.x > p.level), lambda rate: rate + 2, 1 + 0 * s.x)

    with pytest.warns(jp.JaxpopWarning, match="cannot see, in a while loop"):
        model = jp.Flow(rule, {"x": 0.0}, {"level": 1.0})
    with pytest.warns(jp.JaxpopWarning, match="a jump or a kink"):
        assert jp.sensitivity(model, of="x", time=2).reason == "not smooth"
    with pytest.warns(jp.JaxpopWarning, match="only counts or compares"):
        assert jp.sensitivity(published.logistic(), of=lambda s, p: s.x > 0.6, time=100).reason == "step function"


def test_zero_times_infinity_is_zero():
    def rule(s, p, t):
        return p.r * s.x * (1 - s.x) - jnp.sqrt(s.y) * s.x, jnp.where(s.y > 0, p.r * s.y * jnp.log(s.y), 0)

    result = jp.sensitivity(
        jp.Map(rule, {"x": 0.3, "y": 0.0}, {"r": 2.0}), of="x", time=9, transient=50, mode="reverse"
    )
    assert result.reliable and result.gradient.item() == pytest.approx(0.25)


def test_a_rule_with_a_while_loop_is_differentiated_forwards():
    model = jp.Map(lambda s, p, t: lax.while_loop(lambda x: x > 1, lambda x: x / 2, p.r * s.x), {"x": 1}, {"r": 1.6})
    result = jp.sensitivity(model, jp.sample(100, x=(0.9, 1)), of="x", wrt=["r", "x"], time=300, statistic="final")
    np.testing.assert_allclose(result.elasticity, [[300, 1]] * 100)
    with pytest.raises(jp.InputError, match="while loop"):
        jp.sensitivity(model, of="x", time=1, mode="reverse")


def test_a_new_time_or_ensemble_compiles_nothing(compilations):
    for mode in MODES:
        jp.sensitivity(published.logistic(), of="x", wrt=["r", "x"], time=10, mode=mode)
        before = compilations()
        jp.sensitivity(
            published.logistic(), jp.grid(r=[2, 2.5]), of=lambda s, p: s.x, wrt=["r", "x"], time=9000, mode=mode
        )
        assert compilations() == before


@pytest.mark.slow
def test_a_long_reverse_run_keeps_little_and_recomputes_the_rest():
    model, settings = published.logistic().replace(r=2.5), {"of": "x", "wrt": ["r", "x"], "mode": "reverse"}
    jp.sensitivity(model, time=1, **settings)
    tracemalloc.start()
    result = jp.sensitivity(model, jp.sample(64, x=(0.59, 0.61)), time=4e6, **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6  # every checkpoint would take 16e6 bytes, and every step 2e9
    np.testing.assert_allclose(result.gradient.sel(wrt="r"), 0.16, rtol=1e-6)


@given(st.integers(1, 300), st.integers(1, 40))
def test_the_way_back_is_complete_within_any_budget(count, room):
    calls = []

    def stretch(place):
        calls.append(place)
        return place + 1, place

    assert list(backwards(stretch, 0, lambda place: place == count, 8 * room)) == list(range(count, -1, -1))
    assert len(calls) <= (count if room >= count else 8 * count)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wrt": "strategy"}, "discrete parameter"),
        ({"wrt": "epss"}, "Did you mean 'eps'"),
        ({"wrt": ["a", "a"]}, "twice"),
        ({"wrt": []}, "empty"),
        ({"of": lambda s, p: s.N * np.ones(2)}, "one number"),
        ({"of": 3}, "must be a function"),
        ({"statistic": "last"}, "statistic"),
        ({"mode": "backward"}, "mode"),
    ],
)
def test_bad_input_is_refused_before_compiling(settings, message, compilations):
    model = jp.models.reflexive_migration()
    before = compilations()
    with pytest.raises(jp.InputError, match=message):
        jp.sensitivity(model, **{"of": "N", "time": 5, **settings})
    assert compilations() == before
