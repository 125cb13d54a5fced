"""A user's function of (state, parameters, ...), traced once and kept as a list of operations.

Its numbers are lifted out and passed at run time, so two functions that differ only in their numbers
share one compilation. What depends on the parameters alone is computed before the time loop starts.
"""

import collections
import contextlib
import functools
import hashlib
import inspect
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxpop.core import rewrite
from jaxpop.core.fusion import OLD_EMITTER, together
from jaxpop.core.layout import Layout, Leaves
from jaxpop.errors import InputError, JaxpopWarning

_TESTS = ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not")  # cheaper to repeat than to store


class Operation(NamedTuple):
    """One primitive, reading and writing numbered slots."""

    primitive: Any
    params: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


@dataclass(frozen=True)
class Structure:
    """The operations of a program, without its numbers. Equal structures compile to the same code."""

    digest: str
    # Custom derivatives and callbacks cannot be compared by their text, so such a program equals only itself.
    owner: object
    shapes: tuple[tuple[int, ...], ...] = field(compare=False)
    setup: tuple[Operation, ...] = field(compare=False, repr=False)
    body: tuple[Operation, ...] = field(compare=False, repr=False)
    fixed: dict[int, Any] = field(compare=False, repr=False)
    scalar_slots: tuple[int, ...] = field(compare=False, repr=False)
    array_slots: tuple[int, ...] = field(compare=False, repr=False)
    outputs: tuple[int, ...] = field(compare=False, repr=False)
    unused: frozenset[int] = field(compare=False, repr=False)  # positions after the parameters
    cost: int = field(compare=False)  # arithmetic operations per call, roughly
    retrace: Callable[[], "Program"] = field(compare=False, repr=False)

    def __reduce__(self) -> Any:
        return _retraced, (self.retrace,)  # JAX's primitives do not pickle


def _retraced(retrace: Callable[[], "Program"]) -> Structure:
    return retrace().structure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    scalars: Any
    arrays: tuple[Any, ...]
    structure: Structure = field(metadata={"static": True})

    def bind(self, params: Sequence[Any], shared: Sequence[bool] | None = None) -> "BoundProgram":
        """The function of (state leaves, *extras) at these parameters.

        If `shared` says which parameters all members have in common, the numbers that follow from those
        alone are kept in one array, so that a loop reads them through one pointer.
        """
        structure = self.structure
        known = {**structure.fixed, **dict(enumerate(params)), **dict(zip(structure.array_slots, self.arrays))}
        known.update({slot: self.scalars[place] for place, slot in enumerate(structure.scalar_slots)})
        _run(structure.setup, known)
        read = {slot for operation in structure.body for slot in operation.inputs}
        packed: list[int] = []
        if shared is not None:
            own = {slot for slot, common in enumerate(shared) if not common}
            for operation in structure.setup:
                own.update(operation.outputs if own.intersection(operation.inputs) else ())
            numbers = (slot for slot in sorted(read.intersection(known) - own) if slot not in structure.fixed)
            packed = [slot for slot in numbers if known[slot].shape == () and known[slot].dtype == self.scalars.dtype]
        pack = jnp.stack([known[slot] for slot in packed]) if packed else None
        cuts, reads = _cuts(structure, shared is not None and OLD_EMITTER)
        if shared is not None:  # nothing that is fused with a gather gets vectorised
            gathers = [operation for operation in structure.body if operation.primitive.name == "gather"]
            cuts = cuts.union(*((gather.inputs[0], *gather.outputs) for gather in gathers))
        return BoundProgram(structure, known, len(params), packed, pack, cuts, reads)

    def fingerprint(self) -> str:
        """Changes when the operations or the numbers do."""
        numbers = b"".join(np.asarray(array).tobytes() for array in (self.scalars, *self.arrays))
        return hashlib.sha256(self.structure.digest.encode() + numbers).hexdigest()


