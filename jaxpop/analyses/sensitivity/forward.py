"""Forward mode: the time loop, differentiated along one direction for each member."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.analyses.sensitivity.chosen import Chosen, sizes_of, take
from jaxpop.analyses.sensitivity.question import Run
from jaxpop.core import loop
from jaxpop.core.guarded import guarded
from jaxpop.core.loop import Member, Traits
from jaxpop.core.model import Model
from jaxpop.core.observers import Observer, Several
from jaxpop.core.observers.base import pytree
from jaxpop.core.observers.outcome import Outcome
from jaxpop.core.observers.tangent_control import TangentControl
from jaxpop.core.program import Program
from jaxpop.core.system import Dynamics, System
from jaxpop.ensembles.base import Inputs
from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import Batch
from jaxpop.execution.kernel import call

_LEGS_PER_CALL = 32
_LANE_BYTES = 2**26


class Carried(NamedTuple):
    """What a differentiated member has in place of an observer's state."""

    seen: Any
    tangents: Any  # of the parts of the member that vary
    direction: Any  # the changes of the parameters


@pytree
class Reading(Observer):
    """What is read at each output time, as one vector: the outcome, then the quantities, then the state."""

    outcome: Outcome | None = None
    quantities: tuple[Program, ...] = ()
    state: bool = dataclasses.field(default=False, metadata={"static": True})

    def watcher(self, system: System) -> Several:
        parts = self.outcome.watcher(system.solver).parts if self.outcome else {}
        return Several({**parts, "tangent": TangentControl()} if system.solver.adaptive else parts)

    def read(self, dynamics: Dynamics, y: Any, t: Any, seen: Any) -> Any:
        x = dynamics.natural(y)
        parts = [self.outcome.value(seen["outcome"].total, dynamics, y)] if self.outcome else []
        parts += [dynamics.measure(quantity)(x, t)[0] for quantity in self.quantities]
        return jnp.concatenate([part.ravel().astype(float) for part in (*parts, *(x if self.state else ()))])

    def cost(self) -> int:
        return 5


class Varied(Batch):
    """Members at time 0 that each carry the derivative along a direction of their own."""

    @classmethod
    def along(
        cls,
        model: Model,
        inputs: Inputs,
        direction: Inputs,
        reading: Reading,
        *,
        guard: bool = False,
        horizon: float | None = None,
    ) -> "Varied":
        """`inputs` must sweep every parameter that `direction` changes. For `guard`, see `core.guarded`."""
        system = scopes.current().system(model)
        if guard:
            system, reading = jax.tree.map(_guard, (system, reading), is_leaf=lambda node: isinstance(node, Program))
        inputs, direction = jax.tree.map(lambda x: np.asarray(x, system.form.dtype), (inputs, direction))
        traits, members = call(_start, (inputs, direction), (system, reading))
        return cls(system, traits, members, 0.0, reading, horizon)

    def readings(self, times: np.ndarray, legs_per_call: int = _LEGS_PER_CALL) -> tuple[Any, np.ndarray, np.ndarray]:
        """The batch at the last of `times`, and the readings and their derivatives, of shape (members, times, ...).

        `times` may have a row per member.
        """
        batch: Any = self
        parts = []
        for first in range(0, times.shape[-1], legs_per_call):
            stops = times[..., first : first + legs_per_call]
            legs = stops.shape[-1]
            padded = np.empty((*stops.shape[:-1], legs_per_call + 1))
            padded[..., 0], padded[..., 1:] = batch.time, stops[..., -1:]
            padded[..., 1 : legs + 1] = stops
            batch, record = batch._run(_visit, padded)
            parts.append([rows[:, :legs] for rows in record])
        values, changes = (np.concatenate(rows, axis=1) for rows in zip(*parts))
        return batch, values, changes


def _guard(node: Any) -> Any:
    return guarded(node) if isinstance(node, Program) else node


def _varying(member: Member) -> Any:
    totals = {name: seen.total for name, seen in member.seen.items() if name == "outcome"}
    return member.y, member.memory.slope if member.memory else (), totals


def _with_varying(member: Member, varying: Any) -> Member:
    y, slope, totals = varying
    seen = {**member.seen, **{name: member.seen[name]._replace(total=total) for name, total in totals.items()}}
    return member._replace(y=y, memory=member.memory._replace(slope=slope) if member.memory else (), seen=seen)


def differentiated(
    move: Callable[[Dynamics, Member], tuple[Member, Any, Any]], system: System, traits: Traits, member: Member
) -> tuple[Member, Any, Any, Any]:
    """Apply `move` to a member that carries tangents.

    `move` returns the member, results to differentiate and other results. This returns those, with the
    derivatives after the results.
    """
    seen, tangents, direction = member.seen
    plain = member._replace(seen=seen)

    def function(varying: Any, changed: Any) -> Any:
        dynamics = loop.dynamics_of(system, traits._replace(swept={**traits.swept, **changed}))
        moved, results, others = move(dynamics, _with_varying(plain, varying))
        return (_varying(moved), results), (moved, others)

    point = (_varying(plain), {name: traits.swept[name] for name in direction})
    (_, results), (tangents, changes), (moved, others) = jax.jvp(function, point, (tangents, direction), has_aux=True)
    return moved._replace(seen=Carried(moved.seen, tangents, direction)), results, changes, others


