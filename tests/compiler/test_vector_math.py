import jax
import numpy as np
import pytest

from jaxpop.compiler import vector_math
from tests.emitted import emitted

random = np.random.default_rng(0)
ANY_SIZE = np.exp(random.uniform(-700, 700, 20_000))
ANGLES = np.concatenate(
    [
        random.uniform(-10, 10, 50_000),
        random.uniform(-2e6, 2e6, 20_000),
        np.arange(1, 10**6, 37) * np.pi / 2,
    ]
)
SPECIAL = np.array([0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 2.3e-308, 1e9])
CASES = [
    (
        vector_math.log,
        np.log,
        np.concatenate([ANY_SIZE, random.uniform(0.5, 2, 50_000), 1 + ANGLES[:999] * 1e-9]),
    ),
    (vector_math.sin, np.sin, ANGLES),
    (vector_math.cos, np.cos, ANGLES),
    *(
        (
            lambda x, e=e: vector_math.power(x, e),
            lambda x, e=e: np.power(x, np.full_like(x, e)),
            ANY_SIZE**0.3,
        )
        for e in vector_math.CHEAP_POWERS
    ),
]


@pytest.mark.parametrize(("ours", "reference", "x"), CASES)
def test_within_two_ulp_with_the_special_values_and_the_derivative(x64, ours, reference, x):
    exact = reference(x.astype(np.longdouble))
    assert np.max(np.abs(emitted(ours, [x])[0] - exact) / np.spacing(np.abs(exact).astype(float))) <= 2

    with np.errstate(all="ignore"):
        expected = reference(SPECIAL)
    got = emitted(ours, [SPECIAL])[0]
    np.testing.assert_allclose(got, expected, rtol=5e-16, atol=2.3e-308)
    assert (np.signbit(got) == np.signbit(expected))[~np.isnan(expected)].all()

    at = np.array([0.3, 1.7])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(ours)))(at), reference(at + 1e-30j).imag * 1e30, rtol=1e-14)


def test_the_exponential_is_within_two_ulp_over_its_range(x64):
    x = np.concatenate([random.uniform(-708, 709, 50_000), random.uniform(-1, 1, 50_000)])
    exact = np.exp(x.astype(np.longdouble))
    assert np.max(np.abs(emitted(vector_math.exp_of_normal, [x])[0] - exact) / np.spacing(exact.astype(float))) <= 2
    np.testing.assert_array_equal(
        emitted(vector_math.exp_of_normal, [np.array([0, 710, np.inf, np.nan])])[0], [1, np.inf, np.inf, np.nan]
    )
