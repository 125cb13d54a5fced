"""What the time loop, both modes of differentiation and the pilot may ask of a solver."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.program import Structure
from jaxpop.errors import positive_number
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Dynamics, Form
from jaxpop.integration.solvers.steps import Step

Spans = Callable[[Array], tuple[Array, Array]]  # from a step's number to its time and length

_ROUND_OFF = 1e-4  # of a step: a duration that exceeds whole steps by less takes no further one


class Solver(ABC):
    """A method of stepping. Subclass `EvenSteps` or `AdaptiveSolver`, and write `step`.

    A solver is an immutable pytree whose numbers are traced, so changing them compiles nothing.
    """

    adaptive: ClassVar[bool]
    evaluations: ClassVar[int] = 1  # of the rule, per step
    degree: ClassVar[int]  # of a step's interpolant; 0 for a map
    stochastic: ClassVar[bool] = False  # whether it integrates a diffusion
    can_hand_over: ClassVar[bool] = False  # whether it leaves stiff members to the solver `when_stiff`
    packs: ClassVar[bool] = False  # whether it can take the leaves of `integration.packing`

    def at_start(self, dynamics: Dynamics, y: Leaves) -> Leaves:
        """The coordinates from which a member sets out, given those of its initial condition."""
        return y

    def prepare(self, dynamics: Dynamics, y: Leaves, t: Array) -> PyTree:
        """The memory for a step from `y` that follows no other: at the start, or after the state has jumped.

        Memory is what one step hands to the next, such as a slope, a Jacobian or a history of earlier steps. It
        holds floats only, in shapes that never change, and is differentiated along with the state.
        """
        return ()

    def floored(self, dynamics: Dynamics, y: Leaves, memory: PyTree) -> Leaves:
        """The state as the rule will see it at the start of the next step."""
        return dynamics.floored(y)

    @abstractmethod
    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: PyTree) -> Step:
        """One step of length `h`. Reverse mode calls this again with the lengths that the forward run took."""

    @property
    def fixed_step(self) -> float | None:
        """The length of every step, or None if the solver adapts it."""
        return None

    @property
    def tolerance(self) -> float:
        """The relative error that a step is held to; 0 if the error is not controlled."""
        return 0.0

    @property
    def shortest_delay(self) -> float:
        """Other than 0. Under a shorter one, a stage would need a state that the step has not reached yet."""
        return (1 - _ROUND_OFF) * self.fixed_step if self.evaluations > 1 and self.fixed_step is not None else 0.0

    def adapted_to(self, forcing_period: float | None, dtype: np.dtype) -> Self:
        """The solver to use on a rule with this forcing period, in this precision."""
        return self

    def with_step_limit(self, steps: float) -> Self:
        """A solver that gives a member up after this many steps, if their number is not known beforehand."""
        return self

    def finer(self) -> Self:
        """A solver with a far smaller error, by which this one's can be measured."""
        return self

    def when_stiff(self, for_good: bool, is_wide: bool) -> "Solver":
        """The solver that takes over the members which this one finds stiff: `for_good`, or while they stay so.

        A model that `is_wide` has a Jacobian too large to eliminate.
        """
        return self

    def unwatched(self, form: Form, structure: Structure) -> "Solver | None":
        """A solver that is faster on this rule if nothing reads the path between a step's ends. It has this memory."""
        return None

    def describe(self) -> dict[str, object]:
        return {"name": type(self).__name__, **vars(self)}


class FixedStepSolver(Solver):
    """Steps whose times are known beforehand, so that all members can share one clock."""

    adaptive = False

    @abstractmethod
    def plan(self, duration: Array) -> tuple[Array, Array]:
        """The number of steps that cover `duration`, and their length."""

    def steps(self, begin: Array, stop: Array, holds_noise: bool) -> tuple[Array, Spans]:
        """Their number, and where each lies."""
        count, h = self.plan(stop - begin)
        return count, lambda index: (begin + index * h, h)

    def tick(self, t: Array, h: Array) -> Array:
        """The number of the interval over which this step's noise is held."""
        return t


@dataclasses.dataclass(frozen=True)
class EvenSteps(FixedStepSolver):
    """A flow's steps of `dt`, shortened evenly where `dt` does not divide the time to the next output."""

    dt: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", positive_number("dt", self.dt))

    @property
    def fixed_step(self) -> float:
        return self.dt

    def finer(self) -> Self:
        return dataclasses.replace(self, dt=self.dt / 2)

    def plan(self, duration: Array) -> tuple[Array, Array]:
        count = jnp.where(duration > 0, jnp.maximum(jnp.ceil(duration / self.dt - _ROUND_OFF), 1), 0)
        return count, duration / jnp.maximum(count, 1)

    def steps(self, begin: Array, stop: Array, holds_noise: bool) -> tuple[Array, Spans]:
        """Noise is held from one multiple of `dt` to the next. A step across one would weigh the two draws wrongly."""
        if not holds_noise:
            return super().steps(begin, stop, holds_noise)
        first = jnp.floor(begin / self.dt + _ROUND_OFF)
        count = jnp.where(stop > begin, jnp.maximum(jnp.ceil(stop / self.dt - _ROUND_OFF) - first, 1), 0)

        def span(index: Array) -> tuple[Array, Array]:
            t = jnp.where(index == 0, begin, (first + index) * self.dt)
            return t, jnp.where(index == count - 1, stop, (first + index + 1) * self.dt) - t

        return count, span

    def tick(self, t: Array, h: Array) -> Array:
        return jnp.floor((t + 0.5 * h) / self.dt)


SomeSolver = TypeVar("SomeSolver", bound=Solver)


def with_fields(cls: type[SomeSolver], values: Iterable[object]) -> SomeSolver:
    """A solver of these values, which may be traced. It skips `__init__`, whose checks need concrete numbers."""
    solver = object.__new__(cls)
    vars(solver).update(zip(_field_names(cls), values))
    return solver


def _field_names(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls)]


def register_solver(cls: type[SomeSolver]) -> type[SomeSolver]:
    """Make a dataclass a pytree."""
    names = _field_names(cls)
    jax.tree_util.register_pytree_node(
        cls,
        lambda solver: ([getattr(solver, name) for name in names], None),
        lambda _, values: with_fields(cls, values),
    )
    return cls
