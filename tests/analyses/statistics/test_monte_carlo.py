import functools
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpop as jp
from jaxpop.analyses.statistics.monte_carlo.schedule import Schedule
from jaxpop.analyses.statistics.monte_carlo.sketch import Sketch
from jaxpop.analyses.statistics.monte_carlo.tally import Tally
from jaxpop.execution.runner import Runner
from tests import published

HIGH = {"high": lambda s, p: s.x > 1}


def autoregression(**overrides):
    return jp.Map(lambda s, p, t, w: p.a * s.x + p.b + w.e, {"x": 0}, {"a": 0, "b": 0}, noise="e").replace(**overrides)


def assert_same_statistics(one, other):
    rounded = [name for name in one.data_vars if "mean" in name or "std" in name]
    xr.testing.assert_allclose(one[rounded], other[rounded], rtol=1e-11, atol=1e-14)
    xr.testing.assert_equal(one.drop_vars(rounded), other.drop_vars(rounded))


def test_statistics_are_numpys_on_the_members_that_did_not_fail():
    starts = jp.sample(30_000, x=(-1, 2)) * jp.grid(a=[1.0, 1.4])
    members = jp.simulate(published.henon(), starts, time=30)
    with pytest.warns(jp.JaxpopWarning, match=f"^{int((members.status != 0).sum()):,} members failed, of 60,000"):
        result = jp.monte_carlo(published.henon(), starts, time=30, quantiles=np.linspace(0, 1, 21))
    final = members.final
    assert (result.status_count.sel(status="diverged") == (members.status == -1).sum("member")).all()
    assert (result.status_count.sum("status") == 30_000).all() and (result.sample_size < 30_000).all()
    for name in ("mean", "std", "min", "max"):
        np.testing.assert_allclose(result[name], getattr(final, name)("member"), rtol=1e-12)
    exact = final.quantile(result.level.values, "member").transpose("a", "variable", "quantile").values
    assert (np.abs(result.quantiles - exact) <= result.quantiles_error + 1e-15).all()
    assert 0 < result.quantiles_error.max() < 1e-3
    for place in np.ndindex(2, 2):
        values = final.values[:, place[0], place[1]]
        np.testing.assert_array_equal(result.histogram[place], np.histogram(values, result.bin_edges[place])[0])


def test_given_edges_and_kept_dimensions():
    starts = jp.grid(b=[0.2, 0.3]) * jp.grid(x=np.linspace(-1, 1, 9)) * jp.table(a=[0.3, 0.5, 1.0])
    final = jp.simulate(published.henon(), starts, time=3).final
    assert jp.monte_carlo(published.henon(), starts, time=3).members.dims == ("b",)
    edges = np.array([-1, 0, 0.5, final.max().item()])
    result = jp.monte_carlo(published.henon(), starts, time=3, by=("member", "b"), bins=edges, chunk_size=7)
    xr.testing.assert_allclose(result["mean"], final.mean("x"))
    np.testing.assert_array_equal(
        result.histogram,
        np.apply_along_axis(lambda v: np.histogram(v, edges)[0], 1, final.values).transpose(0, 2, 3, 1),
    )


def test_quantities_at_the_end_and_on_average():
    starts, model = jp.sample(500, x=(-0.5, 0.5)), published.henon()
    paths = jp.simulate(model, starts, time=20, transient=5, keep=("final", "mean"))
    x, y = paths.final.values.T
    of = {"pair": lambda s, p: jnp.stack([p.a * s.x, s.x + s.y]), "log": lambda s, p: jnp.log(s.x), "y": "y"}
    with pytest.warns(jp.JaxpopWarning, match=f"^'log' is infinite or NaN for {(x <= 0).sum()} members"):
        result = jp.monte_carlo(model, starts, time=20, transient=5, of=of)
    assert list(result["variable"].values) == ["pair[0]", "pair[1]", "log", "y"]
    np.testing.assert_allclose(result["mean"], [1.4 * x.mean(), (x + y).mean(), np.log(x[x > 0]).mean(), y.mean()])
    assert result.sample_size.values.tolist() == [500, 500, (x > 0).sum(), 500]
    for of in (None, ["x", "y"]):
        averaged = jp.monte_carlo(model, starts, time=20, transient=5, of=of, statistic="mean")
        np.testing.assert_allclose(averaged["std"], paths["mean"].std("member"))


