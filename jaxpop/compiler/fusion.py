"""Tell XLA's CPU compiler which values to compute in one loop. On other devices this does nothing.

Left alone, it gives every output a loop of its own and repeats the shared arithmetic in each, so that a
Runge-Kutta step recomputes its stages once per variable. A reduction with several results is the one thing
that it emits as a single loop and never repeats, so the identity is written as one.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

OLD_EMITTER = jax.__version_info__ < (0, 11)

# The old emitter does not tell LLVM that such a loop's outputs are distinct from its inputs. LLVM then checks
# every pair at run time, and leaves the loop scalar if there are more than 128.
_MOST_PAIRS = 110

_together_p = Primitive("jaxpop_together")
_together_p.multiple_results = True


def together(leaves: Sequence[Array], reads: int) -> tuple[Array, ...]:
    """The same values. `reads` is about how many arrays and numbers they are computed from.

    Scalars share a loop, and each array has its own.
    """
    joined = _bind_where([jnp.ndim(leaf) == 0 for leaf in leaves], leaves, reads)
    return tuple(_together_p.bind(leaf, reads=reads)[0] if jnp.ndim(leaf) else leaf for leaf in joined)


def computed_once(*values: Array) -> Sequence[Array]:
    """The same arrays, as the last of two copies of each."""
    shape = values[0].shape
    if math.prod(shape) <= 1 or any(value.shape != shape for value in values):
        return values
    copies = [jnp.broadcast_to(value[..., None], (*shape, 2)) for value in values]
    return lax.reduce(copies, [jnp.zeros((), copy.dtype) for copy in copies], lambda _, last: last, (len(shape),))


def _cpu_form(*values: Array, reads: int) -> list[Array]:
    groups = math.ceil(len(values) / max(_MOST_PAIRS // (reads + 2), 1)) if OLD_EMITTER else 1
    size = math.ceil(len(values) / groups)
    return [value for first in range(0, len(values), size) for value in computed_once(*values[first : first + size])]


def _bind_where(chosen: Sequence[bool], values: Sequence[Any], reads: int) -> list[Any]:
    picked = [value for value, wanted in zip(values, chosen) if wanted]
    bound = iter(_together_p.bind(*picked, reads=reads) if picked else ())
    return [next(bound) if wanted else value for value, wanted in zip(values, chosen)]


def _linear(values: Sequence[Any], reads: int) -> list[Any]:
    return _bind_where([not isinstance(value, ad.Zero) for value in values], values, 2 * reads)


def _derivative(primals: Sequence[Any], tangents: Sequence[Any], *, reads: int) -> tuple[Any, Any]:
    return _together_p.bind(*primals, reads=reads), _linear(tangents, reads)


def _batched(_: Any, values: Sequence[Array], axes: Sequence[int | None], *, reads: int) -> tuple[Any, Any]:
    return _bind_where([axis is not None for axis in axes], values, reads), axes


_together_p.def_impl(lambda *values, reads: values)
_together_p.def_abstract_eval(lambda *values, reads: values)
ad.primitive_jvps[_together_p] = _derivative
ad.primitive_transposes[_together_p] = lambda cotangents, *_, reads: _linear(cotangents, reads)
batching.fancy_primitive_batchers[_together_p] = _batched
mlir.register_lowering(_together_p, lambda _, *values, reads: values)
mlir.register_lowering(_together_p, mlir.lower_fun(_cpu_form, multiple_results=True), platform="cpu")
