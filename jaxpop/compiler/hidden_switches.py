"""Bring out the switches that a flow's rule hides in a branch, a loop or a search, so that the solver can hold them."""

import enum
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params

from jaxpop.compiler import rewrite
from jaxpop.compiler.operations import PIECEWISE
from jaxpop.compiler.rarely import gated

_MOST_COPIES = 64  # comparisons or turns of a loop that are written out; more take too long to compile
_EXTREMES = ("max", "min", "reduce_max", "reduce_min")
_COPIES = ("broadcast_in_dim", "convert_element_type", "reshape", "stop_gradient")
_NAMES = {"cond": "lax.cond", "scan": "a loop", "while": "a while loop", "sort": "argsort"}


class Varies(enum.IntEnum):
    NEVER = 0
    WITH_TIME = 1
    WITH_STATE = 2


class _Value(NamedTuple):
    array: Array
    varies: Varies


def hiding_places(jaxpr: Jaxpr, inputs: Sequence[Varies]) -> list[str]:
    """What hides a switch from `find_switches`, in the user's words."""
    return sorted({place for place in _places(jaxpr, inputs) if place})


def exposed(closed: ClosedJaxpr, inputs: Sequence[Varies]) -> ClosedJaxpr:
    """The same function, with as many as can be of its hidden switches written as plain comparisons."""

    def written_out(*arrays: Array) -> list[Array]:
        return [value.array for value in _write_out(closed, list(map(_Value, arrays, inputs)))]

    return jax.make_jaxpr(written_out)(*closed.in_avals)


def _places(jaxpr: Jaxpr, inputs: Sequence[Varies]) -> Iterator[str]:
    """One for each switch. It is empty for a switch in plain sight."""
    varies = dict(zip(jaxpr.invars, inputs))
    extremes: set[Var] = set()
    read = {var for each in (jaxpr.outvars, *(e.invars for e in jaxpr.eqns)) for var in each if isinstance(var, Var)}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        given = [varies.get(var, Varies.NEVER) if isinstance(var, Var) else Varies.NEVER for var in equation.invars]
        varies.update(dict.fromkeys(equation.outvars, max(given, default=Varies.NEVER)))
        reads_extreme = any(isinstance(var, Var) and var in extremes for var in equation.invars)
        if name in _EXTREMES or (reads_extreme and name in _COPIES):
            extremes.update(equation.outvars)
        # Unlike other equalities, x == x.max() is true over a whole region.
        if name in ("eq", "ne") and reads_extreme and all(given) and equation.invars[0] is not equation.invars[1]:
            yield "a test of equality with a maximum or minimum"
        # Sorted values only bend where two of them cross. What is sorted along with them jumps.
        if name in ("sort", "top_k") and Varies.WITH_STATE in given and read.intersection(equation.outvars[1:]):
            yield _NAMES.get(name, name)
        yield from _places_in(equation, given)


def _places_in(equation: JaxprEqn, inputs: Sequence[Varies]) -> Iterator[str]:
    name = _name(equation)
    most = max(inputs, default=Varies.NEVER)
    if not most or name == "_interp":  # which searches, but is continuous
        return
    if name in ("argmax", "argmin", "searchsorted"):
        if most == Varies.WITH_STATE:  # a search in time is a switch as it stands
            yield name
    elif _is_jit(equation):
        yield from _places(equation.params["jaxpr"].jaxpr, inputs)
    elif name in ("cond", "scan", "while", *rewrite.WRAPPERS):
        for inner in jaxprs_in_params(equation.params):
            given = inputs[1:] if name == "cond" else [most] * len(inner.invars)
            yield from (_NAMES.get(name, name) for _ in _places(inner, given))
    elif _jumps(equation):
        yield ""


def _is_jit(equation: JaxprEqn) -> bool:
    return equation.primitive.name in rewrite.JITS


def _name(equation: JaxprEqn) -> str:
    return equation.params["name"] if _is_jit(equation) else equation.primitive.name


def _is_real(var: Var | Literal) -> bool:
    return jnp.issubdtype(rewrite.array_type(var).dtype, jnp.floating)


