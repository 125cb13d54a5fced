"""Derivatives of long runs that take little memory."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpop.compiler.one_sided import Function, restricted, with_derivative
from jaxpop.hints import PyTree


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
