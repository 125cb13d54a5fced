"""Forward mode: the time loop, differentiated along one direction for each member."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxpop.compiler.guarded import guarded
from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.program import Program
from jaxpop.ensembles.base import Inputs
from jaxpop.ensembles.recipes import quotient_and_remainder
from jaxpop.execution import columns
from jaxpop.execution.batch import Batch
from jaxpop.execution.columns import Column
from jaxpop.execution.kernel import call_on_device
from jaxpop.execution.member_calls import Slice
from jaxpop.gradients.outcome import Gradients
from jaxpop.gradients.variables import IndependentVariables, Selection, sizes_of
from jaxpop.hints import PyTree
from jaxpop.integration import loop
from jaxpop.integration.dynamics import Constants, Dynamics
from jaxpop.integration.loop import Integrator, StepBudget
from jaxpop.integration.member import Member
from jaxpop.integration.observers import Observer, Several
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.observers.moments import Average
from jaxpop.integration.observers.outcome import Outcome
from jaxpop.integration.observers.tangent_control import TangentControl
from jaxpop.integration.past import Past
from jaxpop.integration.status import OK
from jaxpop.integration.system import System
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

_LEGS_PER_CALL = 32
_LANE_BYTES = 2**26  # of the copies that run at once

Parameters = Mapping[str, Array]


class Primal(NamedTuple):
    """The parts of a member that a derivative passes through."""

    y: Leaves
    memory: PyTree
    totals: dict[str, PyTree]
    past: Past | None

    @classmethod
    def of(cls, member: Member) -> "Primal":
        totals = {name: seen.total for name, seen in member.seen.items() if hasattr(seen, "total")}
        return cls(member.y, member.memory, totals, member.past)

    def put_in(self, member: Member) -> Member:
        totals = {name: member.seen[name]._replace(total=total) for name, total in self.totals.items()}
        return member._replace(y=self.y, memory=self.memory, seen={**member.seen, **totals}, past=self.past)


class Carried(NamedTuple):
    """What a differentiated member has in place of an observer's state."""

    seen: PyTree
    tangents: Primal
    direction: Parameters  # their changes


@pytree
class Readout(Observer):
    """What is read at each output time, as one vector: the outcome, the quantities, the state, and the integrals.

    The `integrands` are integrated from time 0, or in a map summed.
    """

    outcome: Outcome | None = None
    quantities: tuple[Program, ...] = ()
    state: bool = dataclasses.field(default=False, metadata={"static": True})
    integrands: tuple[Program, ...] = ()

    def watcher(self, system: System) -> Several:
        parts = self.outcome.watcher(system.solver).parts if self.outcome else {}
        parts = parts | {f"integral {number}": Average(own) for number, own in enumerate(self.integrands)}
        return Several({**parts, "tangent": TangentControl()} if system.solver.adaptive else parts)

    def recorded(self, member: Member) -> Leaves:
        return (*member.y, *(member.seen[f"integral {number}"].total[0] for number in range(len(self.integrands))))

    def read(self, dynamics: Dynamics, recorded: Leaves, t: Array, seen: PyTree) -> Array:
        count = len(dynamics.form.layout.leaf_shapes)
        y = recorded[:count]
        x = dynamics.natural(y)
        parts = [self.outcome.value(seen["outcome"].total, dynamics, y)] if self.outcome else []
        parts += [dynamics.mixed(quantity)(x, t)[0] for quantity in self.quantities]
        parts += [*(x if self.state else ()), *recorded[count:]]
        return jnp.concatenate([part.ravel().astype(float) for part in parts])

    def cost(self) -> int:
        return 5