def _jumps(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type" and _is_real(equation.outvars[0]):
        return False
    return name in PIECEWISE and PIECEWISE[name].jumps and _is_real(equation.invars[0])


def _write_out(closed: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, arguments))
    values.update((var, _Value(value, Varies.NEVER)) for var, value in zip(jaxpr.constvars, closed.consts))

    def read(var: Var | Literal) -> _Value:
        return (
            _Value(jnp.asarray(rewrite.literal_value(var)), Varies.NEVER) if isinstance(var, Literal) else values[var]
        )

    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        results = None
        if not equation.effects and any(_places_in(equation, [value.varies for value in inputs])):
            results = _WRITERS.get(_name(equation), _call)(equation, inputs)
        if results is None:
            results = _like(inputs, rewrite.bind(equation.primitive, [v.array for v in inputs], equation.params))
        values.update(zip(equation.outvars, results))
    return [read(var) for var in jaxpr.outvars]


def _like(inputs: Iterable[_Value], results: Iterable[Array]) -> list[_Value]:
    most = max((value.varies for value in inputs), default=Varies.NEVER)
    return [_Value(result, most) for result in results]


def _call(equation: JaxprEqn, inputs: Sequence[_Value]) -> list[_Value] | None:
    if equation.primitive.name not in (*rewrite.JITS, *rewrite.WRAPPERS):
        return None
    body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return _write_out(body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ()), inputs)


def _position_of_extreme(equation: JaxprEqn, inputs: Sequence[_Value]) -> list[_Value] | None:
    if _is_jit(equation):
        return _call(equation, inputs)
    rows = jnp.moveaxis(inputs[0].array, equation.params["axes"][0], 0)
    if len(rows) > _MOST_COPIES:
        return None
    beats, extreme = (jnp.greater, jnp.maximum) if equation.primitive.name == "argmax" else (jnp.less, jnp.minimum)
    best, position = rows[0], jnp.zeros(rows.shape[1:], equation.params["index_dtype"])
    for number in range(1, len(rows)):
        better = beats(rows[number], best) | (jnp.isnan(rows[number]) & ~jnp.isnan(best))
        best, position = extreme(rows[number], best), jnp.where(better, number, position)
    return _like(inputs, [position])


def _position_in_table(equation: JaxprEqn, inputs: Sequence[_Value]) -> list[_Value] | None:
    if len(inputs) != 2 or inputs[0].array.ndim != 1 or inputs[0].array.size > _MOST_COPIES:
        return None
    knots, sought = (value.array for value in inputs)
    # The trace does not say which `side` was asked for, but a tie shows it.
    with jax.ensure_compile_time_eval():
        ties = (np.zeros(array.shape, array.dtype) for array in (knots, sought))
        right = np.any(jaxpr_as_fun(equation.params["jaxpr"])(*ties)[0])
    passed = knots <= sought[..., None] if right else knots < sought[..., None]
    return _like(inputs, [passed.sum(axis=-1).astype(rewrite.array_type(equation.outvars[0]).dtype)])


def _branches(equation: JaxprEqn, inputs: Sequence[_Value]) -> list[_Value]:
    which, *operands = inputs

    def guarded(value: _Value, number: int) -> _Value:
        """A gate must not make a clock look like the state."""
        if value.varies < which.varies:
            return value
        return value._replace(array=gated(which.array == number, value.array))

    cases = [
        _write_out(branch, [guarded(value, number) for value in operands])
        for number, branch in enumerate(equation.params["branches"])
    ]
    return [_like([which, *case], [lax.select_n(which.array, *(v.array for v in case))])[0] for case in zip(*cases)]


def _turns(equation: JaxprEqn, inputs: Sequence[_Value]) -> list[_Value] | None:
    length = equation.params["length"]
    if not 0 < length <= _MOST_COPIES:
        return None
    fixed, carried = rewrite.scan_counts(equation.params)
    carry, sequences = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    records = {}
    for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
        rows = [value._replace(array=value.array[turn]) for value in sequences]
        results = _write_out(equation.params["jaxpr"], [*inputs[:fixed], *carry, *rows])
        carry, records[turn] = results[:carried], results[carried:]
    columns = zip(*(records[turn] for turn in range(length)))
    return [*carry, *(_like(column, [jnp.stack([value.array for value in column])])[0] for column in columns)]


_WRITERS: dict[str, Callable[[JaxprEqn, Sequence[_Value]], list[_Value] | None]] = {
    "argmax": _position_of_extreme,
    "argmin": _position_of_extreme,
    "searchsorted": _position_in_table,
    "cond": _branches,
    "scan": _turns,
}
