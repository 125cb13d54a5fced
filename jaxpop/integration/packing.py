"""Many scalar variables as a few arrays, for the time that they spend in the loop.

Whatever a solver does to each leaf is traced and compiled once for each. So in a model of hundreds of named variables,
the scalars that it treats alike are packed into one array. Only the rule and the observers still see them apart.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Layout, Leaves
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics, Form, Slopes
from jaxpop.integration.member import Member
from jaxpop.integration.observers import Observer
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.solvers import ContinuousStep, Step
from jaxpop.integration.solvers.steps import Polynomial, Pushforward

_FEWEST_PACKED = 48  # scalars. Fewer compile in about a second as they are, and run faster.
_FLAGS = ("positive", "angle", "proportional", "logged", "spreading", "vanishing", "clipped")


class Packing(NamedTuple):
    form: Form  # of the packed leaves
    groups: tuple[tuple[int, ...], ...]  # the leaves that each is made of. One that stands alone keeps its shape.

    def packed(self, leaves: Sequence[PyTree]) -> PyTree:
        """An array for each group, or None if one of its leaves is."""
        parts = ([leaves[place] for place in group] for group in self.groups if leaves)
        return tuple(None if any(v is None for v in own) else jnp.stack(own) if own[1:] else own[0] for own in parts)

    def unpacked(self, arrays: Sequence[PyTree]) -> PyTree:
        leaves: dict[int, Array | None] = {}
        for group, array in zip(self.groups, arrays):
            leaves.update(zip(group, [array] * len(group) if array is None or not group[1:] else jnp.unstack(array)))
        return tuple(leaves[place] for place in range(len(leaves)))


@functools.lru_cache(maxsize=64)
def packing_of(form: Form) -> Packing | None:
    """None if there are too few scalars."""
    shapes = form.layout.leaf_shapes
    if shapes.count(()) < _FEWEST_PACKED:
        return None
    flags = {name: getattr(form, name) for name in _FLAGS if getattr(form, name)}
    alike: dict[object, list[int]] = {}
    for place, shape in enumerate(shapes):
        alike.setdefault(place if shape else tuple(own[place] for own in flags.values()), []).append(place)
    groups = tuple(map(tuple, alike.values()))
    names = tuple(f"group{number}" for number in range(len(groups)))
    layout = Layout("Packed", names, tuple((len(group),) if group[1:] else shapes[group[0]] for group in groups))
    of_groups: PyTree = {name: tuple(own[group[0]] for group in groups) for name, own in flags.items()}
    return Packing(dataclasses.replace(form, layout=layout, **of_groups), groups)


def converted(member: Member, convert: PyTree) -> Member:
    """The member with each of its sets of leaves packed or unpacked."""
    control = member.control and member.control._replace(peak=convert(member.control.peak))
    return member._replace(
        y=convert(member.y), memory=convert(member.memory), lost=convert(member.lost), control=control
    )


class PackedDynamics(Dynamics):
    """The same equations, for a solver that reads them by `field` and `slopes`."""

    def __init__(self, plain: Dynamics, packing: Packing) -> None:
        def slopes(x: Leaves, t: Array, given: Leaves) -> Slopes:
            return Slopes(*map(packing.packed, plain._untraced_slopes(packing.unpacked(x), t, given)))

        vars(self).update(vars(plain))
        self.plain = plain
        self.packing = packing
        self.form = packing.form
        self.absent = packing.packed(plain.absent)
        self.declared_sizes = packing.packed(plain.declared_sizes)
        self._read_by(slopes)


class UnpackedStep(ContinuousStep):
    """A step of packed leaves, as one of the model's own."""

    def __init__(self, step: ContinuousStep) -> None:
        assert isinstance(step.dynamics, PackedDynamics)
        self._step = step
        self._packing = step.dynamics.packing
        ends = map(self._packing.unpacked, (step.y_before, step.y_after))
        super().__init__(step.dynamics.plain, step.t, step.h, *ends)

    @property
    def polynomials(self) -> list[Polynomial]:
        return list(zip(*map(self._packing.unpacked, zip(*self._step.polynomials))))

    def y_at(self, fraction: Array | float) -> Leaves:
        return self._packing.unpacked(self._step.y_at(fraction))

    def at(self, fraction: Array | float) -> Leaves:
        return self._packing.unpacked(self._step.at(fraction))

    def extreme_states(self) -> list[Leaves]:
        return list(map(self._packing.unpacked, self._step.extreme_states()))

    def error(self) -> Leaves:
        return self._packing.unpacked(self._step.error())

    def linearised(self) -> Pushforward:
        return self._unpacking(self._step.linearised())

    def pushforward(self) -> Pushforward:
        return self._unpacking(self._step.pushforward())

    def _unpacking(self, function: Pushforward) -> Pushforward:
        def push(vector: Leaves) -> tuple[Leaves, Leaves | None]:
            end, error = function(self._packing.packed(vector))
            return self._packing.unpacked(end), error and self._packing.unpacked(error)

        return push


@pytree
class Unpacking(Observer):
    """Shows an observer the steps of packed leaves."""

    observer: Observer

    def update(self, seen: PyTree, step: Step) -> PyTree:
        assert isinstance(step, ContinuousStep)
        return seen if type(self.observer) is Observer else self.observer.update(seen, UnpackedStep(step))

    def error(self, seen: PyTree, ahead: Array) -> Array | None:
        return self.observer.error(seen, ahead)

    def cost(self) -> int:
        return self.observer.cost()
