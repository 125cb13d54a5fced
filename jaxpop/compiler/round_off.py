"""How much round-off a program's results hold, by a running error analysis.

Each operation adds a last digit of its own result, and passes on the errors of its inputs times its derivatives. The
bound is large beside the result where terms cancel, as in exp(x) - 1 near 0.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.one_sided import restricted
from jaxpop.compiler.program import BoundProgram


def round_off(program: BoundProgram, state: Leaves, extras: Sequence[Array]) -> Leaves:
    """A bound on each result's error. What depends on the parameters alone is the same at every step, and has none."""
    structure = program.structure
    given = dict(enumerate((*state, *extras), start=structure.state.start))
    slots = lax.stop_gradient({**program.known, **given})
    eps = float(jnp.finfo(state[0].dtype).eps)
    errors: dict[int, Array] = {}
    for operation in structure.body:
        inputs = [slots[slot] for slot in operation.inputs]
        results = operation(*inputs)
        slots.update(zip(operation.outputs, results))
        if len(results) != 1 or not jnp.issubdtype(results[0].dtype, jnp.floating):
            continue
        passed_on = [
            jax.jvp(restricted(operation.__call__, inputs, [place]), ([inputs[place]],), ([errors[slot]],))[1][0]
            for place, slot in enumerate(operation.inputs)
            if slot in errors and not operation.params.keys() & {"callback", "bwd"}  # which have no forward derivative
        ]
        errors[operation.outputs[0]] = functools.reduce(jnp.add, map(jnp.abs, passed_on), eps * jnp.abs(results[0]))
    return tuple(errors.get(slot, jnp.zeros_like(slots[slot])) for slot in structure.outputs[: len(state)])
