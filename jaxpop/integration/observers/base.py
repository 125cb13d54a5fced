"""The observer protocol."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

import jax
from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.solvers import Crossing, Step

Class = TypeVar("Class", bound=type)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def pytree(cls: Class) -> Class:
    """An immutable dataclass whose fields are traced, except those with `metadata={"static": True}`."""
    jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))
    return cls


@pytree
class Observer:
    """Measures one member. This base measures nothing.

    `seen` is the observer's running state: a pytree whose shapes and types never change. The loop discards
    updates from rejected steps. With a fixed step it goes on updating after a failure, so read the status.
    """

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: PyTree) -> PyTree:
        """`given` is whatever the analysis holds for this member."""
        return ()

    def update(self, seen: PyTree, step: Step) -> PyTree:
        return seen

    def cross(self, seen: PyTree, crossing: Crossing) -> PyTree:
        """At a flow's switch or jump."""
        return seen

    def finish(self, seen: PyTree, dynamics: Dynamics) -> PyTree:
        return seen

    def error(self, seen: PyTree, ahead: Array) -> Array | None:
        """The squared relative error of the last update, if an adaptive solver should control it.

        `ahead` is the time from the step's end to the next output. It is infinite if the step overshoots a switch, and
        will be taken again anyway.
        """
        return None

    def cost(self) -> int:
        """How many times the work of a bare step an observed one is, roughly."""
        return 1


@pytree
class Several(Observer):
    """Several observers at once. Their results come back in a dict with the same keys."""

    parts: dict[str, Observer]

    def init(self, dynamics: Dynamics, x: Leaves, t: Array, given: PyTree) -> PyTree:
        return {name: part.init(dynamics, x, t, given) for name, part in self.parts.items()}

    def update(self, seen: PyTree, step: Step) -> PyTree:
        return {name: part.update(seen[name], step) for name, part in self.parts.items()}

    def cross(self, seen: PyTree, crossing: Crossing) -> PyTree:
        return {name: part.cross(seen[name], crossing) for name, part in self.parts.items()}

    def finish(self, seen: PyTree, dynamics: Dynamics) -> PyTree:
        return {name: part.finish(seen[name], dynamics) for name, part in self.parts.items()}

    def error(self, seen: PyTree, ahead: Array) -> Array | None:
        errors = [error for name, part in self.parts.items() if (error := part.error(seen[name], ahead)) is not None]
        return sum(errors[1:], errors[0]) if errors else None

    def cost(self) -> int:
        return max(sum(part.cost() for part in self.parts.values()), 1)
