"""The random part of a stochastic differential equation."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Layout
from jaxpop.compiler.program import Program
from jaxpop.errors import InputError
from jaxpop.hints import Entries, Rule
from jaxpop.integration.dynamics import Diffusion

_MOST_SPLIT_PROCESSES = 24  # as for the state: more scalars take too long to compile


def trace_diffusion(amplitudes: Rule, layout: Layout, title: str, trace: Callable[..., Program]) -> Diffusion:
    """`trace` is the model's own `Model.trace`, with its precision and title given."""
    shapes = trace(amplitudes).structure.shapes
    own = {}
    common = set()
    for name, entry, shape in zip(layout.names, layout.shapes, shapes):
        if shape in ((), entry):
            own[name] = entry
        elif shape[:-1] == entry:
            common.add(shape[-1:])
        else:
            raise InputError(
                f"{title} returns shape {shape} for {name!r}, which has shape {entry}. Return that shape for "
                "independent noise, or add a last axis with one amplitude per shared process."
            )
    if len(common) > 1:
        lengths = " and ".join(str(length) for (length,) in sorted(common))
        raise InputError(f"{title} gives its entries {lengths} shared processes. Give each the same number.")
    # "t" is the name of no entry.
    streams = own | ({"t": min(common)} if common else {})
    split = layout.split and sum(length for (length,) in common) <= _MOST_SPLIT_PROCESSES
    processes = Layout("Wiener", tuple(streams), tuple(streams.values()), split)

    def kicks_and_variances(s: Entries, p: Entries, t: Array, normals: Sequence[Array]) -> list[Array]:
        draws = dict(zip(streams, normals))
        kicks = []
        variances = []
        for name, g in zip(layout.names, amplitudes(s, p, t)):
            g = jnp.broadcast_to(g, own[name]) if name in own else g
            kicks.append(g * draws[name] if name in own else (g * draws["t"]).sum(axis=-1))
            variances.append(g * g if name in own else (g * g).sum(axis=-1))
        return [*kicks, *variances]

    return Diffusion(trace(kicks_and_variances, given=[processes]), processes)
