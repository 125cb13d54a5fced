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
from jaxpop.orbits.census.advice import advice_for
from jaxpop.orbits.census.catalogue import Catalogue
from jaxpop.orbits.fates import aperiodic_sets, thresholds
from jaxpop.orbits.fates.aperiodic import examine_aperiodic
from jaxpop.orbits.fates.cloud import rows_near, scale_of
from jaxpop.orbits.fates.heteroclinic import HeteroclinicSet, heteroclinic_set, sightings
from jaxpop.orbits.fates.invariant_set import LOOKS, InvariantSet, NoSet
from jaxpop.orbits.fates.periodic import examine_cycles, examine_equilibria
from jaxpop.orbits.fates.periodic_sets import PeriodicSet
from jaxpop.orbits.fates.scales import Scales
from jaxpop.orbits.fates.trajectories import Budget, Trajectories
from jaxpop.orbits.fates.verdicts import CHAOS, CONFIRMED, CYCLE, TORUS, Fates, Findings

_EXAMINED = 64  # scouts at a time, which cost little more than one
_WIDE = 8  # variables, beyond which a tangent vector for each costs far more than the host's share
_FEW = 16  # scouts at a time then
_ELEMENTS_AT_ONCE = 2**22  # of Jacobians
_IDLE_ROUNDS = 2  # in which no scout has settled, after which only a few go on,
_SHORT_ROUND = 2**12  # unless the rounds have fewer steps than this
_OVERDUE = 0.01  # of the time so far
_EARLY_STEPS = 32  # in the first of the rounds in which a few scouts look out for saddles,
_EARLY_ROUNDS = 3  # before round-off can have carried them through a face
_DRAINING = 0.2  # of the scouts, in one round
_NEUTRAL_TESTS = 2  # after which orbits that look the same are taken to be of the same continuum
_VAIN_TESTS = 2  # of tori and chaos in a round, and later 1: more time will tell more than more tests
_MOST_SADDLES = 64  # a continuum of unstable orbits has no end of them
_SAME_TURNS = 0.01  # by which a period may differ from a multiple of a known one
_LONGEST_DRAWING = 1 / 8  # of the budget
_WIDENING_WORK = 2**33  # operations, or about half a second
_HOST_WORK = 2**27  # that a test costs, however small the model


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
    """Remembers, from one sample to the next, what has been found and what has been tried in vain."""

    def __init__(self, scales: Scales, budget: Budget) -> None:
        self.scales = scales
        self.budget = budget
        self.catalogue = Catalogue()
        self._neutral_tests = {"periodic": 0, "aperiodic": 0}
        self._unclear: list[InvariantSet] = []
        self._at_once = _EXAMINED if scales.model.layout.size <= _WIDE else _FEW
        self._widening_work = 0.0
        self._vain_tests = 0  # in this round
        self._vain_rounds = 0  # in which a costly test told nothing. As many rounds then pass without one.
        self._next_test = 0  # the round from which there may be another
        self.underflowed = False  # whether a scout is stuck on a set only because a population has underflowed
        self.advice = ""  # for the last that ran out of time
        # Of the present sample.
        self._neutral = np.zeros(0, bool)
        self._time_needed = np.zeros(0)

    def follow(self, starts: np.ndarray) -> Report:
        """Once scouts have stopped settling, a few go ahead. The others follow only if that comes to something."""
        count = len(starts)
        report = Report(np.full(count, UNRESOLVED, np.int32), np.zeros(count), *np.zeros((2, count), bool))
        self._neutral = report.neutral
        self._time_needed = np.full(count, np.nan)
        scales = self.scales
        if not len(self.catalogue) and scales.model.forcing_period is None and scales.model.layout.size > 1:
            early = self._started(
                starts[:: -(-count // _FEW)], self.budget._replace(first_round=_EARLY_STEPS, transient=0)
            )
            for _ in range(_EARLY_ROUNDS):
                early = early.advanced()
                self._examine_heteroclinic(early := early.take(early.status == OK))
                if not len(early):
                    break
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
            idle = runs.rounds >= last_settled + _IDLE_ROUNDS and runs.round_steps >= _SHORT_ROUND
            if waiting is None and idle and len(runs) > _FEW:
                ahead = np.isin(np.arange(len(runs)), np.arange(_FEW) * len(runs) // _FEW)
                runs, waiting = runs.take(ahead), runs.take(~ahead)
            elif waiting is not None and not len(runs) and last_settled > waiting.rounds:
                runs, waiting = waiting, None
        return report

    def _started(self, starts: np.ndarray, budget: Budget) -> Trajectories:
        scales = self.scales
        return Trajectories.start(scales.model, Inputs(starts, {}), budget, scale=scales.reach, step=scales.step)

    def _round(self, runs: Trajectories, report: Report) -> Trajectories:
        """Advance and examine the scouts, and write down what became of them."""
        runs = runs.advanced()
        report.elapsed[runs.number] = runs.elapsed
        report.emptied[runs.number] = ((runs.summary.magnitude == 0) & ~runs.began_absent).any(axis=1)
        report.labels[runs.number] = runs.status
        sound = runs.take(runs.status == OK)
        self._vain_tests = 0
        self._time_needed[runs.number] = np.nan
        self._examine(sound, examine_equilibria, max(_ELEMENTS_AT_ONCE // sound.model.layout.size**2, _FEW))
        self._examine_heteroclinic(sound)
        self._examine(sound, examine_cycles, self._at_once)
        # While scouts keep falling onto points and cycles, the others' chaos is likely to be a transient too.
        if self._is_open(sound, True).sum() > (1 - _DRAINING) * len(sound) or sound.exhausted.any():
            self._examine(sound, examine_aperiodic, self._at_once if runs.round_steps <= _SHORT_ROUND else _FEW)
        report.labels[sound.number] = self._labels(sound)
        if self._vain_tests:
            self._next_test = runs.rounds + 1 + self._vain_rounds
            self._vain_rounds += 1
        stuck = (report.labels == NOT_ATTRACTING) & report.emptied & ~report.neutral
        self.underflowed |= bool((stuck[sound.number] & ~(sound.began_absent | sound.cut).any(axis=1)).any())
        return runs

    def _advise(self, runs: Trajectories, starts: np.ndarray, labels: np.ndarray) -> None:
        sizes = [np.abs(self.catalogue.attractors[n].cloud.states).max() for n in np.unique(labels[labels >= 0])]
        self.advice = advice_for(runs, self._time_needed[runs.number], max([np.abs(starts).max(), *sizes]) or 1.0)

    def _labels(self, runs: Trajectories) -> np.ndarray:
        """By as many looks as the bulk gets."""
        seen = runs.snapshots
        stride = seen.states.shape[1] // LOOKS
        looks = slice(stride - 1, None, stride)
        seen = seen._replace(states=seen.states[:, looks], depths=seen.depths[:, looks])
        labels = self.catalogue.label(seen)
        return np.where((labels == UNRESOLVED) & self._neutral[runs.number], NOT_ATTRACTING, labels)

    def _is_open(self, runs: Trajectories, periodic: bool) -> np.ndarray:
        """A point or a cycle may lie within the blur of a torus or of chaos, so it is still sought there."""
        labels = self._labels(runs)
        blurred = [n for n, known in enumerate(self.catalogue.attractors) if periodic and known.kind in (TORUS, CHAOS)]
        return np.isin(labels, [UNRESOLVED, *blurred])

    def _examine_heteroclinic(self, runs: Trajectories) -> None:
        """Round-off may have put a scout on a saddle for good, so those that are not attracted are looked at too."""
        rows = np.flatnonzero((self._labels(runs) < 0) & ~self._neutral[runs.number] & ~runs.settling)
        runs = runs.take(np.random.default_rng(runs.rounds).permutation(rows)[: self._at_once])
        if not len(runs):
            return
        seen = sightings(runs)
        for row, network in zip(seen.rows, seen.networks):
            if not any(
                isinstance(known, HeteroclinicSet) and known.is_same(network) for known in self.catalogue.attractors
            ):
                self.catalogue.add(heteroclinic_set(runs.take(np.array([row])), network))

    def _examine(self, runs: Trajectories, examine: Callable[[Trajectories], Findings], at_once: int) -> None:
        """Look for new sets where the scouts are that match no known one."""
        periodic = examine is not examine_aperiodic
        unseen = np.random.default_rng(runs.rounds).permutation(len(runs))
        if examine is not examine_equilibria and (self.scales.model.forcing_period is None or not periodic):
            unseen = unseen[runs.may_recur[unseen]]
        while len(unseen := unseen[self._is_open(runs.take(unseen), periodic)]):
            rows, unseen = np.split(unseen, [at_once])
            some = runs.take(rows)
            known = len(self.catalogue)
            found = examine(some)
            runs.settling[rows] = some.settling
            (self._consider_periodic if periodic else self._consider_aperiodic)(some, found)
            # Those not looked at get their turn in a later round, unless they are about to retire.
            leaving = (self._labels(runs.take(unseen)) != UNRESOLVED).any() or runs.exhausted[unseen].any()
            leaving |= examine is examine_equilibria  # which costs little, and spares the others
            if not (leaving or len(self.catalogue) > known or self._neutral[some.number].any()):
                return

    def _is_resting_from_tests(self, runs: Trajectories) -> bool:
        return runs.rounds < self._next_test and not runs.exhausted.any()

    def _consider_periodic(self, runs: Trajectories, found: Findings) -> None:
        catalogue = self.catalogue
        fates = found.fates
        self._note_approach(runs.take(found.rows), fates)
        known = _on_any([*catalogue.attractors, *catalogue.saddles, *self._unclear], fates)
        for place in np.argsort(-fates.evidence, kind="stable"):
            scout = runs.number[found.rows[place]]
            if self._neutral[scout] or known[place]:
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
            if stability == 0 and fates.evidence[place] == CONFIRMED:  # it has closed orbits beside it
                catalogue.continuum = self._neutral[scout] = True
                self._neutral_tests["periodic"] += 1
                continue
            if stability == 0 and self._is_resting_from_tests(runs):
                continue
            orbit = PeriodicSet(self.scales, fates, place)
            verdict = self._verdict(orbit)
            if isinstance(verdict, InvariantSet):
                catalogue.add(verdict)
                known |= _on_any([verdict], fates)
            elif verdict is NoSet.CONTINUUM:
                catalogue.continuum = True
                self._neutral[scout] = on_it
                self._neutral_tests["periodic"] += 1
            else:
                self._unclear.append(InvariantSet(CYCLE, orbit.cloud, thresholds.DRIFTED, orbit.cut, orbit.period))
                known |= _on_any(self._unclear[-1:], fates)
                if stability == 0:
                    self._vain_tests += 1
                    return  # the others will only seem to close too

    @np.errstate(all="ignore")
    def _note_approach(self, runs: Trajectories, fates: Fates) -> None:
        """A scout that would long have arrived by the eigenvalues is not heading there."""
        to_go = np.log(fates.distance / thresholds.ARRIVED) / -fates.orbits.rates[:, 0]
        heading = (fates.stability < 0) & (to_go > _OVERDUE * runs.elapsed)
        self._time_needed[runs.number[heading]] = (runs.elapsed + to_go)[heading]

    def _verdict(self, orbit: PeriodicSet) -> InvariantSet | NoSet:
        """The test of a plainly stable equilibrium only widens its tolerance, which does not pay for hundreds."""
        if orbit.is_plainly_stable:
            if self._widening_work + orbit.test_work > _WIDENING_WORK:
                return orbit.untested()
            self._widening_work += orbit.test_work + _HOST_WORK
        return orbit.verify()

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
            if self._vain_tests >= (1 if self._vain_rounds else _VAIN_TESTS) or self._is_resting_from_tests(runs):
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


def _on_any(sets: list[InvariantSet], fates: Fates) -> np.ndarray:
    """Which of the orbits are among the sets. A cycle is the same whatever its phase, so one state on it is enough."""
    found = np.zeros(len(fates.state), bool)
    sets = [known for known in sets if known.periodic]
    for place, rows in rows_near([known.cloud for known in sets], fates.state, [known.radius for known in sets]):
        known = sets[place]
        same = known.holds(fates.state[rows])
        if known.description is None:
            # Populations that were cut make an attractor of what is a saddle to those that never had them.
            same &= ~(fates.cut[rows] & ~known.cut).any(axis=1)
        if len(known.cloud.states) > 1:
            turns = fates.period[rows] / known.period
            same &= np.abs(turns - np.maximum(np.round(turns), 1)) < _SAME_TURNS
        found[rows] |= same
    return found
