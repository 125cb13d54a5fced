"""Replay a traced rule with its small arrays taken apart into scalars.

Each population's own factor can then be cancelled from its rate, and XLA fuses the arithmetic across members. Whatever
cannot be taken apart is put together and run as it is.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, Var

from jaxpop.compiler import vector_math

Params: TypeAlias = Mapping[str, Any]  # of a primitive
Operand: TypeAlias = Any  # a tracer, a known array or number, or an object array of scalars
Inline: TypeAlias = Callable[[JaxprEqn, Sequence[Operand]], ClosedJaxpr]  # what to replay for a call of `jit`

JITS = ("jit", "pjit")
WRAPPERS = ("closed_call", "core_call", "checkpoint", "remat", "remat2")  # the other primitives that only call a body
CALLS = frozenset((*JITS, *WRAPPERS, "custom_jvp_call", "custom_vjp_call"))  # all whose value is that of a body

_LARGEST_SPLIT = 256  # scalar operations that one array operation may become

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type copy cos
    cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p
    logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient
    sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# Operations that only move elements, with the positions of the operands that say where to.
_MOVES: dict[str, slice] = {
    **dict.fromkeys(
        ["broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"], slice(0)
    ),
    **dict.fromkeys(["stack", "tile", "transpose", "unstack"], slice(0)),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
_VECTOR_FORMS = {name: getattr(vector_math, name) for name in ("log", "sin", "cos")}


def bind(primitive: Primitive, inputs: Sequence[Operand], params: Params) -> list[Operand]:
    """Apply one equation of a jaxpr."""
    result = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def scan_counts(params: Params) -> tuple[int, int]:
    """Of the constants and of the carried arrays among the inputs of a `scan`."""
    if "ft_in" not in params:  # as in JAX 0.10
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(list(constants)), len(list(carried))


def array_type(var: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, var.aval)


def literal_value(literal: Literal) -> np.ndarray:
    return np.asarray(literal.val, array_type(literal).dtype)


def cells_of(values: Sequence[Operand], shape: tuple[int, ...]) -> np.ndarray:
    """Scalars arranged as an object array: the form of an array that has been taken apart."""
    cells = np.empty(len(values), object)
    for position, value in enumerate(values):
        cells[position] = value
    return cells.reshape(shape)


def _is_cells(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_known(value: object) -> bool:
    return not _is_cells(value) and not isinstance(value, jax.core.Tracer)


def take_apart(value: Operand) -> np.ndarray:
    if _is_cells(value):
        return value
    shape = np.shape(value)
    source = np.asarray(value) if _is_known(value) else value
    return cells_of([source[index] if shape else source for index in np.ndindex(shape)], shape)


def put_together(value: Operand) -> Operand:
    if not _is_cells(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.shape else value[()]


def _apply(equation: JaxprEqn, inputs: Sequence[Operand]) -> list[Operand]:
    name = equation.primitive.name
    if inputs and getattr(inputs[0], "dtype", None) in (np.float32, np.float64):
        if name in _VECTOR_FORMS:
            return [_VECTOR_FORMS[name](inputs[0])]
        if name == "pow" and _is_known(inputs[1]) and np.ndim(inputs[1]) == 0:
            exponent = float(inputs[1])
            if exponent in vector_math.CHEAP_POWERS:
                return [vector_math.power(inputs[0], exponent)]
    return bind(equation.primitive, inputs, equation.params)


def _elementwise(equation: JaxprEqn, inputs: Sequence[Operand]) -> list[Operand]:
    operands = np.broadcast_arrays(*map(take_apart, inputs))
    results = [_apply(equation, scalars)[0] for scalars in zip(*(operand.flat for operand in operands))]
    return [cells_of(results, operands[0].shape)]


def _fold(combine: Callable[[Array, Array], Array], cells: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    moved = np.moveaxis(cells, axes, range(-len(axes), 0))
    shape = moved.shape[: moved.ndim - len(axes)]
    return cells_of([functools.reduce(combine, row) for row in moved.reshape(math.prod(shape), -1)], shape)


def _product(equation: JaxprEqn, inputs: Sequence[Operand]) -> list[Operand] | None:
    summed, batched = equation.params["dimension_numbers"]
    output = array_type(equation.outvars[0])
    terms = math.prod(array_type(equation.invars[0]).shape[axis] for axis in summed[0])
    if terms * output.size > _LARGEST_SPLIT or any(array_type(v).dtype != output.dtype for v in equation.invars):
        return None
    groups = math.prod(output.shape[: len(batched[0])])
    sides = []
    for value, summed_axes, batch_axes in zip(inputs, summed, batched):
        cells = take_apart(value)
        free = [axis for axis in range(cells.ndim) if axis not in (*summed_axes, *batch_axes)]
        sides.append(cells.transpose([*batch_axes, *free, *summed_axes]).reshape(groups, -1, terms))
    sums = [
        functools.reduce(lax.add, map(lax.mul, row, column))
        for rows, columns in zip(*sides)
        for row in rows
        for column in columns
    ]
    return [cells_of(sums, output.shape)]


def _move(equation: JaxprEqn, inputs: Sequence[Operand]) -> list[Operand] | None:
    """Run the operation on the elements' serial numbers, which tells where each one goes."""
    indices = range(len(inputs))[_MOVES[equation.primitive.name]]
    if not all(_is_known(inputs[position]) for position in indices):
        return None
    pool: list[Operand] = []
    numbered = list(inputs)
    for position, value in enumerate(inputs):
        if position not in indices:
            cells = take_apart(value)
            numbered[position] = np.arange(cells.size, dtype=np.float32).reshape(cells.shape) + len(pool)
            pool.extend(cells.flat)
    params = {**equation.params, **({"fill_value": np.nan} if "fill_value" in equation.params else {})}
    with jax.ensure_compile_time_eval():
        places = [np.asarray(result) for result in bind(equation.primitive, numbered, params)]
    if any(np.isnan(place).any() for place in places):
        return None
    return [cells_of([pool[int(number)] for number in place.flat], place.shape) for place in places]


