"""A program whose forward derivative takes 0 times infinity to be 0.

The derivative of `sqrt(N)` is infinite at N = 0, but a population that is 0 for every value of a parameter
contributes nothing to the gradient. Plain automatic differentiation gives NaN there.
"""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive

from jaxpop.compiler import rewrite
from jaxpop.compiler.operations import Operation
from jaxpop.compiler.program import Program

# Elementwise operations whose derivative can be infinite or undefined while the rule's value is not.
_SINGULAR = frozenset(
    "acos acosh asin atan2 atanh cbrt div exp integer_pow jaxpop_function log log1p mul pow rsqrt sqrt".split()  # noqa: SIM905
)


@dataclasses.dataclass(frozen=True)
class _Guarded:
    """Stands in for a primitive in a program's list of operations."""

    primitive: Primitive
    multiple_results = False
    name = "guarded"

    def get_bind_params(self, params: rewrite.Params) -> rewrite.Params:
        return params

    def bind(self, *inputs: Array, **params: object) -> Array:
        def apply(*inputs: Array) -> Array:
            return rewrite.bind(self.primitive, inputs, params)[0]

        def along(place: int, tangent: Array, _: Array, *inputs: Array) -> Array:
            def of_one(value: Array) -> Array:
                return apply(*inputs[:place], value, *inputs[place + 1 :])

            return jnp.where(tangent == 0, 0, jax.jvp(of_one, (inputs[place],), (tangent,))[1])

        if not all(jnp.issubdtype(jnp.result_type(value), jnp.floating) for value in inputs):
            return apply(*inputs)
        guarded = jax.custom_jvp(apply)
        guarded.defjvps(*(functools.partial(along, place) for place in range(len(inputs))))
        return guarded(*inputs)


def guarded(program: Program) -> Program:
    """The same program, for forward mode only."""

    def guard(operations: tuple[Operation, ...]) -> tuple[Operation, ...]:
        return tuple(
            operation._replace(primitive=cast(Primitive, _Guarded(operation.primitive)))
            if operation.primitive.name in _SINGULAR
            else operation
            for operation in operations
        )

    old = program.structure
    structure = dataclasses.replace(old, digest=f"guarded {old.digest}", setup=guard(old.setup), body=guard(old.body))
    return dataclasses.replace(program, structure=structure)