@pytest.mark.parametrize(("centre", "width"), [(1e9, 1), (0, 1e200), (0, 1e-200)])
def test_a_spread_keeps_its_digits_at_any_scale(centre, width):
    model = jp.Map(lambda s, p, t: s.x, {"x": 0})
    starts = jp.sample(20_000, x=(centre, centre + width))
    result = jp.monte_carlo(model, starts, time=1, chunk_size=999)
    shares = (jp.simulate(model, starts, time=1).final.values - centre) / width
    assert result["std"].item() / width == pytest.approx(shares.std(), rel=1e-7)
    assert result.quantiles_error.max() < 1e-3 * width


def test_a_run_in_which_every_member_fails_says_so():
    with pytest.warns(jp.JaxpopWarning, match="10 members failed"):
        result = jp.monte_carlo(published.henon(), jp.sample(10, x=(50, 60)), time=50, precision=0.1)
    assert result.status_count.sel(status="diverged") == 10
    assert result["mean"].isnull().all() and result.quantiles.isnull().all() and (result.histogram == 0).all()


def test_results_do_not_depend_on_chunks_or_threads():
    starts = jp.grid(a=[0.2, 0.9]) * jp.sample(40_000, x=(-1, 1), seed=3)
    run = functools.partial(jp.monte_carlo, autoregression(), starts, time=5, events=HIGH, precision=0.008)
    whole = run()
    assert 1000 < whole.members[0] < 40_000
    assert_same_statistics(run(chunk_size=777, threads=3), whole)
    assert_same_statistics(run(chunk_size=10**6, threads=1), whole)


def test_intervals_cover_at_their_stated_rate():
    # Each value of b is an experiment of its own, in which the state at every step is a normal about b.
    offsets = np.linspace(-1.5, 0, 1000)
    result = jp.monte_carlo(
        autoregression(), jp.grid(b=offsets) * jp.sample(400), time=3, events=HIGH, confidence=0.9, quantiles=0.8
    )
    per_step = stats.norm.sf(1 - offsets)
    chances = per_step[:, None] * (1 - per_step[:, None]) ** np.arange(3)
    truths = {
        "mean": (offsets, 0.93),
        "quantiles": (offsets + stats.norm.ppf(0.8), 0.95),
        "probability": (chances.sum(axis=1), 0.96),
        "passage_mean": (chances @ [1, 2, 3] / chances.sum(axis=1), 0.93),
    }
    for name, (truth, most) in truths.items():
        covered = (result[f"{name}_low"].squeeze() <= truth) & (truth <= result[f"{name}_high"].squeeze())
        assert 0.875 < covered.mean() < most, name
    np.testing.assert_allclose(result.first_passage.mean("b")[0, 1:], chances.cumsum(axis=1).mean(axis=0), atol=2e-3)


def test_events_are_watched_in_the_observed_time_and_not_after_a_failure():
    model = jp.Map(lambda s, p, t: s.x - 1, {"x": 0}, positive="x")
    starts = jp.grid(x=[0.5, 2.5, 4.5, 7.5, 20])
    events = {"below 2": lambda s, p: s.x < 2, "below 0": lambda s, p: s.x < 0, "never": lambda s, p: s.x < -1}
    with pytest.warns(jp.JaxpopWarning, match="3 members failed"):
        result = jp.monte_carlo(model, starts, transient=2, time=4, events=events, by="x")
    np.testing.assert_array_equal(
        result.passage_mean.T[:2], [[np.nan, 2, 3, 6, np.nan], [np.nan, 3, 5, np.nan, np.nan]]
    )
    assert result.failed_first.values.T.tolist() == [[1, 0, 0, 0, 0], [1, 0, 0, 0, 0], [1, 1, 1, 0, 0]]
    assert result.probability.sel(event="never").max() == 0


