"""Follow a few members for as long as it takes, and add what they settle on to the catalogue.

The verdicts are those of `orbits.fates`. Scouts share their parameters, so each set is put to the perturbation test
once, and the other scouts are matched to it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.ensembles.base import Inputs
from jaxpop.integration.status import NOT_ATTRACTING, OK, UNRESOLVED
from jaxpop.orbits.census.catalogue import Catalogue
from jaxpop.orbits.fates import aperiodic_sets, thresholds
from jaxpop.orbits.fates.aperiodic import examine_aperiodic
from jaxpop.orbits.fates.cloud import scale_of
from jaxpop.orbits.fates.invariant_set import LOOKS, InvariantSet, NoSet
from jaxpop.orbits.fates.periodic import examine_cycles, examine_equilibria
from jaxpop.orbits.fates.periodic_sets import PeriodicSet
from jaxpop.orbits.fates.scales import Scales
from jaxpop.orbits.fates.snapshots import Snapshots
from jaxpop.orbits.fates.trajectories import Budget, Trajectories
from jaxpop.orbits.fates.verdicts import CONFIRMED, CYCLE, Fates, Findings

_EXAMINED = 64  # scouts at a time, which is one tile
_NEUTRAL_TESTS = 2  # after which orbits that look the same are taken to be of the same continuum
_VAIN_TESTS = 2  # of tori and chaos in a round: more time will tell more than more tests
_MOST_SADDLES = 64  # a continuum of unstable orbits has no end of them
_SAME_TURNS = 0.01  # by which a period may differ from a multiple of a known one
_LONGEST_DRAWING = 1 / 8  # of the budget


class Report(NamedTuple):
    labels: np.ndarray
    elapsed: np.ndarray  # the time for which each scout ran
    neutral: np.ndarray  # which are on a continuum
    emptied: np.ndarray  # which have lost a variable altogether
    exhausted: bool  # some ran out of time


class Scouts:
    """Remembers, from one sample to the next, what has been found and what has been tried in vain."""

    def __init__(self, scales: Scales, budget: Budget) -> None:
        self.scales = scales
        self.budget = budget
        self.catalogue = Catalogue()
        self._neutral_tests = {"periodic": 0, "aperiodic": 0}
        self._unclear: list[InvariantSet] = []
        self._vain_tests = 0  # in this round
        self._neutral = np.zeros(0, bool)  # of the present sample

    def follow(self, starts: np.ndarray) -> Report:
        labels = np.full(len(starts), UNRESOLVED, np.int32)
        elapsed = np.zeros(len(starts))
        emptied = np.zeros(len(starts), bool)
        self._neutral = np.zeros(len(starts), bool)
        scales = self.scales
        runs = Trajectories.start(scales.model, Inputs(starts, {}), self.budget, scale=scales.reach, step=scales.step)
        while len(runs):
            runs = runs.advanced()
            elapsed[runs.number] = runs.elapsed
            emptied[runs.number] = ((runs.summary.magnitude == 0) & ~runs.began_absent).any(axis=1)
            labels[runs.number] = np.where(runs.status == OK, UNRESOLVED, runs.status)
            runs = runs.take(runs.status == OK)
            self._vain_tests = 0
            self._examine(runs, examine_equilibria, len(starts))
            self._examine(runs, examine_cycles, _EXAMINED)
            self._examine(runs, examine_aperiodic, _EXAMINED)
            labels[runs.number] = self._labels(runs)
            runs = runs.take((labels[runs.number] == UNRESOLVED) & ~runs.exhausted)
        return Report(labels, elapsed, self._neutral, emptied, exhausted=bool((labels == UNRESOLVED).any()))

    def _labels(self, runs: Trajectories, periodic_only: bool = False) -> np.ndarray:
        """By as many looks as the bulk gets."""
        states, depths, duration = runs.snapshots
        looks = slice(states.shape[1] // LOOKS - 1, None, states.shape[1] // LOOKS)
        labels = self.catalogue.label(Snapshots(states[:, looks], depths[:, looks], duration), periodic_only)
        return np.where((labels == UNRESOLVED) & self._neutral[runs.number], NOT_ATTRACTING, labels)

    def _examine(self, runs: Trajectories, examine: Callable[[Trajectories], Findings], at_once: int) -> None:
        """Look for new sets where the scouts are that match no known one."""
        periodic = examine is not examine_aperiodic
        unseen = np.random.default_rng(runs.rounds).permutation(len(runs))
        while len(unseen := unseen[self._labels(runs.take(unseen), periodic) == UNRESOLVED]):
            rows, unseen = np.split(unseen, [at_once])
            some = runs.take(rows)
            known = len(self.catalogue)
            found = examine(some)
            runs.settling[rows] = some.settling
            (self._consider_periodic if periodic else self._consider_aperiodic)(some, found)
            # Those not looked at get their turn in a later round, unless they are about to retire.
            leaving = (self._labels(runs.take(unseen)) != UNRESOLVED).any() or runs.exhausted[unseen].any()
            if not (leaving or len(self.catalogue) > known or self._neutral[some.number].any()):
                return

    def _consider_periodic(self, runs: Trajectories, found: Findings) -> None:
        catalogue = self.catalogue
        fates = found.fates
        for place, scout in enumerate(runs.number[found.rows]):
            if self._neutral[scout] or self._knows(fates, place):
                continue
            stability = fates.stability[place]
            on_it = fates.distance[place] <= thresholds.ON_IT
            saturated = stability > 0 and len(catalogue.saddles) >= _MOST_SADDLES
            if saturated or (stability == 0 and self._neutral_tests["periodic"] >= _NEUTRAL_TESTS):
                self._neutral[scout] = on_it
                continue
            extent = (fates.summary.extent[place] / self.scales.reach).max()
            if stability == 0 and 0 < extent < thresholds.NEARBY and fates.evidence[place] != CONFIRMED:
                continue  # a slow approach to a marginal point closes to round-off too
            orbit = PeriodicSet(self.scales, fates, place)
            verdict = orbit.verify()
            if isinstance(verdict, InvariantSet):
                catalogue.add(verdict)
            elif verdict is NoSet.CONTINUUM:
                catalogue.continuum = True
                self._neutral[scout] = on_it
                self._neutral_tests["periodic"] += 1
            else:
                self._unclear.append(InvariantSet(CYCLE, orbit.cloud, thresholds.DRIFTED, orbit.cut, orbit.period))
                if stability == 0:
                    return  # the others will only seem to close too

    def _knows(self, fates: Fates, place: int) -> bool:
        """A cycle is the same whatever its phase, so one state on it is enough."""
        for known in (*self.catalogue.attractors, *self.catalogue.saddles, *self._unclear):
            # Populations that were cut make an attractor of what is a saddle to those that never had them.
            outranked = known.description is None and (fates.cut[place] & ~known.cut).any()
            if known.periodic and not outranked and known.share_on_it(fates.state[[place]]):
                turns = fates.period[place] / known.period
                if len(known.cloud.states) == 1 or abs(turns - max(np.round(turns), 1)) < _SAME_TURNS:
                    return True
        return False

    def _consider_aperiodic(self, runs: Trajectories, found: Findings) -> None:
        catalogue = self.catalogue
        runs = runs.take(found.rows)
        similar = None
        for row, scout in enumerate(runs.number):
            states = runs.snapshots.states[row]
            if catalogue.holds(states) or catalogue.draws_in(states):
                continue
            scales = dataclasses.replace(self.scales, step=float(runs.step[row]))
            if self._neutral_tests["aperiodic"] >= _NEUTRAL_TESTS:
                if similar is None:
                    sizes = scale_of(scales.space, runs.snapshots.states, scales.reach)
                    growth = aperiodic_sets.first_growth(scales, runs.coordinates, sizes, runs.cut[row])
                    similar = aperiodic_sets.looks_neutral(scales, growth)
                if similar[row]:
                    self._neutral[scout] = True
                    continue
            if self._vain_tests >= _VAIN_TESTS:
                continue
            watched = min(runs.elapsed[row] - self.budget.transient, _LONGEST_DRAWING * scales.most_steps * scales.step)
            verdict = aperiodic_sets.verify(scales, runs.coordinates[row], runs.cut[row], watched, catalogue.holds)
            if isinstance(verdict, InvariantSet):
                catalogue.add(verdict)
            elif verdict is NoSet.CONTINUUM:
                catalogue.continuum = self._neutral[scout] = True
                self._neutral_tests["aperiodic"] += 1
            else:
                self._vain_tests += 1
