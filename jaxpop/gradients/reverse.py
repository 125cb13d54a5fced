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
from jaxpop.compiler.rarely import select
from jaxpop.ensembles.base import Inputs
from jaxpop.execution import columns
from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import LEAST_TILE, Batch, progress_of
from jaxpop.execution.columns import Column
from jaxpop.execution.kernel import call_on_device
from jaxpop.execution.members import start_from
from jaxpop.gradients.checkpoints import backwards
from jaxpop.gradients.forward import Ending, Parameters, Readout, TangentBatch, differentiated, observed
from jaxpop.gradients.outcome import Gradients
from jaxpop.gradients.variables import IndependentVariables, Selection, sizes_of, uneven
from jaxpop.hints import PyTree
from jaxpop.integration import loop
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.loop import Integrator, StepBudget
from jaxpop.integration.member import Member
from jaxpop.integration.observers.outcome import Outcome, Tally, Total
from jaxpop.integration.solvers import FixedStepSolver
from jaxpop.integration.status import OK
from jaxpop.integration.switching.modes import Modes
from jaxpop.integration.system import System

BLOCK = 128  # steps whose states are held at once on the way back

_BLOCKS = 32  # in a stretch
# The same for an adaptive solver, whose members idle once they have arrived.
_ATTEMPTS = 32
_ADAPTIVE_BLOCKS = 4
# The most that is kept of records, and again of places to restart from.
_MEMBER_BYTES = 2**17
_CHUNK_BYTES = 2**27
_SHARES_OF_A_CARD = 32  # of its memory, of which a chunk keeps one of each, since several chunks run at once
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
    total: Total


class Block(NamedTuple):
    start: Checkpoint
    t: Array
    modes: Modes | None
    times: Array | None  # of an adaptive solver, after each attempt

    @classmethod
    def of(cls, member: Member, times: Array | None = None) -> "Block":
        return cls(Checkpoint(member.y, member.memory, member.seen["outcome"].total), member.t, member.modes, times)


class Spans(NamedTuple):
    """Of the steps of a block."""

    t: Array
    h: Array  # 0 for an attempt that was rejected, and beyond the end
    end: Array


class Adjoint(NamedTuple):
    state: Checkpoint
    parameters: Parameters


