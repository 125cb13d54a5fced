"""A census of many parameter sets in one batch, for those whose attractors are all equilibria and cycles.

A few scouts of each parameter set are classified together, each at its own parameters. What they reach joins one
catalogue, in which every set of parameters has its own rows, and one assignment then labels the members of them all.
Members that it leaves are scouted in turn, and assigned with more time. A set of parameters with anything else, such
as chaos, a continuum or a very slow approach, is set aside for a census of its own.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxpop.ensembles.base import Inputs
from jaxpop.execution.members import MemberSource
from jaxpop.execution.runner import Runner
from jaxpop.hints import Swept
from jaxpop.integration.status import DIVERGED, NOT_ATTRACTING, SOLVER_FAILED, UNRESOLVED
from jaxpop.orbits.census.assignment import Assignment
from jaxpop.orbits.census.catalogue import Catalogue
from jaxpop.orbits.census.census import Limits, scaled_and_budgeted, scouting
from jaxpop.orbits.census.discovery import on_any
from jaxpop.orbits.census.rounds import Group
from jaxpop.orbits.census.schedule import Schedule
from jaxpop.orbits.fates.classification import classify
from jaxpop.orbits.fates.invariant_set import InvariantSet
from jaxpop.orbits.fates.periodic_sets import PeriodicSet
from jaxpop.orbits.fates.snapshots import may_cut
from jaxpop.orbits.fates.trajectories import rows_in
from jaxpop.orbits.fates.verdicts import Fates
from jaxpop.systems.model import Model

_FIRST_SCOUTS = 2  # of each set of parameters. Their number doubles with each pass.
_PASSES = 8  # the last of which scouts as many as a census does at once
_FIRST_STEPS = 2**10  # that a member is given in the first pass
_STEP_GROWTH = 8  # from one pass to the next, so that starting again wastes little
_SCOUT_STEPS = 2**16  # after which a scout that has reached no point or cycle is left to a census
_LONGEST_CYCLE = {"map": 2**9, "flow": 2**13}  # in steps, likewise
_MOST_NUMBERS = 2**23  # in the states of all the cycles, which with their search trees take about a gigabyte


class Trials(NamedTuple):
    """Members in groups of one size, which follow one another. Each group runs with one set of parameters."""

    source: MemberSource
    places: np.ndarray  # of each group's set of parameters
    size: int


class JointCensus:
    """The attractors at each of many parameter sets. `swept` has a row for each set."""

    def __init__(self, model: Model, swept: Swept, count: int, typical: Inputs, limits: Limits, runner: Runner) -> None:
        self.swept = swept
        self.limits = limits
        self.runner = runner
        scales, budget = scaled_and_budgeted(model, typical, limits, runner)
        self.scales = scales
        self.schedule = Schedule.plan(scales, budget)
        longest = min(budget.longest_cycle, _LONGEST_CYCLE[model.kind])
        self._budget = budget._replace(steps=max(_SCOUT_STEPS, 4 * budget.first_round), longest_cycle=longest)
        self.sets: list[list[InvariantSet]] = [[] for _ in range(count)]
        self.set_aside = np.zeros(count, bool)
        self._numbers = 0
        self._catalogue: Catalogue | None = None

    def attractors(self, place: int) -> list[InvariantSet]:
        """Those of one set of parameters, in the order of their labels."""
        return [known for known in self.sets[place] if known.description is not None]

    def survey(self, starts: Trials) -> np.ndarray:
        """The label of every member, by group. Those of a set of parameters that is `set_aside` mean nothing."""
        labels = self._labels(starts, decides=True)
        # Whether a flow has run away is judged in one time scale here, which need not suit every set of parameters.
        doubtful = [UNRESOLVED, *([DIVERGED, SOLVER_FAILED] if self.scales.model.solver.adaptive else [])]
        self.set_aside[starts.places] |= np.isin(labels, doubtful).any(axis=1)
        return labels

    def follow(self, states: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Where each state ends with the parameters at its place. A new attractor joins the others there."""
        inputs = Inputs(states, {name: values[places] for name, values in self.swept.items()})
        return self._labels(Trials(MemberSource.listing(inputs), places, 1), decides=False).ravel()

    def _labels(self, trials: Trials, decides: bool) -> np.ndarray:
        """Scout and assign in turn. If the trials `decides`, a scout without a verdict sets its parameters aside."""
        labels = np.full((len(trials.places), trials.size), UNRESOLVED, np.int32)
        waiting = np.ones(labels.shape, bool)
        for number in range(_PASSES):
            # The states that are followed mostly end on known attractors, so they are assigned before any is scouted.
            if decides or number:
                scouts = _scouts(waiting, _FIRST_SCOUTS * 2**number)
                labels.flat[scouts] = found = self._scout(trials, scouts)
                waiting.flat[scouts] = False
                if decides:
                    self.set_aside[trials.places[scouts[found == UNRESOLVED] // trials.size]] = True
                    waiting[self.set_aside[trials.places]] = False
            if waiting.any():
                members = np.flatnonzero(waiting)
                assignment = self._assignment(trials, _FIRST_STEPS * _STEP_GROWTH**number)
                labels.flat[members] = assignment.labels(self.runner, trials.source, members)
                waiting &= labels == UNRESOLVED
            if not waiting.any():
                break
        return labels

    def _scout(self, trials: Trials, members: np.ndarray) -> np.ndarray:
        """The labels of these members, each from its own fate."""
        model, budget, source = self.scales.model, self._budget, trials.source

        def work(span: range) -> Fates:
            return classify(model, source.on_host(members[span.start : span.stop]), budget, aperiodic=False)

        labels = np.full(len(members), UNRESOLVED, np.int32)
        for span, fates in self.runner.map(work, self.runner.spans(len(members), model.member_bytes * 32)):
            own = labels[span.start : span.stop]
            failed = ~np.isfinite(fates.stability) & (fates.kind < 0)
            own[failed] = fates.kind[failed]
            places = trials.places[members[span.start : span.stop] // trials.size]
            with scouting(self.runner):
                for row in np.flatnonzero(np.abs(fates.stability) == 1):
                    own[row] = self._label_of(rows_in(fates, np.array([row])), int(places[row]))
        return labels

    def _label_of(self, fate: Fates, place: int) -> int:
        """The label of the one orbit in `fate`, which joins the sets at its place if it is new and passes its test."""
        sets = self.sets[place]
        is_attractor = bool(fate.kind[0] >= 0)
        alike = (known for known in sets if (known.description is not None) == is_attractor)
        found = next((known for known in alike if on_any([known], fate)[0]), None) or self._tested(fate, place)
        if found is None or (found.description is not None) != is_attractor:
            return UNRESOLVED
        if found not in sets:
            sets.append(found)
            self._numbers += found.cloud.states.size
            self._catalogue = None
        return self.attractors(place).index(found) if is_attractor else NOT_ATTRACTING

    def _tested(self, fate: Fates, place: int) -> InvariantSet | None:
        """The orbit as a set; None if only a census can tell what it is."""
        is_equilibrium = self.scales.model.forcing_period is None and not fate.summary.extent.any()
        if is_equilibrium and (orbit := PeriodicSet(self.scales, fate, 0)).has_telling_spectrum:
            point = orbit.untested(takes_approaches=False)  # a plane is likely to cross a bifurcation
            return dataclasses.replace(point, radius=point.radius_in(self.runner.dtype)) if point.description else point
        if self._numbers > _MOST_NUMBERS:
            return None
        model = self.scales.model.at({name: values[place] for name, values in self.swept.items()})
        verdict = PeriodicSet(dataclasses.replace(self.scales, model=model), fate, 0).verify()
        return verdict if isinstance(verdict, InvariantSet) and not verdict.singular else None

    def _assignment(self, trials: Trials, steps: float) -> Assignment:
        """One for these trials, which gives a member about this many steps."""
        scales = self.scales
        if self._catalogue is None:
            flat = [known for sets in self.sets for known in sets]
            numbers = [number for place in range(len(self.sets)) for number in range(len(self.attractors(place)))]
            self._catalogue = Catalogue(scales.space, scales.logged, flat, numbers=numbers).frozen(
                self.limits.tolerance
            )
        ends = np.cumsum([0, *map(len, self.sets)])
        rows = np.column_stack([ends[trials.places], ends[trials.places + 1]])
        groups = Group(rows, np.broadcast_to(scales.reach, (len(rows), len(scales.reach))))
        steps = min(steps, 2 * self._budget.steps)
        rounds = self.schedule.rounds_until(self.schedule.begin + steps * scales.step)
        return Assignment(
            self.schedule,
            self._catalogue,
            rounds,
            self.runner.dtype,
            doubts_zeros=may_cut(scales.model),
            resting_from=0,
            typical_steps=steps / _STEP_GROWTH,
            groups=groups,
            group_size=trials.size,
        )


def _scouts(waiting: np.ndarray, count: int) -> np.ndarray:
    """The numbers of up to `count` of the waiting members in each row. They are scattered, and the same in each run."""
    order = np.random.default_rng(0).permutation(waiting.shape[1])
    rows = np.flatnonzero(waiting.any(axis=1))
    shuffled = waiting[rows][:, order]
    row, column = np.nonzero(shuffled & (shuffled.cumsum(axis=1, dtype=np.int32) <= count))
    return rows[row] * waiting.shape[1] + order[column]
