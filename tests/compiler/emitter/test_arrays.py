"""The primitives on arrays, against XLA: small ones in registers, and large ones in loops over memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpop.compiler.emitter.ir import Unsupported
from tests.emitted import assert_same_as_xla, emission

MEMBERS = 11
# Of a member's matrix x, its vector v and its integers k, and a shared matrix A and integer n.
CASES = {
    "moves": lambda x, v, k, A, n: [x.T, x[1:, ::2], x[::-1], x.ravel()[1:], x.reshape(x.shape[::-1]), jnp.tile(v, 2)],
    "moves of computed arrays": lambda x, v, k, A, n: [(x * x).T.reshape(x.shape)[:, 1:], jnp.roll(jnp.exp(v), 1) * x],
    "joins": lambda x, v, k, A, n: [
        jnp.concatenate([x, A]),
        jnp.stack([v, -v], 1),
        *jnp.split(x, [1], 1),
        *jnp.unstack(x),
    ],
    "pads": lambda x, v, k, A, n: [jnp.pad(x, 1), lax.pad(x, v[0], [(1, -1, 0), (-1, 2, 1)]), jnp.pad(v, 1, "edge")],
    "ranges": lambda x, v, k, A, n: [
        jnp.arange(len(v)) * v,
        jnp.eye(*x.shape) + x,
        jnp.triu(x),
        jnp.diag(v),
        jnp.trace(x),
    ],
    "sums": lambda x, v, k, A, n: [
        x.sum(),
        x.sum(0),
        x.mean(1),
        v.prod(),
        x.max(0),
        x.min(),
        (x > 0).all(0),
        (x > 2).any(),
    ],
    "integer sums": lambda x, v, k, A, n: [k.sum(), k.max(), k.min(), jnp.bitwise_xor.reduce(k), (x > 0).sum(1)],
    "positions": lambda x, v, k, A, n: [
        x.argmax(0),
        x.argmin(1),
        jnp.where(v > 1, jnp.nan, v).argmax(),
        (v > 0).argmax(),
    ],
    "products": lambda x, v, k, A, n: [A @ v, x @ v, x @ A.T, x.T @ x, v @ v, jnp.einsum("ij,ij->j", x, A), k @ k],
    "running sums": lambda x, v, k, A, n: [x.cumsum(1), x.cumprod(0), lax.cummax(v, reverse=True), lax.cummin(k)],
    "sorts": lambda x, v, k, A, n: [jnp.sort(x), jnp.argsort(jnp.round(v)), jnp.sort(jnp.where(v > 1, jnp.nan, v))],
    "medians": lambda x, v, k, A, n: [jnp.median(v), jnp.lexsort((v, jnp.round(x[0])))],
    "slices": lambda x, v, k, A, n: [v[n], x[:, n], v[k[0]], A[k[1]], lax.dynamic_slice(x, (k[0], k[1]), (1, 2))],
    "gathers": lambda x, v, k, A, n: [
        v[k],
        x[:, k],
        A[k, k],
        v.at[k].get(mode="fill"),
        jnp.take_along_axis(x, k[None], 1),
    ],
    "tables": lambda x, v, k, A, n: [
        jnp.interp(v, np.linspace(-1, 1, 40), np.sin(np.arange(40.0))),
        v[np.array([1, 0])],
        jnp.searchsorted(A[0].sort(), v),
    ],
    "updates": lambda x, v, k, A, n: [
        x.at[n].set(v),
        x.at[0, k[0]].set(9),
        lax.dynamic_update_slice(A, x[:1, :2], k[:2]),
    ],
    "scatters": lambda x, v, k, A, n: [
        v.at[k].add(v),
        x.at[:, k].mul(2.0),
        v.at[k].max(0.5, mode="clip"),
        A[0].at[k].min(v),
    ],
    "branches": lambda x, v, k, A, n: [
        lax.cond(n > 0, lambda: x * v, lambda: -x),
        lax.cond(v[0] > 0, jnp.sin, jnp.cos, x),
        lax.switch(n, [lambda: v, lambda: A[0], lambda: 2 * v]),
        lax.switch(k[0], [lambda: v, lambda: A[0], lambda: 2 * v]),
    ],
    "scans": lambda x, v, k, A, n: [
        lax.scan(lambda c, row: (jnp.roll(c, 1) + row, c * 2), v, x),
        lax.scan(lambda c, e: (c * e, c), 1.0, v, reverse=True),
        lax.fori_loop(0, 3, lambda _, c: (c[1], c[0][::-1]), (v, x[0])),
    ],
    "loops": lambda x, v, k, A, n: lax.while_loop(
        lambda c: c[0] < k[0], lambda c: (c[0] + 1, jnp.tanh(c[1] @ A.T) @ A, c[1].T.sum(1) + c[2]), (0, x, v)
    ),
    "gradients": lambda x, v, k, A, n: jax.grad(
        lambda x, v: lax.scan(jax.checkpoint(lambda c, r: (jnp.sin(c * r + c[k]), None)), v, x)[0][1:].sum(), (0, 1)
    )(x, v),
    "jacobians": lambda x, v, k, A, n: jax.jacfwd(lambda v: jax.nn.relu(v) * (A.T @ (x @ v)))(v),
    "nothing": lambda x, v, k, A, n: [v[:0], v[:0].sum(), jnp.concatenate([v[:0], v]), A, n],
}


def arguments(rows, columns):
    random = np.random.default_rng(rows)
    x = random.normal(size=(MEMBERS, rows, columns))
    k = random.integers(-2, columns + 2, (MEMBERS, columns))  # some out of bounds
    return [x, random.normal(size=(MEMBERS, columns)), k], [random.normal(size=(rows, columns)), np.array(1)]


@pytest.mark.parametrize("shape", [(2, 3), (12, 23)])
@pytest.mark.parametrize("case", CASES)
def test_against_xla(case, shape):
    assert_same_as_xla(CASES[case], *arguments(*shape), rtol=1e-11, atol=1e-12)


def test_code_does_not_grow_with_an_array():
    def operations(size):
        members, shared = [np.ones((1, size))], [np.ones((size, size))]
        values = emission(lambda v, A: v * (1 - A @ jnp.exp(v)), members, shared).live.uses
        return sum(value.known is None for value in values)

    assert operations(50) == operations(5000)


@pytest.mark.parametrize(
    "change",
    [
        lambda ring, other, row: (ring.at[row].add(other[row] + 1), other),
        lambda ring, other, row: (ring.at[row].set(7.0), ring),  # the old one is still needed
        lambda ring, other, row: (ring.at[row].set(7.0), ring[::-1] + other),  # and so is a view of it
        lambda ring, other, row: (other, jax.jit(lambda a: a.at[row].mul(2))(ring)),
        lambda ring, other, row: (jax.jit(lambda a: a.at[row].mul(2))(ring) - ring, other),
        lambda ring, other, row: (lax.dynamic_update_slice(ring, ring[:20], (row,)), other),
        lambda ring, other, row: (lax.fori_loop(0, 2, lambda _, a: a + ring.at[row].add(1), other), other),
    ],
)
def test_a_loop_writes_in_place_only_where_nothing_can_tell(change):
    def run(ring, passes):
        def body(carry):
            return carry[0] + 1, *change(*carry[1:], (3 * carry[0] + passes) % len(ring))

        return lax.while_loop(lambda carry: carry[0] < passes, body, (0, ring, -ring))

    assert_same_as_xla(run, [np.random.default_rng(0).normal(size=(MEMBERS, 40)), np.arange(MEMBERS)])


def test_arrays_of_any_stride():
    whole = np.random.default_rng(0).normal(size=(40, 6, 5))
    members = [
        whole[::-2, ::2],
        np.broadcast_to(whole[0], (20, 6, 5)),
        np.asfortranarray(whole)[:20],
        whole[:20, 0, 0] > 0,
    ]
    assert_same_as_xla(lambda *arrays: arrays, members, [whole[0].T, np.array(True), np.array(2, np.float32)])


@pytest.mark.parametrize(
    ("function", "missing"),
    [
        (lambda x: jnp.fft.fft(x).real, "fft"),
        (lambda x: jax.debug.print("{}", x) or x, "print"),
        (lambda x: x.astype(jnp.float16), "float16"),
    ],
)
def test_what_is_missing_is_named(function, missing):
    with pytest.raises(Unsupported, match=missing):
        emission(function, [np.ones((2, 4))])
