"""The rounds that every member runs. They are the same for all, so a member's fate is its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpop.analyses.basins.catalogue import Sighting
from jaxpop.analyses.recurrence.space import Space
from jaxpop.analyses.recurrence.timebase import beat, steps_taken, typical_step
from jaxpop.core.model import Model
from jaxpop.core.observers.summary import summary_observer
from jaxpop.core.status import DIVERGED
from jaxpop.execution.batch import Batch, to_state

SUMMARY: Any = summary_observer(("mean", "max"))

_SAMPLES = 8
_MOST_TICKS = 2**36
_WORK = 2**30  # operations after which a scout is given up


@dataclass(frozen=True)
class Course:
    model: Model
    space: Space
    tick: float  # a map's step, a forcing period, or a typical step of an autonomous flow
    step: float  # a typical step of the solver
    beat: float | None  # states can only be compared at multiples of it
    ends: tuple[float, ...]  # of the rounds
    transient: float
    most_steps: float
    timed: bool  # the caller set the time limit, so the last round ends there
    escape: float

    @classmethod
    def plan(
        cls, model: Model, starts: np.ndarray, transient: float, time: float | None, escape: float | None
    ) -> "Course":
        period = beat(model)
        step = typical_step(model, starts)
        tick = step if period is None else float(period)
        skipped = np.ceil(transient / tick)
        last = _MOST_TICKS if time is None else max(np.floor(time / tick), 2 * _SAMPLES)
        ticks = [min(16 if model.forcing_period is not None else 64, last)]
        while ticks[-1] < last:
            # Short rounds double, since each costs a visit to the host; long ones waste less by growing slower.
            longer = ticks[-1] * (2 if ticks[-1] < 2048 else 1.5) // 1
            ticks.append(longer if 1.2 * longer < last else last)
        per_step = (model.program(np.float64).structure.cost + 4 * model.layout.size) * model.solver.evaluations
        most_steps = float(np.clip(_WORK / per_step, 2**16, 2**21 if model.kind == "map" else 2**20))
        ends = tuple(float((skipped + count) * tick) for count in ticks)
        limit = np.inf if escape is None else escape
        return cls(
            model, Space.of(model), tick, step, period, ends, skipped * tick, most_steps, time is not None, limit
        )

    def steps(self, batch: Batch) -> float:
        return steps_taken(self.model, batch)

    def rounded(self, duration: float) -> float:
        """The next length of time over which states can be compared."""
        return duration if self.beat is None else float(np.ceil(duration / self.beat) * self.beat)

    def times(self, begin: float, end: float, count: int) -> np.ndarray:
        """Up to `count` times after `begin`, the last at `end`; uneven, so that they keep step with no cycle."""
        jitter = np.random.default_rng(0).random(count) * (np.arange(count) < count - 1)
        offsets = (end - begin) * (count - 1 - np.arange(count) + jitter) / count
        if self.beat is None:
            return end - offsets
        return np.unique(np.round(end / self.beat) - np.floor(offsets / self.beat)) * self.beat

    def look(self, batch: Batch, times: np.ndarray) -> tuple[Batch, Sighting]:
        batch, points = batch.sample(times)
        form = batch.system.form
        with np.errstate(all="ignore"):
            depths = np.where(form.layout.per_variable(form.logged), points, np.log(np.abs(points)))
        return batch, Sighting(to_state(batch.system, points), depths, float(times[-1] - times[0]))

    def run(self, batch: Batch, number: int) -> tuple[Batch, Sighting, np.ndarray]:
        """Run one round. Returns the members, how they were seen in its later part, and each one's status."""
        begin, end = self.ends[number - 1] if number else self.transient, self.ends[number]
        batch, seen = self.look(batch, self.times((begin + end) / 2, end, _SAMPLES))
        escaped = (np.abs(seen.states) > self.escape).any(axis=(1, 2)) if self.escape < np.inf else False
        return batch, seen, np.where(escaped & (batch.status == 0), DIVERGED, batch.status)
