import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import jaxpop as jp

COMMUNITY = jp.models.kolmogorov(2, 2)
RANDOM = jp.sample(
    24,
    {"B[0,1]": (0, 0.8), "B[1,0]": (0, 0.8), "gamma[0,1]": (0, 0.3)},
    a=(0.5, 1.5),
    d=(0, 0.7),
    beta=(0, 0.8),
    alpha=(-0.1, 0.6),
    a_swing=(-1.5, 1.5),
    alpha_swing=(0, 0.3),
    T=(2, 15),
    x=(0.01, 3),
    y=(0.01, 3),
)


def _own_rule(s, p, t):
    """Not Lotka-Volterra, and with the predator first. A prey with D > 0 finds safety in numbers."""
    season = 1 + p.swing * jnp.cos(2 * jnp.pi * t)
    f = p.r * season - s.N**2 - p.attack * s.P / (1 + p.D * s.N)
    return s.P * (2 * s.N / (1 + s.N) - 0.4 - p.crowding * s.P), s.N * f


OWN = jp.Flow(
    _own_rule,
    state={"P": 0.3, "N": 0.5},
    params={"r": 2.0, "swing": 0.8, "attack": 0.5, "D": 0.0, "crowding": 1.0},
    forcing_period=1,
)


@pytest.mark.slow
def test_simulated_periodic_communities_end_inside_their_bounds():
    bounds = jp.kolmogorov_bounds(COMMUNITY, RANDOM)
    assert bounds.valid.all() and 3 <= bounds.closed.sum() <= 21
    starts, p = RANDOM.inputs(COMMUNITY, range(24))

    def field(turns, logs):
        x, y = np.split(np.exp(logs.reshape(24, 4)), 2, axis=1)
        season = np.sin(2 * np.pi * turns)
        f = p["a"] + p["a_swing"] * season - np.einsum("mik,mk->mi", p["B"], x) - np.einsum("mij,mj->mi", p["d"], y)
        g = np.einsum("mji,mi->mj", p["beta"], x) - np.einsum("mjk,mk->mj", p["gamma"], y)
        return (p["T"][:, None] * np.hstack([f, g - p["alpha"] - p["alpha_swing"] * season])).ravel()

    solution = solve_ivp(field, (0, 301), np.log(starts).ravel(), "DOP853", 300 + bounds.phase, rtol=1e-9, atol=1e-9)
    path = np.exp(solution.y).reshape(24, 4, -1).swapaxes(1, 2)
    assert (path > bounds.lower - 1e-4).all() and (path < bounds.upper + 1e-4).all()
    assert_allclose(path[bounds.closed], bounds.upper[bounds.closed], atol=1e-4)


def test_iterates_are_nested_and_do_not_depend_on_the_chunks():
    bounds = jp.kolmogorov_bounds(COMMUNITY, RANDOM, iterations=12)
    assert not (bounds.iterates[:, ::2].diff("iteration") > 1e-9).any()
    assert not (bounds.iterates[:, 1::2].diff("iteration") < -1e-9).any()
    assert not bounds.settled.all()
    xr.testing.assert_identical(bounds, jp.kolmogorov_bounds(COMMUNITY, RANDOM, iterations=12, chunk_size=5))


def test_an_uncoupled_prey_follows_the_closed_form_within_the_error_estimate():
    a, swing, T = 0.5, 2.0, 10.0
    bounds = jp.kolmogorov_bounds(COMMUNITY.replace(a=[a, -0.1], a_swing=swing, d=0, B=np.eye(2)))

    def exact(t):
        def kernel(lag):
            turned = np.cos(2 * np.pi * (t - lag) / T) - np.cos(2 * np.pi * t / T)
            return np.exp(-a * lag - swing * T / (2 * np.pi) * turned)

        return (1 - np.exp(-a * T)) / quad(kernel, 0, T, epsrel=1e-12)[0]

    expected = np.array([exact(T * phase) for phase in bounds.phase.values])
    assert bounds.closed
    assert np.abs(bounds.upper[:, 0] - expected).max() / expected.max() < bounds.error < 1e-3
    assert (bounds.upper[:, 1] == 0).all()  # it grows in summer, but not on average


def test_a_predator_on_the_edge_of_invading_is_resolved():
    edges = jp.table({"alpha[1]": 0.2 + np.array([-1e-5, -1e-8, -1e-11, 0, 1e-8])})
    bounds = jp.kolmogorov_bounds(COMMUNITY.replace(a=0.25, d=0, B=np.eye(2), gamma=np.eye(2)), edges)
    assert bounds.closed.all()
    assert_allclose(bounds.upper[..., 3].mean("phase"), 0.2 - bounds["alpha[1]"].clip(max=0.2), atol=1e-8)


def test_a_season_too_sharp_for_the_phases_gives_no_bounds():
    bounds = jp.kolmogorov_bounds(COMMUNITY.replace(T=2000, a_swing=3))
    assert not bounds.conditions.sel(condition="resolved") and bounds.upper.isnull().all()


