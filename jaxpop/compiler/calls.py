"""The functions of `jax.numpy` that a rule's trace must know by name."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpop.compiler import rewrite
from jaxpop.compiler.rewrite import Operand

_DIVISIONS = {"floor_divide": slice(1), "remainder": slice(1, 2), "divmod": slice(2)}  # their results in `_divmod`


class Calls:
    """A `rewrite.Inline` that notes the knots of each `interp`.

    JAX's remainder tests for exactly 0, which happens just where a step ends on it. With `held`, it is written with
    switches alone, so that it keeps to the side on which they are held.
    """

    def __init__(self, held: bool) -> None:
        self._held = held
        self.knots: list[Operand] = []

    def __call__(self, equation: JaxprEqn, inputs: Sequence[Operand]) -> ClosedJaxpr:
        name = equation.params["name"]
        closed = equation.params["jaxpr"]
        # With a period, which takes a remainder, it sorts the knots itself.
        if name == "_interp" and not any(each.params.get("name") == "remainder" for each in closed.jaxpr.eqns):
            self.knots.append(inputs[1])
        if self._held and name in _DIVISIONS:
            dtype = rewrite.array_type(equation.outvars[0]).dtype
            if jnp.issubdtype(dtype, jnp.floating):
                results = _DIVISIONS[name]
                return jax.make_jaxpr(lambda a, b: _divmod(a.astype(dtype), b.astype(dtype))[results])(*closed.in_avals)
        return closed


def _divmod(a: Array, b: Array) -> tuple[Array, Array]:
    a, b = jnp.broadcast_arrays(a, b)
    rest = lax.rem(a, b)
    rest = jnp.where(rest * jnp.sign(b) < 0, rest + b, rest)
    return lax.round((a - rest) / b), rest
