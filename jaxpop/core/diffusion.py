"""The random part of a stochastic differential equation."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxpop.core.entries import value_per_entry
from jaxpop.core.layout import Layout
from jaxpop.core.program import Program
from jaxpop.errors import InputError

if TYPE_CHECKING:
    from jaxpop.core.model import Model

_MOST_SPLIT_PROCESSES = 24


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diffusion:
    """`program` maps (state, t, a normal per process) to each leaf's kick, then each leaf's variance, per unit time."""

    program: Program
    processes: Layout = dataclasses.field(metadata={"static": True})


def trace_diffusion(model: "Model", function: Callable[..., Any], dtype: Any) -> Diffusion:
    layout, title = model.layout, f"The diffusion of {model.name!r}"

    def amplitudes(s: Any, p: Any, t: Any) -> list[Any]:
        usage = "diffusion must take three arguments, diffusion(s, p, t)"
        return value_per_entry(function, (s, p, t), layout, title, usage)

    shapes = model.trace(amplitudes, dtype, title).structure.shapes
    own, common = {}, set()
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

    def kicks_and_variances(s: Any, p: Any, t: Any, normals: Sequence[Any]) -> list[Any]:
        draws, kicks, variances = dict(zip(streams, normals)), [], []
        for name, g in zip(layout.names, amplitudes(s, p, t)):
            g = jnp.broadcast_to(g, own[name]) if name in own else g
            kicks.append(g * draws[name] if name in own else (g * draws["t"]).sum(axis=-1))
            variances.append(g * g if name in own else (g * g).sum(axis=-1))
        return [*kicks, *variances]

    return Diffusion(model.trace(kicks_and_variances, dtype, title, processes, function), processes)