class TangentBatch(Batch):
    """Members that each carry the derivative along a direction of their own."""

    @classmethod
    def along(
        cls,
        model: Model,
        inputs: Inputs,
        direction: Inputs,
        readout: Readout,
        *,
        dtype: DTypeLike = np.float64,
        guard: bool = False,
        horizon: float | None = None,
    ) -> Self:
        """At time 0. `inputs` must sweep every parameter that `direction` changes. For `guard`, see `guarded`."""
        system = system_of(model, dtype)
        if guard:
            system, readout = jax.tree.map(_guard, (system, readout), is_leaf=lambda node: isinstance(node, Program))
        constants, started = call_on_device(_start, (*inputs, *direction), (system, readout))
        return cls(system, constants, started, 0.0, readout, horizon)

    def read(self, times: np.ndarray, legs_per_call: int = _LEGS_PER_CALL) -> tuple[Self, np.ndarray, np.ndarray]:
        """The batch at the last of `times`, and the readouts and their derivatives, of shape (members, times, ...).

        `times` may have a row per member.
        """
        batch = self
        parts = []
        for first in range(0, times.shape[-1], legs_per_call):
            batch, record = batch._run_legs(_visit, times[..., first : first + legs_per_call], legs_per_call)
            legs = min(legs_per_call, times.shape[-1] - first)
            parts.append([np.asarray(rows)[:, :legs] for rows in record])
        values, changes = (np.concatenate(rows, axis=1) for rows in zip(*parts))
        return batch, values, changes


def _guard(node: object) -> object:
    return guarded(node) if isinstance(node, Program) else node


def differentiated(
    move: Callable[[Constants, Member], tuple[Member, PyTree, PyTree]], constants: Constants, member: Member
) -> tuple[Member, PyTree, PyTree, PyTree]:
    """Apply `move` to a member that carries tangents.

    `move` returns the member, results to differentiate and other results. This returns those, with the
    derivatives after the results.
    """
    seen, tangents, direction = member.seen
    plain = member._replace(seen=seen)

    def function(primal: Primal, changed: Parameters) -> tuple[tuple[Primal, PyTree], tuple[Member, PyTree]]:
        moved, results, others = move(constants.with_parameters(changed), primal.put_in(plain))
        return (Primal.of(moved), results), (moved, others)

    point = (Primal.of(plain), {name: constants.swept[name] for name in direction})
    (_, results), (tangents, changes), (moved, others) = jax.jvp(function, point, (tangents, direction), has_aux=True)
    return moved._replace(seen=Carried(moved.seen, tangents, direction)), results, changes, others


def _start(
    state: Array, swept: Parameters, state_change: Array, direction: Parameters, system: System, readout: Readout
) -> tuple[Constants, Member]:
    t = jnp.zeros((), float)
    given = (state, swept, state_change, direction)
    state, swept, state_change, direction = jax.tree.map(lambda x: x.astype(system.form.dtype), given)

    def function(state: Array, changed: Parameters) -> tuple[Primal, tuple[Constants, Member]]:
        x = system.form.layout.unflatten(state)
        constants, started = loop.start(system, x, {**swept, **changed}, t)
        started = started._replace(seen=readout.watcher(system).init(system.dynamics(constants), x, t, None))
        return Primal.of(started), (constants, started)

    point = (state, {name: swept[name] for name in direction})
    _, tangents, (constants, started) = jax.jvp(function, point, (state_change, direction), has_aux=True)
    return constants, started._replace(seen=Carried(started.seen, tangents, direction))


def _visit(
    constants: Constants,
    member: Member,
    own_times: Array,
    system: System,
    readout: Readout,
    common_times: Array | None,
    budget: StepBudget,
) -> Slice:
    times = own_times if common_times is None else common_times

    def move(constants: Constants, member: Member) -> tuple[Member, Array, tuple[Array, Array]]:
        integrator = Integrator(system, constants, readout.watcher(system))
        moved, record, over = integrator.visit(member, times, budget, readout.recorded)
        values = jax.vmap(lambda y, t: readout.read(integrator.dynamics, y, t, moved.seen))(record, times[1:])
        return moved, values, (over, jnp.isnan(record[0].reshape(len(values), -1)[:, :1]))

    moved, values, changes, (over, unseen) = differentiated(move, constants, member)
    return Slice(moved, (jnp.where(unseen, jnp.nan, values), jnp.where(unseen, jnp.nan, changes)), over)