def test_a_users_own_rates_and_each_condition():
    cases = jp.table(D=[0, 20, 0, 0], crowding=[1, 1, 0, 1], attack=[0.5, 0.5, 0.5, -0.01])
    bounds = jp.kolmogorov_bounds(OWN, cases, prey="N")
    assert bounds.conditions[0].all() and bounds.valid.values.tolist() == [True, False, False, False]
    assert bounds.conditions[1:, 0].values.tolist() == [False, True, False]
    assert not bounds.conditions[2, 1:3].any()
    assert bounds.lower[1:].isnull().all() and bounds.upper[1:].isnull().all() and not bounds.closed[1:].any()

    def field(t, state):
        P, N = state
        return P * (2 * N / (1 + N) - 0.4 - P), N * (2 + 1.6 * np.cos(2 * np.pi * t) - N**2 - 0.5 * P)

    path = solve_ivp(field, (0, 61), [0.3, 0.5], "DOP853", 60 + bounds.phase, rtol=1e-10, atol=1e-12).y.T
    assert_allclose([bounds.lower[0], bounds.upper[0]], [path, path], rtol=1e-6)


def test_the_general_scheme_claims_no_bounds_for_the_papers_examples():
    for example in (1, 2):
        model = jp.models.kolmogorov(example=example)
        bounds = jp.kolmogorov_bounds(model)
        assert not bounds.conditions.sel(condition="P1") and bounds.upper.isnull().all()
        assert_allclose(bounds.iterates[0, :2], model.params["a"] / model.params["B"].diagonal())


@pytest.mark.parametrize(
    ("example", "first", "second", "limit", "contraction"),
    [
        (
            1,
            (0.74647887, 0.69014085, 0.07142857),
            (0.49832327, 0.28101945, 0.00340136),
            (0.61937479, 0.48059086, 0.03658537),
            0.952381,
        ),
        (
            2,
            (1.09375, 0.609375, 0.09944853),
            (0.00603171, 0.00336052, 0.02394808),
            (0.47544410, 0.26489028, 0.05653083),
            0.759191,
        ),
    ],
)
def test_the_block_scheme_on_the_papers_examples(example, first, second, limit, contraction):
    bounds = jp.block_bounds(jp.models.kolmogorov(example=example))
    assert_allclose(bounds.iterates[:2], [first, second], atol=1e-8)
    assert_allclose([bounds.limit, bounds.lower, bounds.upper], [limit] * 3, atol=1e-8)
    assert_allclose(bounds.contraction, contraction, atol=1e-6)
    assert bounds.closed


def test_the_condition_on_gamma_is_that_the_iterates_stay_positive():
    cases = jp.sample(300, gamma=(1, 30), alpha=(-1, 1.9), d=(0.5, 9))
    bounds = jp.block_bounds(jp.models.kolmogorov(example=1), cases)
    positive = (bounds.iterates > 0).all(["iteration", "variable"])
    assert 30 < positive.sum() < 270 and (bounds.valid == positive).all()
    assert bounds.upper[~positive].isnull().all()


def test_each_condition_of_the_block_scheme():
    cases = jp.table({"B[0,1]": [0.1, -9, -0.5, 0], "B[0,0]": [1.4, 1.4, 1.4, 0], "alpha": [1, 1, 3, 1]})
    bounds = jp.block_bounds(jp.models.kolmogorov(example=1), cases)
    assert bounds.conditions.sel(condition="signs").values.tolist() == [False, False, True, False]
    assert not bounds.conditions.sel(condition="alpha")[2] and not bounds.valid.any()


def test_the_block_scheme_reads_any_rule():
    def rule(s, p, t):
        return s.fox * (-0.2 + 1e-4 * s.hare - 0.05 * s.fox), s.hare * (
            1 - 1e-4 * s.hare - p.k * s.hare**2 - 0.01 * s.fox
        )

    model = jp.Flow(rule, {"fox": 1.0, "hare": 100.0}, {"k": 0.0})
    bounds = jp.block_bounds(model, jp.grid(k=[0, 1e-9]), prey="hare")
    assert_allclose(bounds.upper[0], np.linalg.solve([[0.05, -1e-4], [0.01, 1e-4]], [-0.2, 1]))
    assert bounds.conditions.sel(condition="linear").values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("analysis", "model", "arguments", "message"),
    [
        (jp.kolmogorov_bounds, jp.models.ricker(), {}, "needs a jp.Flow"),
        (jp.kolmogorov_bounds, jp.Flow(lambda s, p, t: 1 - s.x, {"x": 1}), {}, "inflow"),
        (jp.kolmogorov_bounds, jp.Flow(_own_rule, OWN.state, OWN.params), {}, "forcing_period"),
        (jp.kolmogorov_bounds, COMMUNITY, {"prey": "alpha"}, "state entry in prey="),
        (jp.kolmogorov_bounds, COMMUNITY, {"phases": 33}, "even"),
        (jp.block_bounds, jp.Flow(lambda s, p, t: s, {"a": 1, "b": 1, "c": 1}), {}, "exactly one predator"),
        (jp.block_bounds, OWN, {"prey": "N"}, "constant rates"),
    ],
)
def test_bad_input_is_refused(analysis, model, arguments, message):
    with pytest.raises(jp.InputError, match=message):
        analysis(model, **arguments)
