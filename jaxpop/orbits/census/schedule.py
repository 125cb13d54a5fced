"""The rounds after which the bulk is matched to the attractors. They are the same for all members."""

from dataclasses import dataclass

import numpy as np

from jaxpop.execution.batch import Batch
from jaxpop.integration.status import DIVERGED, OK
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.invariant_set import LOOKS
from jaxpop.orbits.fates.scales import MOST_TICKS, Scales
from jaxpop.orbits.fates.snapshots import Snapshots, look
from jaxpop.orbits.fates.trajectories import Budget
from jaxpop.orbits.fates.waiting import skipped_wait
from jaxpop.systems.assembly import system_of

_FIRST_TICKS = 64  # unless they are forcing periods
# Short rounds double, since each costs a visit to the host; long ones waste less by growing more slowly.
_SHORT_TICKS = 2048
_SLOW_GROWTH = 1.5
_COSTLY_STEP = 2**9  # operations for each variable, beside which a visit is nothing
_COSTLY_GROWTH = 1.25
_LAST_STRETCH = 1.2  # by which a round may grow to be the last, and so leave no sliver
_SPARE_STEPS = 4  # times a scout's, after which a member is given up


def first_ticks(forced: bool) -> int:
    return thresholds.FORCING_PERIODS if forced else _FIRST_TICKS


@dataclass(frozen=True)
class Schedule:
    scales: Scales
    budget: Budget
    begin: float
    ends: tuple[float, ...]

    @classmethod
    def plan(cls, scales: Scales, budget: Budget) -> "Schedule":
        tick = scales.tick
        skipped = np.ceil(budget.transient / tick)
        last = MOST_TICKS if budget.time is None else max(np.floor(budget.time / tick), 2 * LOOKS)
        ticks = [min(first_ticks(scales.model.forcing_period is not None), last)]
        is_costly = system_of(scales.model).step_cost >= _COSTLY_STEP * scales.model.layout.size
        while ticks[-1] < last:
            growth = _COSTLY_GROWTH if is_costly else 2 if ticks[-1] < _SHORT_TICKS else _SLOW_GROWTH
            longer = ticks[-1] * growth // 1
            ticks.append(longer if _LAST_STRETCH * longer < last else last)
        return cls(scales, budget, skipped * tick, tuple(float((skipped + count) * tick) for count in ticks))

    @property
    def most_steps(self) -> float:
        """For one member. A caller's `time` is a limit in itself."""
        return _SPARE_STEPS * self.budget.steps if self.budget.time is None else np.inf

    def rounds_until(self, time: float) -> int:
        return min(int(np.searchsorted(self.ends, time)) + 1, len(self.ends))

    def run(self, batch: Batch, number: int, origins: np.ndarray) -> tuple[Batch, Snapshots, np.ndarray]:
        """Run one round. Returns the members, how they were seen in its later part, and each one's status."""
        begin = self.ends[number - 1] if number else self.begin
        end = self.ends[number]
        times = self.scales.times((begin + end) / 2, end, LOOKS)
        batch, seen = look(batch, times, origins)
        if (wait := skipped_wait(batch.system, seen, times, self.scales.reach)) is not None:
            batch = batch.shifted(wait)
        escape = self.budget.escape
        escaped = (np.abs(seen.states) > escape).any(axis=(1, 2)) if escape < np.inf else False
        return batch, seen, np.where(escaped & (batch.status == OK), DIVERGED, batch.status)
