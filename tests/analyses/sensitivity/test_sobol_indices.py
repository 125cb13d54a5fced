import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from tests import published

ISHIGAMI = jp.Map(
    lambda s, p, t: jnp.sin(p.x[0]) + 7 * jnp.sin(p.x[1]) ** 2 + 0.1 * p.x[2] ** 4 * jnp.sin(p.x[0]),
    {"y": 0.0},
    {"x": [0.0, 0.0, 0.0]},
)
ALONE = np.array([0.5 * (1 + 0.1 * np.pi**4 / 5) ** 2, 49 / 8, 0])
JOINT = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
VARIANCE = ALONE.sum() + JOINT
EXACT = {"first_order": ALONE / VARIANCE, "total": (ALONE + JOINT * np.array([1, 0, 1])) / VARIANCE}


def indices(n, seed=0, method="random", **options):
    inputs = jp.sample(n, x=(-np.pi, np.pi), seed=seed, method=method)
    return jp.sobol_indices(ISHIGAMI, inputs, of="y", time=1, statistic="final", **options)


def test_the_ishigami_function():
    result = indices(2**14, method="sobol")
    assert result.input.values.tolist() == ["x[0]", "x[1]", "x[2]"]
    assert result.variance == pytest.approx(VARIANCE, rel=2e-3)
    for name, exact in EXACT.items():
        np.testing.assert_allclose(result[name], exact, atol=3e-3)


def test_intervals_cover_at_the_stated_rate():
    results = [indices(1000, seed) for seed in range(100)]
    for name, exact in EXACT.items():
        assert 0.91 < np.mean([(r[f"{name}_low"] < exact) & (exact < r[f"{name}_high"]) for r in results]) < 0.985


def test_chunks_change_nothing():
    assert indices(300, chunk_size=37).equals(indices(300))


def test_failed_runs_are_counted():
    settings = {"of": "x", "time": 5, "transient": 100}
    with pytest.warns(jp.JaxpopWarning, match="of 64 samples are left out"):
        some = jp.sobol_indices(published.logistic(), jp.sample(64, r=(2, 4.5), x=(0.1, 0.9)), **settings)
    assert 0 < some.left_out < 64 and np.isfinite(some.total).all() and "biases" in some.attrs["warning"]
    with pytest.warns(jp.JaxpopWarning, match="64 of 64 samples are left out"):
        assert np.isnan(jp.sobol_indices(published.logistic(), jp.sample(64, r=(5, 6)), **settings).total).all()
    with pytest.raises(jp.InputError, match=r"jp\.sample"):
        jp.sobol_indices(published.logistic(), jp.grid(r=[2, 3]), **settings)


LOGISTIC = jp.from_equations({"N": "r*N*(1 - N/K)"}, {"N": 5}, {"r": 0.5, "K": 100}, kind="flow", positive="N")


@pytest.mark.parametrize(
    ("model", "of", "statistic"),
    [
        (LOGISTIC, "N", "final"),
        (LOGISTIC, "N - K", "final"),
        (LOGISTIC.with_solver(jp.Tsit5(1e-3)), "N", "final"),
        (LOGISTIC, "N", "time of max"),
        (jp.models.ricker().replace(K=7.3), "N", "final"),
    ],
)
def test_variance_within_the_solvers_error_is_none(model, of, statistic):
    members = jp.sample(256, r=(0.5, 1), N=(1, 10))
    with pytest.warns(jp.JaxpopWarning, match="no variance to share out"):
        result = jp.sobol_indices(model, members, of=of, time=500, statistic=statistic)
    assert result.variance == 0 and np.isnan(result.total).all()


def test_variance_that_is_small_or_chaotic_is_still_real():
    faint = jp.sample(512, r=(0.5, 1), K=(100, 100.01), method="sobol")
    result = jp.sobol_indices(LOGISTIC, faint, of="N", time=500, statistic="final")
    np.testing.assert_allclose(result.total, [0, 1], atol=0.01)
    chaos = jp.sobol_indices(
        published.logistic().replace(r=4), jp.sample(2048, x=(0, 1)), of="x", time=200, statistic="final"
    )
    assert chaos.variance == pytest.approx(1 / 8, rel=0.05)
