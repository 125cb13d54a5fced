"""Reverse mode: run forwards leaving checkpoints, then carry the derivative back from one to the next.

A *stretch* is what one compiled call covers. Its record holds the state and the solver's memory at the start of
each block of steps, and for an adaptive solver the time after every attempt, so that the way back repeats the
steps that were taken. Trip counts are traced, so a new `time` compiles nothing.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jaxpop.compiler.layout import Leaves
from jaxpop.ensembles.base import Inputs
from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import LEAST_TILE, Batch
from jaxpop.execution.kernel import call
from jaxpop.gradients.checkpoints import backwards
from jaxpop.gradients.forward import Parameters, Readout, TangentBatch, differentiated, gradients_of, observed
from jaxpop.gradients.outcome import Gradients
from jaxpop.gradients.variables import IndependentVariables, sizes_of, uneven
from jaxpop.hints import PyTree
from jaxpop.integration import loop
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.loop import Integrator, Member, StepBudget
from jaxpop.integration.observers.outcome import Outcome, Tally
from jaxpop.integration.solvers import FixedStepSolver
from jaxpop.integration.status import OK
from jaxpop.integration.system import System

BLOCK = 128  # steps whose states are held at once on the way back

_BLOCKS = 32  # in a stretch
# The same for an adaptive solver, whose members idle once they have arrived.
_ATTEMPTS = 32
_ADAPTIVE_BLOCKS = 4
# The most that is kept of records, and again of places to restart from.
_MEMBER_BYTES = 2**17
_CHUNK_BYTES = 2**27
_REVERSE_COST = 4  # of a step, in forward steps
_TRANSIENT, _OBSERVED, _ENDED = range(3)


class Place(NamedTuple):
    """Where the forward run stands, between two stretches."""

    members: Member
    leg: int
    done: float  # steps of this leg so far


class Plan(NamedTuple):
    """Of a stretch."""

    begin: float  # of its leg
    stop: float
    done: float
    blocks: int


class Checkpoint(NamedTuple):
    """All that the next step depends on; or the outcome's derivative to that."""

    y: Leaves
    memory: PyTree


class Block(NamedTuple):
    start: Checkpoint
    times: Array | None  # of an adaptive solver, before and after each attempt


class Adjoint(NamedTuple):
    state: Checkpoint
    parameters: Parameters


@dataclasses.dataclass(frozen=True)
class Reverse:
    wrt: IndependentVariables
    outcome: Outcome
    dtype: DTypeLike = np.float64

    def values(self, inputs: Inputs) -> np.ndarray:
        """By the same arithmetic and step control as the value that `run` gives."""
        batch, place = self._start(inputs)
        while place.leg != _ENDED:
            place = self._stretch(batch, place)[0]
        return self._end(batch, place)[0].value

    def run(self, inputs: Inputs) -> Gradients:
        batch, start = self._start(inputs)
        system = batch.system

        def stretch(place: Place) -> tuple[Place, tuple[Block, Plan]]:
            place, blocks, plan = self._stretch(batch, place)
            # Copies, since a kernel's results are views of much larger buffers.
            members, blocks = jax.tree.map(np.array, (place.members, blocks))
            return place._replace(members=members), (blocks, plan)

        budget = min(max(len(batch), LEAST_TILE) * _MEMBER_BYTES, _CHUNK_BYTES)
        records = backwards(stretch, start, lambda place: place.leg == _ENDED, budget)
        run, adjoint = self._end(batch, next(records))
        for blocks, plan in records:
            adjoint = call(_pull_back, (batch.constants, blocks, adjoint), (system, self.outcome, plan))
        if jax.tree.leaves(adjoint.state.memory):
            adjoint = call(_through_preparation, (batch.constants, start.members.y, adjoint), (system,))

        (to_y, _), to_parameters = jax.device_get(adjoint)
        layout = system.form.layout
        logged = layout.per_variable(system.form.logged) & (inputs.state > 0)
        with np.errstate(over="ignore"):
            to_state = layout.flatten(to_y) / np.where(logged, inputs.state, 1)
        gradient = self.wrt.read(Inputs(to_state, to_parameters))
        return run._replace(gradient=np.where(np.isnan(run.value)[:, None], np.nan, gradient))

    def _start(self, inputs: Inputs) -> tuple[Batch, Place]:
        model = self.wrt.model
        inputs = self.wrt.spread(inputs)
        if model.solver.adaptive:
            # One forward derivative, to all the variables at once, keeps the steps short enough for each.
            direction = self.wrt.direction(sizes_of(self.wrt.read(inputs)) * uneven(len(self.wrt)))
            batch: Batch = TangentBatch.along(model, inputs, direction, Readout(self.outcome), dtype=self.dtype)
        else:
            batch = Batch.start(model, *inputs, dtype=self.dtype).watch(self.outcome.watcher(model.solver))
        return batch, Place(batch.members, _TRANSIENT if self.outcome.begin else _OBSERVED, 0.0)

    def _stretch(self, batch: Batch, place: Place) -> tuple[Place, Block, Plan]:
        system = batch.system
        scope = scopes.current()
        outcome = self.outcome
        adaptive = system.solver.adaptive
        size, most = (_ATTEMPTS, _ADAPTIVE_BLOCKS) if adaptive else (BLOCK, _BLOCKS)
        if adaptive:  # the members may all arrive soon
            most = min(most, 1 + int(place.done) // (2 * size))
        count = int(np.clip(scope.target.steps_per_call(_REVERSE_COST * system.step_cost, len(batch)) // size, 1, most))
        begin, stop = (0.0, outcome.begin, outcome.stop)[place.leg : place.leg + 2]
        plan = Plan(begin, stop, place.done, count)
        record = _record_attempts if adaptive else _record_steps
        members, blocks, over = call(record, (batch.constants, place.members), (system, outcome, plan))
        scope.report(float(np.where(members.status == OK, members.t, outcome.stop).mean()) / outcome.stop)
        if over.all():
            return Place(members, place.leg + 1, 0.0), blocks, plan
        return Place(members, place.leg, place.done + count * size), blocks, plan

    def _end(self, batch: Batch, place: Place) -> tuple[Gradients, Adjoint]:
        """The outcome, and its derivative to the final state and to the parameters as they then are."""
        batch = dataclasses.replace(batch, members=place.members, time=self.outcome.stop)
        changed = {name: batch.constants.swept[name] for name in self.wrt.parameters}
        end = Checkpoint(place.members.y, place.members.memory)
        members = (batch.constants, end, changed, observed(batch)["outcome"].total)
        value, adjoint = call(_conclude, members, (batch.system, self.outcome))
        return gradients_of(batch, value, value), adjoint


def _empty(count: int, row: Block) -> Block:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)


def _put(rows: Block, values: Block, index: Array) -> Block:
    return jax.tree.map(lambda whole, value: lax.dynamic_update_index_in_dim(whole, value, index, 0), rows, values)


def _even_steps(system: System, plan: Plan) -> tuple[Array, Array, Array]:
    """The steps of the whole leg, their length, and the blocks of this stretch."""
    assert isinstance(system.solver, FixedStepSolver)
    count, h = system.solver.plan(jnp.asarray(plan.stop - plan.begin))
    return count, h, jnp.minimum(jnp.ceil((count - plan.done) / BLOCK).astype(int), plan.blocks)


def _record_steps(
    constants: Constants, member: Member, system: System, outcome: Outcome, plan: Plan
) -> tuple[Member, Block, Array]:
    integrator = Integrator(system, constants, outcome.watcher(system.solver))
    count, _, blocks = _even_steps(system, plan)

    def block(index: Array, carry: tuple[Member, Block]) -> tuple[Member, Block]:
        member, rows = carry
        budget = StepBudget(plan.done + index.astype(float) * BLOCK, float(BLOCK))
        moved = integrator.advance(member, jnp.asarray(plan.begin), jnp.asarray(plan.stop), budget).member
        return moved, _put(rows, Block(Checkpoint(member.y, member.memory), None), index)

    empty = _empty(_BLOCKS, Block(Checkpoint(member.y, member.memory), None))
    moved, rows = lax.fori_loop(0, blocks, block, (member, empty))
    return moved, rows, plan.done + blocks.astype(float) * BLOCK >= count


def _record_attempts(
    constants: Constants, member: Member, system: System, outcome: Outcome, plan: Plan
) -> tuple[Member, Block, Array]:
    stop = jnp.asarray(plan.stop)

    def move(constants: Constants, member: Member) -> tuple[Member, tuple[()], Block]:
        integrator = Integrator(system, constants, Readout(outcome).watcher(system))

        def attempt(before: Member, _: None) -> tuple[Member, Array]:
            moved = loop.select(loop.under_way(before, stop), integrator.adaptive_step(before, stop), before)
            return moved, moved.t

        def block(index: Array, carry: tuple[Member, Block]) -> tuple[Member, Block]:
            before, rows = carry
            moved, times = lax.scan(attempt, before, length=_ATTEMPTS)
            row = Block(Checkpoint(before.y, before.memory), jnp.append(before.t, times))
            return moved, _put(rows, lax.stop_gradient(row), index)

        empty = _empty(_ADAPTIVE_BLOCKS, Block(Checkpoint(member.y, member.memory), jnp.zeros(_ATTEMPTS + 1)))
        moved, rows = lax.fori_loop(0, plan.blocks, block, (member, empty))
        return moved, (), rows

    moved, _, _, rows = differentiated(move, constants, member)
    return moved, rows, ~loop.under_way(moved, stop)


def _conclude(
    constants: Constants, end: Checkpoint, changed: Parameters, total: Array, system: System, outcome: Outcome
) -> tuple[Array, Adjoint]:
    def value(end: Checkpoint, changed: Parameters) -> Array:
        return outcome.value(total, system.dynamics(constants.with_parameters(changed)), end.y)

    result, adjoint = jax.value_and_grad(value, (0, 1))(end, changed)
    return result, Adjoint(*adjoint)


def _pull_back(
    constants: Constants, rows: Block, adjoint: Adjoint, system: System, outcome: Outcome, plan: Plan
) -> Adjoint:
    """The derivative at the start of a stretch, from that at its end."""
    changed = {name: constants.swept[name] for name in adjoint.parameters}
    solver = system.solver
    blocks = plan.blocks if solver.adaptive else _even_steps(system, plan)[2]

    def replay(start: Checkpoint, changed: Parameters, times: Array, lengths: Array) -> tuple[Checkpoint, Array]:
        dynamics = system.dynamics(constants.with_parameters(changed))

        def one(carry: tuple[Checkpoint, Array], span: tuple[Array, Array]) -> tuple[tuple[Checkpoint, Array], None]:
            (y, memory), total = carry
            t, h = span
            step = solver.step(dynamics, y, t, h, memory)
            moved = dynamics.wrapped(step.y_after)
            if solver.degree == 0:  # a flow's step of no length leaves the state as it is anyway
                moved = loop.select(h > 0, moved, y)
            end = Checkpoint(moved, loop.select(h > 0, step.memory, memory))
            return (end, outcome.update(Tally(total, total), step).total), None

        return lax.scan(jax.checkpoint(one, prevent_cse=False), (start, jnp.zeros(())), (times, lengths))[0]

    def block(taken: Array, adjoint: Adjoint) -> Adjoint:
        index = blocks - 1 - taken
        row = jax.tree.map(lambda whole: lax.dynamic_index_in_dim(whole, index, keepdims=False), rows)
        if solver.adaptive:
            times = row.times[:-1]
            lengths = jnp.diff(row.times)
        else:
            count, h, _ = _even_steps(system, plan)
            numbers = plan.done + (index * BLOCK + jnp.arange(BLOCK)).astype(float)
            times = plan.begin + numbers * h
            lengths = jnp.where(numbers < count, h, 0)
        pull = jax.vjp(lambda start, changed: replay(start, changed, times, lengths), row.start, changed)[1]
        to_start, to_parameters = pull((adjoint.state, 1 / outcome.norm))
        return Adjoint(to_start, jax.tree.map(jnp.add, adjoint.parameters, to_parameters))

    return lax.fori_loop(0, blocks, block, adjoint)


def _through_preparation(constants: Constants, y: Leaves, adjoint: Adjoint, system: System) -> Adjoint:
    """Add what the initial condition and the parameters do through the solver's first memory."""

    def prepare(y: Leaves, changed: Parameters) -> PyTree:
        return system.solver.prepare(system.dynamics(constants.with_parameters(changed)), y, jnp.zeros(()))

    pull = jax.vjp(prepare, y, {name: constants.swept[name] for name in adjoint.parameters})[1]
    to_y, to_parameters = jax.tree.map(jnp.add, (adjoint.state.y, adjoint.parameters), pull(adjoint.state.memory))
    return Adjoint(Checkpoint(to_y, ()), to_parameters)
