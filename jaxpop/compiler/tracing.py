"""Turn a model's function into a `Program`."""

import functools
import hashlib
import re
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxpop.compiler import rewrite
from jaxpop.compiler.calls import Calls
from jaxpop.compiler.constants import nested_arrays
from jaxpop.compiler.hidden_switches import Varies, exposed, hiding_places
from jaxpop.compiler.layout import Layout
from jaxpop.compiler.operations import Operation
from jaxpop.compiler.program import Program, Structure, Tracing
from jaxpop.compiler.recording import in_precision, traced_as_written


def trace(
    function: Callable[..., Sequence[Array]],
    state: Layout,
    params: Sequence[jax.ShapeDtypeStruct],
    extras: Sequence[jax.ShapeDtypeStruct],
    dtype: np.dtype,
    title: str,
    form: Tracing = "plain",
    exposes: bool = False,
) -> Program:
    """Trace `function(parameter entries, state entries, *extras)`, which returns a list of arrays.

    The program returns them as leaves: taken apart into scalars if the state is. The first of the `extras` is the time.
    If the program `exposes` its switches, those in branches, loops and searches are written out.
    """

    def rewritten(params: Sequence[Array], leaves: Sequence[Array], *extras: Array) -> list[Array]:
        remaining = iter(leaves)
        entries = [
            rewrite.cells_of([next(remaining) for _ in np.ndindex(shape)], shape) if split else next(remaining)
            for shape in state.shapes
        ]
        results = rewrite.replay(original, [*params, *entries, *extras], split, calls)
        if form == "knots":
            return [jnp.diff(rewrite.put_together(knots).astype(dtype)).min(initial=0) for knots in calls.knots]
        return [leaf for result in results for leaf in (rewrite.take_apart(result).flat if split else [result])]

    def arrays_of(shapes: Sequence[tuple[int, ...]]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]

    split = state.split
    calls = Calls(held=form == "held")
    with in_precision(dtype):
        original = traced_as_written(function, title, list(params), arrays_of(state.shapes), *extras).closed
        hidden = []
        if exposes:
            inputs = [Varies.NEVER] * len(params) + [Varies.WITH_STATE] * (len(state.shapes) + len(extras))
            inputs[-len(extras)] = Varies.WITH_TIME
            if hiding_places(original.jaxpr, inputs):
                original = exposed(original, inputs)
                hidden = hiding_places(original.jaxpr, inputs)
        closed = jax.make_jaxpr(rewritten)(list(params), arrays_of(state.leaf_shapes), *extras)
    shapes = tuple(aval.shape for aval in original.out_avals)
    retrace = functools.partial(trace, function, state, params, extras, dtype, title, form=form, exposes=exposes)
    slots = range(len(params), len(params) + len(state.leaf_shapes))
    return _lift(closed, slots, shapes, dtype, retrace, bool(calls.knots), tuple(hidden))


