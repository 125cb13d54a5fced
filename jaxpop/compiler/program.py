"""A user's function of (state, parameters, ...), traced once and kept as a list of operations.

Its numbers are lifted out and passed at run time, so two functions that differ only in their numbers
share one compilation. What depends on the parameters alone is computed before the time loop starts.
"""

import collections
import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxprs_in_params

from jaxpop.compiler import rewrite
from jaxpop.compiler.fusion import OLD_EMITTER, together
from jaxpop.compiler.layout import Leaves

# Operations whose result jumps, and those in which only its slope does.
JUMPS = frozenset(
    ("eq", "ne", "lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "is_finite", "argmax", "argmin")
)
_KINKS = frozenset(("max", "min", "clamp", "abs", "rem", "reduce_max", "reduce_min", "sort"))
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

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of the operations that depend on the state or the time, at any depth."""

        def names(primitive: Primitive, params: Mapping[str, Any]) -> set[str]:
            inner = (equation for jaxpr in jaxprs_in_params(params) for equation in jaxpr.eqns)
            return {primitive.name}.union(*(names(equation.primitive, equation.params) for equation in inner))

        return frozenset().union(*(names(operation.primitive, operation.params) for operation in self.body))

    @property
    def may_jump(self) -> bool:
        return not self.primitives.isdisjoint(JUMPS)

    @property
    def is_smooth(self) -> bool:
        return self.primitives.isdisjoint(JUMPS | _KINKS)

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
                work[slot] = behind
                sources[slot] = read
    return frozenset(cuts), len(set().union(*(sources.get(slot, {slot}) for slot in structure.outputs)))


def _run(operations: Sequence[Operation], slots: dict[int, Any]) -> None:
    for primitive, params, inputs, outputs in operations:
        slots.update(zip(outputs, rewrite.bind(primitive, [slots[slot] for slot in inputs], params)))