class BoundProgram(NamedTuple):
    structure: Structure
    known: dict[int, Any]
    first_input: int
    packed: list[int]
    pack: Any
    cuts: frozenset[int]
    reads: int  # arrays from which its results are computed, past the cuts

    def __call__(self, state: Leaves, *extras: Any) -> Leaves:
        slots = self._slots(state, extras)
        return tuple(jnp.asarray(slots[slot]) for slot in self.structure.outputs)

    def with_quotients(self, state: Leaves, *extras: Any) -> tuple[Leaves, Leaves]:
        """The results, and each over its own state leaf where that leaf cancels by algebra; otherwise None."""
        slots = self._slots(state, extras)
        makers = {operation.outputs[0]: operation for operation in self.structure.body}

        @functools.cache
        def quotient(slot: int, divisor: int) -> Any:
            if slot == divisor:
                return jnp.ones_like(slots[slot])
            name, inputs = (makers[slot].primitive.name, makers[slot].inputs) if slot in makers else ("", ())
            if name not in ("mul", "div", "add", "sub", "neg"):
                return None
            parts = [quotient(part, divisor) for part in inputs]
            if name in ("mul", "div"):
                place = next((n for n in range(2 if name == "mul" else 1) if parts[n] is not None), None)
                parts = [None if place is None else parts[n] if n == place else slots[inputs[n]] for n in range(2)]
            if any(part is None for part in parts):
                return None
            return rewrite.bind(makers[slot].primitive, parts, makers[slot].params)[0]

        outputs = self.structure.outputs
        quotients = tuple(quotient(slot, self.first_input + leaf) for leaf, slot in enumerate(outputs))
        return tuple(jnp.asarray(slots[slot]) for slot in outputs), quotients

    def _slots(self, state: Leaves, extras: Sequence[Any]) -> dict[int, Any]:
        slots = {**self.known, **dict(enumerate((*state, *extras), start=self.first_input))}
        slots.update({slot: self.pack[place] for place, slot in enumerate(self.packed)})
        for operation in self.structure.body:
            _run([operation], slots)
            for slot in self.cuts.intersection(operation.outputs):
                (slots[slot],) = together([slots[slot]], 1)
        return slots


def _cuts(structure: Structure, wanted: bool) -> tuple[frozenset[int], int]:
    """The values that the old emitter should compute once and keep, and how many arrays the results then read.

    It cannot take a whole rule in one loop, and would otherwise repeat shared arithmetic in each of several.
    """
    uses = collections.Counter(slot for operation in structure.body for slot in set(operation.inputs))
    uses.update(structure.outputs)
    work: dict[int, set[int]] = {}  # the operations behind each value, back to the cuts
    sources: dict[int, set[int]] = {}
    cuts = set()
    for number, operation in enumerate(structure.body):
        behind = {number}.union(*(work.get(slot, ()) for slot in operation.inputs))
        read = set().union(*(sources.get(slot, {slot}) for slot in operation.inputs))
        for slot in operation.outputs:
            if wanted and uses[slot] > 1 and len(behind) >= 3 and operation.primitive.name not in _TESTS:
                cuts.add(slot)
            else:
                work[slot], sources[slot] = behind, read
    return frozenset(cuts), len(set().union(*(sources.get(slot, {slot}) for slot in structure.outputs)))


def _run(operations: Sequence[Operation], slots: dict[int, Any]) -> None:
    for primitive, params, inputs, outputs in operations:
        slots.update(zip(outputs, rewrite.bind(primitive, [slots[slot] for slot in inputs], params)))


def trace(
    function: Callable[..., Sequence[Any]],
    state: Layout,
    params: Sequence[jax.ShapeDtypeStruct],
    extras: Sequence[jax.ShapeDtypeStruct],
    dtype: Any,
    title: str,
    written: Callable[..., Any] | None = None,
) -> Program:
    """Trace `function(parameter entries, state entries, *extras)`, which returns a list of arrays.

    The program returns them as leaves: taken apart into scalars if the state is. `written` is the
    user's own function inside `function`.
    """

    def rewritten(params: Sequence[Any], leaves: Sequence[Any], *extras: Any) -> list[Any]:
        remaining = iter(leaves)
        entries = [
            rewrite.cells_of([next(remaining) for _ in np.ndindex(shape)], shape) if split else next(remaining)
            for shape in state.shapes
        ]
        results = rewrite.replay(original, [*params, *entries, *extras], split)
        return [leaf for result in results for leaf in (rewrite.take_apart(result).flat if split else [result])]

    def arrays_of(shapes: Sequence[tuple[int, ...]]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]

    split = state.split
    with jax.enable_x64(dtype == np.float64), jax.numpy_dtype_promotion("standard"):
        original = _trace_as_written(function, title, list(params), arrays_of(state.shapes), *extras)
        closed = jax.make_jaxpr(rewritten)(list(params), arrays_of(state.leaf_shapes), *extras)
    if dtype == np.float64 and any(
        getattr(value, "dtype", None) == np.float32 for value in (*original.consts, *_captured(written))
    ):
        warnings.warn(
            f"{title} closes over a float32 array, so its numbers have only 7 digits. Build it with NumPy "
            "(np.array) instead of jnp.array, or make it a parameter.",
            JaxpopWarning,
            stacklevel=2,
        )
    shapes = tuple(aval.shape for aval in original.out_avals)
    retrace = functools.partial(trace, function, state, params, extras, dtype, title, written)
    return _lift(closed, len(params), shapes, dtype, title, retrace)


