"""Reactions, against closed forms and the master equation."""

import contextlib

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import jaxpop as jp
from jaxpop.formats.equations.evaluation import Scope
from jaxpop.formats.equations.vocabulary import Vocabulary
from jaxpop.formats.reactions.network import ceiling_of
from jaxpop.formats.reactions.schemes import changes_of
from tests.command import run_study

SIS = [("S + I -> 2 I", "b*S*I/10"), ("I -> S", "g*I")]
INFECTION = jp.from_reactions(SIS, {"S": 8, "I": 2}, {"b": 1.5, "g": 1}, kind="stochastic")
QUEUE = jp.from_reactions([("-> N", "a"), ("N ->", "d*N")], {"N": 0}, {"a": 5, "d": 1}, kind="stochastic")


def generator(b=1.5):
    """Of the number that is infected."""
    ill = np.arange(11)
    rates = np.diag((b * ill * (10 - ill) / 10)[:-1], 1) + np.diag(ill[1:], -1)
    return rates - np.diag(rates.sum(axis=1))


def follows(counts, chances):
    seen = np.bincount(np.ravel(counts).astype(int), minlength=len(chances))
    common = chances * seen.sum() > 5
    observed, expected = (np.append(x[common], x[~common].sum()) for x in (seen, chances * seen.sum()))
    return stats.chi2.sf(((observed - expected) ** 2 / (expected + 1e-9)).sum(), common.sum()) > 1e-3


def is_poisson(counts, mean):
    return follows(counts, stats.poisson(mean).pmf(np.arange(400)))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_process_follows_its_master_equation(dtype):
    run = jp.simulate(INFECTION, jp.sample(20_000), time=3, keep="trajectory", times=[0.5, 3], dtype=dtype)
    for time in (0.5, 3):
        assert follows(run.trajectory.sel(time=time, variable="I").values, linalg.expm(time * generator())[2])


def test_a_path_depends_on_the_member_and_the_seed_alone(tmp_path):
    members = jp.sample(200)
    final = jp.simulate(INFECTION, members, time=3).final
    looked_at = jp.simulate(INFECTION, members, transient=1, time=2, keep=["final", "trajectory"], chunk_size=70)
    assert looked_at.final.equals(final) and not jp.simulate(INFECTION, members, time=3, seed=1).final.equals(final)
    assert jp.simulate(INFECTION, members, time=3, store=tmp_path / "run").final.equals(final)


def test_extinction_times_and_time_averages():
    result = jp.monte_carlo(
        INFECTION, jp.sample(20_000), time=400, of="I", statistic="mean", events={"over": lambda s, p: s.I < 1}
    )
    stays = np.linalg.inv(-generator()[1:, 1:])[1]
    assert result.probability == 1
    assert result.passage_mean_low < stays.sum() < result.passage_mean_high
    assert result.mean_low < stays @ np.arange(1, 11) / 400 < result.mean_high


def test_the_peak_of_a_path_is_that_of_a_random_walk():
    walk = jp.from_reactions([("N -> 2 N", "N"), ("N ->", "2*N")], {"N": 1}, kind="stochastic")
    peaks = jp.simulate(walk, jp.sample(20_000), time=100, keep="max")["max"].values
    assert follows(peaks, np.append(0, -np.diff(1 / (2.0 ** np.arange(1, 42) - 1))))
    assert jp.monte_carlo(walk, jp.sample(20_000), time=100, statistic="max")["mean"] == pytest.approx(peaks.mean())


def test_rates_that_depend_on_time_are_followed_through_a_brief_pulse():
    rate = "2*(1 + sin(3*t)) + where(t % 2 < 1e-4, 1e4, 0) + interp(t, T, X)"
    arrivals = jp.from_reactions([("-> N", rate)], {"N": 0}, {"T": [1, 1.1, 1.2], "X": [0, 30, 0]}, kind="stochastic")
    counts = jp.simulate(arrivals, jp.sample(20_000), time=5).final.values
    assert is_poisson(counts, integrate.quad(lambda t: 2 * (1 + np.sin(3 * t)), 0, 5)[0] + 3 + 3)