@dataclasses.dataclass(frozen=True)
class Reverse:
    wrt: IndependentVariables
    outcome: Outcome
    dtype: DTypeLike = np.float64

    def values(self, inputs: Inputs) -> Column:
        """Each member's value, by the same arithmetic and step control as the one that `run` gives."""
        return self._values(*self._start(inputs))

    def _values(self, batch: Batch, start: Place) -> Column:
        place = start
        while place.leg != _ENDED:
            place = self._stretch(batch, place)[0]
        ended, value, _ = self._end(batch, place)
        return ended.handed_over(value, lambda part, _: self._values(part, start._replace(members=part.members)))

    def run(self, inputs: Inputs) -> Gradients:
        batch, start = self._start(inputs)
        ending, value, adjoint = self._there_and_back(batch, start)
        members = (batch.constants, inputs.state, adjoint, ending, value)
        return call_on_device(_through_start, members, (batch.system, self.wrt.selection))

    def _there_and_back(self, batch: Batch, start: Place) -> tuple[Ending, Column, Adjoint]:
        """How the members end, their outcome, and its derivative to where they stand at the `start`."""
        target = scopes.current().target.for_members(len(batch))

        def stretch(place: Place) -> tuple[Place, tuple[Block, Plan]]:
            place, blocks, plan = self._stretch(batch, place)
            if target.on_host:  # where a kernel's results share one buffer, which the members would keep alive
                place = place._replace(members=jax.tree.map(np.array, place.members))
            return place, (blocks, plan)

        most = _CHUNK_BYTES if target.on_host else target.memory // _SHARES_OF_A_CARD
        budget = min(max(len(batch), LEAST_TILE) * _MEMBER_BYTES, most)
        records = backwards(stretch, start, lambda place: place.leg == _ENDED, budget)
        ended, value, adjoint = self._end(batch, next(records))
        ending, value, adjoint = ended.handed_over(
            (Ending.of(ended), value, adjoint),
            lambda part, _: self._there_and_back(part, start._replace(members=part.members)),
        )
        for blocks, plan in records:
            shared = (batch.system, self.outcome, plan)
            adjoint = call_on_device(_pull_back, (batch.constants, blocks, adjoint), shared)
        return ending, value, adjoint

    def _start(self, inputs: Inputs) -> tuple[Batch, Place]:
        model = self.wrt.model
        inputs, direction = call_on_device(_spread, (inputs,), (self.wrt.selection, model.solver.adaptive or None))
        if model.solver.adaptive:
            batch: Batch = TangentBatch.along(model, inputs, direction, Readout(self.outcome), dtype=self.dtype)
        else:
            batch = start_from(model, inputs, self.dtype).watch(self.outcome.watcher(model.solver))
        batch.system.require_digits(self.outcome.stop, self.outcome)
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
        members, blocks, over = call_on_device(record, (batch.constants, place.members), (system, outcome, plan))
        if columns.count_of(over) == len(batch):
            return Place(members, place.leg + 1, 0.0), blocks, plan
        scope.report(progress_of(members, outcome.stop))
        return Place(members, place.leg, place.done + count * size), blocks, plan

    def _end(self, batch: Batch, place: Place) -> tuple[Batch, Column, Adjoint]:
        """The batch at the end, its outcome, and that one's derivative to the final state and to the parameters."""
        batch = dataclasses.replace(batch, members=place.members, time=self.outcome.stop)
        changed = {name: batch.constants.swept[name] for name in self.wrt.parameters}
        end = Checkpoint(place.members.y, place.members.memory, observed(batch)["outcome"].total)
        members = (batch.constants, end, changed, place.members.status)
        value, adjoint = call_on_device(_conclude, members, (batch.system, self.outcome))
        return batch, value, adjoint


def _spread(inputs: Inputs, selection: Selection, is_adaptive: Array | None) -> tuple[Inputs, Inputs | None]:
    """The inputs with their own parameters, and for an adaptive solver a direction that moves all the variables.

    One forward derivative along it keeps the steps short enough for each of them.
    """
    sizes = sizes_of(selection.read(inputs))
    return selection.spread(inputs), None if is_adaptive is None else selection.direction(sizes * uneven(len(sizes)))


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
    integrator = Integrator(system, constants, outcome.watcher(system.solver), reversible=True)
    count, _, blocks = _even_steps(system, plan)

    def block(index: Array, carry: tuple[Member, Block]) -> tuple[Member, Block]:
        member, rows = carry
        budget = StepBudget(plan.done + index.astype(float) * BLOCK, float(BLOCK))
        moved = integrator.advance(member, jnp.asarray(plan.begin), jnp.asarray(plan.stop), budget).member
        return moved, _put(rows, Block.of(member), index)

    empty = _empty(_BLOCKS, Block.of(member))
    moved, rows = lax.fori_loop(0, blocks, block, (member, empty))
    return moved, rows, plan.done + blocks.astype(float) * BLOCK >= count


def _record_attempts(
    constants: Constants, member: Member, system: System, outcome: Outcome, plan: Plan
) -> tuple[Member, Block, Array]:
    stop = jnp.asarray(plan.stop)

    def move(constants: Constants, member: Member) -> tuple[Member, tuple[()], Block]:
        integrator = Integrator(system, constants, Readout(outcome).watcher(system))

        def attempt(before: Member, _: None) -> tuple[Member, Array]:
            moved = select(integrator.under_way(before, stop), integrator.adaptive_step(before, stop), before)
            return moved, moved.t

        def block(index: Array, carry: tuple[Member, Block]) -> tuple[Member, Block]:
            before, rows = carry
            moved, times = lax.scan(attempt, before, length=_ATTEMPTS)
            row = Block.of(before, times)
            return moved, _put(rows, lax.stop_gradient(row), index)

        empty = _empty(_ADAPTIVE_BLOCKS, Block.of(member, jnp.zeros(_ATTEMPTS)))
        moved, rows = lax.fori_loop(0, plan.blocks, block, (member, empty))
        return moved, (), rows

    moved, _, _, rows = differentiated(move, constants, member)
    return moved, rows, ~Integrator(system, constants).under_way(moved, stop)


def _conclude(
    constants: Constants, end: Checkpoint, changed: Parameters, status: Array, system: System, outcome: Outcome
) -> tuple[Array, Adjoint]:
    def value(end: Checkpoint, changed: Parameters) -> Array:
        return outcome.value(end.total, system.dynamics(constants.with_parameters(changed)), end.y)

    result, adjoint = jax.value_and_grad(value, (0, 1))(end, changed)
    return jnp.where(status == OK, result, np.nan), Adjoint(*adjoint)


def _pull_back(
    constants: Constants, rows: Block, adjoint: Adjoint, system: System, outcome: Outcome, plan: Plan
) -> Adjoint:
    """The derivative at the start of a stretch, from that at its end."""
    changed = {name: constants.swept[name] for name in adjoint.parameters}
    solver = system.solver
    blocks = plan.blocks if solver.adaptive else _even_steps(system, plan)[2]

    def replay(start: Checkpoint, changed: Parameters, row: Block, spans: Spans) -> Checkpoint:
        integrator = Integrator(system, constants.with_parameters(changed), outcome, reversible=True)
        status = jnp.full((), OK, system.form.status_dtype)
        member = Member(start.y, row.t, status, start.memory, None, Tally(start.total, jnp.zeros(())), row.modes)
        retrace = jax.checkpoint(lambda member, span: (integrator.retrace(member, *span), None), prevent_cse=False)
        member = lax.scan(retrace, member, spans)[0]
        return Checkpoint(member.y, member.memory, member.seen.total)

    def block(taken: Array, adjoint: Adjoint) -> Adjoint:
        index = blocks - 1 - taken
        row = jax.tree.map(lambda whole: lax.dynamic_index_in_dim(whole, index, keepdims=False), rows)
        if solver.adaptive:
            times = jnp.append(row.t, row.times[:-1])
            spans = Spans(times, row.times - times, row.times)
        else:
            count, h, _ = _even_steps(system, plan)
            numbers = plan.done + (index * BLOCK + jnp.arange(BLOCK)).astype(float)
            times = plan.begin + numbers * h
            spans = Spans(times, jnp.where(numbers < count, h, 0), times + h)
        pull = jax.vjp(lambda start, changed: replay(start, changed, row, spans), row.start, changed)[1]
        to_start, to_parameters = pull(adjoint.state)
        return Adjoint(to_start, jax.tree.map(jnp.add, adjoint.parameters, to_parameters))

    return lax.fori_loop(0, blocks, block, adjoint)


def _through_start(
    constants: Constants,
    state: Array,
    adjoint: Adjoint,
    ending: Ending,
    value: Array,
    system: System,
    selection: Selection,
) -> Gradients:
    """The member's result, from the derivative just after its start."""

    def start(state: Array, changed: Parameters) -> tuple[Leaves, PyTree]:
        x = system.form.layout.unflatten(state)
        member = loop.start(system, x, {**constants.swept, **changed}, jnp.zeros(()))[1]
        return member.y, member.memory

    pull = jax.vjp(
        start, state.astype(system.form.dtype), {name: constants.swept[name] for name in adjoint.parameters}
    )[1]
    to_state, to_parameters = pull((adjoint.state.y, adjoint.state.memory))
    gradient = selection.read((to_state, jax.tree.map(jnp.add, adjoint.parameters, to_parameters)))
    return ending.gradients(value, jnp.where(jnp.isnan(value), np.nan, gradient.astype(float)))
