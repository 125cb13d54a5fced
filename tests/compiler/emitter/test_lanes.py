"""A kernel whose lanes hold one member's elements gives the bits of one whose lanes hold members."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax import lax

import jaxpop as jp
from jaxpop.compiler.emitter import lanes
from jaxpop.compiler.emitter.cpu import Compiled, CpuKernel
from jaxpop.execution import kernel
from tests.compiler.emitter.test_random_rules import random_function
from tests.emitted import assert_same_as_xla, emission, in_the_emulator


def along(a, axis):
    """Numbers that change only along this axis of the array."""
    return lax.broadcast_in_dim(np.sqrt(np.arange(a.shape[axis]) + 2.0), a.shape, (axis % a.ndim,))


SHAPES = [(128,), (131,), (16, 24), (13, 11), (40, 5), (20, 8), (3, 7, 9)]
MOVES = {
    "shifts": lambda a, b: [jnp.roll(a, k, axis) * b + a for k in (1, -1, 9, -20) for axis in range(a.ndim)],
    "shifts of shifts": lambda a, b: jnp.roll(jnp.roll(a * b, 2, 0) + b, -3, -1) - jnp.roll(a, 5),
    "Laplacians": lambda a, b: [jp.laplacian(a * b) * b, jp.laplacian(jp.laplacian(a, True), True)],
    "pieces": lambda a, b: [jnp.concatenate([a[..., :2] * 2, jnp.exp(b), a[..., 3:]], -1) + 1, jnp.pad(a, 2) * 3],
    "reordered": lambda a, b: [a[::-1] * b, a.T + 1, (a + b).ravel() * a.ravel(), a[..., ::2] - b[..., ::2]],
    "totals": lambda a, b: [(a * b).sum(), (a * b).max(), (0 * a).min(), (a > b).any(), (a < 9).all(), a.sum(-1)],
    "totals of rows": lambda a, b: [(a * b).sum(0), a.max(0), (jnp.stack([a, b, a * b]) * b).sum(0), (a * b).prod(0)],
    "constants": lambda a, b: [along(a, -1) * b + a, along(a, 0) * b.max() + a, (along(a, 0) * b.min() + a).sum(0)],
    "gathers": lambda a, b: jnp.roll(a, 1, 0)[jnp.argsort(b.ravel()[: len(a)])] * jnp.roll(b, jnp.argmax(a), 0),
    "functions": lambda a, b: [jnp.sin(1e6 * a) * jnp.abs(b) ** a, jnp.log(a * a) % b, jnp.maximum(0 * a, -0.0)],
    "in place": lambda a, b: lax.fori_loop(0, 3, lambda n, x: x.at[1:].add(x[:-1] * b[1:]).at[n].mul(2), a),
    "derivatives": lambda a, b: jax.grad(lambda x: (jp.laplacian(x) * jnp.roll(x, 1, -1) * b).sum())(a),
}


def by_elements(function, members, shared=()):
    return CpuKernel(Compiled.of(emission(function, members, shared, lanes.ELEMENT_LANES)))(members, shared)


def assert_same_bits(found, expected):
    assert [x.tobytes() for x in found] == [x.tobytes() for x in expected]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("name", MOVES)
def test_moves_and_totals(name, shape):
    members = list(np.random.default_rng(0).normal(size=(2, 3, *shape)))
    expected = assert_same_as_xla(MOVES[name], members, rtol=1e-9, atol=1e-9)
    assert_same_bits(by_elements(MOVES[name], members), expected)


@pytest.mark.parametrize("seed", range(12))
def test_random_rules(seed):
    random = np.random.default_rng(seed)
    members = list(random.normal(size=(2, 5, [128, 150, 21][seed % 3])))
    case = (random_function(random, 2), members, [np.array(3)])
    assert_same_bits(by_elements(*case), CpuKernel(Compiled.of(emission(*case)))(*case[1:]))


@pytest.mark.parametrize("name", ["shifts", "pieces", "gathers"])
def test_no_piece_is_read_beyond_its_end(name):
    members = list(np.random.default_rng(0).normal(size=(2, 3, 13, 11)))
    assert_same_bits(in_the_emulator(MOVES[name], members), by_elements(MOVES[name], members))


def test_a_grid_takes_elements_and_a_dense_community_takes_members():
    def chosen(function, *shapes):
        members = [np.ones((1, *shape)) for shape in shapes]
        return lanes.favours_elements(*(emission(function, members, (), count) for count in (0, 8)), 8)

    assert chosen(lambda u: u + jp.laplacian(u), (64, 64))
    assert not chosen(lambda x: x * (np.ones((128, 128)) @ x), (128,))


@pytest.mark.parametrize(("solver", "dtype"), [(jp.RK4(0.05), "float32"), (jp.Tsit5(1e-6), "float64")])
def test_a_run_does_not_depend_on_the_choice(solver, dtype, monkeypatch):
    equations = {"u": "a - u - u*v^2 + 2*laplacian(u)", "v": "u*v^2 - 0.45*v + 0.1*periodic_laplacian(v)"}
    u, v = np.random.default_rng(0).uniform(0.5, 2, (2, 10, 13))
    model = jp.from_equations(equations, {"u": u, "v": v}, {"a": 1}, kind="flow", positive=["u", "v"], solver=solver)
    monkeypatch.setenv("JAXPOP_CACHE_DIR", "")
    results = []
    for choice in (True, False):
        monkeypatch.setattr(lanes, "favours_elements", lambda *_, choice=choice: choice)
        kernel.kernels_of.cache_clear()
        results.append(jp.simulate(model, jp.grid(a=[0.8, 1.2, 2]), time=3, keep=("final", "mean", "max"), dtype=dtype))
    xr.testing.assert_equal(*results)
