"""Fits to data as they are published: with dates, labels, groups and counts."""

import json

import matplotlib.dates
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxpop as jp
from tests.command import run_study

GROWTH = jp.from_equations({"N": "r*N/(1 + (r - 1)*N/K)"}, {"N": 2}, {"r": 1.3, "K": 80}, kind="map", positive="N")
SIR = jp.from_equations(
    {"S": "-new", "I": "new - g*I"}, {"S": 762, "I": 1}, {"b": 0.05, "g": 0}, helpers={"new": "b*S*I"}, kind="flow"
)
DAYS = np.arange(20.0)
OWN = jp.table(r=[1.3])


def growth(r=1.5, K=100.0, N=2.0, t=DAYS):
    return K / (1 + (K / N - 1) * r**-t)


def long_table(series, label="species"):
    return pd.concat([pd.DataFrame({label: name, "time": DAYS, "N": counts}) for name, counts in series.items()])


def two_species(noise=(2, 2)):
    errors = np.c_[list(noise)] * np.random.default_rng(0).normal(size=(2, 20))
    return long_table({"aurelia": growth(K=500) + errors[0], "caudatum": growth(K=200) + errors[1]})


def test_shared_and_own_unknowns_agree_with_scipy():
    data = two_species().iloc[:-3]
    result = jp.fit(GROWTH, data=data, unknowns=["r", "K"], by="species", shared=["r"])

    def joint(_, r, first, second):
        return np.append(growth(r, first), growth(r, second)[:-3])

    estimate, covariance = optimize.curve_fit(joint, None, data.N, (1.5, 500, 200), xtol=1e-14)
    places = np.array([[0, 1], [0, 2]])
    assert result.estimate.dims == ("group", "unknown") and result.group.values.tolist() == ["aurelia", "caudatum"]
    np.testing.assert_allclose(result.estimate, estimate[places], rtol=1e-6)
    np.testing.assert_allclose(result.error, np.sqrt(np.diag(covariance))[places], rtol=1e-4)
    misfit = joint(None, *estimate) - data.N
    assert result.aic == pytest.approx(2 * 4 - 2 * stats.norm.logpdf(misfit, scale=np.sqrt(np.mean(misfit**2))).sum())
    np.testing.assert_array_equal(result.data.sel(group="caudatum", variable="N")[:17], data.N[20:])


def test_groups_that_share_nothing_are_separate_fits_with_their_own_scatter():
    data = two_species(noise=(20, 1))
    both = jp.fit(GROWTH, data=data, unknowns=["r", "K"], by="species")
    for name in ("aurelia", "caudatum"):
        alone = jp.fit(GROWTH, data=data, unknowns=["r", "K"], where={"species": name})
        for part in ("estimate", "low", "sigma", "predicted_high"):
            np.testing.assert_allclose(both[part].sel(group=name), alone[part], rtol=1e-5)


def test_a_group_may_have_its_own_known_start_and_its_own_first_day():
    data = long_table({2: growth(N=2), 30: growth(N=30)}, "inoculum")
    data["time"] += 100 * data["inoculum"]
    result = jp.fit(GROWTH, data=data, unknowns=["r", "K"], by="inoculum", known={"N": "inoculum"}, origin="first")
    np.testing.assert_allclose(result.estimate.sel(group=30), [1.5, 100])
    np.testing.assert_allclose(result.estimate.sel(group=2), [1.5, 100])


def test_series_are_never_pooled_without_a_word(tmp_path):
    two_species().to_csv(path := tmp_path / "counts.csv", index=False)
    for data in (path, jp.read_table(path), two_species().set_index("species")):
        with pytest.raises(jp.InputError, match=r"'species' marks 2 series \(aurelia, caudatum\), which differ"):
            jp.fit(GROWTH, OWN, data=data, unknowns=["r", "K"])
    assert 300 < jp.fit(GROWTH, OWN, data=path, unknowns=["r", "K"], by=[]).estimate[1] < 400
    alternate = two_species().iloc[[*range(0, 20, 2), *range(21, 40, 2)]]
    replicates = long_table({n: growth() + np.random.default_rng(n).normal(size=20) for n in (1, 2)}, "flask")
    for data in (alternate, replicates):
        with pytest.warns(jp.JaxpopWarning, match="They were fitted as one"):
            jp.fit(GROWTH, OWN, data=data, unknowns=["r", "K"], observe={"N": "N"})
    phases = {"time": DAYS, "N": growth(), "phase": ["early"] * 8 + ["late"] * 12, "notes": [None] * 20}
    assert jp.fit(GROWTH, OWN, data=phases, unknowns=["r", "K"]).converged


@pytest.mark.parametrize(
    ("dates", "unit"),
    [
        (pd.date_range("2024-03-20", periods=20, tz="Europe/Paris"), None),
        (pd.date_range("2024-03-20", periods=20, freq="7D").date, "week"),
        (pd.period_range("2024-03", periods=20, freq="M"), "month"),
        ([f"{1 + year % 9} June {2024 + year}" for year in range(20)], "year"),
    ],
)
def test_dates_count_the_models_time_and_show_in_the_figure(dates, unit):
    frame = pd.DataFrame({"sampled": dates, "N": growth()})
    for data in (frame, frame.set_index("sampled")):
        result = jp.fit(GROWTH, OWN, data=data[::-1], unknowns=["r", "K"], time_unit=unit)
        np.testing.assert_allclose(result.estimate, [1.5, 100])
    assert str(result.date.values[0])[:4] == "2024"
    assert isinstance(jp.plot.fit(result).xaxis.get_major_formatter(), matplotlib.dates.ConciseDateFormatter)


def test_excels_day_numbers_are_dates_unless_the_origin_is_one_of_them():
    data = {"Date": 45292 + DAYS, "N": growth()}
    assert jp.fit(GROWTH, OWN, data=data, unknowns=["r", "K"]).date[0] == np.datetime64("2024-01-01")
    assert jp.fit(GROWTH, OWN, data=data, unknowns=["r", "K"], origin=45292).time[0] == 45292


def test_totals_per_interval_of_a_flow_and_of_a_map():
    decay = jp.from_equations({"I": "-g*I"}, {"I": 100}, {"g": 1}, kind="flow", positive="I")
    times = np.array([1, 2, 4, 5, 7, 8.5])
    recovered = -np.diff(500 * np.exp(-0.3 * np.append(0, times)))
    recovered[2] = np.nan
    data = {"time": times, "recovered": recovered, "ill": 500 * np.exp(-0.3 * times)}
    settings = {"observe": {"recovered": "g*I", "ill": "I"}, "per_interval": "recovered"}
    result = jp.fit(decay, data=data, unknowns=["g", "I"], **settings)
    np.testing.assert_allclose(result.estimate, [0.3, 500], rtol=1e-6)
    np.testing.assert_allclose(result.curve[-1], result.data[-1], rtol=1e-6)
    # The first row's interval is unknown, since the model starts long before.
    weekly = {"time": [8, 10, 12, 14], "N": growth(t=np.arange(6, 14)).reshape(4, 2).sum(axis=1)}
    result = jp.fit(GROWTH, OWN, data=weekly, unknowns=["r", "K"], per_interval=["N"])
    np.testing.assert_allclose(result.estimate, [1.5, 100])
    assert result.time[0] == 10


@pytest.mark.parametrize(
    ("periods", "ends"),
    [
        (["2024-W01", "2024-W02", "2024-W04"], [(0, 7), (7, 14), (21, 28)]),
        (["Jan 2024", "Feb 2024", "Mar 2024"], [(0, 31), (31, 60), (60, 91)]),
        (pd.period_range("2024-01-01", periods=3, freq="W"), [(0, 7), (7, 14), (14, 21)]),
    ],
)
def test_the_total_of_a_week_or_a_month_covers_that_period(periods, ends):
    totals = [growth(1.1, t=np.arange(*own)).sum() for own in ends]
    series = pd.Series(totals, pd.Index(periods, name="period"), name="N")
    result = jp.fit(GROWTH, data=series, unknowns=["r", "K"], per_interval="N", time_unit="day")
    np.testing.assert_allclose(result.estimate, [1.1, 100])


def test_an_unknown_without_any_effect_spoils_no_other():
    idle = jp.from_equations({"N": "r*N*exp(a)*exp(-a)*(a + 1)/(1 + a)"}, {"N": 2}, {"r": 1, "a": 0.3}, kind="map")
    data = pd.DataFrame({"day": range(5), "N": [2, 3.1, 4.4, 6.8, 10.1]}).set_index("day")
    with pytest.warns(jp.JaxpopWarning, match="do not determine a\\."):
        result = jp.fit(idle, data=data, unknowns=["r", "a"])
    np.testing.assert_allclose(result.error[0], jp.fit(idle, data=data, unknowns="r").error[0], rtol=1e-4)


def count_law(errors, mean, k):
    return stats.poisson(mean) if errors == "poisson" else stats.nbinom(k, k / (k + mean))


