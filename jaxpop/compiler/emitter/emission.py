"""From a function of one member to a kernel that any device can be given."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from jaxpop.compiler.emitter.blocks import in_blocks
from jaxpop.compiler.emitter.equation import MEMBERS, Type
from jaxpop.compiler.emitter.interpreter import Interpreter
from jaxpop.compiler.emitter.ir import Buffer, Builder, Unsupported
from jaxpop.compiler.emitter.liveness import Liveness
from jaxpop.compiler.emitter.tensors import Stored
from jaxpop.hints import PyTree

Spec = jax.ShapeDtypeStruct
Flat = Callable[[Sequence[jax.Array], Sequence[jax.Array]], PyTree]  # of a member's arrays and shared ones


class Argument(NamedTuple):
    """An input or a result. The code finds it at the pointer that its buffer names."""

    buffer: Buffer
    shape: tuple[int, ...]  # of one member


class Emission(NamedTuple):
    live: Liveness
    members: list[Argument]
    shared: list[Argument]
    results: list[Argument]
    element_lanes: int  # 0 if the lanes hold members


def trace(function: Flat, members: Sequence[Spec], shared: Sequence[Spec]) -> tuple[ClosedJaxpr, PyTreeDef]:
    """The function under `vmap`, and the structure of its results. `members` describe the arrays of one member."""
    single, results = jax.make_jaxpr(function, return_shape=True)(list(members), list(shared))
    if single.effects:  # and vmap would repeat each for every member
        raise Unsupported("a callback or a print")
    many = [Spec((MEMBERS, *spec.shape), spec.dtype) for spec in members]
    one = jaxpr_as_fun(in_blocks(single))
    # JAX would print the whole jaxpr, for a name to call `one` by.
    batched = jax.vmap(lambda *arrays: one(*arrays), in_axes=[0] * len(members) + [None] * len(shared))
    # In JAX's low-level form, which has its composite primitives, such as searchsorted, written out.
    return jax.jit(batched).trace(*many, *shared).lojax.jaxpr, jax.tree.structure(results)


def emit(traced: ClosedJaxpr, element_lanes: int = 0) -> Emission:
    """Raises `Unsupported` if it needs what the emitter lacks."""
    builder = Builder(element_lanes)
    inputs = [_argument(builder, aval, f"%in{number}", True) for number, aval in enumerate(traced.in_avals)]
    outputs = [_argument(builder, aval, f"%out{number}", False) for number, aval in enumerate(traced.out_avals)]
    for output, result in zip(outputs, Interpreter(builder).run(traced, inputs)):
        output.fill(result)
    count = sum(MEMBERS in aval.shape for aval in traced.in_avals)
    members = [Argument(tensor.buffer, tensor.shape[1:]) for tensor in inputs[:count]]
    shared = [Argument(tensor.buffer, tensor.shape) for tensor in inputs[count:]]
    results = [Argument(tensor.buffer, tensor.shape[1:]) for tensor in outputs]
    live = Liveness(builder.root, [result.buffer for result in results])
    return Emission(live, members, shared, results, element_lanes)


def _argument(builder: Builder, aval: Spec, address: str, read_only: bool) -> Stored:
    shape, dtype, varying = Type.of(aval.shape, aval.dtype).in_kernel_of(builder)
    if dtype.kind == "c":
        raise Unsupported("complex inputs or results")
    return Stored(builder, shape, Buffer(math.prod(shape), dtype, varying, address, read_only))
