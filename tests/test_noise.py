import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
import xarray as xr
from scipy import stats

import jaxpop as jp
from jaxpop.execution.members import MemberSource
from jaxpop.execution.runner import Runner

poisson, binomial = jax.jit(jp.noise.poisson), jax.jit(jp.noise.binomial)
N = 4000


def white():
    return jp.Map(lambda s, p, t, w: (w.a, w.b), {"x": 0, "y": [0, 0]}, noise={"a": (), "b": 2})


def populations(dt=0.01):
    """Geometric Brownian motion, Feller's diffusion, Brownian motion and an Ornstein-Uhlenbeck process."""
    return jp.Flow(
        lambda s, p, t: (p.r * s.gbm, 0.0, 0.0, -s.ou),
        {"gbm": 1, "feller": 1, "brownian": 100, "ou": 0},
        {"r": 0.3},
        diffusion=lambda s, p, t: (0.5 * s.gbm, jnp.sqrt(s.feller), 1, 2),
        solver=jp.EulerMaruyama(dt),
        positive=("gbm", "feller", "brownian"),
    )


def is_quantile(distribution, count, z):
    tail = stats.norm.sf(np.abs(z))
    lower = (distribution.cdf(count - 1) < tail) & (tail <= distribution.cdf(count))
    return np.where(z <= 0, lower, (distribution.sf(count) <= tail) & (tail < distribution.sf(count - 1)))


def test_counts_are_scipys_quantiles_at_any_size(x64):
    random = np.random.default_rng(0)
    z = np.clip(2 * random.normal(size=N), -6.5, 6.5)
    mean = 10 ** random.uniform(-3, 6, N)  # beyond this, SciPy's own far tail loses digits
    assert is_quantile(stats.poisson(mean), np.array(poisson(mean, z)), z).all()
    vast = 10 ** random.uniform(6, 10, N)
    assert is_quantile(stats.binom(1e18, vast / 1e18), np.array(poisson(vast, z)), z).mean() > 0.995
    trials, p = np.floor(10 ** random.uniform(0, 10, N)), random.random(N) ** random.choice([1, 5], N)
    judged = (trials < 1e9) | (np.lib.NumpyVersion(scipy.__version__) >= "1.16.0")  # an older SciPy errs beyond that
    assert is_quantile(stats.binom(trials, p), np.array(binomial(trials, p, z)), z)[judged].all()


@pytest.mark.parametrize("mean", [0.5, 31.9, 32, 500])
def test_counts_step_exactly_where_the_distribution_does(mean, x64):
    means = np.full(N, float(mean))
    for law, draw in (
        (stats.poisson(mean), lambda z: poisson(means, z)),
        (stats.binom(1000, mean / 1000), lambda z: binomial(np.full(N, 1000.0), means / 1000, z)),
    ):
        counts = law.ppf(np.linspace(1e-4, 1 - 1e-4, N))
        steps = stats.norm.ppf(law.cdf(counts))
        np.testing.assert_array_equal(draw(steps - 1e-8), counts)
        np.testing.assert_array_equal(draw(steps + 1e-8), counts + 1)


def test_counts_at_the_edges_of_their_arguments(x64):
    def padded(*values):
        return np.resize(np.array(values, float), N)

    z = np.full(N, 1.5)
    np.testing.assert_array_equal(
        poisson(padded(0, -1, np.inf, np.nan, 1e40), z)[:5], [0, np.nan, np.inf, np.nan, 1e40]
    )
    counts = binomial(padded(0, 7, 7, 7.9, 7, -1), padded(0.5, 0, 1, 1, 1.1, 0.5), z)
    np.testing.assert_array_equal(counts[:6], [0, 0, 7, 7, np.nan, np.nan])


def test_a_branching_process_dies_out_as_its_generating_function_says():
    def rule(s, p, t, w):
        return jp.noise.binomial(jp.noise.poisson(2.4 * s.N, w.births), 0.5, w.deaths)

    model = jp.Map(rule, {"N": 1}, noise=("births", "deaths"))
    final = jp.simulate(model, jp.sample(20_000), time=20).final.values
    extinct = 0.0
    for _ in range(20):
        extinct = np.exp(1.2 * (extinct - 1))
    assert (final == 0).mean() == pytest.approx(extinct, abs=0.012)
    assert final.mean() == pytest.approx(1.2**20, rel=0.07)
    assert jp.simulate(model.without_noise(), time=20).final.item() == pytest.approx(1.2**20)