def _lift(
    closed: ClosedJaxpr,
    state: range,
    shapes: tuple[tuple[int, ...], ...],
    dtype: np.dtype,
    retrace: Callable[..., Program],
    interpolates: bool,
    hidden: tuple[str, ...],
) -> Program:
    jaxpr = closed.jaxpr
    slot_of: dict[object, int] = {var: slot for slot, var in enumerate((*jaxpr.invars, *jaxpr.constvars))}
    types = {slot: rewrite.array_type(var) for slot, var in enumerate((*jaxpr.invars, *jaxpr.constvars))}
    constants = {slot_of[var]: value for var, value in zip(jaxpr.constvars, closed.consts)}

    def slot(var: Var | Literal) -> int:
        key = object() if isinstance(var, Literal) else var
        number = slot_of.setdefault(key, len(slot_of))
        types[number] = rewrite.array_type(var)
        if isinstance(var, Literal):
            constants[number] = rewrite.literal_value(var)
        return number

    equations, needed = _live_equations(jaxpr)
    operations = [
        Operation(e.primitive, e.params, tuple(map(slot, e.invars)), tuple(map(slot, e.outvars))) for e in equations
    ]
    outputs = tuple(map(slot, jaxpr.outvars))
    floats = {n: np.asarray(v) for n, v in constants.items() if jnp.issubdtype(v.dtype, jnp.floating)}
    scalars = {n: value for n, value in floats.items() if value.shape == () and value.dtype == dtype}
    arrays = {n: value for n, value in floats.items() if n not in scalars}
    fixed = {n: value for n, value in constants.items() if n not in floats}

    varying = set(range(state.start, len(jaxpr.invars)))
    setup = []
    body = []
    cost = 0
    for operation, equation in zip(operations, equations):
        if equation.effects or varying.intersection(operation.inputs):
            result = rewrite.array_type(equation.outvars[0]) if equation.outvars else None
            body.append(operation._replace(result=result, constant=tuple(n not in varying for n in operation.inputs)))
            varying.update(operation.outputs)
            cost += max(rewrite.array_type(var).size for var in (*equation.invars, *equation.outvars))
        else:
            setup.append(operation)

    text = repr(
        (
            [str(var.aval) for var in jaxpr.invars],
            [(op.primitive.name, sorted(op.params.items()), op.inputs, op.outputs) for op in operations],
            [(n, value.shape, str(value.dtype)) for n, value in floats.items()],
            [(n, _exact_text(value)) for n, value in fixed.items()],
            outputs,
            shapes,
        )
    )
    if dtype == np.float32:  # the precision that `trace` sets is no part of the rule
        text = text.replace("(Precision.HIGHEST, Precision.HIGHEST)", "None")
    nested = [_exact_text(value) for operation in operations for value in nested_arrays(operation.params)]
    structure = Structure(
        digest=hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode()).hexdigest(),
        nested=hashlib.sha256(repr(nested).encode()).hexdigest() if nested else "",
        repeats=_repeated_numbers(operations, scalars),
        owner=object() if _is_opaque(jaxpr) else None,
        shapes=shapes,
        setup=tuple(setup),
        body=tuple(body),
        fixed=fixed,
        types=types,
        scalar_slots=tuple(scalars),
        array_slots=tuple(arrays),
        outputs=outputs,
        state=state,
        arguments=len(jaxpr.invars),
        unused=frozenset(n for n, var in enumerate(jaxpr.invars[state.start :]) if var not in needed),
        cost=max(cost, 1),
        interpolates=interpolates,
        hidden=hidden,
        retrace=retrace,
    )
    return Program(np.array(list(scalars.values()), dtype), tuple(arrays.values()), structure)


def _repeated_numbers(
    operations: Sequence[Operation], scalars: Mapping[int, np.ndarray]
) -> tuple[tuple[int, int], ...]:
    """The slots of the numbers in a term that was written before, each with the slot that it has there.

    Other numbers stay apart though they are equal, so that a rule which differs in one needs no kernel of its own.
    """
    names: dict[int, object] = {slot: value.tobytes() for slot, value in scalars.items()}
    firsts: dict[object, Operation] = {}
    repeats: dict[int, int] = {}
    for operation in operations:
        if operation.outputs and not any(jaxprs_in_params(operation.params)):
            inputs = (names.get(slot, slot) for slot in operation.inputs)
            first = firsts.setdefault((operation.primitive, repr(operation.params), *inputs), operation)
            names.update(zip(operation.outputs, first.outputs))
            repeats.update(
                (own, old) for own, old in zip(operation.inputs, first.inputs) if own in scalars and own != old
            )
    return tuple(repeats.items())


def _exact_text(value: Array) -> str:
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return f"{value.dtype}{np.asarray(value).tolist()}"


def _live_equations(jaxpr: Jaxpr) -> tuple[list[JaxprEqn], set[Var]]:
    """The equations that the results depend on, and the variables they read."""
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    live = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            live.append(equation)
            needed.update(var for var in equation.invars if not isinstance(var, Literal))
    return live[::-1], needed


def _is_opaque(jaxpr: Jaxpr, nested: bool = False) -> bool:
    return (nested and bool(jaxpr.constvars)) or any(
        "custom" in equation.primitive.name
        or "callback" in equation.primitive.name
        or any(_is_opaque(inner, True) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )
