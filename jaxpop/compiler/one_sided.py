"""Derivatives at a kink, taken from inside the domain.

JAX gives `max(r x, 0)` the slope r / 2 at x = 0. No population is negative, so the slope that counts is r.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpop.compiler.operations import Evaluation, Sides, Slots
from jaxpop.compiler.rarely import rarely
from jaxpop.compiler.switches import Switch
from jaxpop.hints import PyTree

Function = Callable[..., PyTree]
Evaluate = Callable[[Slots, Sides], Evaluation]

_INSIDE = 1 / 3  # as a power of the least float: the product of three such populations is still above 0


def with_derivative(function: Function, rule: Function) -> Function:
    """`function` of arrays, differentiated by `rule(inputs, places of those that vary, their tangents)`."""

    def derivative(inputs: Sequence[Array], tangents: Sequence[Array]) -> PyTree:
        places = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        return rule(inputs, places, [tangents[place] for place in places])

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped


def restricted(function: Function, inputs: Sequence[Array], places: list[int]) -> Callable[[list[Array]], PyTree]:
    def of_some(values: list[Array]) -> PyTree:
        changed = dict(zip(places, values))
        return function(*(changed.get(place, value) for place, value in enumerate(inputs)))

    return of_some


def from_inside(evaluate: Evaluate, slots: Slots, sides: Sides, state: range, switches: Sequence[Switch]) -> Evaluation:
    """`evaluate(slots, sides)`. Its derivative has the `switches` on the sides where a rare population finds them."""
    leaves, structure = jax.tree.flatten((slots, dict(sides)))

    def plain(*leaves: Array) -> PyTree:
        return evaluate(*jax.tree.unflatten(structure, leaves))

    def rule(inputs: Sequence[Array], places: list[int], tangents: list[Array]) -> PyTree:
        slots, given = jax.tree.unflatten(structure, lax.stop_gradient(inputs))
        inner = _sides_inside(evaluate, slots, given, state, switches)

        def sided(*leaves: Array) -> PyTree:
            evaluation = evaluate(jax.tree.unflatten(structure, leaves)[0], {**given, **inner})
            return evaluation._replace(readings={slot: evaluation.readings[slot] for slot in given})

        return jax.jvp(restricted(sided, inputs, places), ([inputs[place] for place in places],), (tangents,))

    return with_derivative(plain, rule)(*leaves)


def _sides_inside(evaluate: Evaluate, slots: Slots, given: Sides, state: range, switches: Sequence[Switch]) -> Sides:
    dtype = slots[state[0]].dtype
    free = {switch.slot: jnp.full(switch.shape, jnp.nan, dtype) for switch in switches}
    usual = {slot: given.get(slot, side) for slot, side in free.items()}

    def moved() -> Sides:
        # Uneven, so that two absent populations do not tie again.
        sizes = np.finfo(dtype).tiny ** _INSIDE * np.random.default_rng(0).uniform(1, 2, len(state))
        inside = {slot: jnp.where(slots[slot] == 0, dtype.type(size), slots[slot]) for slot, size in zip(state, sizes)}
        results, here, _ = evaluate(slots, {**given, **free})
        there = evaluate({**slots, **inside}, {**given, **free}).readings
        sides = {slot: jnp.where(here[slot].side == there[slot].side, usual[slot], there[slot].side) for slot in free}
        # Where the rule jumps at 0, or guards against 0 / 0, it has no slope to take.
        same = [(a == b).all() for a, b in zip(results, evaluate(slots, {**given, **sides}).results)]
        return {slot: jnp.where(jnp.stack(same).all(), sides[slot], usual[slot]) for slot in free}

    return rarely(jnp.stack([(slots[slot] == 0).any() for slot in state]).any(), moved, usual)