def test_uniform_and_lognormal_are_their_quantiles(x64):
    z = np.linspace(-5, 5, 10)
    np.testing.assert_allclose(jp.noise.uniform(z), stats.norm.cdf(z), rtol=1e-12)
    law = stats.lognorm(0.7, scale=np.exp(-(0.7**2) / 2))
    np.testing.assert_allclose(jp.noise.lognormal(0.7, z), law.ppf(stats.norm.cdf(z)), rtol=1e-8)
    assert (law.mean(), jp.noise.lognormal(0.7, 0.0)) == pytest.approx((1, 1))


def test_draws_are_standard_normals_independent_across_streams_times_members_and_seeds():
    def draws(seed):
        paths = jp.simulate(white(), jp.sample(10_000, seed=seed), time=9, keep="trajectory").trajectory
        return paths.values[:, 1:].reshape(10_000, -1)

    first, second = draws(0), draws(1)
    assert stats.kstest(first.ravel(), "norm").pvalue > 0.01
    assert (np.abs(first) > 3).mean() == pytest.approx(0.0027, rel=0.15)
    columns = np.hstack([first, second, np.roll(first, 1, axis=0), first**2])
    assert np.abs(np.corrcoef(columns.T) - np.eye(96))[:72].max() < 0.06


@pytest.mark.parametrize(("model", "time"), [(white, 40), (populations, 0.5)])
def test_a_path_depends_on_seed_member_and_time_only(model, time):
    whole = jp.simulate(model(), jp.sample(150, seed=4), time=time)
    xr.testing.assert_equal(jp.simulate(model(), jp.sample(150), time=time, seed=4, chunk_size=37, threads=3), whole)
    cut = jp.simulate(
        model(), jp.sample(99, seed=4), transient=time / 5, time=time * 4 / 5, keep=("final", "trajectory")
    )
    np.testing.assert_allclose(cut.final, whole.final[:99], rtol=1e-9)
    assert (jp.simulate(model(), jp.sample(150), time=time).final[:, 0] != whole.final[:, 0]).all()


def test_noise_is_the_same_on_the_accelerator_path_and_in_float32():
    runs = [{}, {"path": "accelerator"}, {"dtype": "float32"}]
    tuned, accelerator, single = (jp.simulate(white(), jp.sample(100), time=70, **run).final for run in runs)
    np.testing.assert_allclose(accelerator, tuned, rtol=1e-12)
    np.testing.assert_allclose(single, tuned, atol=1e-4)


def test_members_and_times_past_two_to_the_32_have_noise_of_their_own():
    with Runner("test").scope().entered():
        batch = MemberSource.of(white(), jp.sample(2**40)).start(white(), np.array([5, 5 + 2**32, 5 + 2**39]))
        early = batch.advance(1).state
        late = type(batch)(batch.system, batch.constants, batch.members, 2.0**32).advance(2.0**32 + 1).state
    assert len(np.unique([early, late])) == 18


def test_stochastic_differential_equations_follow_their_closed_forms():
    result = jp.simulate(populations(), jp.sample(20_000), time=2)
    gbm, feller, brownian, ou = result.final.values.T
    assert (result.status == 0).all()
    assert stats.kstest(np.log(gbm), stats.norm((0.3 - 0.125) * 2, 0.5 * 2**0.5).cdf).pvalue > 0.01
    assert ((feller == 0).mean(), feller.mean()) == pytest.approx((np.exp(-1), 1), abs=0.025)
    assert (brownian.var(), ou.var()) == pytest.approx((2, 2 * (1 - np.exp(-4))), rel=0.04)
    assert abs(np.corrcoef(brownian, ou)[0, 1]) < 0.03


