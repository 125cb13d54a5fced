"""Assign the bulk: a member retires once it has stayed near a known set, and the rest are packed and go on."""

from dataclasses import dataclass

import numpy as np

from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import Batch
from jaxpop.integration.observers.extrema import Extrema
from jaxpop.integration.status import NOT_ATTRACTING, OK, UNRESOLVED
from jaxpop.orbits.census.catalogue import Catalogue
from jaxpop.orbits.census.schedule import Schedule
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.snapshots import Snapshots

_KEPT_RANGE = 2 * thresholds.STEADY_TORUS  # a short round fills an orbit less well than a scout's
_NOISE_DIGITS = 100  # last digits of a float
_GROWING = 1e-3  # the rise in the logarithm of an absent variable


@dataclass(frozen=True)
class Assignment:
    """A member's label depends on this and on its own initial condition, and on nothing else."""

    schedule: Schedule
    catalogue: Catalogue
    rounds: int
    dtype: np.dtype
    # A member that has lost a population may have had it cut, which only a scout can tell.
    doubts_zeros: bool = False
    # Set once scouts have shown that whatever keeps its range from this round on is part of a continuum.
    steady_from: int | None = None
    # From this round on, a member that has come to rest at no known set is left to the scouts at once.
    resting_from: int | None = None

    def __call__(self, starts: np.ndarray) -> np.ndarray:
        """Labels in the catalogue's numbering. Call it inside a scope."""
        schedule = self.schedule
        labels = np.full(len(starts), UNRESOLVED, np.int32)
        members = np.arange(count := len(starts))
        batch = Batch.start(schedule.scales.model, starts, dtype=self.dtype).stopping(schedule.scales.runaway)
        earlier = None
        for number in range(self.rounds):
            watched = self.steady_from is not None and number >= self.steady_from - 1
            batch, seen, status = schedule.run(batch.watch(Extrema()) if watched else batch, number, starts)
            found = np.where(status == OK, self.catalogue.label(seen), status)
            if watched:
                extrema = batch.report()
                ranges = np.stack([extrema["min"], extrema["max"]], axis=1)
                if earlier is not None:
                    found[(found == UNRESOLVED) & self._steady(earlier, ranges, seen)] = NOT_ATTRACTING
            going_on = (found == UNRESOLVED) & ((batch.steps < schedule.most_steps) | (number == 0))
            if self.resting_from is not None and number >= self.resting_from:
                rows = np.flatnonzero(going_on)
                going_on[rows] = ~self._rests_elsewhere(seen.take(rows))
            if self.doubts_zeros:
                emptied = ((seen.states[:, -1] == 0) & (starts != 0)).any(axis=1)
                found[(found == NOT_ATTRACTING) & emptied] = UNRESOLVED
            labels[members] = found
            waiting = np.flatnonzero(going_on)
            scopes.current().report(1 - len(waiting) / count)
            if not len(waiting):
                break
            batch = batch.take(waiting)
            members = members[waiting]
            starts = starts[waiting]
            earlier = ranges[waiting] if watched else None
        return labels

    @np.errstate(invalid="ignore")
    def _rests_elsewhere(self, seen: Snapshots) -> np.ndarray:
        scales = self.schedule.scales
        still = (np.ptp(seen.states, axis=1) <= thresholds.ON_IT * scales.reach).all(axis=1)
        rows = np.flatnonzero(still & ~_invading(seen)[:, scales.space.proportional].any(axis=1))
        resting = np.zeros(len(still), bool)
        resting[rows] = ~self.catalogue.is_near(seen.states[rows, -1])
        return resting

    @np.errstate(invalid="ignore")
    def _steady(self, earlier: np.ndarray, later: np.ndarray, seen: Snapshots) -> np.ndarray:
        noise = max(thresholds.ROUND_OFF, _NOISE_DIGITS * float(np.finfo(later.dtype).eps))
        width = later[:, 1] - later[:, 0]
        size = np.abs(later).max(axis=1)
        kept = np.abs(later - earlier).max(axis=1) <= _KEPT_RANGE * width + noise * size
        gone = size <= noise * self.schedule.scales.reach
        return np.asarray(np.where(gone, ~_invading(seen), kept).all(axis=1))


def _invading(seen: Snapshots) -> np.ndarray:
    return seen.depths[:, -1] > seen.depths[:, :-1].max(axis=1) + _GROWING
