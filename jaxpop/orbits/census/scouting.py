"""Follow a few members for as long as it takes them to settle."""

from typing import NamedTuple

import numpy as np

from jaxpop.ensembles.base import Inputs
from jaxpop.integration.status import NOT_ATTRACTING, OK, UNRESOLVED
from jaxpop.orbits.census.advice import advice_for
from jaxpop.orbits.census.discovery import FEW, SHORT_ROUND, Discovery
from jaxpop.orbits.fates.cloud import evenly_taken
from jaxpop.orbits.fates.scales import Scales
from jaxpop.orbits.fates.trajectories import Budget, Trajectories

_IDLE_ROUNDS = 2  # in which no scout has settled, after which only a few go on
_EARLY_STEPS = 32  # in the first of the short rounds in which saddles are sought
_EARLY_ROUNDS = 3
_EARLY_SAMPLES = 2  # that get such rounds; the first may be the caller's known attractors


class Report(NamedTuple):
    labels: np.ndarray
    elapsed: np.ndarray  # the time for which each scout ran
    neutral: np.ndarray  # which are on a continuum
    emptied: np.ndarray  # which have lost a variable altogether

    @property
    def exhausted(self) -> bool:
        """Whether some ran out of time."""
        return bool((self.labels == UNRESOLVED).any())


class Scouts:
    def __init__(self, scales: Scales, budget: Budget) -> None:
        self.scales = scales
        self.budget = budget
        self.discovery = Discovery(scales, budget)
        self.catalogue = self.discovery.catalogue
        self.underflowed = False  # whether a scout is stuck on a set only because a population has underflowed
        self.advice = ""  # for the last that ran out of time
        self._samples = 0

    def follow(self, starts: np.ndarray) -> Report:
        """Once scouts have stopped settling, a few go ahead. The others follow only if that comes to something."""
        count = len(starts)
        self.discovery.begin(count)
        report = Report(
            np.full(count, UNRESOLVED, np.int32), np.zeros(count), self.discovery.neutral, np.zeros(count, bool)
        )
        self._samples += 1
        if self._samples <= _EARLY_SAMPLES and self.scales.model.forcing_period is None and starts.shape[1] > 1:
            self._look_early(starts[:: -(-count // FEW)])
        runs = self._started(starts, self.budget)
        waiting = None
        last_settled = 0  # the latest round in which any did
        while len(runs):
            runs = self._round(runs, report)
            if (settled := report.labels[runs.number] != UNRESOLVED).any():
                last_settled = max(last_settled, runs.rounds)
            if (lost := ~settled & runs.exhausted).any():
                self._advise(runs.take(lost), starts, report.labels)
            runs = runs.take(~settled & ~lost)
            idle = runs.rounds >= last_settled + _IDLE_ROUNDS and runs.round_steps >= SHORT_ROUND
            if waiting is None and idle and len(runs) > FEW:
                ahead = np.isin(np.arange(len(runs)), evenly_taken(np.arange(len(runs)), FEW))
                runs, waiting = runs.take(ahead), runs.take(~ahead)
            elif waiting is not None and not len(runs) and last_settled > waiting.rounds:
                runs, waiting = waiting, None
        return report

    def _started(self, starts: np.ndarray, budget: Budget) -> Trajectories:
        scales = self.scales
        return Trajectories.start(scales.model, Inputs(starts, {}), budget, scale=scales.reach, step=scales.step)

    def _look_early(self, starts: np.ndarray) -> None:
        """For heteroclinic cycles, before round-off can have carried the scouts through a face."""
        runs = self._started(starts, self.budget._replace(first_round=_EARLY_STEPS, transient=0))
        while len(runs) and runs.rounds < _EARLY_ROUNDS:
            runs = runs.advanced()
            runs = runs.take(runs.status == OK)
            self.discovery.examine_heteroclinic(runs)

    def _round(self, runs: Trajectories, report: Report) -> Trajectories:
        """Advance and examine the scouts, and write down what became of them."""
        runs = runs.advanced()
        report.elapsed[runs.number] = runs.elapsed
        report.emptied[runs.number] = ((runs.summary.magnitude == 0) & ~runs.began_absent).any(axis=1)
        report.labels[runs.number] = runs.status
        sound = runs.take(runs.status == OK)
        self.discovery.examine(sound)
        report.labels[sound.number] = self.discovery.labels(sound)
        stuck = (report.labels == NOT_ATTRACTING) & report.emptied & ~report.neutral
        self.underflowed |= bool((stuck[sound.number] & ~(sound.began_absent | sound.cut).any(axis=1)).any())
        return runs

    def _advise(self, runs: Trajectories, starts: np.ndarray, labels: np.ndarray) -> None:
        sizes = [np.abs(self.catalogue.attractors[n].cloud.states).max() for n in np.unique(labels[labels >= 0])]
        self.advice = advice_for(
            runs, self.discovery.time_needed[runs.number], max([np.abs(starts).max(), *sizes]) or 1.0
        )
