"""The past of a member with delays: the interpolants of its last steps, kept in a ring.

A *breakpoint* is a time at which some derivative of the state jumps, as the slope does at time 0. It comes back one
delay later, one derivative smoother, and an adaptive step ends there.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.layout import Leaves, SomeLeaves
from jaxpop.compiler.program import Program

Tree = TypeVar("Tree")
_Search = tuple[Array, Array, Array]  # the step reached, the least order on the way, and the step that has it

SMOOTH = 5  # derivatives: a jump in a higher one is below the order of every solver
FIRST_CAPACITY = 128  # steps. A power of two, as every later one is.

_SAME_TIME = 64  # last digits, within which two times are one


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Delays:
    """What a model with delays has beside its rule. Both programs are functions of the initial condition and a time."""

    lengths: Program
    history: Program  # the state before time 0
    recalled: tuple[bool, ...] = dataclasses.field(metadata={"static": True})  # the leaves whose past is read
    continuous: bool = dataclasses.field(metadata={"static": True})  # whether the history surely meets the start
    in_rule: bool = dataclasses.field(metadata={"static": True})  # whether the rule reads it itself, for its switches


class Breakpoint(NamedTuple):
    order: Array  # of the derivative that jumps: 0 for the state itself
    shift: Array  # always 0, but with the derivative of its time


class Pieces(NamedTuple):
    """A row for each step. Step number n is in row n modulo the capacity."""

    start: Array
    rate: Array  # the inverse of its length
    opening: Breakpoint
    polynomials: SomeLeaves  # of each recalled leaf, in the fraction of the step, by rising power

    def of(self, column: Array, number: Array) -> Array:
        return lax.dynamic_index_in_dim(column, self.row(number), keepdims=False, allow_negative_indices=False)

    def row(self, number: Array) -> Array:
        return lax.stop_gradient(number).astype(int) & (len(self.start) - 1)


class Past(NamedTuple):
    """Counts are floats, like everything else that a derivative passes by."""

    initial: Leaves  # the state, before any jump at time 0
    pieces: Pieces
    steps: Array  # that have been taken. The row after the last of them is spare.
    cursors: tuple[Array, ...]  # for each delay, the step that it reaches back into; -1 for the history
    present: Breakpoint

    @classmethod
    def at_start(cls, delays: Delays, x: Leaves, t: Array, degree: int) -> "Past":
        column = jnp.zeros(FIRST_CAPACITY, t.dtype)
        polynomials = tuple(
            jnp.zeros((FIRST_CAPACITY, degree + 1, *leaf.shape), leaf.dtype) if recalled else None
            for leaf, recalled in zip(x, delays.recalled)
        )
        zero = jnp.zeros_like(t)
        pieces = Pieces(column, column, Breakpoint(column, column), polynomials)
        cursors = (zero - 1,) * len(delays.lengths.structure.outputs)
        return cls(x, pieces, zero, cursors, Breakpoint(zero + delays.continuous, zero))

    def noting(self, t: Array, h: Array, polynomials: Sequence[Sequence[Array]]) -> "Past":
        """With a step in the spare row. It counts only once it is `caught_up` with."""
        pieces = self.pieces
        kept = tuple(None if old is None else jnp.stack(new) for old, new in zip(pieces.polynomials, polynomials))
        row = pieces.row(self.steps)

        def written(column: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(column, value, row, 0, allow_negative_indices=False)

        return self._replace(pieces=jax.tree.map(written, pieces, Pieces(t, 1 / h, self.present, kept)))

    def caught_up(self, lengths: Sequence[Array], t: Array, taken: Array) -> tuple["Past", list[Array]]:
        """At the time `t`, after a step that may have been `taken`.

        Also, for each delay, the number of a step that began with a jump or a kink and has just been reached; or -1.
        """
        pieces = self.pieces
        later = self._replace(steps=self.steps + taken)
        cursors = []
        roughest = []
        orders = []
        for cursor, length in zip(self.cursors, lengths):

            def onward(carry: _Search) -> _Search:
                number, order, which = carry
                own = lax.stop_gradient(pieces.of(pieces.opening.order, number + 1))
                return number + 1, jnp.minimum(own, order), jnp.where(own < order, number + 1, which)

            begun = later._has_begun(length, t + slack(t))
            first = lax.stop_gradient((cursor, jnp.full_like(cursor, SMOOTH), jnp.full_like(cursor, -1)))
            cursor, order, which = lax.while_loop(lambda carry: begun(carry[0] + 1), onward, first)  # noqa: B023
            cursors.append(cursor)
            orders.append(jnp.where(length > 0, order, SMOOTH))
            roughest.append(jnp.where(orders[-1] <= 1, which, -1))
        order = jnp.minimum(jnp.stack(orders).min() + 1, jnp.where(taken, SMOOTH, self.present.order))
        present = Breakpoint(order, jnp.where(taken, 0, self.present.shift))
        return later._replace(cursors=tuple(cursors), present=present), roughest

    def with_breakpoint(self, where: Array, order: Array | int, shift: Array) -> "Past":
        shift = shift.astype(self.steps.dtype)
        new = Breakpoint(jnp.minimum(order, self.present.order), shift - lax.stop_gradient(shift))
        return self._replace(present=jax.tree.map(lambda a, b: jnp.where(where, a, b), new, self.present))

    @property
    def is_full(self) -> Array:
        """Whether the next step would overwrite one that is still needed."""
        return self.steps - jnp.stack(self.cursors).min() >= len(self.pieces.start)

    def _has_begun(self, length: Array, t: Array) -> Callable[[Array], Array]:
        """A test of whether the step with a given number began at least `length` before `t`."""
        pieces, count, length, t = lax.stop_gradient((self.pieces._replace(polynomials=()), self.steps, length, t))
        return lambda number: (number < count) & (pieces.of(pieces.start, number) + length <= t)

    def recall(self, delay: int, length: Array, t: Array) -> tuple[SomeLeaves, Array]:
        """The coordinates at `t - length`, and whether that is in the history, where they mean nothing.

        At a breakpoint it is the side on which the present step lies.
        """
        pieces = self.pieces
        begun = self._has_begun(length, t - slack(t))
        number = lax.while_loop(lambda n: begun(n + 1), lambda n: n + 1, lax.stop_gradient(self.cursors[delay]))
        start, rate = lax.stop_gradient([pieces.of(column, number) for column in (pieces.start, pieces.rate)])
        fraction = (t - length - start) * rate

        def value(column: Array) -> Array:
            return jnp.polyval(pieces.of(column, number)[::-1], fraction.astype(column.dtype), unroll=SMOOTH)

        return jax.tree.map(value, pieces.polynomials), number < 0

    def before_breakpoints(self, lengths: Sequence[Array], t: Array, end: Array) -> Array:
        """`end`, or the earlier time to which a step from `t` may go: it must not need its own future."""
        opening = lax.stop_gradient(self.pieces.opening)
        for cursor, length in zip(*lax.stop_gradient((self.cursors, tuple(lengths)))):
            end = jnp.where((length > 0) & (t + length < end - slack(end)), t + length, end)
            begun = self._has_begun(length, end - slack(end))

            def is_smooth(number: Array, begun: Callable[[Array], Array] = begun) -> Array:
                return begun(number) & (self.pieces.of(opening.order, number) >= SMOOTH)

            rough = lax.while_loop(is_smooth, lambda number: number + 1, cursor + 1)
            end = jnp.where(begun(rough), lax.stop_gradient(self.pieces.of(self.pieces.start, rough)) + length, end)
        return end


def slack(t: Array) -> Array:
    return lax.stop_gradient(_SAME_TIME * jnp.finfo(t.dtype).eps * jnp.abs(t))


def capacity_of(members: object) -> int:
    """Of the rings in a structure that has members on the first axis; 0 if it has none."""
    nodes = jax.tree.leaves(members, is_leaf=lambda node: isinstance(node, Pieces))
    return max((node.start.shape[1] for node in nodes if isinstance(node, Pieces)), default=0)


def with_capacity(members: Tree, capacity: int) -> Tree:
    """The same members with longer rings. Each ring is repeated, so that every step is again in its row."""

    def grown(node: object) -> object:
        if not isinstance(node, Pieces) or node.start.shape[1] == capacity:
            return node
        return jax.tree.map(lambda column: np.concatenate([column] * (capacity // column.shape[1]), axis=1), node)

    return jax.tree.map(grown, members, is_leaf=lambda node: isinstance(node, Pieces))
