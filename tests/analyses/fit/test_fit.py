import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import jaxpop as jp
from tests import published


def beverton_holt(r=1.3, K=80.0, N=3.0):
    return jp.Map(lambda s, p, t: p.r * s.N / (1 + (p.r - 1) * s.N / p.K), {"N": N}, {"r": r, "K": K}, positive="N")


def growth_curve(t, r=1.5, K=100.0, N=2.0):
    return K / (1 + (K / N - 1) * r**-t)


TIMES = np.arange(25.0)
UNKNOWNS = ["r", "K", "N"]


def noisy_counts(seed):
    counts = growth_curve(TIMES) + 2 * np.random.default_rng(seed).normal(size=len(TIMES))
    counts[[3, 11, 12]] = np.nan
    return {"time": TIMES, "N": counts}


def test_estimates_and_errors_agree_with_scipy():
    data = noisy_counts(0)
    result = jp.fit(beverton_holt(), data=data, unknowns=UNKNOWNS)
    estimate, covariance = curve_fit(growth_curve, TIMES, data["N"], (1.5, 100, 2), nan_policy="omit", xtol=1e-14)
    assert result.converged and "warning" not in result.attrs
    np.testing.assert_allclose(result.estimate, estimate, rtol=1e-5)
    np.testing.assert_allclose(result.correlation * np.outer(result.error, result.error), covariance, rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_at_the_stated_rate():
    model, truth = beverton_holt(), [1.5, 100, 2]
    fits = [jp.fit(model, jp.table(r=[1.3]), data=noisy_counts(seed), unknowns=UNKNOWNS) for seed in range(100)]
    assert 0.9 <= np.mean([(fit.low < truth) & (fit.high > truth) for fit in fits]) <= 0.985


def test_an_oscillation_is_recovered_from_far_off_with_an_error_for_each_column():
    times, random = np.linspace(0, 40, 120), np.random.default_rng(1)
    path = solve_ivp(
        lambda t, x: (x[0] * (1.9 - x[1]), x[1] * (x[0] - 0.6)),
        (0, 40),
        (1.2, 0.7),
        t_eval=times,
        rtol=1e-10,
        atol=1e-12,
    ).y
    prey, pelts = path * np.exp([[0.02], [0.2]] * random.normal(size=path.shape))
    prey[::3] = np.nan
    result = jp.fit(
        published.lotka_volterra(),
        data={"time": 1900 + times[::-1], "hares": prey[::-1], "pelts": 1000 * pelts[::-1], "remark": ["ok"] * 120},
        observe={"hares": "N", "pelts": lambda s, p: 1000 * s.P},
        unknowns=["a", "d", "N", "P"],
        bounds={"a": (0.1, 5), "d": (0.1, 5)},
        log=True,
        origin=1900,
    )
    assert (abs(result.estimate - [1.9, 0.6, 1.2, 0.7]) < 3.5 * result.error).all() and (result.error < 0.02).all()
    np.testing.assert_allclose(result.sigma, [0.02, 0.2], rtol=0.2)


def test_exact_data_from_a_simulation_a_frame_or_a_file(tmp_path):
    path = jp.simulate(beverton_holt(1.5, 100, 2), time=25, keep="trajectory")
    frame = path.trajectory.to_pandas()
    frame.to_csv(tmp_path / "counts.csv")
    for data in (path, frame, tmp_path / "counts.csv"):
        result = jp.fit(beverton_holt(), data=data, unknowns=UNKNOWNS)
        assert result.converged
        np.testing.assert_allclose(result.estimate, [1.5, 100, 2], rtol=1e-9)


def test_bounds_hold_and_known_errors_are_used():
    with pytest.warns(jp.JaxpopWarning, match="K ended on a bound"):
        result = jp.fit(beverton_holt(), data=noisy_counts(0), unknowns=UNKNOWNS, bounds={"K": (None, 95)}, sigma=2)
    assert result.estimate.sel(unknown="K") == 95 and result.at_bound.values.tolist() == [False, True, False]
    assert result.converged and result.sigma == 2 and "K ended on a bound" in result.attrs["warning"]


def test_what_the_data_cannot_tell_apart_has_an_infinite_error():
    model = jp.Map(lambda s, p, t: p.a * p.b * s.x, {"x": 1.0}, {"a": 1.0, "b": 1.0})
    with pytest.warns(jp.JaxpopWarning, match="do not determine a, b"):
        result = jp.fit(model, data={"t": [0, 1, 2, 3, 4], "x": [1.1, 1.9, 4.2, 7.7, 16.1]}, unknowns=["a", "b", "x"])
    assert np.isinf(result.error).values.tolist() == [True, True, False]
    assert "do not determine a, b" in result.attrs["warning"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data": {"time": [0, 1], "N": [np.nan, None]}}, "no usable rows"),
        ({"data": {"time": [], "N": []}}, "no usable rows"),
        ({"data": {"time": [0, 1]}}, "no usable rows"),
        ({"data": {"N": [1, 2]}}, "column named 'time'"),
        ({"data": {"time": [0, 1], "n": [1, 2]}}, "Did you mean 'N'"),
        ({"data": {"time": [0, 1], "N": [1, 2, 3]}}, "one value for each time"),
        ({"data": {"time": [0, 1], "N": ["1", "x"]}}, "must hold numbers"),
        ({"data": {"time": [0, 1], "N": [1, 2]}}, "too few"),
        ({"data": {"time": [0, 0.5, 1], "N": [1, 2, 3]}}, "whole numbers"),
        ({"data": {"time": [1990, 1991, 1992], "N": [1, 2, 3]}}, "origin=1990"),
        ({"data": {"time": [0, 1, 2], "N": [0, 2, 3]}, "log": True}, "positive data"),
        ({"bounds": {"r": (2, 1)}}, "low < high"),
        ({"sigma": 0}, "above 0"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(beverton_holt(), **{"data": noisy_counts(0), "unknowns": UNKNOWNS, **settings})


def test_solve_for_meets_two_targets():
    targets = growth_curve(TIMES[:10]).mean(), (growth_curve(TIMES[:10]) ** 2).mean()
    result = jp.solve_for(
        beverton_holt(N=2), unknowns=["r", "K"], of=["N", lambda s, p: s.N**2], target=targets, time=10
    )
    assert result.solved
    np.testing.assert_allclose(result.estimate, [1.5, 100], rtol=1e-6)


def test_solve_for_reports_a_miss_and_does_not_count_chaos():
    settings = {"unknowns": "r", "of": "x", "time": 100, "transient": 100}
    with pytest.warns(jp.JaxpopWarning, match="closest miss"):
        miss = jp.solve_for(published.logistic(), target=0.9, bounds={"r": (1.5, 2.5)}, **settings)
    assert not miss.solved and miss.estimate == 2.5 and "closest miss" in miss.attrs["warning"]
    with pytest.warns(jp.JaxpopWarning, match="as in chaos"):
        chance = jp.solve_for(
            published.logistic(), jp.table(r=[3.9]), target=0.6, bounds={"r": (3.89, 3.901)}, **settings
        )
    assert not chance.solved and "chaos" in chance.attrs["warning"]
