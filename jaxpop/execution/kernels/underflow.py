"""A small kernel that shows whether a card counts subnormal numbers as 0, which a run's first members seldom do."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.execution.kernels.base import Kernel, Request
from jaxpop.execution.scope import Scope
from jaxpop.execution.targets import Target


def _vanishing(*members: Array) -> list[Array]:
    """For each precision, results that are subnormal or that rest on a subnormal operand, and so must all be 0."""
    results = []
    for tiny, subnormal, half, huge in members:
        underflows = [tiny * half, tiny / huge, 1.5 * tiny - tiny, (half.astype(float) * 1e-40).astype(np.float32)]
        results += [*underflows, subnormal * huge, jnp.sqrt(subnormal), jnp.ceil(subnormal), subnormal > 0]
    return results


@functools.cache
def flushes(make: Callable[[Request, Target], Kernel], target: Target) -> bool:
    """Whether the kernels that `make` compiles for this card do. It is tried once."""
    infos = (np.finfo(np.float32), np.finfo(np.float64))
    members = [np.array([[info.tiny, float(info.tiny) / 4, 0.5, 2**80]], info.dtype) for info in infos]
    signature = tuple((x.shape[1:], x.dtype) for x in members)
    request = Request(_vanishing, jax.tree.structure((tuple(members), ())), signature, ())
    results = make(request, target).run(members, [], Scope(target))
    # As bytes, which no mode of the host's arithmetic can take for 0.
    return not any(any(np.asarray(column).tobytes()) for column in results)