def lanes(wrt: IndependentVariables, inputs: Inputs, count: int) -> tuple[Inputs, Inputs, Column]:
    """A copy of each member for each of the first `count` variables, the direction that moves it, and its size."""
    members = len(inputs.state)
    numbers = columns.numbered(range(members * count))
    if count > 1:
        inputs = columns.take(inputs, columns.mapped(operator.floordiv, numbers, settings=(count,)))
    return call_on_device(_lane, (inputs, numbers), (count, wrt.selection))


def _lane(inputs: Inputs, number: Array, count: Array, selection: Selection) -> tuple[Inputs, Inputs, Array]:
    sizes = sizes_of(selection.read(inputs))
    changes = jnp.where(jnp.arange(len(sizes)) == quotient_and_remainder(number, count)[1], sizes, 0)
    return selection.spread(inputs), selection.direction(changes), changes.sum()


def in_groups(wrt: IndependentVariables, members: int, numbers: int, work: Callable[[range], PyTree]) -> PyTree:
    """Join the arrays that `work` gives for groups of members whose lanes, of `numbers` each, fit in memory."""
    model = wrt.model
    numbers += model.member_bytes // 16 + 4 * sum(model.params[name].size for name in wrt.parameters)
    size = max(_LANE_BYTES // (8 * numbers * len(wrt)), 1)
    return columns.joined([work(range(first, min(first + size, members))) for first in range(0, members, size)])


def observed(batch: Batch) -> PyTree:
    """The state of the batch's observer, whether or not it carries tangents."""
    return batch.members.seen.seen if isinstance(batch, TangentBatch) else batch.members.seen


class Ending(NamedTuple):
    """What a member's `Gradients` take from the end of its run."""

    status: PyTree
    t: PyTree
    steps: PyTree
    peak: PyTree

    @classmethod
    def of(cls, batch: Batch) -> "Ending":
        members = batch.members
        steps = members.control.attempts if members.control else batch.steps
        return cls(members.status, members.t, steps, observed(batch)["outcome"].peak)

    def gradients(self, value: Array, gradient: Array) -> Gradients:
        """The result of one member, inside a kernel."""
        failed = self.status != OK
        peak = jnp.fmax(self.peak, jnp.abs(value))
        value, gradient = (jnp.where(failed, np.nan, part) for part in (value, gradient))
        return Gradients(
            value, gradient, peak, self.steps, self.status.astype(np.int8), jnp.where(failed, self.t, np.nan)
        )


def _finished(ending: Ending, values: Array, changes: Array, size: Array) -> Gradients:
    return ending.gradients(values[-1, 0], changes[-1, 0] / size)


@dataclasses.dataclass(frozen=True)
class Forward:
    """Each independent variable is a member of its own, so that any number of them share one compilation."""

    wrt: IndependentVariables
    outcome: Outcome
    dtype: DTypeLike = np.float64
    guard: bool = False

    def values(self, inputs: Inputs) -> Column:
        """Each member's value, by the same arithmetic and step control as the one that `run` gives."""
        return self._run(inputs, 1).value

    def run(self, inputs: Inputs) -> Gradients:
        members = len(inputs.state)

        def some(rows: range) -> Gradients:
            return self._run(
                inputs if len(rows) == members else columns.take(inputs, columns.numbered(rows)), len(self.wrt)
            )

        return in_groups(self.wrt, members, 0, some)

    def _run(self, inputs: Inputs, count: int) -> Gradients:
        outcome = self.outcome
        copies, direction, sizes = lanes(self.wrt, inputs, count)
        batch = TangentBatch.along(
            self.wrt.model,
            copies,
            direction,
            Readout(outcome),
            dtype=self.dtype,
            guard=self.guard,
            horizon=outcome.stop,
        )
        batch, record = batch._run_legs(_visit, np.array([outcome.begin, outcome.stop]), 2)
        each = call_on_device(_finished, (Ending.of(batch), *record, sizes))
        first = each._replace(gradient=None)
        if count > 1:
            first = columns.take(first, columns.numbered(range(0, len(batch), count)))
        return first._replace(gradient=columns.regrouped(each.gradient, count))
