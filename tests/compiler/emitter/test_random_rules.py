"""Random rules with conditions and loops: as XLA computes them, and the same to the bit on every tile and device."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpop.compiler.emitter import machines
from jaxpop.compiler.emitter.cpu import Compiled, CpuKernel, Source, tile_for
from jaxpop.compiler.emitter.printer import Tile
from tests.card import garbage
from tests.emitted import assert_same_as_xla, by_xla, emission, in_the_emulator, on_a_card, ptx_of

MEMBERS = 37
# Each keeps numbers near 1 and is continuous, so that round-off is never magnified.
SMOOTH = [
    lambda a, b: 0.5 * (a + b),
    lambda a, b: jnp.tanh(a * b - 0.3),
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.sin(a) * jnp.cos(b),
    lambda a, b: jnp.exp(-a * a) - jnp.log1p(b * b),
    lambda a, b: (1 + jnp.abs(a)) ** jnp.tanh(b),
    lambda a, b: jnp.maximum(a, b) - jnp.minimum(a, 0.2),
    lambda a, b: jnp.where(a > b, a - b, 0.1 * (b - a)),
    lambda a, b: a - b.mean(),
    lambda a, b: jnp.roll(a, 1) * jnp.tanh(b.cumsum()),
    lambda a, b: a.at[0].set(b.max()),
]


def random_function(random, depth):
    """Of two vectors and a shared whole number."""
    if not depth:
        smooth = SMOOTH[random.integers(len(SMOOTH))]
        return lambda a, b, n: smooth(a, b)
    f, g = (random_function(random, depth - 1 - random.integers(depth) * side) for side in range(2))
    return [
        lambda a, b, n: f(g(a, b, n), a, n),
        lambda a, b, n: lax.cond(a[0] > b[-1], f, g, a, b, n),
        lambda a, b, n: lax.cond(n > 2, f, g, a, b, n - 1),
        lambda a, b, n: lax.fori_loop(0, n, lambda _, c: (f(*c, n), c[0]), (a, b))[0],
        lambda a, b, n: lax.scan(lambda c, w: (f(c, w * b, n), g(a, c, n)), a, jnp.array([0.5, -1.0]))[1].mean(0),
        lambda a, b, n: lax.while_loop(lambda c: c[0] < 2 * a[0], lambda c: (c[0] + 1, f(c[1], b, n)), (0, a))[1],
    ][random.integers(6)]


def case(seed):
    random = np.random.default_rng(seed)
    return random_function(random, 3), list(random.normal(size=(2, MEMBERS, [1, 3, 20][seed % 3]))), [np.array(3)]


@pytest.mark.parametrize("seed", range(18))
def test_against_xla(seed):
    assert_same_as_xla(*case(seed), rtol=1e-10, atol=1e-11)


@pytest.mark.card
@pytest.mark.parametrize("seed", range(18, 24))
def test_a_member_has_the_same_bits_on_any_tile_among_any_neighbours_and_on_a_card(seed):
    function, members, shared = case(seed)
    kernel = emission(function, members, shared)
    (expected,) = CpuKernel(Compiled.of(kernel))(members, shared)
    order = np.random.default_rng(seed).permutation(MEMBERS)[:-5]
    for tile in (Tile(1), Tile(2, 3), Tile(8)):
        (found,) = CpuKernel(Compiled.of(kernel, tile))([x[order] for x in members], shared)
        np.testing.assert_array_equal(found, expected[order])

    np.testing.assert_array_equal(on_a_card(function, members, shared)[0], expected)
    (found,) = in_the_emulator(function, members, shared, count=MEMBERS - 1)
    np.testing.assert_array_equal(found[:-1], expected[:-1])
    assert (found[-1] == garbage((), float)).all()


@pytest.mark.card
@pytest.mark.parametrize("dtype", [np.uint64, np.int64, np.uint32, np.int16, np.uint8])
def test_hashes_gathers_and_searches_give_xlas_integers_on_a_card(dtype):
    def function(a, b, table):
        mixed = (a ^ (a >> 5)) * 113 + ((b << 3) | lax.shift_right_logical(b, dtype(8 * b.dtype.itemsize - 3)))
        found = jnp.searchsorted(table, a)
        return mixed, a // b, a % b, a // 7, a >> (b & 127), lax.population_count(a), table[mixed % 50], found

    info = np.iinfo(dtype)
    a, b, table = np.random.default_rng(0).integers(info.min, info.max, (3, 200), dtype)
    members = [a, b >> np.arange(200).astype(dtype) % info.bits]
    shared = [np.sort(table)]
    for found, expected in zip(on_a_card(function, members, shared), by_xla(function, members, shared), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("machine", "instruction"),
    [(machines.avx512(), "%zmm"), (machines.avx2(), "%ymm"), (machines.neon(), ".2d")],
    ids=["AVX-512", "AVX2", "NEON"],
)
def test_every_processor_gets_whole_vectors_and_no_library_call(machine, instruction):
    kernel = emission(lambda a, b: sum(f(a, b) for f in SMOOTH), [np.ones((1, 2))] * 2)
    assembly = machine.assembly(Source(kernel, tile_for(kernel, machine)).text(machine))
    fused = [line for line in assembly.splitlines() if "vfmadd" in line or "fmla" in line]
    assert fused and all(instruction in line for line in fused)
    assert "call" not in assembly and "\tbl\t" not in assembly


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
def test_a_card_gets_one_kernel_and_no_library_call(architecture):
    assembly = ptx_of(emission(*case(1)), architecture)
    assert assembly.count(".entry") == 1 and f".target {architecture}" in assembly
    assert ".extern" not in assembly and "call" not in assembly
