"""Reverse mode: run forwards leaving checkpoints, then carry the derivative back from one to the next.

A *stretch* is what one compiled call covers. Its record holds the state at the start of each block of steps,
and for an adaptive solver the time after every attempt, so that the way back repeats the steps that were
taken. Trip counts are traced, so a new `time` compiles nothing.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.analyses.sensitivity.chosen import Chosen, sizes_of, uneven
from jaxpop.analyses.sensitivity.forward import Reading, Varied, differentiated, summary
from jaxpop.analyses.sensitivity.question import Run
from jaxpop.core import loop
from jaxpop.core.layout import Leaves
from jaxpop.core.loop import Allowance, Member
from jaxpop.core.observers.outcome import Outcome, Tally
from jaxpop.core.sharing import with_sharing
from jaxpop.core.solvers.base import FixedStepSolver
from jaxpop.core.solvers.runge_kutta import RungeKuttaStep
from jaxpop.core.solvers.tsit5 import TABLEAU
from jaxpop.core.status import OK
from jaxpop.core.system import Dynamics
from jaxpop.ensembles.base import Inputs
from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import Batch
from jaxpop.execution.kernel import call

BLOCK = 128  # steps whose states are held at once on the way back
_BLOCKS = 32  # in a stretch
_ATTEMPTS, _ADAPTIVE_BLOCKS = 32, 4  # the same for an adaptive solver, whose members idle once they have arrived
_MEMBER_BYTES, _CHUNK_BYTES = 2**17, 2**27  # the most that is kept of records, and again of places to restart from


class Place(NamedTuple):
    """Where the forward run stands, between two stretches."""

    members: Member
    leg: int  # 0 in the transient, 1 in the observed time, 2 at the end
    done: float  # steps of this leg so far


class Record(NamedTuple):
    own: Any  # for each member
    common: Any


@dataclasses.dataclass(frozen=True)
class Reverse:
    chosen: Chosen
    outcome: Outcome

    def values(self, inputs: Inputs) -> np.ndarray:
        """By the same arithmetic and step control as the value that `run` gives."""
        batch, place = self._start(inputs)
        while place.leg < 2:
            place = self._stretch(batch, place)[0]
        return self._end(batch, place)[0].value

    def run(self, inputs: Inputs) -> Run:
        batch, start = self._start(inputs)

        def stretch(place: Place) -> tuple[Place, Record]:
            # Copies, since a kernel's results are views of much larger buffers.
            place, record = self._stretch(batch, place)
            members, own = jax.tree.map(np.array, (place.members, record.own))
            return place._replace(members=members), record._replace(own=own)

        budget = min(max(len(batch), 64) * _MEMBER_BYTES, _CHUNK_BYTES)
        records = backwards(stretch, start, lambda place: place.leg == 2, budget)
        run, adjoint = self._end(batch, next(records))
        for own, common in records:
            adjoint = call(_pull_back, (batch.traits, own, adjoint), (batch.system, self.outcome, common))
        layout, (to_y, to_parameters) = batch.system.form.layout, adjoint
        logged = layout.per_variable(batch.system.form.logged) & (inputs.state > 0)
        with np.errstate(over="ignore"):
            gradient = self.chosen.read(Inputs(layout.flatten(to_y) / np.where(logged, inputs.state, 1), to_parameters))
        return run._replace(gradient=np.where(np.isnan(run.value)[:, None], np.nan, gradient))

    def _start(self, inputs: Inputs) -> tuple[Batch, Place]:
        model, inputs = self.chosen.model, self.chosen.spread(inputs)
        if model.solver.adaptive:
            # One forward derivative, to all the inputs at once, keeps the steps short enough for each.
            direction = self.chosen.direction(sizes_of(self.chosen.read(inputs)) * uneven(len(self.chosen)))
            batch: Batch = Varied.along(model, inputs, direction, Reading(self.outcome))
        else:
            batch = Batch.start(model, *inputs).watch(self.outcome.watcher(model.solver))
        return batch, Place(batch.members, 0 if self.outcome.begin else 1, 0.0)

    def _stretch(self, batch: Batch, place: Place) -> tuple[Place, Record]:
        system, scope, outcome = batch.system, scopes.current(), self.outcome
        begin, stop = (0.0, outcome.begin, outcome.stop)[place.leg : place.leg + 2]
        work = 4 * system.program.structure.cost * system.solver.evaluations * max(len(batch), 64)
        size, most = (_ATTEMPTS, _ADAPTIVE_BLOCKS) if system.solver.adaptive else (BLOCK, _BLOCKS)
        blocks = int(np.clip(scope.target.operations_per_call // (work * size), 1, most))
        if system.solver.adaptive:
            blocks = min(blocks, 1 + int(place.done) // (2 * size))
            members, rows = call(
                _record_attempts, (batch.traits, place.members), (system, batch.observer, stop, blocks)
            )
            record, over = Record(rows, blocks), (members.status != OK) | (members.t >= stop)
        else:
            plan = (begin, stop, place.done, blocks)
            members, rows, over = call(_record_blocks, (batch.traits, place.members), (system, outcome, plan))
            record = Record(rows, plan)
        scope.report(float(np.where(members.status == OK, members.t, outcome.stop).mean()) / outcome.stop)
        leg, done = (place.leg + 1, 0.0) if over.all() else (place.leg, place.done + blocks * size)
        return Place(members, leg, done), record

    def _end(self, batch: Batch, place: Place) -> tuple[Run, Any]:
        """The outcome, and its derivative to the final coordinates and to the parameters as they then are."""
        batch = dataclasses.replace(batch, members=place.members)
        seen = place.members.seen.seen if isinstance(batch, Varied) else place.members.seen
        changed = {name: batch.traits.swept[name] for name in self.chosen.parameters}
        members = (batch.traits, place.members.y, changed, seen["outcome"].total)
        value, adjoint = call(_conclude, members, (batch.system, self.outcome))
        return summary(batch, self.outcome, value, value), adjoint


def backwards(
    stretch: Callable[[Any], tuple[Any, Any]], place: Any, is_end: Callable[[Any], bool], budget: int
) -> Iterator[Any]:
    """Run from `place` to the end. Yield the last place, and then every stretch's record, last first.

    Records beyond `budget` bytes are dropped, and made again from places that are thinned to that budget too.
    """

    def size(tree: Any) -> int:
        return sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(tree))

    def sweep(place: Any, limit: float) -> Iterator[Any]:
        places, stride, count = [place], 1, 0
        records: collections.deque[Any] = collections.deque()
        while count < limit and not is_end(place):
            if count and count % stride == 0:
                places.append(place)
                if len(places) > max(budget // size(place), 4):
                    places, stride = places[::2], 2 * stride
            place, record = stretch(place)
            records.append(record)
            count += 1
            if len(records) > max(budget // size(record), 1):
                records.popleft()
        if limit == math.inf:
            yield place
        count -= len(records)
        while records:
            yield records.pop()
        for first in reversed(range(0, count, stride)):
            del places[first // stride + 1 :]
            yield from sweep(places.pop(), min(stride, count - first))

    return sweep(place, math.inf)


def _empty(count: int, row: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)


def _put(rows: Any, values: Any, index: Array) -> Any:
    """Set one row. Under `vmap` an indexed update is a scatter, which keeps a program from being one kernel."""

    def put(whole: Array, value: Array) -> Array:
        return jnp.where((jnp.arange(len(whole)) == index).reshape(-1, *[1] * value.ndim), value, whole)

    return jax.tree.map(put, rows, values)


def _blocks_of(solver: Any, plan: Any) -> tuple[Array, Array, Array]:
    """The steps of the whole leg, their length, and the blocks of this stretch."""
    begin, stop, done, most = plan
    count, h = solver.plan(stop - begin)
    return count, h, jnp.minimum(jnp.ceil((count - done) / BLOCK).astype(most.dtype), most)


def _record_blocks(member: Any, shared: Any) -> Any:
    (traits, moving), (system, outcome, plan) = member, shared
    dynamics, observer, (begin, stop, done, _) = loop.dynamics_of(system, traits), outcome.watcher(system.solver), plan
    count, _, blocks = _blocks_of(system.solver, plan)

    def block(index: Array, carry: Any) -> Any:
        moving, rows = carry
        allowance = Allowance(done + index.astype(float) * BLOCK, float(BLOCK))
        return loop.advance(dynamics, observer, moving, begin, stop, allowance)[0], _put(rows, moving.y, index)

    return *lax.fori_loop(0, blocks, block, (moving, _empty(_BLOCKS, moving.y))), done + blocks.astype(
        float
    ) * BLOCK >= count


def _record_attempts(member: Any, shared: Any) -> Any:
    (traits, moving), (system, reading, stop, blocks) = member, shared

    def move(dynamics: Dynamics, moving: Member) -> Any:
        def attempt(before: Member, _: None) -> tuple[Member, Array]:
            moved = loop.adaptive_step(dynamics, reading.watcher(system), before, stop)
            moved = loop.select(loop.under_way(before, stop), moved, before)
            return moved, moved.t

        def block(index: Array, carry: Any) -> Any:
            before, rows = carry
            moved, times = lax.scan(attempt, before, length=_ATTEMPTS)
            return moved, _put(rows, (lax.stop_gradient(before.y), jnp.append(before.t, times)), index)

        rows = _empty(_ADAPTIVE_BLOCKS, (moving.y, jnp.zeros(_ATTEMPTS + 1)))
        moved, rows = lax.fori_loop(0, blocks, block, (moving, rows))
        return moved, (), rows

    moved, _, _, rows = differentiated(move, system, traits, moving)
    return moved, rows


def _conclude(member: Any, shared: Any) -> Any:
    (traits, y, changed, total), (system, outcome) = member, shared

    def value(y: Leaves, changed: Any) -> Array:
        return outcome.value(total, loop.dynamics_of(system, traits._replace(swept={**traits.swept, **changed})), y)

    return jax.value_and_grad(value, (0, 1))(y, changed)


def _pull_back(member: Any, shared: Any) -> Any:
    """The derivative at the start of a stretch, from that at its end."""
    (traits, rows, adjoint), (system, outcome, plan) = member, shared
    changed = {name: traits.swept[name] for name in adjoint[1]}
    system = dataclasses.replace(system, program=with_sharing(system.program))
    blocks = plan if system.solver.adaptive else _blocks_of(system.solver, plan)[2]

    def replay(y: Leaves, changed: Any, times: Array, lengths: Array) -> tuple[Leaves, Array]:
        dynamics = loop.dynamics_of(system, traits._replace(swept={**traits.swept, **changed}))

        def one(carry: tuple[Leaves, Array], span: tuple[Array, Array]) -> Any:
            (y, total), (t, h) = carry, span
            if isinstance(system.solver, FixedStepSolver):
                step = system.solver.step(dynamics, y, t, h)
            else:
                step = RungeKuttaStep(TABLEAU, dynamics, y, t, h)
            moved = dynamics.wrapped(step.y_after)
            if not step.continuous:  # a flow's step of no length does nothing by itself
                moved = loop.select(h > 0, moved, y)
            return (moved, outcome.update(Tally(total, total), step).total), None

        return lax.scan(jax.checkpoint(one, prevent_cse=False), (y, jnp.zeros(())), (times, lengths))[0]

    def block(taken: Array, adjoint: Any) -> Any:
        index = blocks - 1 - taken
        row = jax.tree.map(lambda whole: lax.dynamic_index_in_dim(whole, index, keepdims=False), rows)
        if system.solver.adaptive:
            y, times, lengths = row[0], row[1][:-1], jnp.diff(row[1])
        else:
            count, h, _ = _blocks_of(system.solver, plan)
            numbers = plan[2] + (index * BLOCK + jnp.arange(BLOCK)).astype(float)
            y, times, lengths = row, plan[0] + numbers * h, jnp.where(numbers < count, h, 0)
        pull = jax.vjp(lambda y, changed: replay(y, changed, times, lengths), y, changed)[1]
        to_y, more = pull((adjoint[0], 1 / outcome.norm))
        return to_y, jax.tree.map(jnp.add, adjoint[1], more)

    return lax.fori_loop(0, blocks, block, adjoint)
