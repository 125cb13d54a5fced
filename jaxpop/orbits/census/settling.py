"""The time that members take to settle: after it, they stay near their attractor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxpop.execution.batch import Batch
from jaxpop.integration.status import OK
from jaxpop.orbits.census.schedule import Schedule, first_ticks
from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.snapshots import look
from jaxpop.orbits.timescale import whole_periods

_LOOKS = 32  # as the time doubles, so that they are 2 to 3% of it apart
_FIRST_DOUBLINGS = 6  # within the first round, in which no member retires
_MEASURED = 16  # times the neighbourhood's radius, beyond which a distance is not needed


@dataclass(frozen=True)
class Settling:
    """`radii` are those of the neighbourhoods of the `clouds`."""

    schedule: Schedule
    clouds: Sequence[Cloud]
    radii: Sequence[float]

    @np.errstate(all="ignore")
    def __call__(self, starts: np.ndarray, goals: np.ndarray) -> np.ndarray:
        """For members that are bound for the clouds at these places; NaN for one that does not arrive."""
        scales = self.schedule.scales
        settled = np.zeros(len(starts))
        members = np.arange(len(starts))
        batch = Batch.start(scales.model, starts).stopping(scales.runaway)
        shortest = first_ticks(scales.model.forcing_period is not None) * scales.tick
        begin = 0.0
        end = scales.rounded(shortest / 2**_FIRST_DOUBLINGS)
        latest = self._excess(starts[:, None], goals)
        while len(members):
            times = np.unique(whole_periods(np.linspace(begin, end, _LOOKS + 1), scales.period))
            batch, seen = look(batch, times[1:], starts[members])
            excess = np.hstack([latest, self._excess(seen.states, goals[members])])
            outside = excess > 0
            rows = np.flatnonzero(outside.any(axis=1) & ~outside[:, -1])
            last = len(times) - 1 - outside[rows, ::-1].argmax(axis=1)
            # In the logarithm of the distance, which is exact for an exponential approach.
            share = np.nan_to_num(1 / (1 - excess[rows, last + 1] / excess[rows, last]), nan=1)
            share = np.where(np.isfinite(excess[rows, last + 1]), share, 1)
            settled[members[rows]] = whole_periods(times[last] + share * np.diff(times)[last], scales.period)

            going = outside.any(axis=1) | (end < shortest)
            spent = batch.steps > self.schedule.most_steps
            lost = going & (spent | (batch.status != OK) | (begin > self.schedule.ends[-1]))
            settled[members[lost]] = np.nan
            rows = np.flatnonzero(going & ~lost)
            batch, members, latest = batch.take(rows), members[rows], excess[rows, -1:]
            begin, end = end, 2 * end
        return settled

    def _excess(self, states: np.ndarray, goals: np.ndarray) -> np.ndarray:
        """The logarithm of each distance over its neighbourhood's radius."""
        excess = np.empty(states.shape[:2])
        for goal in np.unique(goals):
            radius = self.radii[goal]
            excess[goals == goal] = np.log(
                self.clouds[goal].distance(states[goals == goal], _MEASURED * radius) / radius
            )
        return excess