@pytest.mark.parametrize(("solver", "error"), [(jp.Tsit5(), 1e-7), (jp.RK4(0.1), 1e-5)])
def test_a_flows_first_passage_is_found_inside_the_step(solver, error):
    model = jp.Flow(lambda s, p, t: s.N * (1 - s.N), {"N": 0.1}, positive="N", solver=solver)
    starts = np.array([1e-9, 1e-3, 0.3, 0.7])
    result = jp.monte_carlo(model, jp.grid(N=starts), time=10, events={"half": lambda s, p: s.N >= 0.5}, by="N")
    exact = np.log(1 / starts - 1)
    np.testing.assert_allclose(result.passage_mean[:, 0], [np.nan, exact[1], exact[2], 0], atol=error)


def test_quasi_extinction_under_geometric_brownian_motion_is_inverse_gaussian():

    dt = 0.01
    model = jp.Flow(
        lambda s, p, t: -0.1 * s.N,
        {"N": 10},
        diffusion=lambda s, p, t: 0.4 * s.N,
        solver=jp.EulerMaruyama(dt),
        positive="N",
    )
    result = jp.monte_carlo(model, jp.sample(10_000), time=15, events={"rare": lambda s, p: s.N < 1})
    # Watching once a step moves the threshold by 0.5826 deviations of a step (Broadie, Glasserman and Kou).
    distance, drift = np.log(10) + 0.5826 * 0.4 * dt**0.5, 0.1 + 0.08
    law = stats.invgauss(0.16 / (drift * distance), scale=distance**2 / 0.16)
    np.testing.assert_allclose(result.first_passage[0], law.cdf(result.time), atol=0.016)


def test_a_run_stops_at_the_precision_asked_for_or_says_that_it_could_not():
    result = jp.monte_carlo(autoregression(), jp.sample(10**12), time=3, events=HIGH, precision={"x": 0.01})
    assert 0.009 < (result.mean_high - result["mean"]).item() <= 0.01
    same = jp.monte_carlo(autoregression(), jp.sample(result.members.item()), time=3, events=HIGH)
    assert_same_statistics(result, same)
    with pytest.warns(jp.JaxpopWarning, match="'high' is known to ±0.02"):
        jp.monte_carlo(autoregression(), jp.sample(2000), time=3, events=HIGH, precision=1e-3)


def test_memory_does_not_grow_with_the_members():
    def peak(members):
        tracemalloc.start()
        try:
            jp.monte_carlo(published.henon(), jp.sample(members, x=(0, 1)), time=1, threads=1, chunk_size=20_000)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    peak(300_000)  # a large job has a kernel of its own to compile
    assert peak(2_000_000) < 1.5 * peak(200_000)


def test_counts_and_member_numbers_pass_two_to_the_32():
    schedule = Schedule((2**33, 3), (1,))
    with Runner("test").scope().entered():
        numbers, first, width = schedule.members(range(2**34, 2**34 + 2))
    assert (numbers.tolist(), first, width) == ([2, 5], 2, 2)
    tally = Tally.of(np.array([[1.0], [3.0]]), np.ones((2, 1), bool), 0, 2, [np.array([2.0])], 8)
    for _ in range(40):
        tally.absorb(Tally.from_arrays({name: array.copy() for name, array in tally.to_arrays().items()}), 8)
    assert [array.item() for array in (tally.flags, tally.below, *tally.spread)] == pytest.approx(
        [2**41, 2**40, 2**41, 2, 1]
    )
    assert tally.sketches[0][0].quantiles(np.array([0.49, 0.51]))[0].tolist() == [1, 3]


