"""The entries of a Jacobian that are not always 0, found from the trace of its product with a vector.

Each value of that trace is carried as its derivatives to just the variables that reach it.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Literal, Var

from jaxpop.compiler import rewrite
from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.operations import Operation, Slots

Place = tuple[int, int]  # a row and a column
Row = dict[int, Array]  # by column

_SUMS = ("add", "add_any", "sub")


class SparseTrace:
    """The trace of a `linear` function of scalars, from which the entries of its matrix follow."""

    def __init__(self, linear: Callable[[Leaves], Leaves], like: Leaves) -> None:
        self._like = like
        self._known: Slots = {}
        self._operations: list[Operation] = []
        closed = jax.make_jaxpr(lambda vector: linear(vector))(like)  # JAX would print `linear` whole, for a name
        self._outputs = self._inline(closed, range(len(like)), itertools.count(len(like)))
        self._columns = {column: frozenset([column]) for column in range(len(like))}
        self.cost = 0  # the operations that `entries` takes
        for operation in self._operations:
            parts = [self._columns[slot] for slot in operation.inputs if slot in self._columns]
            if parts:
                reached = frozenset().union(*parts)
                self._columns.update(dict.fromkeys(operation.outputs, reached))
                self.cost += sum(map(len, parts)) - len(reached) if operation.name in _SUMS else len(reached)

    @property
    def pattern(self) -> frozenset[Place]:
        return frozenset(
            (row, column) for row, slot in enumerate(self._outputs) for column in self._columns.get(slot, ())
        )

    def entries(self) -> dict[Place, Array]:
        known = dict(self._known)
        rows = {column: {column: jnp.ones_like(value)} for column, value in enumerate(self._like)}
        for operation in self._operations:
            if not any(slot in rows for slot in operation.inputs):
                known.update(zip(operation.outputs, operation(*(known[slot] for slot in operation.inputs))))
            elif operation.name in _SUMS and operation.result is not None and not operation.result.shape:
                rows[operation.outputs[0]] = _summed(operation, *(rows.get(slot, {}) for slot in operation.inputs))
            else:
                rows.update(zip(operation.outputs, self._by_columns(operation, known, rows)))
        return {(row, column): x for row, slot in enumerate(self._outputs) for column, x in rows.get(slot, {}).items()}

    def _by_columns(self, operation: Operation, known: Slots, rows: dict[int, Row]) -> list[Row]:
        columns = sorted(self._columns[operation.outputs[0]])
        moving = [slot for slot in operation.inputs if slot in rows]

        def given(column: int) -> list[Array]:
            parts = (rows[slot] for slot in moving)
            return [row[column] if column in row else jnp.zeros_like(next(iter(row.values()))) for row in parts]

        def apply(*values: Array) -> list[Array]:
            own = dict(zip(moving, values))
            return operation(*(own[slot] if slot in own else known[slot] for slot in operation.inputs))

        if any(isinstance(part, ClosedJaxpr) for part in jax.tree.leaves(dict(operation.params))):
            # A loop or a branch is compiled once for all the columns.
            results = jax.vmap(apply)(*map(jnp.stack, zip(*map(given, columns))))
            return [dict(zip(columns, jnp.unstack(result))) for result in results]
        return [dict(zip(columns, result)) for result in zip(*(apply(*given(column)) for column in columns))]

    def _inline(self, closed: ClosedJaxpr, inputs: Sequence[int], fresh: Iterator[int]) -> list[int]:
        """Append the operations, with calls written out, and give the slots of the results."""
        slots: dict[Var, int] = dict(zip(closed.jaxpr.invars, inputs))

        def constant(value: rewrite.Operand) -> int:
            self._known[slot := next(fresh)] = value
            return slot

        def slot_of(var: Var | Literal) -> int:
            return constant(rewrite.literal_value(var)) if isinstance(var, Literal) else slots[var]

        slots.update(zip(closed.jaxpr.constvars, map(constant, closed.consts)))
        for equation in closed.jaxpr.eqns:
            read = tuple(map(slot_of, equation.invars))
            if equation.primitive.name in rewrite.JITS:
                written = tuple(self._inline(equation.params["jaxpr"], read, fresh))
            else:
                written = tuple(itertools.islice(fresh, len(equation.outvars)))
                result = rewrite.array_type(equation.outvars[0]) if written else None
                self._operations.append(Operation(equation.primitive, equation.params, read, written, result))
            slots.update(zip(equation.outvars, written))
        return list(map(slot_of, closed.jaxpr.outvars))


def _summed(operation: Operation, first: Row, second: Row) -> Row:
    alone = lax.neg if operation.name == "sub" else lambda value: value
    return first | {
        column: operation(first[column], value)[0] if column in first else alone(value)
        for column, value in second.items()
    }
