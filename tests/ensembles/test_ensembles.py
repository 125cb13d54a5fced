import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpop as jp
from jaxpop.ensembles.distributions import quantiles
from tests import published

HENON, COMPETITORS = published.henon(), published.four_competitors()


def test_a_product_is_every_combination_in_row_major_order():
    ensemble = jp.grid(a=[1, 2]) * jp.table(x=[3, 4, 5], y=9)
    state, swept = ensemble.inputs(HENON, range(6))
    assert ensemble.dims == ("a", "member")
    assert state.tolist() == [[3, 9], [4, 9], [5, 9]] * 2
    assert swept["a"].tolist() == [1, 1, 1, 2, 2, 2]


def test_elements_and_whole_arrays_can_be_set():
    ensemble = jp.grid({"x[2]": [7, 8], "a[0, 1]": [5]}, r=[[1, 2, 3, 4]])
    state, swept = ensemble.inputs(COMPETITORS, range(2))
    assert state[:, 2].tolist() == [7, 8]
    assert state[:, 0].tolist() == [0.3013] * 2
    assert swept["a"][1, 0].tolist() == [1, 5, 1.52, 0]
    assert swept["r"][0].tolist() == [1, 2, 3, 4]


def test_derived_names_follow_the_others():
    state, _ = jp.sample(5, x=(0, 1)).derive(y=lambda v: v.a * v.x).inputs(HENON, range(5))
    np.testing.assert_array_equal(state[:, 1], 1.4 * state[:, 0])


@given(first=st.integers(0, 2**40), count=st.integers(1, 20), seed=st.integers(0, 2**64))
def test_a_member_depends_on_its_number_and_the_seed_alone(first, count, seed):
    ensemble = jp.sample(2**41, x=(0, 1), y=(0, 1), seed=seed)
    chunk = ensemble.inputs(HENON, range(first, first + count)).state
    alone = jp.sample(2**42, y=(0, 1), x=(0, 1), seed=seed).inputs(HENON, np.array([first + count - 1])).state
    assert (chunk[-1] == alone[0]).all()
    assert (chunk != ensemble.inputs(HENON, range(first + 2**32, first + 2**32 + count)).state).all()


def test_samples_follow_their_distributions_independently():
    state, swept = jp.sample(20_000, x=(2, 5), y=stats.norm(1, 3), a=(0, 1)).inputs(HENON, range(20_000))
    assert stats.kstest(state[:, 0], stats.uniform(2, 3).cdf).pvalue > 0.01
    assert stats.kstest(state[:, 1], stats.norm(1, 3).cdf).pvalue > 0.01
    correlations = np.corrcoef([state[1:, 0], state[:-1, 0], state[1:, 1], swept["a"][1:]])
    assert np.abs(correlations - np.eye(4)).max() < 0.025


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        (stats.halfnorm(), stats.truncnorm(0, np.inf)),
        (stats.truncate(stats.Normal(), lb=0), stats.truncnorm(0, np.inf)),
        (stats.truncate(stats.Normal(mu=0.3, sigma=0.7), lb=0), stats.truncnorm(-3 / 7, np.inf, 0.3, 0.7)),
        (stats.truncate(stats.Normal(), lb=8), stats.truncnorm(8, np.inf)),
        (stats.mielke(10.4, 4.6), stats.burr(4.6, 10.4 / 4.6)),
        (stats.kappa3(1), stats.lomax(1)),
    ],
)
def test_a_distribution_whose_formula_overflows_in_its_tail_is_sampled(distribution, reference):
    drawn = jp.simulate(COMPETITORS, jp.sample(50, {"x[0]": distribution}), time=1)["x[0]"]
    levels = jp.sample(50, {"x[0]": (0, 1)}).inputs(COMPETITORS, range(50)).state[:, 0]
    np.testing.assert_allclose(drawn, reference.ppf(levels), rtol=1e-9)
    least, greatest = quantiles(distribution, np.array([2.0**-53, 1 - 2.0**-53]))
    assert least >= 0 and reference.isf(1e-12) < greatest < 2 * reference.isf(2.0**-53)


@pytest.mark.parametrize("distribution", [stats.gamma(2), stats.halfnorm(), stats.zipf(2), stats.Normal(mu=9)])
def test_members_are_scipys_quantiles_to_the_last_bit(distribution):
    levels = jp.sample(20, x=(0, 1)).inputs(HENON, range(20)).state[:, 0]
    drawn = jp.simulate(HENON, jp.sample(20, x=distribution), time=1).x
    np.testing.assert_array_equal(drawn, (getattr(distribution, "ppf", None) or distribution.icdf)(levels))


def test_sobol_members_are_scipys_sequence():
    ensemble = jp.sample(1024, x=(0, 1), method="sobol", seed=4)
    expected = stats.qmc.Sobol(4, rng=4).random(1024)
    np.testing.assert_allclose(ensemble.inputs(COMPETITORS, range(700, 1024)).state, expected[700:], atol=1e-9)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jp.grid(), "empty"),
        (lambda: jp.grid(x=[]), "'x' is empty"),
        (lambda: jp.grid(x=[1, np.nan]), "'x' holds NaN"),
        (lambda: jp.sample(0, x=(0, 1)), "number of members"),
        (lambda: jp.sample(5, x=(1, 0)), "low <= high"),
        (lambda: jp.sample(5, x=3), "needs a range"),
        (lambda: jp.table(x=[1, 2], r=[1, 2, 3]), "one length"),
        (lambda: jp.grid(x=[1]) * jp.grid({"x[0]": [1]}), "set twice"),
        (lambda: jp.grid(X=[1]), "Did you mean 'x'"),
        (lambda: jp.grid(x=[[1, 2]]), r"need shape \(1, 4\)"),
        (lambda: jp.grid({"x[1]": [1, -1]}), "declared positive"),
        (lambda: jp.sample(5, x=stats.norm(3)), "declared positive"),
        (lambda: jp.sample(5, x=stats.halfnorm(scale=-1)), "Check its parameters"),
        (lambda: jp.sample(5, x=stats.pareto(0.01)), "too heavy"),
        (lambda: [1, 2], "must come from jp.grid"),
    ],
)
def test_bad_ensembles_are_refused_before_compiling(attempt, message, compilations):
    before = compilations()
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(COMPETITORS, attempt(), time=1)
    assert compilations() == before
