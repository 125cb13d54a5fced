"""Work that members seldom need, and that a tile skips when none of its members does.

Under `vmap`, a `cond` on a member's own flag runs both sides every time. One on the tile's flag stays a branch.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Tree = TypeVar("Tree")

_any_member_p = Primitive("any_member")


def any_member(flags: Array) -> Array:
    """Whether any flag is set, of this member or of one that runs beside it. No result may depend on the latter."""
    return _any_member_p.bind(flags)


def _batched(flags: Sequence[Array], _: Sequence[int]) -> tuple[Array, None]:
    return any_member(flags[0]), None


_any_member_p.def_impl(jnp.any)
_any_member_p.def_abstract_eval(lambda flags: jax.core.ShapedArray((), flags.dtype))
batching.primitive_batchers[_any_member_p] = _batched
mlir.register_lowering(_any_member_p, mlir.lower_fun(jnp.any, multiple_results=False))


def select(condition: Array | bool, new: Tree, old: Tree) -> Tree:
    if condition is True:
        return new
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def gated(taken: Array | bool, value: Array) -> Array:
    """The value, without a derivative unless its branch is `taken`: one that is not may have NaN for a derivative."""
    return jnp.where(taken, value, lax.stop_gradient(value)) if jnp.issubdtype(value.dtype, jnp.floating) else value


def rarely(needed: Array, function: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`function()` if it is `needed`, and else `otherwise`."""
    return lax.cond(any_member(needed), lambda: select(needed, function(), otherwise), lambda: otherwise)


def repeat_while(
    needed: Callable[[Tree], Array], function: Callable[[Tree], Tree], value: Tree, most: int, reversible: bool
) -> Tree:
    """Apply `function` while it is `needed`, up to `most` times. Only the `reversible` form has reverse mode."""
    if not reversible:
        return lax.while_loop(
            lambda counted: (counted[0] < most) & needed(counted[1]),
            lambda counted: (counted[0] + 1, function(counted[1])),
            (jnp.zeros((), int), value),
        )[1]

    def once(value: Tree, _: None) -> tuple[Tree, None]:
        return rarely(needed(value), lambda: function(value), value), None

    return rarely(
        needed(value), lambda: lax.scan(jax.checkpoint(once, prevent_cse=False), value, length=most)[0], value
    )