def _captured(function: Any) -> list[Any]:
    """What a function takes from around it. Tracing widens a float32 scalar at once, so only this shows one."""
    with contextlib.suppress(TypeError, ValueError):
        outer = inspect.getclosurevars(function)
        return [*outer.nonlocals.values(), *outer.globals.values()]
    return []


def _trace_as_written(function: Callable[..., Any], title: str, *arguments: Any) -> Any:
    errors = jax.errors
    try:
        return jax.make_jaxpr(function)(*arguments)
    except errors.TracerBoolConversionError as error:
        raise InputError(
            f"{title} uses `if`, `and`, `or`, `min` or `max` on a traced value, which has no single answer for "
            "a whole ensemble. Use jnp.where(condition, a, b), &, |, jnp.minimum or jnp.maximum."
        ) from error
    except (errors.TracerArrayConversionError, errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{title} calls NumPy, `math` or `float` on a traced value. Use jax.numpy instead (jnp.exp, jnp.log, "
            "...), and wrap a NumPy array in jnp.asarray before indexing it with one."
        ) from error
    except errors.TracerIntegerConversionError as error:
        raise InputError(
            f"{title} uses a traced value as a list index or a loop count. Index a jnp.asarray with it, or make "
            "it an ordinary Python number outside the model's state and parameters."
        ) from error


def _lift(closed: Any, parameter_count: int, shapes: Any, dtype: Any, title: str, retrace: Any) -> Program:
    jaxpr = closed.jaxpr
    slot_of = {var: slot for slot, var in enumerate((*jaxpr.invars, *jaxpr.constvars))}
    constants = {slot_of[var]: value for var, value in zip(jaxpr.constvars, closed.consts)}
    if any(isinstance(value, jax.core.Tracer) for value in constants.values()):
        raise InputError(f"{title} closes over a traced value. Make it a parameter, and pass it to jp.core.")

    def slot(var: Any) -> int:
        key = object() if isinstance(var, Literal) else var
        number = slot_of.setdefault(key, len(slot_of))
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

    varying = set(range(parameter_count, len(jaxpr.invars)))
    setup, body, cost = [], [], 0
    for operation, equation in zip(operations, equations):
        if equation.effects or varying.intersection(operation.inputs):
            varying.update(operation.outputs)
            body.append(operation)
            cost += max(var.aval.size for var in (*equation.invars, *equation.outvars))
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
    structure = Structure(
        digest=hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode()).hexdigest(),
        owner=object() if _is_opaque(jaxpr) else None,
        shapes=shapes,
        setup=tuple(setup),
        body=tuple(body),
        fixed=fixed,
        scalar_slots=tuple(scalars),
        array_slots=tuple(arrays),
        outputs=outputs,
        unused=frozenset(n for n, var in enumerate(jaxpr.invars[parameter_count:]) if var not in needed),
        cost=max(cost, 1),
        retrace=retrace,
    )
    return Program(np.array(list(scalars.values()), dtype), tuple(arrays.values()), structure)


def _exact_text(value: Any) -> str:
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return f"{value.dtype}{np.asarray(value).tolist()}"


def _live_equations(jaxpr: Any) -> tuple[list[Any], set[Any]]:
    """The equations that the results depend on, and the variables they read."""
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    live = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            live.append(equation)
            needed.update(var for var in equation.invars if not isinstance(var, Literal))
    return live[::-1], needed


def _is_opaque(jaxpr: Any, nested: bool = False) -> bool:
    return (nested and bool(jaxpr.constvars)) or any(
        "custom" in equation.primitive.name
        or "callback" in equation.primitive.name
        or any(_is_opaque(inner, True) for inner in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )
