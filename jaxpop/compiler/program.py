"""A user's function of (state, parameters, ...), traced once and kept as a list of operations.

Its numbers are lifted out and passed at run time, so two functions that differ only in their numbers
share one compilation. What depends on the parameters alone is computed before the time loop starts.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, jaxprs_in_params

from jaxpop.compiler import rewrite
from jaxpop.compiler.layout import Leaves, SomeLeaves
from jaxpop.compiler.one_sided import from_inside
from jaxpop.compiler.operations import Evaluation, Operation, Sides, Slots, run
from jaxpop.compiler.switches import Switch, find_switches, needed_for
from jaxpop.hints import PyTree

Tracing = Literal["plain", "held", "knots"]
"""How a function is traced: as it is; for its switches to be held; or for the greatest fall among the knots of each
`jnp.interp`, as a negative number."""

# Operations whose result jumps, and those in which only its slope does.
JUMPS = frozenset(
    ("eq", "ne", "lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "is_finite", "argmax", "argmin")
)
_KINKS = frozenset(("max", "min", "clamp", "abs", "rem", "reduce_max", "reduce_min", "sort"))
_NOT_EVERYWHERE = frozenset("acos acosh asin atanh cbrt log log1p pow rsqrt sqrt".split())  # noqa: SIM905


@dataclass(frozen=True)
class Structure:
    """The operations of a program, without its numbers. Equal structures compile to the same code."""

    digest: str
    nested: str  # a digest of the arrays inside its loops, branches and calls, which are compiled in; or empty
    # Pairs of slots that hold one number, in a term that is written twice. It is then computed once.
    repeats: tuple[tuple[int, int], ...]
    # Custom derivatives and callbacks cannot be compared by their text, so such a program equals only itself.
    owner: object
    shapes: tuple[tuple[int, ...], ...] = field(compare=False)
    setup: tuple[Operation, ...] = field(compare=False, repr=False)
    body: tuple[Operation, ...] = field(compare=False, repr=False)
    fixed: dict[int, Array] = field(compare=False, repr=False)
    types: dict[int, jax.core.ShapedArray] = field(compare=False, repr=False)  # of each slot
    scalar_slots: tuple[int, ...] = field(compare=False, repr=False)
    array_slots: tuple[int, ...] = field(compare=False, repr=False)
    outputs: tuple[int, ...] = field(compare=False, repr=False)
    state: range = field(compare=False, repr=False)  # its slots. The time and the noise come next.
    arguments: int = field(compare=False, repr=False)
    unused: frozenset[int] = field(compare=False, repr=False)  # positions after the parameters
    cost: int = field(compare=False)  # arithmetic operations per call, roughly
    interpolates: bool = field(compare=False)  # whether it calls `jnp.interp`
    hidden: tuple[str, ...] = field(compare=False)  # what still hides a switch, in a program that exposes them
    retrace: Callable[..., "Program"] = field(compare=False, repr=False)  # it may be given another `form`

    @functools.cached_property
    def knots(self) -> "Program":
        return self.retrace(form="knots")

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of the operations that depend on the state or the time, at any depth."""
        return frozenset().union(*(primitives_in(operation.primitive, operation.params) for operation in self.body))

    @functools.cached_property
    def switches(self) -> tuple[Switch, ...]:
        time = self.state.stop
        return find_switches(self.body, (*self.state, *range(time + 1, self.arguments)), time)

    @functools.cached_property
    def dependence(self) -> frozenset[tuple[int, int]]:
        """The pairs of a result and a state leaf that it reads, among as many results as the state has leaves."""
        reads = {slot: frozenset([leaf]) for leaf, slot in enumerate(self.state)}
        for operation in self.body:
            leaves = frozenset().union(*(reads.get(slot, ()) for slot in operation.inputs))
            reads.update(dict.fromkeys(operation.outputs, leaves))
        results = enumerate(self.outputs[: len(self.state)])
        return frozenset((result, leaf) for result, slot in results for leaf in reads.get(slot, ()))

    @functools.cached_property
    def has_bounded_domain(self) -> bool:
        """Whether it takes a root or a logarithm, say, which a condition may be there to guard."""
        return any(operation.name in _NOT_EVERYWHERE for operation in self.body)

    @functools.cached_property
    def kinks(self) -> tuple[Switch, ...]:
        """The switches that may have a different slope on the inside of the domain. A guarded root has none."""
        return tuple(s for s in self.switches if s.in_state and not (s.jumps and self.has_bounded_domain))

    @property
    def jumps_in_state(self) -> tuple[Switch, ...]:
        return tuple(s for s in self.switches if s.in_state and s.jumps)

    @property
    def comparisons_in_time(self) -> tuple[Switch, ...]:
        return tuple(s for s in self._comparisons if not s.in_state)

    @property
    def comparisons_in_state(self) -> tuple[Switch, ...]:
        return tuple(s for s in self._comparisons if s.in_state)

    @functools.cached_property
    def _comparisons(self) -> tuple[Switch, ...]:
        slots = {op.outputs[0] for op in self.body if op.name in ("lt", "le", "gt", "ge")}
        return tuple(s for s in self.switches if s.slot in slots)

    @property
    def uses_time(self) -> bool:
        return len(self.state) not in self.unused

    @property
    def hides_jumps(self) -> bool:
        """Whether it may jump in a way that is none of its `switches`. A function with its own derivative may."""
        inner = (e for op in self.body for jaxpr in jaxprs_in_params(op.params) for e in jaxpr.eqns)
        nested = set().union(*(primitives_in(equation.primitive, equation.params) for equation in inner))
        searches = not self.primitives.isdisjoint(("argmax", "argmin", "call_hi_primitive"))
        return bool(self.hidden) or searches or not nested.isdisjoint(JUMPS)

    @property
    def is_smooth(self) -> bool:
        return self.primitives.isdisjoint(JUMPS | _KINKS)

    def __reduce__(self) -> tuple[object, ...]:
        return _retraced, (self.retrace,)  # JAX's primitives do not pickle


def primitives_in(primitive: Primitive, params: rewrite.Params) -> set[str]:
    """The names of an operation and of all those inside it."""
    inner = (equation for jaxpr in jaxprs_in_params(params) for equation in jaxpr.eqns)
    return {primitive.name}.union(*(primitives_in(equation.primitive, equation.params) for equation in inner))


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
        known.update({slot: known[first] for slot, first in structure.repeats})
        run(structure.setup, known)
        return BoundProgram(structure, known)

    def has_unsorted_knots(self, params: Sequence[Array]) -> Array:
        """For a program that `interpolates`. Knots that move with the state or the time are not looked at."""
        knots = self.structure.knots
        known = knots.bind(params).known
        return jnp.array([known.get(slot, 0) < 0 for slot in knots.structure.outputs]).any()

    def parameters_behind_results(self) -> set[int]:
        """The positions of those that the results depend on."""
        structure = self.structure
        operations = needed_for((*structure.setup, *structure.body), structure.outputs)
        read = {*structure.outputs, *(slot for operation in operations for slot in operation.inputs)}
        return read.intersection(range(structure.state.start))

    def fingerprint(self) -> str:
        """Changes when the operations or the numbers do, but for those that are `nested`."""
        numbers = b"".join(np.asarray(array).tobytes() for array in (self.scalars, *self.arrays))
        return hashlib.sha256(self.structure.digest.encode() + numbers).hexdigest()


class BoundProgram(NamedTuple):
    structure: Structure
    known: Slots

    def __call__(self, state: Leaves, *extras: Array) -> Leaves:
        return self.evaluate(state, extras).results

    def evaluate(
        self, state: Leaves, extras: Sequence[Array], sides: Sides | None = None, quotients: bool = False
    ) -> Evaluation:
        structure = self.structure
        inputs = {**self.known, **dict(enumerate((*state, *extras), start=structure.state.start))}

        def evaluated(inputs: Slots, sides: Sides) -> Evaluation:
            slots = dict(inputs)
            readings = run(structure.body, slots, sides)
            results = tuple(jnp.asarray(slots[slot]) for slot in structure.outputs)
            return Evaluation(results, readings, _quotients(structure, slots) if quotients else ())

        if not structure.kinks:
            return evaluated(inputs, sides or {})
        read = {*structure.state, *structure.outputs, *(slot for op in structure.body for slot in op.inputs)}
        inputs = {slot: value for slot, value in inputs.items() if slot in read}
        return from_inside(evaluated, inputs, sides or {}, structure.state, structure.kinks)


def _quotients(structure: Structure, slots: Slots) -> SomeLeaves:
    makers = {operation.outputs[0]: operation for operation in structure.body if operation.outputs}

    def factor(slot: int) -> Array:
        if slot not in makers or makers[slot].primitive.name != "div" or makers[slot].constant[1]:
            return slots[slot]
        above, below = (slots[part] for part in makers[slot].inputs)
        return above * (1 / below)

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
            parts = [None if place is None else parts[n] if n == place else factor(inputs[n]) for n in range(2)]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        # Predator and prey then share one division.
        return known[0] * (1 / known[1]) if name == "div" else makers[slot](*known)[0]

    return tuple(map(quotient, structure.outputs, structure.state))
