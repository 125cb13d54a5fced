"""Walk a jaxpr, and emit each of its equations."""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxpop.compiler.emitter import blocks, control, indexing, moves, reductions, scalars
from jaxpop.compiler.emitter.equation import MEMBERS, Equation, Type
from jaxpop.compiler.emitter.ir import Builder, Unsupported
from jaxpop.compiler.emitter.tensors import Carried, Element, Index, Tensor, Unrolled, constant_tensor, tensor_of
from jaxpop.compiler.rewrite import CALLS, array_type, literal_value

_RULES = {**moves.RULES, **indexing.RULES, **reductions.RULES}
_AXES = ("axes", "axis", "dimension")


class _Plan(NamedTuple):
    equations: list[tuple[JaxprEqn, list[Type]]]  # that the results depend on
    shared: set[Var]  # read more than once
    later: dict[Var, int]  # how many equations follow the last that reads each; -1 for a result


class Interpreter:
    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self._plans: dict[Jaxpr, _Plan] = {}

    def run(self, function: ClosedJaxpr | Jaxpr, inputs: Sequence[Tensor]) -> list[Tensor]:
        owned = [tensor for tensor in inputs if isinstance(tensor, Carried) and tensor.is_writable]
        jaxpr = function.jaxpr if isinstance(function, ClosedJaxpr) else function
        equations, shared, later = self._plans.get(jaxpr) or self._plan(jaxpr)
        constants = [self._constant(value, var) for var, value in zip(jaxpr.constvars, getattr(function, "consts", ()))]
        known: dict[Var, Tensor] = {}

        def bind(variables: Sequence[Var], tensors: Sequence[Tensor]) -> None:
            for var, tensor in zip(variables, tensors, strict=True):
                known[var] = tensor.copied() if tensor.costly and var in shared else tensor

        def read(var: Var | Literal) -> Tensor:
            return self._constant(var.val, var) if isinstance(var, Literal) else known[var]

        bind((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs))
        for left, (source, results) in zip(reversed(range(len(equations))), equations):
            equation = Equation(
                self.builder, source.primitive.name, source.params, [*map(read, source.invars)], results
            )
            for carried in owned:
                needed = (tensor for var, tensor in known.items() if later.get(var, left) < left)
                readers = sum(carried.buffer in tensor.reads for tensor in equation.inputs)
                carried.spent = readers == 1 and not any(carried.buffer in tensor.reads for tensor in needed)
            try:
                bind(source.outvars, self._emit(equation))
            except KeyError as error:  # JAX renames its primitives' parameters now and then
                raise Unsupported(f"{equation.name} as this version of JAX writes it") from error
        return [*map(read, jaxpr.outvars)]

    def _constant(self, value: object, var: Var | Literal) -> Tensor:
        shape, dtype, _ = _type_of(var)
        return constant_tensor(self.builder, np.asarray(value, dtype).reshape(shape))

    def _plan(self, jaxpr: Jaxpr) -> _Plan:
        reads = Counter(var for var in jaxpr.outvars if not isinstance(var, Literal))
        later = dict.fromkeys(reads, -1)
        equations: list[tuple[JaxprEqn, list[Type]]] = []
        for equation in reversed(jaxpr.eqns):
            if any(var in reads for var in equation.outvars):
                reads.update(var for var in equation.invars if not isinstance(var, Literal))
                for var in equation.invars:
                    if not isinstance(var, Literal):
                        later.setdefault(var, len(equations))
                _refuse_work_across_members(equation)
                equations.append((equation, [_type_of(var).in_kernel_of(self.builder) for var in equation.outvars]))
        self._plans[jaxpr] = _Plan(equations[::-1], {var for var, count in reads.items() if count > 1}, later)
        return self._plans[jaxpr]

    def _emit(self, equation: Equation) -> Sequence[Tensor]:
        name = equation.name
        params = equation.params
        if name in scalars.ELEMENTWISE:
            return [_elementwise(equation)]
        if name in _RULES:
            return _RULES[name](equation)
        if name == blocks.block_p.name:
            return _block(equation)
        if name in CALLS:
            return self.run(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], equation.inputs)
        if name == "while":
            return control.while_loop(
                equation, self._function(params["cond_jaxpr"]), self._function(params["body_jaxpr"])
            )
        if name == "scan":
            return control.scan(equation, self._function(params["jaxpr"]))
        if name == "cond":
            return control.switch(equation, [*map(self._function, params["branches"])])
        if name == "platform_index":  # the branches are the same function, so the general one serves every device
            platforms = list(params["platforms"])
            general = platforms.index(None) if None in platforms else len(platforms)
            return [constant_tensor(self.builder, np.array(general, equation.result.dtype))]
        raise Unsupported(name)

    def _function(self, jaxpr: ClosedJaxpr) -> control.Function:
        return functools.partial(self.run, jaxpr)


def _type_of(var: Var | Literal) -> Type:
    return Type.of(array_type(var).shape, array_type(var).dtype)


def _refuse_work_across_members(equation: JaxprEqn) -> None:
    if equation.primitive.name == "scan" and equation.params["length"] >= MEMBERS:
        raise Unsupported("an operation that takes the members in turn")
    if equation.primitive.name in reductions.RULES and equation.primitive.name not in ("dot_general", "any_member"):
        axes = next(equation.params[name] for name in _AXES if name in equation.params)
        if any(array_type(equation.invars[0]).shape[axis] == MEMBERS for axis in np.atleast_1d(axes).astype(int)):
            raise Unsupported("an operation across members")


def _block(equation: Equation) -> list[Tensor]:
    builder = equation.builder
    results = blocks.evaluated(
        equation.params["block"],
        [tensor.element((0,) * len(tensor.shape)) for tensor in equation.inputs],
        lambda source, inputs: scalars.apply(source.primitive.name, inputs, source.params),
        lambda literal: builder.constant(literal_value(literal).item(), array_type(literal).dtype),
    )
    return [Unrolled(builder, shape, dtype, [only]) for (shape, dtype, _), only in zip(equation.results, results)]


def _elementwise(equation: Equation) -> Tensor:
    name = equation.name
    params = dict(equation.params)
    shape, dtype, _ = equation.result
    inputs = equation.inputs
    if params.get("out_dtype") not in (None, dtype):
        raise Unsupported(f"{name} into another type")
    if all(type(tensor) is Unrolled and len(tensor.elements) == 1 for tensor in inputs):  # most operations, quickly
        only = scalars.apply(name, [tensor.elements[0] for tensor in inputs], params)  # type: ignore[attr-defined]
        return Unrolled(equation.builder, shape, dtype, [only])
    inputs = [tensor if tensor.shape == shape else tensor.computed() for tensor in inputs]

    def element(index: Index) -> Element:
        places = ([0 if length == 1 else i for i, length in zip(index, tensor.shape)] for tensor in inputs)
        return scalars.apply(name, [tensor.element(place) for tensor, place in zip(inputs, places)], params)

    return tensor_of(shape, dtype, inputs, element, costly=True)