@pytest.mark.parametrize("errors", ["poisson", "negative binomial"])
def test_counts_are_fitted_by_maximum_likelihood(errors):
    counts = count_law(errors, growth(N=0.5), 5).rvs(random_state=1)
    result = jp.fit(GROWTH.replace(N=0.5), data={"time": DAYS, "N": counts}, unknowns=["r", "K"], errors=errors)
    found = optimize.minimize(
        lambda p: -count_law(errors, growth(p[0], p[1], 0.5), p[2]).logpmf(counts).sum(),
        (1.5, 100, 5),
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12},
    )
    assert (counts == 0).any() and result.log_likelihood == pytest.approx(-found.fun)
    np.testing.assert_allclose(result.estimate, found.x[:2], rtol=1e-4)
    assert result.aic == pytest.approx(2 * found.fun + 4 + 2 * (errors != "poisson"))
    assert errors == "poisson" or result.dispersion == pytest.approx(found.x[2], rel=1e-3)


def test_the_lognormal_likelihood_is_that_of_the_data_themselves():
    values = growth() * np.exp(0.2 * np.random.default_rng(0).normal(size=20))
    result = jp.fit(GROWTH, OWN, data={"time": DAYS, "N": values}, unknowns=["r", "K"], errors="lognormal")
    fitted = result.fitted.values[:, 0]
    spread = np.sqrt(np.mean(np.log(values / fitted) ** 2))
    assert result.log_likelihood == pytest.approx(stats.lognorm(spread, scale=fitted).logpdf(values).sum())


@pytest.mark.parametrize("errors", ["poisson", "negative binomial"])
def test_intervals_and_bands_for_counts_cover_at_the_stated_rate(errors):
    counts, fresh = count_law(errors, growth(), 10).rvs((2, 150, 20), random_state=0)
    data = long_table(dict(enumerate(counts)))
    result = jp.fit(GROWTH, OWN, data=data, unknowns=["r", "K"], by="species", errors=errors, intervals="profile")
    assert 0.91 < ((result.low < [1.5, 100]) & (result.high > [1.5, 100])).mean() < 0.98
    bands = result.sel(variable="N", curve_time=DAYS[1:])
    assert 0.91 < ((bands.curve_low < growth()[1:]) & (bands.curve_high > growth()[1:])).mean() < 0.98
    assert 0.94 < ((bands.predicted_low <= fresh[:, 1:]) & (bands.predicted_high >= fresh[:, 1:])).mean() < 0.98


def test_a_profile_ends_where_the_likelihood_says_or_not_at_all():
    times = DAYS[:9]
    counts = stats.poisson(growth(t=times)).rvs(random_state=3)
    settings = {"unknowns": ["r", "K"], "errors": "poisson", "intervals": "profile", "bounds": {"K": (0, None)}}
    result = jp.fit(GROWTH, OWN, data={"time": times, "N": counts}, until=30, **settings)

    def fall(K):
        cost = lambda r: -stats.poisson(growth(r, K, t=times)).logpmf(counts).sum()  # noqa: E731
        return 2 * (optimize.minimize_scalar(cost, bounds=(1, 4)).fun + result.log_likelihood.item())

    limit = stats.chi2.ppf(0.95, 1)
    assert fall(result.low[1].item()) == pytest.approx(limit, rel=5e-3)
    assert fall(1e9) < limit and result.high[1] == np.inf
    assert result.curve_time[-1] == 30


@pytest.mark.parametrize("people", [763, 7.63e8])
def test_a_rate_is_found_decades_from_its_guess(people):
    truth = SIR.replace(S=people, I=people / 763, b=1.67 / people, g=0.44)
    data = jp.simulate(truth, time=14, keep="trajectory", every=1, of="I")
    result = jp.fit(truth.replace(b=0.05, g=0), data=data, unknowns=["b", "g"], bounds={"b": (0, 1), "g": (0, 1)})
    assert result.converged
    np.testing.assert_allclose(result.estimate, [1.67 / people, 0.44], rtol=1e-5)


def test_a_second_minimum_that_fits_as_well_is_named():
    either_way = jp.from_equations({"N": "r^2*N/(1 + (r^2 - 1)*N/K)"}, {"N": 2}, {"r": 1.3, "K": 80}, kind="map")
    data = two_species().iloc[:20]
    with pytest.warns(jp.JaxpopWarning, match="fits almost as well: r = -?1.22"):
        jp.fit(either_way, jp.table(r=[1.3, -1.3]), data=data, unknowns=["r", "K"])


def test_a_wald_interval_that_is_far_too_narrow_gives_way_to_the_profile():
    """Counts that have only begun to level off bound K far better from below than from above."""
    times = DAYS[:11]
    settings = {"data": {"time": times, "N": growth(t=times).round()}, "unknowns": ["r", "K"], "errors": "poisson"}
    with pytest.warns(jp.JaxpopWarning, match="likelihood of K is lopsided"):
        wald = jp.fit(GROWTH, OWN, intervals="wald", **settings).sel(unknown="K")
    profile = jp.fit(GROWTH, OWN, **settings).sel(unknown="K")
    assert json.loads(profile.attrs["settings"])["intervals"] == "profile"
    assert profile.high - profile.estimate > 1.5 * (wald.high - wald.estimate)


