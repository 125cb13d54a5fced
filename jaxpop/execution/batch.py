"""Members in flight: the host's handle on the time loop."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxpop.core import loop
from jaxpop.core.loop import Allowance, Member, Traits
from jaxpop.core.model import Model
from jaxpop.core.observers import Observer
from jaxpop.core.status import DIVERGED, OK
from jaxpop.core.system import System
from jaxpop.execution import scope as scopes
from jaxpop.execution.kernel import call
from jaxpop.execution.scope import Runaway

_LEGS_PER_CALL = 16
_RUNAWAY_STEPS = 2048.0


@dataclass(frozen=True)
class Batch:
    """Members that move together. It is immutable, holds NumPy arrays, and works inside a scope.

    Times may be one number for all members, which is faster, or an array with one per member. Long runs are
    cut into short calls, so that Ctrl-C is seen; where the cuts fall changes no result.

    *Points* are states in which the logged variables are logarithms, -inf if absent: unlike the state itself
    they can hold a population of 1e-1000.
    """

    system: System
    traits: Traits
    members: Member
    time: Any = 0.0
    observer: Observer = dataclasses.field(default_factory=Observer)
    horizon: float | None = None  # the time at which the chunk's progress is complete

    @classmethod
    def start(
        cls,
        model: Model,
        state: np.ndarray,
        swept: Mapping[str, np.ndarray] | None = None,
        *,
        time: float = 0.0,
        horizon: float | None = None,
        keys: np.ndarray | None = None,
    ) -> "Batch":
        """Members at `state`, of shape (members, variables), with their own values of `swept` parameters.

        A noisy model needs `keys`, from `draws.member_keys`.
        """
        system = scopes.current().system(model)
        return cls._from_points(system, to_points(system, state), swept, time, horizon, keys)

    @classmethod
    def from_points(
        cls,
        model: Model,
        points: np.ndarray,
        swept: Mapping[str, np.ndarray] | None = None,
        *,
        time: float = 0.0,
    ) -> "Batch":
        return cls._from_points(scopes.current().system(model), points, swept, time, None)

    @classmethod
    def _from_points(
        cls, system: System, points: np.ndarray, swept: Any, time: float, horizon: Any, keys: Any = None
    ) -> "Batch":
        form = system.form
        with np.errstate(over="ignore"):
            leaves = form.layout.unflatten(points.astype(form.dtype, copy=False))
        absent = tuple(leaf == -np.inf if logged else None for leaf, logged in zip(leaves, form.logged))
        y = tuple(leaf if gone is None else np.where(gone, 0, leaf) for leaf, gone in zip(leaves, absent))
        traits = Traits({name: np.asarray(value, form.dtype) for name, value in (swept or {}).items()}, absent, keys)
        return cls(system, traits, call(_start, (traits, y), (system, float(time))), float(time), horizon=horizon)

    def __len__(self) -> int:
        return len(self.members.t)

    def take(self, chosen: np.ndarray) -> "Batch":
        """Some of the members, packed together."""
        traits, members = jax.tree.map(lambda x: x[chosen], (self.traits, self.members))
        time = self.time[chosen] if np.ndim(self.time) else self.time
        return dataclasses.replace(self, traits=traits, members=members, time=time)

    @property
    def status(self) -> np.ndarray:
        return self.members.status.astype(np.int8)

    @property
    def failure_time(self) -> np.ndarray:
        return np.where(self.members.status == OK, np.nan, self.members.t)

    @property
    def points(self) -> np.ndarray:
        return self.or_nan(self._points_of(self.members.y))

    @property
    def state(self) -> np.ndarray:
        """Of shape (members, variables); NaN for a member that has failed."""
        return to_state(self.system, self.points)

    def or_nan(self, values: np.ndarray) -> np.ndarray:
        """`values`, with NaN for the members that have failed."""
        failed = self.members.status != OK
        return np.where(failed.reshape(-1, *[1] * (values.ndim - 1)), np.nan, values) if failed.any() else values

    def _points_of(self, y: Any) -> np.ndarray:
        leaves = list(y)
        for leaf, absent in enumerate(self.traits.absent):
            if absent is not None and absent.any():
                gone = absent if absent.ndim == y[leaf].ndim else absent[:, None]
                with np.errstate(divide="ignore", invalid="ignore"):
                    leaves[leaf] = np.where(gone, np.log(y[leaf]), y[leaf])
        return self.system.form.layout.flatten(tuple(leaves))

    def watch(self, observer: Observer | None, given: Any = None) -> "Batch":
        """The same members under a new observer, or under none. `given` has members on its first axis."""
        if observer is None:
            return dataclasses.replace(self, observer=Observer(), members=self.members._replace(seen=()))
        seen = call(_watch, (self.traits, self.members.y, self.members.t, given), (self.system, observer))
        return dataclasses.replace(self, observer=observer, members=self.members._replace(seen=seen))

    def report(self) -> Any:
        """The observer's results so far. Those of failed members are as it left them: see `or_nan`."""
        return call(_report, (self.traits, self.members.seen), (self.system, self.observer))

    def advance(self, stop: Any) -> "Batch":
        if np.all(stop == self.time):
            return self
        times = np.stack(np.broadcast_arrays(self.time, np.asarray(stop, float)), axis=-1)
        return self._run(_advance, times)[0]

    def sample(self, times: np.ndarray) -> tuple["Batch", np.ndarray]:
        """Advance through `times`, and give the points there, of shape (members, times, variables)."""
        batch, count = self, np.shape(times)[-1]
        points = np.empty((len(self), count, self.system.form.layout.size), self.system.form.dtype)
        for first in range(0, count, _LEGS_PER_CALL):
            stops = np.asarray(times[..., first : first + _LEGS_PER_CALL], float)
            legs = stops.shape[-1]
            leading = np.broadcast_shapes(stops.shape[:-1], np.shape(batch.time))
            padded = np.empty((*leading, _LEGS_PER_CALL + 1))
            padded[..., 0], padded[..., 1:] = batch.time, stops[..., -1:]
            padded[..., 1 : legs + 1] = stops
            batch, record = batch._run(_visit, padded)
            points[:, first : first + legs] = batch._points_of(tuple(rows[:, :legs] for rows in record))
        return batch, points

    def attempt(self, steps: int) -> "Batch":
        """Let an adaptive solver try this many steps, wherever they lead; for learning a flow's time scale."""
        times = np.full(_LEGS_PER_CALL + 1, np.finfo(self.system.form.dtype).max ** 0.5, float)
        members = self._slice(_visit, self.members, times, Allowance(0.0, float(steps)))[0]
        return dataclasses.replace(self, members=members, time=members.t)

    def _slice(self, function: Any, members: Member, times: np.ndarray, allowance: Allowance) -> Any:
        own, common = (times, None) if times.ndim > 1 else (None, times)
        return call(function, (self.traits, members, own), (self.system, self.observer, common, allowance))

    def _running_away(self, earlier: Member, later: Member, runaway: Runaway) -> np.ndarray:
        before, after = (
            (np.abs(to_state(self.system, self._points_of(members.y))) / runaway.size).max(axis=1)
            for members in (earlier, later)
        )
        return (after > np.maximum(before, 1)) & (later.t - earlier.t < _RUNAWAY_STEPS * runaway.step)

    def _run(self, function: Any, times: np.ndarray) -> tuple["Batch", Any]:
        scope, system = scopes.current(), self.system
        per_step = (system.program.structure.cost + 4 * system.form.layout.size) * system.solver.evaluations
        work = per_step * self.observer.cost() * max(len(self), 64)
        steps = float(max(scope.target.operations_per_call // work, 4 * system.form.pace.block, 64))
        runaway = scope.runaway if system.solver.adaptive else None
        if runaway is not None:
            steps = _RUNAWAY_STEPS  # the same in any batch, so that a member's fate is its own
        members, done, record = self.members, 0.0, None
        while True:
            earlier, (members, seen, over) = members, self._slice(function, members, times, Allowance(done, steps))
            if runaway is not None and not over.all():
                lost = ~over & self._running_away(earlier, members, runaway)
                members, over = members._replace(status=np.where(lost, DIVERGED, members.status)), over | lost
            record = seen if record is None else jax.tree.map(lambda a, b: np.where(np.isnan(a), b, a), record, seen)
            done += steps
            if self.horizon:
                scope.report(float(np.where(members.status == OK, members.t, self.horizon).mean()) / self.horizon)
            if over.all():
                return dataclasses.replace(self, members=members, time=times[..., -1][()]), record


def to_points(system: System, state: np.ndarray) -> np.ndarray:
    return _on_logged(system, np.log, state)


def to_state(system: System, points: np.ndarray) -> np.ndarray:
    return _on_logged(system, np.exp, points)


def _on_logged(system: System, function: Any, values: np.ndarray) -> np.ndarray:
    form = system.form
    if not any(form.logged):
        return values
    with np.errstate(all="ignore"):
        return np.where(form.layout.per_variable(form.logged), function(values), values)


def _start(member: Any, shared: Any) -> Member:
    (traits, y), (system, t) = member, shared
    return loop.start_at(loop.dynamics_of(system, traits), y, t)


def _watch(member: Any, shared: Any) -> Any:
    (traits, y, t, given), (system, observer) = member, shared
    dynamics = loop.dynamics_of(system, traits)
    return observer.init(dynamics, dynamics.natural(y), t, given)


def _report(member: Any, shared: Any) -> Any:
    (traits, seen), (system, observer) = member, shared
    return observer.finish(seen, loop.dynamics_of(system, traits))


def _visit(member: Any, shared: Any) -> Any:
    (traits, moving, own_times), (system, observer, times, allowance) = member, shared
    times = own_times if times is None else times
    return loop.visit(loop.dynamics_of(system, traits), observer, moving, times, allowance)


def _advance(member: Any, shared: Any) -> Any:
    (traits, moving, own_times), (system, observer, times, allowance) = member, shared
    begin, stop = own_times if times is None else times
    moved, _, arrived = loop.advance(loop.dynamics_of(system, traits), observer, moving, begin, stop, allowance)
    return moved, (), arrived | (moved.status != OK)
