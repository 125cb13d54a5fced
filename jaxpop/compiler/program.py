"""A user's function of (state, parameters, ...), traced once and kept as a list of operations.

Its numbers are lifted out and passed at run time, so two functions that differ only in their numbers
share one compilation. What depends on the parameters alone is computed before the time loop starts.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, jaxprs_in_params

from jaxpop.compiler import rewrite
from jaxpop.compiler.layout import Leaves, SomeLeaves
from jaxpop.hints import PyTree

# Operations whose result jumps, and those in which only its slope does.
JUMPS = frozenset(
    ("eq", "ne", "lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "is_finite", "argmax", "argmin")
)
_KINKS = frozenset(("max", "min", "clamp", "abs", "rem", "reduce_max", "reduce_min", "sort"))


class Operation(NamedTuple):
    """One primitive, reading and writing numbered slots."""

    primitive: Primitive
    params: rewrite.Params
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
    fixed: dict[int, Array] = field(compare=False, repr=False)
    scalar_slots: tuple[int, ...] = field(compare=False, repr=False)
    array_slots: tuple[int, ...] = field(compare=False, repr=False)
    outputs: tuple[int, ...] = field(compare=False, repr=False)
    unused: frozenset[int] = field(compare=False, repr=False)  # positions after the parameters
    cost: int = field(compare=False)  # arithmetic operations per call, roughly
    retrace: Callable[[], "Program"] = field(compare=False, repr=False)

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of the operations that depend on the state or the time, at any depth."""

        def names(primitive: Primitive, params: rewrite.Params) -> set[str]:
            inner = (equation for jaxpr in jaxprs_in_params(params) for equation in jaxpr.eqns)
            return {primitive.name}.union(*(names(equation.primitive, equation.params) for equation in inner))

        return frozenset().union(*(names(operation.primitive, operation.params) for operation in self.body))

    @property
    def may_jump(self) -> bool:
        return not self.primitives.isdisjoint(JUMPS)

    @property
    def is_smooth(self) -> bool:
        return self.primitives.isdisjoint(JUMPS | _KINKS)

    def __reduce__(self) -> tuple[object, ...]:
        return _retraced, (self.retrace,)  # JAX's primitives do not pickle


def _retraced(retrace: Callable[[], "Program"]) -> Structure:
    return retrace().structure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    scalars: np.ndarray
    arrays: tuple[np.ndarray, ...]
    structure: Structure = field(metadata={"static": True})

    def bind(self, params: Sequence[Array | np.ndarray]) -> "BoundProgram":
        """The function of (state leaves, *extras) at these parameters."""
        structure = self.structure
        known: dict[int, PyTree] = {**structure.fixed, **dict(enumerate(params))}
        known.update(zip(structure.array_slots, self.arrays))
        known.update(zip(structure.scalar_slots, jnp.unstack(self.scalars) if structure.scalar_slots else ()))
        _run(structure.setup, known)
        return BoundProgram(structure, known, len(params))

    def fingerprint(self) -> str:
        """Changes when the operations or the numbers do."""
        numbers = b"".join(np.asarray(array).tobytes() for array in (self.scalars, *self.arrays))
        return hashlib.sha256(self.structure.digest.encode() + numbers).hexdigest()


class BoundProgram(NamedTuple):
    structure: Structure
    known: dict[int, Array]
    first_input: int

    def __call__(self, state: Leaves, *extras: Array) -> Leaves:
        slots = self._slots(state, extras)
        return tuple(jnp.asarray(slots[slot]) for slot in self.structure.outputs)

    def with_quotients(self, state: Leaves, *extras: Array) -> tuple[Leaves, SomeLeaves]:
        """The results, and each over its own state leaf where that leaf cancels by algebra; otherwise None."""
        slots = self._slots(state, extras)
        makers = {operation.outputs[0]: operation for operation in self.structure.body}

        @functools.cache
        def quotient(slot: int, divisor: int) -> Array | None:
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
            if name == "div":  # predator and prey then share one division
                return parts[0] * (1 / slots[inputs[1]])
            return rewrite.bind(makers[slot].primitive, parts, makers[slot].params)[0]

        outputs = self.structure.outputs
        quotients = tuple(quotient(slot, self.first_input + leaf) for leaf, slot in enumerate(outputs))
        return tuple(jnp.asarray(slots[slot]) for slot in outputs), quotients

    def _slots(self, state: Leaves, extras: Sequence[Array]) -> dict[int, Array]:
        slots = {**self.known, **dict(enumerate((*state, *extras), start=self.first_input))}
        _run(self.structure.body, slots)
        return slots


def _run(operations: Sequence[Operation], slots: dict[int, Array]) -> None:
    for primitive, params, inputs, outputs in operations:
        slots.update(zip(outputs, rewrite.bind(primitive, [slots[slot] for slot in inputs], params)))