def _start(member: Any, shared: Any) -> Any:
    (inputs, direction), (system, reading) = member, shared
    t = jnp.zeros((), float)

    def function(state: Any, changed: Any) -> Any:
        x = system.form.layout.unflatten(state)
        traits, started = loop.start(system, x, {**inputs.swept, **changed}, t)
        started = started._replace(seen=reading.watcher(system).init(loop.dynamics_of(system, traits), x, t, None))
        return _varying(started), (traits, started)

    point = (inputs.state, {name: inputs.swept[name] for name in direction.swept})
    _, tangents, (traits, started) = jax.jvp(function, point, tuple(direction), has_aux=True)
    return traits, started._replace(seen=Carried(started.seen, tangents, direction.swept))


def _visit(member: Any, shared: Any) -> Any:
    (traits, moving, own_times), (system, reading, times, allowance) = member, shared
    times = own_times if times is None else times

    def move(dynamics: Dynamics, moving: Member) -> Any:
        moved, record, over = loop.visit(dynamics, reading.watcher(system), moving, times, allowance)
        values = jax.vmap(lambda y, t: reading.read(dynamics, y, t, moved.seen))(record, times[1:])
        return moved, values, (over, jnp.isnan(record[0].reshape(len(values), -1)[:, :1]))

    moved, values, changes, (over, unseen) = differentiated(move, system, traits, moving)
    return moved, (jnp.where(unseen, jnp.nan, values), jnp.where(unseen, jnp.nan, changes)), over


def lanes(chosen: Chosen, inputs: Inputs, count: int | None = None) -> tuple[Inputs, Inputs, np.ndarray]:
    """A copy of each member for each of the first `count` inputs, the direction that moves it, and its size."""
    count, members = len(chosen) if count is None else count, len(inputs.state)
    sizes = sizes_of(chosen.read(inputs))
    changes = (sizes[:, None, :] * np.eye(count, len(chosen))).reshape(-1, len(chosen))
    copies = chosen.spread(take(inputs, np.repeat(np.arange(members), count)))
    return copies, chosen.direction(changes), sizes[:, :count]


def in_groups(chosen: Chosen, members: int, numbers: int, work: Callable[[slice], Any]) -> Any:
    """Join the arrays that `work` gives for groups of members whose lanes, of `numbers` each, fit in memory."""
    model = chosen.model
    numbers += 8 * model.layout.size + 4 * sum(model.params[name].size for name in chosen.parameters)
    size = max(_LANE_BYTES // (8 * numbers * len(chosen)), 1)
    parts = [work(slice(first, first + size)) for first in range(0, members, size)]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def summary(batch: Batch, outcome: Outcome, value: np.ndarray, gradient: np.ndarray) -> Run:
    seen = batch.members.seen.seen if isinstance(batch, Varied) else batch.members.seen
    solver = batch.system.solver
    steps = batch.members.memory.attempts if solver.adaptive else outcome.stop / getattr(solver, "dt", 1.0)
    peak = np.fmax(seen["outcome"].peak, np.abs(value))
    steps = np.broadcast_to(steps, len(batch))
    return Run(batch.or_nan(value), batch.or_nan(gradient), peak, steps, batch.status, batch.failure_time)


@dataclasses.dataclass(frozen=True)
class Forward:
    """Each input is a member of its own, so that any number of them share one compilation."""

    chosen: Chosen
    outcome: Outcome
    guard: bool = False

    def values(self, inputs: Inputs) -> np.ndarray:
        """By the same arithmetic and step control as the value that `run` gives."""
        return self._run(inputs, 1).value

    def run(self, inputs: Inputs) -> Run:
        return in_groups(
            self.chosen, len(inputs.state), 0, lambda rows: self._run(take(inputs, rows), len(self.chosen))
        )

    def _run(self, inputs: Inputs, count: int) -> Run:
        outcome = self.outcome
        copies, direction, sizes = lanes(self.chosen, inputs, count)
        batch = Varied.along(
            self.chosen.model, copies, direction, Reading(outcome), guard=self.guard, horizon=outcome.stop
        )
        batch, values, changes = batch.readings(np.array([outcome.begin, outcome.stop]), 2)
        with np.errstate(over="ignore"):
            gradient = changes[:, -1, 0].reshape(-1, count) / sizes
        return summary(batch.take(np.arange(0, len(batch), count)), outcome, values[::count, -1, 0], gradient)
