"""Derivatives of long runs that take little memory."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpop.compiler.one_sided import Function, restricted, with_derivative
from jaxpop.compiler.rarely import select
from jaxpop.hints import PyTree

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


def by_columns(function: Function) -> Function:
    """The same function of arrays, differentiated one input element at a time, in forward mode.

    Its derivative is then a product with a known Jacobian, which JAX can transpose: so reverse mode works
    through a `while_loop`, in memory that does not grow with its length.
    """

    def rule(inputs: Sequence[Array], places: list[int], tangents: list[Array]) -> PyTree:
        def with_jacobian(*inputs: Array) -> PyTree:
            point, unravel = ravel_pytree([inputs[place] for place in places])
            of_some = restricted(function, inputs, places)
            sizes = lax.stop_gradient(jnp.where(point == 0, 1, jnp.abs(point)))
            values, columns = jax.vmap(lambda row: jax.jvp(of_some, (unravel(point),), (unravel(row),)))(
                jnp.diag(sizes)
            )
            jacobian = jax.tree.map(lambda column: jnp.moveaxis(column, 0, -1) / sizes, columns)
            return jax.tree.map(lambda value: value[0], values), jacobian

        values, jacobian = by_columns(with_jacobian)(*inputs)
        change = ravel_pytree(tangents)[0]
        return values, jax.tree.map(lambda rows: (rows * change).sum(axis=-1), jacobian)

    return with_derivative(function, rule)


def constant_on_failure(function: Function) -> Function:
    """The same function of arrays, whose reverse derivative is 0 unless the last of its results is positive.

    Reverse mode adds up all members' derivatives to an input that they share, so one NaN would spoil the sum.
    """

    def rule(inputs: Sequence[Array], places: list[int], tangents: list[Array]) -> PyTree:
        ok = function(*lax.stop_gradient(inputs))[-1] > 0
        masked = [jnp.where(ok, tangent, 0) for tangent in tangents]
        return jax.jvp(restricted(function, inputs, places), ([inputs[place] for place in places],), (masked,))

    return with_derivative(function, rule)
