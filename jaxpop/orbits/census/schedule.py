"""The rounds after which the bulk is matched to the attractors. They are the same for all members."""

from dataclasses import dataclass

import numpy as np

from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.invariant_set import LOOKS
from jaxpop.orbits.fates.scales import MOST_TICKS, Scales
from jaxpop.orbits.fates.trajectories import Budget
from jaxpop.systems.assembly import system_of

_FIRST_TICKS = 64  # unless they are forcing periods
# Short rounds double, since each costs a visit to the host; long ones waste less by growing more slowly.
_SHORT_TICKS = {"map": 2048, "flow": 128}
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
        short = _SHORT_TICKS[scales.model.kind]
        while ticks[-1] < last:
            growth = _COSTLY_GROWTH if is_costly else 2 if ticks[-1] < short else _SLOW_GROWTH
            longer = ticks[-1] * growth // 1
            ticks.append(longer if _LAST_STRETCH * longer < last else last)
        return cls(scales, budget, skipped * tick, tuple(float((skipped + count) * tick) for count in ticks))

    @property
    def most_steps(self) -> float:
        """For one member. A caller's `time` is a limit in itself."""
        return _SPARE_STEPS * self.budget.steps if self.budget.time is None else np.inf

    def rounds_until(self, time: float) -> int:
        return min(int(np.searchsorted(self.ends, time)) + 1, len(self.ends))

    def looks(self, number: int, dwell: float) -> np.ndarray:
        """The times in a round at which members are looked at. In a short round the first may repeat.

        They span its later half, or else a little more than the `dwell` if that is longer and the round holds it. A
        round after the first that only just holds it has a look at its very beginning.
        """
        begin = self.ends[number - 1] if number else self.begin
        end = self.ends[number]
        half = (begin + end) / 2
        wide = end - dwell * LOOKS / (LOOKS - 1)
        if number and wide < begin <= end - dwell:
            times = np.append(begin, self.scales.times(begin, end, LOOKS - 1))
        else:
            times = self.scales.times(wide if begin <= wide < half else half, end, LOOKS)
        return np.pad(times, (LOOKS - len(times), 0), "edge")
