"""The pattern that is read off a rule's trace is that of its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.compiler.dependence import pattern_of

RANDOM = np.random.default_rng(0)
NEAR = RANDOM.integers(-9, 9, (9, 2))
MIXING = RANDOM.uniform(1, 2, (8, 8))
RULES = {
    "Laplacians": lambda u, v: jp.laplacian(u * v) + jp.laplacian(v, periodic=True),
    "shifts": lambda u, v: jnp.roll(u, 3, 1) * v[::-1] + jnp.pad(jnp.diff(v, axis=0), ((1, 0), (0, 0))),
    "reordered": lambda u, v: u.T.reshape(9, 8) + jnp.tile(v[:3], (3, 1)) + jnp.stack([u[0]] * 9),
    "neighbours": lambda u, v: u[NEAR].sum(axis=1) + v[NEAR[:, 0], 2:3],
    "scattered": lambda u, v: jnp.zeros_like(u).at[NEAR[:, 0]].add(v).at[1:, 0].add(-u[:-1, 1]),
    "totals": lambda u, v: u / v.sum(axis=1, keepdims=True) + v.mean(axis=0),
    "products": lambda u, v: u @ MIXING + jnp.einsum("ij,ij->i", v, v)[:, None],
    "a product from the left": lambda u, v: (MIXING @ v.T).T,
    "functions": lambda u, v: jax.nn.relu(u) * jnp.log(jnp.roll(v, 1, 0)) + jnp.where(v[::-1] > 0, u, 0) ** 1.5,
}


def traced(rule):
    model = jp.Map(lambda s, p, t: (rule(s.u, s.v), -s.v), {"u": np.ones((9, 8)), "v": np.ones((9, 8))})
    return pattern_of(model.program(np.float64).structure)


@pytest.mark.parametrize("name", RULES)
def test_the_pattern_is_the_jacobians(name):
    with jax.enable_x64(True):
        jacobian = jax.jacfwd(lambda x: jnp.stack([RULES[name](*x), -x[1]]))(RANDOM.uniform(1, 2, (2, 9, 8)))
    np.testing.assert_array_equal(
        traced(RULES[name]).toarray(), (np.reshape(np.asarray(jacobian), (144, 144)) != 0) | np.eye(144, dtype=bool)
    )


@pytest.mark.parametrize(
    "rule",
    [
        lambda u, v: u * v.sum(),
        lambda u, v: u.cumsum(axis=0),
        lambda u, v: u[jnp.argsort(v[:, 0])],
        lambda u, v: jax.lax.fori_loop(0, 3, lambda _, x: jnp.roll(x, 1, 0), u),
    ],
    ids=["a total", "a running total", "computed places", "a loop"],
)
def test_what_is_dense_or_does_not_show_has_no_pattern(rule):
    assert traced(rule) is None
