"""What the time loop and the observers may ask of a solver and its steps."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core.layout import Leaves
from jaxpop.core.system import Dynamics
from jaxpop.errors import positive_number

# Maps a tangent vector at the start of a step to one at its end, and to that one's error if it is estimated.
Pushforward = Callable[[Leaves], tuple[Leaves, Leaves | None]]


class Step(ABC):
    """One member's move from `t` to `t + h`. Whatever no observer reads is never computed."""

    continuous: ClassVar[bool]

    def __init__(self, dynamics: Dynamics, t: Array, h: Array, y_before: Leaves, y_after: Leaves) -> None:
        self.dynamics, self.t, self.h, self.y_before, self.y_after = dynamics, t, h, y_before, y_after

    @property
    def before(self) -> Leaves:
        return self.dynamics.natural(self.y_before)

    @property
    def after(self) -> Leaves:
        """Angles are not wrapped yet, so that a flow's step is continuous."""
        return self.dynamics.natural(self.y_after)

    def nodes(self) -> Sequence[tuple[Array, Array, Leaves]]:
        """The (weight, time, state) of a quadrature over the step. The weights add up to `h`."""
        return [(self.h, self.t, self.before)]

    def extreme_states(self) -> Sequence[Leaves]:
        """States among which each variable has its least and greatest value over the step."""
        return [self.before]

    @abstractmethod
    def pushforward(self) -> Pushforward: ...


class Solver:
    """A solver is an immutable pytree whose numbers are traced, so changing them compiles nothing."""

    adaptive: ClassVar[bool] = False
    evaluations: ClassVar[int] = 1  # of the rule, per step

    def init(self, dynamics: Dynamics, y: Leaves, t: Array) -> Any:
        """What the solver remembers from step to step."""
        return ()

    def for_period(self, period: float | None) -> "Solver":
        """The solver to use on a rule with this forcing period."""
        return self

    def describe(self) -> dict[str, Any]:
        return {"name": type(self).__name__, **vars(self)}


class FixedStepSolver(Solver, ABC):
    """Steps whose times are known beforehand, so that all members can share one clock."""

    @abstractmethod
    def plan(self, duration: Array) -> tuple[Array, Array]:
        """The number of steps that cover `duration`, and their length."""

    @abstractmethod
    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array) -> Step: ...

    def tick(self, t: Array, h: Array) -> Array:
        """The number of the interval over which this step's noise is held."""
        return t


@dataclasses.dataclass(frozen=True)
class EvenSteps(FixedStepSolver):
    """A flow's steps of `dt`, shortened evenly where `dt` does not divide the time to the next output."""

    dt: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", positive_number("dt", self.dt))

    def plan(self, duration: Array) -> tuple[Array, Array]:
        steps = duration / self.dt
        # Round-off in the two times must not add a step.
        count = jnp.where(duration > 0, jnp.maximum(jnp.ceil(steps - 1e-4), 1), 0)
        return count, duration / jnp.maximum(count, 1)

    def tick(self, t: Array, h: Array) -> Array:
        return jnp.floor((t + 0.5 * h) / self.dt)


SolverType = TypeVar("SolverType", bound=type)


def register_solver(cls: SolverType) -> SolverType:
    """Make a dataclass a pytree. Rebuilding skips `__init__`, whose checks need concrete numbers."""
    names = [field.name for field in dataclasses.fields(cls)]

    def rebuild(_: None, values: Sequence[Any]) -> Any:
        solver: Any = object.__new__(cls)
        vars(solver).update(zip(names, values))
        return solver

    jax.tree_util.register_pytree_node(cls, lambda solver: ([getattr(solver, n) for n in names], None), rebuild)
    return cls
