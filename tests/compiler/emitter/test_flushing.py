"""A card's kernel counts subnormal numbers as 0, to the bit as the CPU's does."""

import itertools
import re
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.card import keeping_subnormals
from tests.emitted import emission, emitted, in_the_emulator, on_a_card, ptx_of

EXPONENT_TEST = re.compile(r"and\.b32\s.*, 2146435072;|0f00100000")


def triples(dtype):
    """All of them, from numbers that are subnormal, that give such results, and that magnify such operands."""
    info = np.finfo(dtype)
    tiny = float(info.tiny)
    sizes = [0, tiny * float(info.eps), 0.75 * tiny, tiny, 1.5 * tiny, 0.7 * tiny**0.5, 1e-40, 0.6, 1, float(info.max)]
    numbers = [*sizes, *(-size for size in sizes), np.inf]
    return list(np.array(list(itertools.product(numbers, repeat=3)), dtype).T)


def bits(x):
    """Processors differ in the bits of the NaN that they make."""
    return jnp.where(jnp.isnan(x), 0, lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}"))


def arithmetic(a, b, c):
    sums = [a + b, a - b, a + 1, 1e-300 - a, a * c + b, b * c - 1, (a + 1) * (b - 1) + c, (a + 1) + b, 2 * a + b]
    products = [a * b, a / b, 1 / a, a / 3, 0.3 * a, 3 * a, a * 1e-310, jnp.sqrt(a) * jnp.sqrt(b), jnp.floor(a) * b]
    tests = [a < b, a == 0, a > 1e-310, a / c > 0, a / c < 1, jnp.abs(b) > 0, jnp.ceil(a), jnp.trunc(a), jnp.round(a)]
    casts = [a.astype(np.float32) * 1e30, a.astype(float) * 1e30, (b / c).astype(np.float32), a.astype(np.int32)]
    return [*sums, *products, *tests, *casts, bits(a * b), lax.bitcast_convert_type(bits(a) >> 1, a.dtype) * b]


def functions(a, b, c):
    return [jnp.log(a), jnp.exp(a), jnp.exp(-700 * a) * b, a**b, jnp.sin(a) * b, jnp.arctan2(a, b), jnp.log1p(a) * b]


def carried(a, b, c):
    """Through selects, loops of 0, 1 and 3 passes, and arrays in memory."""
    passes = jnp.where(c > 0.5, 3, jnp.where(c < -0.5, 1, 0))
    looped = lax.fori_loop(0, passes, lambda _, x: (x[1], x[0] * b), (a, c))
    stored = lax.fori_loop(0, passes, lambda n, x: x.at[n].set(x[n + 1] * b), jnp.full(20, a))
    return [jnp.where(c > 0, a, b), jnp.where(c > 0, a, a / b) * b, bits(a), *looped, looped[0] * b, stored * b, stored]


def differences(function, members, card):
    """The places of the results in which some bit differs. Any NaN is as good as another."""
    pairs = zip(card(function, members), emitted(function, members), strict=True)
    return [
        n for n, pair in enumerate(pairs) if len({np.where(x == x, x, x.dtype.type(7)).tobytes() for x in pair}) > 1
    ]


@pytest.mark.card
@pytest.mark.parametrize(
    ("dtype", "architecture"), [(np.float64, "sm_75"), (np.float64, "sm_80"), (np.float32, "sm_80")]
)
@pytest.mark.parametrize("function", [arithmetic, functions, carried])
def test_a_card_gives_the_cpus_bits_around_the_subnormal_range(function, dtype, architecture):
    faulty = partial(in_the_emulator, fault=keeping_subnormals, architecture=architecture)
    assert differences(function, triples(dtype), partial(on_a_card, architecture=architecture)) == []
    assert differences(function, triples(dtype), faulty) != []


def test_float32_is_flushed_by_the_instructions_themselves():
    text = ptx_of(emission(lambda a, b: (a + b, a * b, a / b, jnp.sqrt(a), a < b), [np.ones(1, np.float32)] * 2))
    found = re.findall(r"^\s*((?:add|mul|div|sqrt|setp)\.\S*f32)", text, re.MULTILINE)
    assert len(found) == 5 and all(".ftz" in name for name in found) and not EXPONENT_TEST.search(text)


@pytest.mark.parametrize(
    ("function", "flushes"),
    [
        (lambda a, b: a * b, 3),
        (lambda a, b: a * b + 1, 2),
        (lambda a, b: 3 * a, 1),
        (lambda a, b: (a + 1) * (b - 2), 0),
        (lambda a, b: jnp.where(a > 1, a, -b), 0),
    ],
)
def test_float64_is_flushed_only_where_it_may_matter(function, flushes):
    assert len(EXPONENT_TEST.findall(ptx_of(emission(function, [np.ones(1)] * 2)))) == flushes