@given(st.lists(st.integers(1, 4), max_size=3), st.sets(st.integers(0, 2)), st.integers(1, 3000))
def test_a_schedule_visits_every_member_once_and_in_its_own_group(sizes, kept, size):
    shape = (*sizes, 1300)
    schedule = Schedule(shape, tuple(sorted(axis for axis in kept if axis < len(sizes))), in_rounds=True)
    spans, count = schedule.spans(0, size + 200)
    with Runner("test").scope().entered():
        parts = [schedule.members(span) for span in spans]
    numbers = np.concatenate([numbers for numbers, _, _ in parts])
    groups = np.concatenate([first + np.arange(len(own)) // width for own, first, width in parts])
    assert len(parts) == count and sorted(numbers) == list(range(np.prod(shape)))
    expected = np.zeros_like(numbers)
    for axis in schedule.kept:
        expected = expected * shape[axis] + np.unravel_index(numbers, shape)[axis]
    np.testing.assert_array_equal(groups, expected)


@given(
    st.lists(st.floats(-1e300, 1e300) | st.sampled_from([0.0, -0.0, 1.0]), min_size=1, max_size=200),
    st.integers(1, 50),
    st.integers(2, 40),
)
def test_a_sketch_is_the_same_however_it_is_merged_and_bounds_every_rank(values, piece, bins):
    values = np.add(values, 0.0)
    rising = np.sort(values)
    whole = Sketch.of(rising, bins)
    pieces = [Sketch.of(np.sort(values[first : first + piece]), bins) for first in range(0, len(values), piece)]
    merged = functools.reduce(lambda a, b: b.merged(a, bins), pieces)
    assert len(whole.counts) <= bins and all(np.array_equal(a, b) for a, b in zip(whole, merged))
    _, low, high = whole.ranked(np.arange(len(values)))
    assert (low <= rising).all() and (rising <= high).all()
    counts, edges = whole.histogram(7)
    np.testing.assert_array_equal(counts, np.histogram(values, edges)[0])


def test_whole_numbers_get_bins_of_equally_many():
    counts, edges = Sketch.of(np.arange(3.0, 13), 100).histogram(4)
    assert (counts.tolist(), edges.tolist()) == ([3, 3, 3, 1], [2.5, 5.5, 8.5, 11.5, 14.5])


def test_the_figures_draw_what_the_result_holds():
    events = {"$high$": HIGH["high"]}
    result = jp.monte_carlo(autoregression(), jp.grid(b=[0, 1]) * jp.sample(2000), time=3, events=events)
    ax = jp.plot.histogram(result)
    density, edges, _ = ax.patches[-1].get_data()
    assert density @ np.diff(edges) == pytest.approx(1)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["b = 0", "b = 1"]
    ax = jp.plot.first_passage(result.sel(b=1, event="$high$"))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.first_passage[1, 0])
    assert r"\$high\$" in ax.get_ylabel()
    with pytest.raises(jp.InputError, match="Unknown variable 'X'"):
        jp.plot.histogram(result, variable="X")
    with pytest.raises(jp.InputError, match="events="):
        jp.plot.first_passage(result.drop_dims("event"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"of": 3}, "of must be"),
        ({"of": "z"}, "Unknown name 'z'"),
        ({"statistic": "average"}, "Unknown statistic"),
        ({"events": HIGH["high"]}, "dict of conditions"),
        ({"events": {"low": lambda s, p: s.x - 1}}, "one true or false"),
        ({"by": "membr"}, "Did you mean 'member'"),
        ({"quantiles": (5, 95)}, "between 0 and 1"),
        ({"bins": [1, 0]}, "rising"),
        ({"confidence": 95}, "below 1"),
        ({"precision": 0}, "precision must be"),
        ({"precision": {"z": 0.1}}, "name in precision="),
        ({"precision": 0.1, "by": ()}, "one random sample"),
        ({"by": "member"}, "Keep fewer dimensions apart"),
    ],
)
def test_bad_input_is_refused_before_compiling(arguments, message, compilations):
    model, before = published.henon(), compilations()
    with pytest.raises(jp.InputError, match=message):
        jp.monte_carlo(model, jp.grid(a=[1, 2]) * jp.sample(10**12), time=1, **arguments)
    assert compilations() == before
