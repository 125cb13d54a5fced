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
from jaxpop.systems.assembly import system_of

_FIRST_TICKS = 64  # unless they are forcing periods
# Short rounds double, since each costs a visit to the host; long ones waste less by growing more slowly.
_GROWTH = ((2**18, 2), (2**24, 1.5), (np.inf, 1.25))  # by the operations so far, for each variable
_CHEAP_STEP = 2**7  # operations for each variable, below which a step takes no less time
_LAST_STRETCH = 1.2  # by which a round may grow to be the last, and so leave no sliver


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
        step_cost = max(system_of(scales.model).step_cost / scales.model.layout.size, _CHEAP_STEP)
        while ticks[-1] < last:
            longer = ticks[-1] * next(growth for most, growth in _GROWTH if ticks[-1] * step_cost < most) // 1
            ticks.append(longer if _LAST_STRETCH * longer < last else last)
        return cls(scales, budget, skipped * tick, tuple(float((skipped + count) * tick) for count in ticks))

    def rounds_until(self, time: float) -> int:
        return min(int(np.searchsorted(self.ends, time)) + 1, len(self.ends))

    def run(self, batch: Batch, number: int, origins: np.ndarray) -> tuple[Batch, Snapshots, np.ndarray]:
        """Run one round. Returns the members, how they were seen in its later part, and each one's status."""
        begin = self.ends[number - 1] if number else self.begin
        end = self.ends[number]
        batch, seen = look(batch, self.scales.times((begin + end) / 2, end, LOOKS), origins)
        escape = self.budget.escape
        escaped = (np.abs(seen.states) > escape).any(axis=(1, 2)) if escape < np.inf else False
        return batch, seen, np.where(escaped & (batch.status == OK), DIVERGED, batch.status)
