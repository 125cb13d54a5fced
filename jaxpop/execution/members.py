"""Put an ensemble's members at time 0, each with its own noise. A kernel makes them from their numbers if it can."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jaxpop.compiler.layout import Leaves
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.ensembles.recipes import MemberInputs, Recipe
from jaxpop.errors import whole_number
from jaxpop.execution.batch import Batch
from jaxpop.execution.columns import Column, fetched, numbered
from jaxpop.execution.coordinates import with_absent
from jaxpop.execution.kernel import call_on_device
from jaxpop.hints import PyTree
from jaxpop.integration.draws import hashed_numbers, noise_words
from jaxpop.integration.dynamics import Constants, Form
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.system import System
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

Numbers: TypeAlias = range | Column
"""Some members of an ensemble, by their numbers in row-major order."""

_FUSED_WORK = 2**14  # operations of one member, beside which a pass through memory costs little
_FEWEST_FUSED = 2**18  # members, for which a kernel of their own repays the time that it takes to compile
_SUBNORMAL_UNIT = -1074 * np.log(2)  # the logarithm of the least float


def checked_seed(ensemble: Ensemble, seed: int | None) -> int:
    """The seed of the noise: the caller's, or else the ensemble's."""
    return (ensemble.seed or 0) if seed is None else whole_number("seed", seed, 0)


def fused_time(system: System, job: int) -> float:
    """The time up to which one kernel should both make and run the members of a job of this size; 0 if none should.

    That pays where the steps are so few that moving members between kernels would cost as much.
    """
    step = system.solver.fixed_step
    if step is None or job < _FEWEST_FUSED or system.switching or system.delays:
        return 0.0
    return step * _FUSED_WORK / system.step_cost


class Change(Protocol):
    def applied_to(self, inputs: PyTree) -> PyTree:
        """Other inputs in place of these: one member's in a kernel, or NumPy's with members on the first axis."""


class Noise(NamedTuple):
    """How a member's key follows from its number n: from `stride` n + `shift`, in the sequence of these words."""

    offset: PyTree
    mask: PyTree
    stride: PyTree = 1
    shift: PyTree = 0


@pytree
class Opening:
    """What a kernel needs to put one member at time 0."""

    recipe: Recipe | None  # None if the member's inputs are given
    change: Change | None
    noise: Noise | None
    form: Form = dataclasses.field(metadata={"static": True})

    def inputs(self, number: Array, given: MemberInputs | None) -> MemberInputs:
        inputs = given if self.recipe is None else self.recipe.inputs(number)
        return MemberInputs(*(inputs if self.change is None else self.change.applied_to(inputs)))  # type: ignore[misc]

    def leaves(self, number: Array, given: MemberInputs | None) -> tuple[Constants, Leaves]:
        """The member's constants and coordinates, as the time loop takes them."""
        state, swept = self.inputs(number, given)
        noise = self.noise
        key = noise and hashed_numbers(noise.stride * number + noise.shift, noise.offset, noise.mask)
        logged = self.form.layout.per_variable(self.form.logged)
        return with_absent(
            self.form, jnp.where(logged, _logarithm(state), state) if logged.any() else state, swept, key
        )


def _logarithm(state: Array) -> Array:
    """Arithmetic takes a subnormal number for 0, but its bits are a whole number of the least float."""
    bits = lax.bitcast_convert_type(state, np.int64)
    subnormal = (bits > 0) & (bits < 2**52)
    return jnp.log(jnp.where(subnormal, bits.astype(float), state)) + jnp.where(subnormal, _SUBNORMAL_UNIT, 0)


@dataclasses.dataclass(frozen=True)
class MemberSource:
    """Gives any members by their numbers: in a kernel if there is a `recipe`, and otherwise from the host."""

    on_host: Callable[[np.ndarray], Inputs]
    recipe: Recipe | None = None
    noise: Noise | None = None
    change: Change | None = None  # that is made to every member's inputs

    @classmethod
    def of(cls, model: Model, ensemble: Ensemble, seed: int = 0) -> "MemberSource":
        checked = model.restricts_parameters and ensemble.swept_parameters(model)
        noise = Noise(*noise_words(seed)) if model.noisy else None
        return cls(functools.partial(ensemble.inputs, model), None if checked else ensemble.recipe(model), noise)

    @classmethod
    def listing(cls, inputs: Inputs) -> "MemberSource":
        """Members that the host already holds, numbered by their rows."""
        return cls(inputs.take)

    def changed(self, model: Model, change: Change) -> "MemberSource":
        """The same members with the same noise, and with a change to their inputs."""
        if model.restricts_parameters:
            return MemberSource(lambda numbers: change.applied_to(self.on_host(numbers)), None, self.noise)
        return dataclasses.replace(self, change=change)

    def states(self, numbers: np.ndarray) -> np.ndarray:
        """The initial conditions of a few members, on the host."""
        return self.on_host(numbers).state

    def arguments(self, model: Model, numbers: Numbers, dtype: DTypeLike) -> tuple[tuple[Column, PyTree], Opening]:
        """The columns that a kernel passes to the methods of the `Opening`, and that opening."""
        given = None
        if self.recipe is None:
            listed = np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else np.asarray(numbers)
            given = MemberInputs(*self.on_host(listed))  # type: ignore[arg-type]
        model.check_parameters(given and given.swept)  # type: ignore[arg-type]
        return (numbered(numbers), given), Opening(self.recipe, self.change, self.noise, system_of(model, dtype).form)

    def inputs(self, model: Model, numbers: Numbers) -> Inputs:
        """The members' initial conditions and swept parameters, as columns."""
        members, opening = self.arguments(model, numbers, np.float64)
        if self.recipe is None and self.change is None:
            return Inputs(*members[1])
        return Inputs(*call_on_device(_inputs, members, (opening,)))

    def start(
        self, model: Model, numbers: Numbers, dtype: DTypeLike = np.float64, horizon: float | None = None
    ) -> Batch:
        """The members at time 0, each with its own noise if the model has any."""
        members, opening = self.arguments(model, numbers, dtype)
        constants, y = call_on_device(_leaves, members, (opening,))
        return Batch.from_leaves(system_of(model, dtype), constants, y, horizon)


def start_from(model: Model, inputs: Inputs, dtype: DTypeLike) -> Batch:
    """Members without noise at time 0, from columns of inputs."""
    model.check_parameters(fetched(inputs.swept) if model.restricts_parameters else None)
    system = system_of(model, dtype)
    opening = Opening(None, None, None, system.form)
    return Batch.from_leaves(system, *call_on_device(_leaves, (None, MemberInputs(*inputs)), (opening,)))  # type: ignore[arg-type]


def _inputs(number: Array, given: MemberInputs | None, opening: Opening) -> MemberInputs:
    return opening.inputs(number, given)


def _leaves(number: Array, given: MemberInputs | None, opening: Opening) -> tuple[Constants, Leaves]:
    return opening.leaves(number, given)
