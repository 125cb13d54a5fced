"""A long loop that reverse mode passes in little memory."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.rarely import select

Carry = TypeVar("Carry")

_SHORT_RUN = 64  # steps whose states are simply all kept


def repeat(step: Callable[[Carry, Array], Carry], carry: Carry, count: int, wanted: Array | int | None = None) -> Carry:
    """`step(carry, index)`, `count` times, or only the first `wanted` of those if that is given.

    Reverse mode stores about `2 * sqrt(count)` carries, and recomputes the rest.
    """
    root = max(math.isqrt(count), 1)
    size = count if count <= _SHORT_RUN else next((n for n in range(root, root // 2, -1) if count % n == 0), root)
    if wanted is None and count % size:
        wanted = count

    def one(carry: Carry, index: Array) -> tuple[Carry, None]:
        moved = step(carry, index)
        return moved if wanted is None else select(index < wanted, moved, carry), None

    def block(carry: Carry, first: Array | int) -> tuple[Carry, None]:
        return lax.scan(jax.checkpoint(one, prevent_cse=False), carry, first + jnp.arange(size))

    if size == count:
        return block(carry, 0)[0]
    return lax.scan(jax.checkpoint(block, prevent_cse=False), carry, jnp.arange(0, count, size))[0]
