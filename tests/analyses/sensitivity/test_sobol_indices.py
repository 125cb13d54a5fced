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
    assert indices(100, chunk_size=37).equals(indices(100))


def test_failed_runs_are_counted():
    settings = {"of": "x", "time": 5, "transient": 100}
    with pytest.warns(jp.JaxpopWarning, match="of 64 samples are left out"):
        some = jp.sobol_indices(published.logistic(), jp.sample(64, r=(2, 4.5), x=(0.1, 0.9)), **settings)
    assert 0 < some.left_out < 64 and np.isfinite(some.total).all() and "biases" in some.attrs["warning"]
    with pytest.warns(jp.JaxpopWarning, match="64 of 64 samples are left out"):
        assert np.isnan(jp.sobol_indices(published.logistic(), jp.sample(64, r=(5, 6)), **settings).total).all()
    with pytest.raises(jp.InputError, match=r"jp\.sample"):
        jp.sobol_indices(published.logistic(), jp.grid(r=[2, 3]), **settings)
