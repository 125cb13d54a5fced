"""Counter-based noise: a draw is a function of the member's key, the time and the stream, and of nothing else."""

import hashlib
import math
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler import vector_math
from jaxpop.compiler.layout import Layout, Leaves

Bits = TypeVar("Bits", np.ndarray, Array)

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# From Steele and Vigna, "Computationally easy, spectrally good multipliers for congruential pseudorandom number
# generators".
_LATTICE = np.uint64(0xD1342543DE82EF95)
LEAST_LEVEL = 2.0**-53  # half the spacing of uniform draws, which keeps their logarithm finite

_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]  # to round-off within ±π/2


def scramble(bits: Bits) -> Bits:
    """The output function of SplitMix64 (Steele, Lea and Flood, "Fast splittable pseudorandom number generators")."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def stream_words(text: str) -> np.ndarray:
    """Two random words that follow from a name, and set a sequence of draws apart from all others."""
    return np.frombuffer(hashlib.sha256(text.encode()).digest()[:16], "<u8")


def hashed_numbers(numbers: Bits, offset: Bits, mask: Bits) -> Bits:
    """Random bits for each number, in the sequence of these `stream_words`. No two numbers share their bits."""
    return scramble(scramble(numbers.astype(np.uint64) * GOLDEN + offset) ^ mask)


def noise_words(seed: int) -> np.ndarray:
    """The `stream_words` of the members' keys under a seed."""
    return stream_words(f"noise of seed {seed}")


def _uniform(bits: Array, dtype: np.dtype, low: float) -> Array:
    """From `low` up to `low` + 1. Both precisions give the same number, each in its own arithmetic."""
    if dtype == np.float64:
        return lax.bitcast_convert_type((bits >> 12) | np.uint64(0x3FF0000000000000), jnp.float64) - (1 - low)
    first, second = (((bits >> shift) & 0xFFFFFF).astype(jnp.int32).astype(dtype) for shift in (40, 16))
    return (first * 2.0**-24 + low) + second * 2.0**-48


def _normal(bits: Array, dtype: np.dtype) -> Array:
    """Box and Muller's transform. It never gives exactly 0, which stands for no noise."""
    level = _uniform(scramble(bits), dtype, 0) + LEAST_LEVEL
    angle = _uniform(scramble(bits + GOLDEN), dtype, -0.5) * math.pi + 2.0**-52
    square = angle * angle
    series = jnp.full_like(angle, _SINE[-1])
    for coefficient in reversed(_SINE[:-1]):
        series = series * square + coefficient
    return jnp.sqrt(1e-30 - 2 * vector_math.log(level)) * (angle * series)


def stream_of(key: Array, name: str) -> Array:
    """The first place in a member's sequence of this name."""
    return scramble(key ^ stream_words(name)[0])


def uniform_pair(stream: Array, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """The next two numbers of a sequence, from 0 up to 1; and the place after them.

    The second is a multiple of the first one's bits. Such pairs lie on a lattice of 2**64 points in the square.
    """
    stream = stream + GOLDEN
    bits = scramble(stream)
    return _uniform(bits, dtype, 0), _uniform(bits * _LATTICE, dtype, 0), stream


def normals(key: Array, tick: Array, layout: Layout, dtype: np.dtype) -> Leaves:
    """Independent standard normals, as the leaves of `layout`. `tick` is a whole number that stands for the time."""
    if not layout.names:
        return ()
    moment = scramble(tick.astype(jnp.int64).astype(jnp.uint64) * GOLDEN)
    # A stream follows its name, so that declaring more noise leaves the earlier noise as it was.
    streams = np.array([stream_words(f"{layout.title}/{name}")[0] for name in layout.variables])
    return tuple(_normal(key ^ scramble(moment ^ stream), dtype) for stream in layout.unflatten(streams))
