"""The states at which a quantity peaks or rises through a level: the points of a section."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.program import Program
from jaxpop.integration.dynamics import Dynamics, wrap
from jaxpop.integration.observers.base import Observer, pytree
from jaxpop.integration.solvers import ContinuousStep, Crossing, Step

SLOTS = 16  # each costs a select per variable and step, so the host empties them often instead
_REFINEMENTS = 4  # Newton steps from the chord, which reach round-off on a resolved step


class Record(NamedTuple):
    states: Leaves  # with a first axis of slots; once finished, one leaf of all variables
    times: Array
    total: Array  # of all events, which may be more than there are slots
    descent: Array  # how fast the quantity fell at the end of the last step


@pytree
class Events(Observer):
    """Records the first `SLOTS` events. For a flow they are located inside the step, on its interpolant.

    `kind` is "maximum", "crossing" (of `level`, upwards) or "angle" (the same, modulo 2π).
    """

    quantity: Program
    level: float
    kind: str = dataclasses.field(metadata={"static": True})

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: Array) -> Record:
        """`given` is the `descent` of the record that this one continues, or 0."""
        states = tuple(jnp.zeros((SLOTS, *leaf.shape), leaf.dtype) for leaf in x)
        return Record(states, jnp.zeros(SLOTS, t.dtype), jnp.zeros_like(t), given.astype(dynamics.form.dtype))

    def update(self, seen: Record, step: Step) -> Record:
        measure = step.dynamics.measure(self.quantity)
        dtype = step.dynamics.form.dtype

        def height(x: Leaves) -> Array:
            value = measure(x, step.t)[0].reshape(()) - jnp.asarray(self.level).astype(dtype)
            return wrap(value) if self.kind == "angle" else value

        if isinstance(step, ContinuousStep):

            def signal(fraction: Array) -> Array:
                if self.kind != "maximum":
                    return height(step.at(fraction))
                return -jax.jvp(lambda u: height(step.at(u)), (fraction,), (jnp.ones((), dtype),))[1]

            if self.kind == "maximum":
                # The sign is carried over, since two steps' interpolants need not agree on the slope where they meet.
                before = seen.descent
                after = signal(jnp.ones((), dtype))
                fraction = _root(signal, signal(jnp.zeros((), dtype)), after)
            else:
                # Not `step.before`: the interpolant is built on first use, which must not be inside the root's loop.
                before = signal(jnp.zeros((), dtype))
                after = height(step.after)
                fraction = _root(signal, before, after)
            state = step.at(fraction)
            t = step.t + fraction.astype(step.h.dtype) * step.h
        elif isinstance(step, Crossing) and self.kind == "maximum":
            # A fall ends a rise here. After a jump upwards, the next step shows whether this was the top.
            before = seen.descent
            fall = height(step.before) - height(step.after)
            after = jnp.where(fall == 0, before, fall)
            state = step.before
            t = step.t
        elif self.kind == "maximum":
            before = seen.descent
            after = height(step.before) - height(step.after)
            state = step.before
            t = step.t
        else:
            before = height(step.dynamics.natural(step.y_before))
            after = height(step.dynamics.natural(step.y_after))
            state = step.after
            t = step.t + step.h

        happened = (before < 0) & (after >= 0)
        if self.kind == "angle":
            happened &= after - before < jnp.pi
        slot = happened & (jnp.arange(SLOTS, dtype=seen.total.dtype) == seen.total)
        states = tuple(
            jnp.where(slot.reshape(-1, *[1] * new.ndim), new, old)
            for new, old in zip(step.dynamics.wrapped(state), seen.states)
        )
        return Record(states, jnp.where(slot, t, seen.times), jnp.where(happened, seen.total + 1, seen.total), after)

    def cross(self, seen: Record, crossing: Crossing) -> Record:
        return self.update(seen, crossing)

    def finish(self, seen: Record, dynamics: Dynamics) -> Record:
        return seen._replace(states=(dynamics.form.layout.flatten(seen.states),))

    def cost(self) -> int:
        return 3


def _root(function: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """Where in [0, 1] a function that goes from `first` to `last` rises through 0: Newton's method in a bracket."""

    def refine(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, low, high = carry
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low = jnp.where(value < 0, x, low)
        high = jnp.where(value < 0, high, x)
        x = x - value / slope
        return jnp.where((x >= low) & (x <= high), x, 0.5 * (low + high)), low, high

    chord = jnp.where(first >= 0, 0, first / (first - last))
    return lax.fori_loop(0, _REFINEMENTS, refine, (chord, jnp.zeros_like(chord), jnp.ones_like(chord)))[0]