def _in_scalars(equation: JaxprEqn, inputs: Sequence[Operand]) -> list[Operand] | None:
    name = equation.primitive.name
    if not all(0 < array_type(var).size <= _LARGEST_SPLIT for var in (*equation.invars, *equation.outvars)):
        return None
    if name in ELEMENTWISE:
        return _elementwise(equation, inputs)
    if name in _REDUCTIONS:
        return [_fold(_REDUCTIONS[name], take_apart(inputs[0]), equation.params["axes"])]
    if name == "dot_general":
        return _product(equation, inputs)
    return _move(equation, inputs) if name in _MOVES else None


def replay(closed: ClosedJaxpr, arguments: Sequence[Operand], split: bool, inline: Inline) -> list[Operand]:
    """Evaluate a closed jaxpr. With `split`, arguments and results may be object arrays of scalars."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments)))

    def read(var: Var | Literal) -> Operand:
        return literal_value(var) if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        results = None
        if equation.primitive.name in JITS:
            results = replay(inline(equation, inputs), inputs, split, inline)
        elif split and all(map(_is_known, inputs)) and _gives_indices(equation):
            with jax.ensure_compile_time_eval():
                results = bind(equation.primitive, inputs, equation.params)
        elif split:
            results = _in_scalars(equation, inputs)
        if results is None:
            results = _apply(equation, [put_together(value) for value in inputs])
        values.update(zip(equation.outvars, results))
    return [read(var) for var in jaxpr.outvars]


def _gives_indices(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    plain = name == "iota" or name in ELEMENTWISE or name in _MOVES
    return plain and all(array_type(var).dtype in (np.int32, np.int64, np.bool_) for var in equation.outvars)