@settings(max_examples=25)
@given(
    st.recursive(
        st.sampled_from(["t", "t", "2", "-0.7", "(1.5 - t)"]),
        lambda inner: st.builds(
            str.format,
            st.sampled_from(
                [
                    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "%", "<", ">=", "!=", "and", "or")),
                    *(
                        "({})^2",
                        "({})^-1",
                        "abs({})^({})",
                        "sin({})",
                        "cos({})",
                        "exp(-{})",
                        "floor({})",
                        "max({}, {})",
                    ),
                    "where({} > 0.3, {}, t)",
                    "interp({}, [0, 1, 2], [1, -3, 2])",
                    "[3, -1, 5][floor(abs({})) % 3]",
                ]
            ),
            inner.map("({} + 0*t)".format),
            inner.map("({} + 0*t)".format),
        ),
        max_leaves=5,
    ),
    st.floats(0, 3),
    st.floats(1e-3, 2),
)
def test_the_range_of_a_rate_holds_all_its_values(text, begin, length):
    vocabulary = Vocabulary(["t"])
    expression = vocabulary.read(f"{text} + 0*t", "The rate")
    with jax.enable_x64(True):
        times = jax.numpy.linspace(begin, begin + length, 200)
        values = np.asarray(jax.vmap(lambda t: Scope(vocabulary, {"t": t}, float).evaluate(expression))(times))
        high = float(ceiling_of(expression, vocabulary, {}, times[0], times[-1]))
        low = -float(ceiling_of(vocabulary.read(f"-({text})", "The rate"), vocabulary, {}, times[0], times[-1]))
    slack = 1e-9 * (1 + np.abs(values))
    assert not ((values < low - slack) | (values > high + slack)).any()


def test_jumps_come_by_the_clock_and_by_the_count():
    jumps = [{"every": 0.1, "set": {"ticks": "ticks + 1"}}, {"at": 1, "set": {"N": 0, "full": 0}}]
    jumps.append({"when": "N >= 3", "set": {"N": 0, "full": "full + 1"}})
    model = jp.from_reactions([("-> N", 5)], {"N": 0, "full": 0, "ticks": 0}, kind="stochastic", jumps=jumps)
    left, full, ticks = jp.simulate(model, jp.sample(10_000), time=3).final.values.T
    assert (ticks == 30).all() and left.max() == 2 and is_poisson(left + 3 * full, 10)


def test_the_mean_field_is_the_flow_of_the_same_reactions():
    flow = jp.from_reactions(SIS, {"S": 8, "I": 2}, {"b": 2, "g": 1}, kind="flow")
    for model in (flow, INFECTION.replace(b=2).without_noise()):
        assert isinstance(model, jp.Flow)
        assert jp.simulate(model, time=1, of="I").final == pytest.approx(5 / (1 + 1.5 / np.e))
    with pytest.raises(jp.InputError, match="without_noise"):
        jp.basins(INFECTION)


def test_responses_comparisons_and_shares_of_variance():
    settings = {"of": "N", "time": 20, "statistic": "final"}
    slopes = jp.response(QUEUE.replace(N=3), jp.sample(20_000), wrt=["a", "N"], step=0.2, **settings | {"time": 1})
    exact = [1 - 1 / np.e, 1 / np.e]
    assert (slopes.gradient_low < exact).all() and (slopes.gradient_high > exact).all()
    still = jp.response(QUEUE.replace(N=3, a=1e-9, d=0), jp.sample(2), wrt="a", of="N", time=9, statistic="tapered")
    assert still.value == pytest.approx(3)
    table = jp.compare(QUEUE, jp.sample(2000), variants={"a": [5, 6]}, payoff="N", transient=10, time=10)
    np.testing.assert_allclose(table["mean"].values.ravel(), [5, 6], rtol=0.02)
    # Given a, the count is Poisson: its variance is 6 on average, beside the 3 of a itself.
    shares = jp.sobol_indices(QUEUE, jp.sample(20_000, a=(3, 9)), **settings)
    assert shares.first_order_low < 1 / 3 < shares.first_order_high and shares.chance == pytest.approx(2 / 3, abs=0.03)


def test_a_member_that_cannot_go_on_fails_alone():
    reactions = [("N ->", "a"), ("N -> 2 N", "b*N")]
    model = jp.from_reactions(reactions, {"N": 2}, {"a": 0, "b": 0}, kind="stochastic", max_reactions=1000)
    with pytest.warns(jp.JaxpopWarning, match="solver failed for 1 of"):
        result = jp.simulate(model, jp.table(a=[0, 1, -1, 0], b=[0, 0, 0, 1]), time=100)
    assert result.status.values.tolist() == [0, -2, -2, -4] and result.failure_time[2] == 0
    with pytest.warns(jp.JaxpopWarning, match="8 members failed"):
        jp.monte_carlo(model.replace(a=1), jp.sample(8), time=100)


def test_a_concentration_returns_to_exactly_zero():
    model = jp.from_reactions([({"N": "-1/V"}, "V*N")], {"N": 1}, {"V": 3000}, kind="stochastic")
    assert (jp.simulate(model, jp.sample(8), time=50).final == 0).all()
    with pytest.raises(jp.InputError, match="Run it in float64"):
        jp.simulate(model, time=1, dtype="float32")


def test_schemes():
    assert changes_of("2A + B --> 3*A + 0.5 C", "ABC", "") == {"A": 1, "B": -1, "C": 0.5}
    assert changes_of("∅ → A", "A", "") == changes_of("A -> A + A", "A", "") == {"A": 1}


@pytest.mark.parametrize(
    ("reaction", "settings", "message"),
    [
        (("N <-> 2 N", "1"), {}, "each direction"),
        (("N", "1"), {}, "exactly one arrow"),
        (("n ->", "1"), {}, "Did you mean 'N'"),
        (("N - 1 ->", "1"), {}, "not a species"),
        ("N ->", {}, "what happens and its rate"),
        (("N ->", "N"), {"state": {"N": 0.5}}, "counts individuals"),
        (("N ->", "delay(N, 1)"), {}, "cannot have delays"),
        (("N ->", "lgamma(t)"), {}, "cannot take lgamma of the time"),
        (({"N": "N"}, "1"), {}, "cannot depend on 'N'"),
        (("N ->", "N"), {"jumps": [{"when": "t > 1", "set": {"N": 1}}]}, "as `at`"),
    ],
)
def test_bad_input_is_named(reaction, settings, message):
    with pytest.raises(jp.InputError, match=message):
        jp.from_reactions([reaction], **{"state": {"N": 3}, "kind": "stochastic", **settings})


def test_a_study_takes_reactions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = """
        analysis = "simulate"
        [model]
        kind = "stochastic"
        reactions = [["-> N", "a"], [{ N = -1 }, "d*N"]]
        state = { N = 0 }
        params = { a = 5, d = 1 }
        [sample]
        n = 50
        [options]
        time = 3
        """
    found = run_study(study, "--json").json["values"]["final"]["data"]
    assert found == jp.simulate(QUEUE, jp.sample(50), time=3).final.values.tolist()


RECOVERY = ("B ->", "B")
NET_RATES = [
    [("A -> B", "k*A - K*B")],
    [("A -> B", "2*net/(1 + A + B)"), RECOVERY],
    [("A -> B", "-K*B + k*A"), RECOVERY],
    [("A -> B", "-k*(B - A)"), RECOVERY],
    [("A -> B", "k*A*(1 - B/(A*K))"), RECOVERY],
    [({"A": "-1/K", "B": "1/K"}, "where(k > 0, net, 0)"), RECOVERY],
    [("B -> 2 B", "k*B*(1 - B/K)")],
    [("A ->", "k*(A - K)")],
]
PROPENSITIES = [
    [("2 A -> B", "k*A*(A - 1)/2 + A*(A - 1/K) + (A^2 - A)")],
    [("B -> 2 B", "k*B*(K - B)"), RECOVERY],
    [("A -> B", "max(0, net) + where(A > B, A - B, 0)")],
    [("A -> B", "(1 - k)*A*(1 - exp(-B))")],
]


@pytest.mark.parametrize("reactions", NET_RATES + PROPENSITIES, ids=lambda reactions: reactions[0][1])
def test_a_net_rate_is_not_taken_for_a_propensity_without_a_word(reactions):
    doubt = pytest.warns(jp.JaxpopWarning, match="net rate.* reaction 1, .*each direction")
    with doubt if reactions in NET_RATES else contextlib.nullcontext():
        helpers = {"net": "k*A - K*B"}
        jp.from_reactions(reactions, {"A": 9, "B": 1}, {"k": 0.5, "K": 4}, kind="stochastic", helpers=helpers)