def test_positive_entries_under_diffusion():
    rare = jp.simulate(populations().replace(r=-300, feller=0), jp.sample(100), time=2)
    assert (rare.status == 0).all() and (rare.final[:, 1] == 0).all()
    assert np.log(rare.final[:, 0]).mean() == pytest.approx(-600.25, abs=0.3)
    # Additive noise does not vanish at 0, so it really does leave the domain; the reflection principle says how often.
    left = jp.simulate(populations(0.001).replace(brownian=1), jp.sample(4000), time=1).status == -2
    assert left.mean() == pytest.approx(2 * stats.norm.sf(1), abs=0.03)


def test_entries_can_share_wiener_processes():
    loadings = np.array([[1.0, 0], [1, 1], [0, -2]])
    model = jp.Flow(
        lambda s, p, t: (0.0, jnp.zeros(2)),
        {"x": 0, "y": [0, 0]},
        diffusion=lambda s, p, t: (loadings[0], loadings[1:]),
        solver=jp.EulerMaruyama(0.3),
    )
    final = jp.simulate(model, jp.sample(40_000), time=1).final.values
    np.testing.assert_allclose(np.cov(final.T), loadings @ loadings.T, atol=0.08)


def test_a_flow_holds_its_noise_over_each_step():
    model = jp.Flow(lambda s, p, t, w: w.e, {"x": 0}, noise="e", solver=jp.RK4(0.5))
    path = jp.simulate(model, jp.sample(5000), time=4, keep="trajectory", every=0.25).trajectory.values[..., 0]
    moves = np.diff(path)
    np.testing.assert_allclose(moves[:, ::2], moves[:, 1::2], atol=1e-12)
    assert path[:, -1].var() == pytest.approx(4 * 0.5, rel=0.08)


def test_without_diffusion_the_solver_is_eulers_method_with_its_derivative():
    model = jp.Flow(lambda s, p, t: -2 * s.x, {"x": 1}, solver=jp.EulerMaruyama(0.1))
    assert jp.lyapunov(model, time=10, transient=0).exponents.item() == pytest.approx(10 * np.log(0.8))


def still(s, p, t):
    return s.x


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jp.Map(still, {"x": 0}, noise="e"), "four arguments"),
        (lambda: jp.Map(lambda s, p, t, w: w.e, {"x": 0}), "declares noise="),
        (lambda: jp.Map(lambda s, p, t, w: w.rian, {"x": 0}, noise="rain"), "Did you mean 'rain'"),
        (lambda: jp.Map(still, {"x": 0}, noise=0.1), "must name the draws"),
        (lambda: jp.Map(still, {"x": 0}, noise={"e": 0.1}), "shape of the noise 'e'"),
        (lambda: jp.Map(lambda s, p, t, w: jp.noise.poisson(s.x, w.e), {"x": [1, 2]}, noise="e"), "a draw for each"),
        (lambda: jp.Flow(lambda s, p, t, w: w.e, {"x": 0}, noise="e"), "RK4"),
        (lambda: jp.Flow(still, {"x": 0}, diffusion=still), "EulerMaruyama"),
        (lambda: jp.Flow(still, {"x": 0}, diffusion=0.1), "must be a function"),
        (lambda: jp.Flow(still, {"x": 0}, diffusion=lambda s, p, t: (1, 2), solver=jp.EulerMaruyama(1)), "2 values"),
        (lambda: populations().with_solver(jp.RK4(0.1)), "EulerMaruyama"),
        (lambda: jp.basins(white(), None), "basins needs a deterministic model.*without_noise"),
        (lambda: jp.simulate(white(), time=1, seed=-1), "seed"),
    ],
)
def test_misused_noise_is_refused_with_the_fix(build, message):
    with pytest.raises(jp.InputError, match=message):
        build()


def test_outputs_between_the_steps_leave_a_flows_held_noise_as_it_is():
    walk = jp.from_equations({"x": "w"}, {"x": 0}, kind="flow", noise="w", solver=jp.EulerMaruyama(0.05))
    members = jp.sample(50)
    looked_at = jp.simulate(walk, members, transient=0.33, time=3.88, every=0.07, keep=["trajectory", "final"])
    np.testing.assert_allclose(looked_at.final, jp.simulate(walk, members, time=4.21).final, atol=1e-12)
