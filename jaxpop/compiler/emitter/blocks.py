"""Gather each run of arithmetic on scalars into one operation, which `vmap` then passes in a single stride.

JAX takes far longer to batch an operation than the emitter takes to write it, and a step of a large model has tens of
thousands. They need no batching, since the emitter's values know whether they differ between members.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.interpreters import batching

from jaxpop.compiler.emitter.equation import MEMBERS, REAL_DTYPES
from jaxpop.compiler.emitter.scalars import ELEMENTWISE
from jaxpop.compiler.rewrite import CALLS, Operand, array_type

Scalar = TypeVar("Scalar")

_CONTROL = frozenset(("while", "scan", "cond"))
# From a scalar to a scalar, these change nothing.
_IDLE = frozenset("broadcast_in_dim reduce_and reduce_max reduce_min reduce_or reduce_sum reshape".split())  # noqa: SIM905

block_p = Primitive("scalar_block")
block_p.multiple_results = True


def _called_by(equation: JaxprEqn) -> Jaxpr:
    function = equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]
    return function.jaxpr if isinstance(function, ClosedJaxpr) else function


@dataclass(frozen=True, eq=False)
class Block:
    invars: Sequence[Var]
    eqns: Sequence[JaxprEqn]
    outvars: Sequence[Var]

    @functools.cached_property
    def reads(self) -> list[int]:
        """For each result, a bit for each input that it depends on."""
        bits = [1 << place for place in range(len(self.invars))]
        return evaluated(self, bits, lambda _, inputs: functools.reduce(operator.or_, inputs), lambda _: 0)


def evaluated(
    block: Block | Jaxpr,
    inputs: Sequence[Scalar],
    apply: Callable[[JaxprEqn, list[Scalar]], Scalar],
    constant: Callable[[Literal], Scalar],
) -> list[Scalar]:
    """The block's results, given what an elementwise operation and a number come to."""
    known = dict(zip(block.invars, inputs))

    def read(var: Var | Literal) -> Scalar:
        return constant(var) if isinstance(var, Literal) else known[var]

    for equation in block.eqns:
        name = equation.primitive.name
        values = list(map(read, equation.invars))
        if name in CALLS:
            known.update(zip(equation.outvars, evaluated(_called_by(equation), values, apply, constant)))
        else:
            known[equation.outvars[0]] = values[0] if name in _IDLE else apply(equation, values)
    return list(map(read, block.outvars))


@block_p.def_abstract_eval
def _types(*_: object, block: Block, varying: Sequence[bool]) -> list[jax.core.ShapedArray]:
    types = map(array_type, block.outvars)
    return [own.update(shape=(MEMBERS,)) if varies else own for own, varies in zip(types, varying)]


def _batched(
    inputs: Sequence[Array], axes: Sequence[int | None], *, block: Block, varying: Sequence[bool]
) -> tuple[Sequence[Array], list[int | None]]:
    bits = sum(1 << place for place, axis in enumerate(axes) if axis is not None)
    varying = tuple(bool(read & bits) for read in block.reads)
    return block_p.bind(*inputs, block=block, varying=varying), [0 if varies else None for varies in varying]


batching.primitive_batchers[block_p] = _batched


def in_blocks(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, without what its results do not need. Only the emitter can run it."""

    @functools.cache
    def is_all_scalar(jaxpr: Jaxpr) -> bool:
        return not jaxpr.constvars and all(map(is_scalar, jaxpr.eqns))

    def is_scalar(equation: JaxprEqn) -> bool:
        name = equation.primitive.name
        if name in CALLS:
            fits = is_all_scalar(_called_by(equation))
        else:
            fits = name in _IDLE or (name in ELEMENTWISE and equation.params.get("out_dtype") is None)
        types = map(array_type, (*equation.invars, *equation.outvars))
        return fits and all(own.shape == () and own.dtype in REAL_DTYPES for own in types)

    @functools.cache
    def body(jaxpr: Jaxpr) -> Jaxpr:
        needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
        equations = []
        for scalar, run in itertools.groupby(reversed(jaxpr.eqns), is_scalar):
            for equation in _as_block(list(run), needed) if scalar else run:
                if not needed.isdisjoint(equation.outvars):
                    needed.update(var for var in equation.invars if not isinstance(var, Literal))
                    equations.append(with_bodies(equation))
        return jaxpr.replace(eqns=equations[::-1])

    def with_bodies(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name not in CALLS | _CONTROL:
            return equation
        return equation.replace(params={name: part(value) for name, value in equation.params.items()})

    def part(value: Operand) -> Operand:
        if type(value) is tuple:
            return tuple(map(part, value))
        if isinstance(value, ClosedJaxpr):
            return closed_body(value)
        return body(value) if isinstance(value, Jaxpr) else value

    @functools.cache
    def closed_body(closed: ClosedJaxpr) -> ClosedJaxpr:
        return ClosedJaxpr(body(closed.jaxpr), closed.consts)

    return closed_body(closed)


def _as_block(backwards: Sequence[JaxprEqn], needed: set[Var]) -> list[JaxprEqn]:
    """One operation for those of these equations that what is `needed` depends on, or none."""
    outputs = [var for equation in backwards for var in equation.outvars if var in needed]
    wanted = dict.fromkeys(outputs)
    kept = []
    for equation in backwards:
        if any(var in wanted for var in equation.outvars):
            kept.append(equation)
            for var in equation.outvars:
                wanted.pop(var, None)
            wanted.update(dict.fromkeys(var for var in equation.invars if not isinstance(var, Literal)))
    if not kept:
        return []
    params = {"block": Block(list(wanted), kept[::-1], outputs), "varying": (False,) * len(outputs)}
    return [kept[0].replace(invars=list(wanted), outvars=outputs, primitive=block_p, params=params)]