def test_a_client_is_said_to_be_idle(monkeypatch):
    monkeypatch.setattr("jaxpop.execution.runner.checked_client", lambda client: None)
    with pytest.warns(jp.JaxpopWarning, match="client= has no effect"):
        jp.fit(GROWTH, OWN, data=two_species().iloc[:20], unknowns=["r", "K"], client="unused")


def test_a_plateau_is_not_convergence():
    ill = {"time": np.arange(1, 15), "I": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}
    with pytest.warns(jp.JaxpopWarning, match="on a plateau, where b hardly matters"):
        result = jp.fit(SIR, jp.table(b=[0.5], g=[1]), data=ill, unknowns=["b", "g"], bounds={"b": (0, 1), "g": (0, 1)})
    assert not result.converged


@pytest.mark.parametrize(
    ("counts", "message"),
    [(stats.nbinom(2, 2 / (2 + growth())).rvs(random_state=0), "too narrow"), (growth(), "not whole numbers")],
)
def test_data_that_are_no_poisson_counts_raise_a_doubt(counts, message):
    with pytest.warns(jp.JaxpopWarning, match=message):
        jp.fit(GROWTH, OWN, data={"time": DAYS, "N": counts}, unknowns=["r", "K"], errors="poisson")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": "specis"}, "Did you mean 'species'"),
        ({"shared": "r"}, "Give by= too"),
        ({"by": "species", "shared": "N"}, "unknown in shared="),
        ({"by": "species", "known": {"N": "time"}}, "one value for each group"),
        ({"per_interval": "cases"}, "observed column in per_interval="),
        ({"errors": "neg binomial"}, "Did you mean 'negative binomial'"),
        ({"errors": "poisson", "log": True}, "Keep one"),
        ({"errors": "poisson", "data": {"time": [0, 1, 2], "N": [2, -1, 3]}}, "counts of 0 or more"),
        ({"data": {"week": [201951, 201952, 202001], "N": [1, 2, 3]}}, "such as 201951"),
        ({"origin": "2024-01-01"}, "times are numbers"),
        ({"data": {"date": ["1/2/2024", "2/2/2024", "3/2/2024"], "N": [1, 2, 3]}}, "ambiguous"),
        ({"data": {"date": ["2024-01-01", "2024-01-08", "2024-01-15"], "N": [1, 2, 3]}}, "time_unit="),
        ({"data": {"time": [0, 1, 2], "N": [1, 2, 3], "site": ["a", "", ""]}, "by": "site"}, "has no label"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(jp.InputError, match=message):
        jp.fit(GROWTH, OWN, **{"data": two_species(), "unknowns": ["r", "K"], **settings})


def test_a_study_fits_groups_from_a_file_with_dates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = long_table({"=a": growth(K=500), "b": growth(K=200), "c": DAYS})
    data["time"] = [f"{day + 1:.0f}/3/2024" for day in data["time"]]
    data.assign(notes="").to_csv("counts.csv", index=False)
    summary = run_study(
        """
        analysis = "fit"
        [model]
        kind = "map"
        equations = { N = "r*N/(1 + (r - 1)*N/K)" }
        state = { N = 2 }
        params = { r = 1.3, K = 80 }
        [options]
        data = "counts.csv"
        unknowns = ["r", "K"]
        where = { species = ["=a", "b"] }
        by = "species"
        shared = "r"
        until = 2024-03-31
        """,
        "--json",
    ).json
    assert summary["warnings"] == [] and "K = 200 to 500" in summary["answer"]
    assert summary["values"]["curve_date"]["data"][-1].startswith("2024-03-31")
    assert json.loads(jp.load(f"{summary['folder']}/data.zarr").attrs["settings"])["shared"] == ["r"]


def test_the_times_may_have_any_heading(tmp_path):
    (tmp_path / "counts.csv").write_text("generation,time,sd,N,sd\n0,9,1,1,1\n1,8,1,2,1\n2,7,1,4.01,1\n3,6,1,8,1\n")
    model = jp.from_equations({"N": "r*N"}, {"N": 1}, {"r": 1.5}, kind="map")
    reading = {"data": tmp_path / "counts.csv", "unknowns": "r", "observe": {"N": "N"}}
    assert jp.fit(model, **reading, time_column="generation").estimate.item() == pytest.approx(2, abs=1e-3)
    with pytest.raises(jp.InputError, match="Did you mean 'generation'"):
        jp.fit(model, **reading, time_column="generations")
