"""Find the attractors and label the starts at every place of a sweep, and see where each attractor leads next door."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.analyses.basins.arguments import is_random, open_census, states_of
from jaxpop.analyses.basins.descriptions import Attractors, doubts_about
from jaxpop.analyses.basins.labelling import labelled
from jaxpop.analyses.basins.lineages import linked
from jaxpop.analyses.basins.summary import Ranking, count_labels
from jaxpop.analyses.basins.swept import ParameterSets
from jaxpop.doubts import notes_in
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import rows_of
from jaxpop.execution.members import MemberSource
from jaxpop.execution.runner import Runner
from jaxpop.orbits.census.census import Census, Limits, scouting, scouts_among
from jaxpop.orbits.census.invasion import invasion_rates
from jaxpop.orbits.census.joint import JointCensus, Trials
from jaxpop.orbits.embedding import Embedding
from jaxpop.orbits.fates.invariant_set import InvariantSet


class Table(NamedTuple):
    """What is known of some attractors, and for each its place and its number there."""

    variables: dict[str, xr.Variable]
    places: np.ndarray
    numbers: np.ndarray


@dataclass
class Survey:
    """The work of a sweep, and what it finds. An attractor's number is that of its own place's census."""

    embedding: Embedding
    starts: Ensemble
    parameters: ParameterSets
    limits: Limits
    runner: Runner
    refine: bool
    tables: list[Table] = field(default_factory=list)
    notes: dict[int, list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        shape = (len(self.parameters), self.starts.size)
        self.labels = np.empty(shape, np.int32)
        self.computed = np.empty(shape, bool) if self.refine else None
        self.continuum = np.zeros(len(self.parameters), bool)
        self._neighbours = self.parameters.neighbours()
        self._states: dict[int, dict[int, np.ndarray]] = {}  # one on each attractor, by place and number
        # Where each attractor of the first place ends with the parameters of the second.
        self._fates: dict[tuple[int, int], dict[int, int]] = defaultdict(dict)

    def run(self) -> None:
        joint = self._joint_census()
        alone = np.ones(len(self.parameters), bool) if joint is None else joint.set_aside
        if joint:
            self._follow(joint, np.flatnonzero(~alone).tolist(), discovering=True)
            self._describe(joint)
        self._take_censuses(np.flatnonzero(alone).tolist())
        if joint:
            self._follow(joint, np.flatnonzero(alone).tolist(), discovering=False)

    def links(self) -> list[tuple[int, int, int, int]]:
        """The place and the number of an attractor, and those of the same one at a neighbouring place."""
        return [
            (first, old, second, new)
            for first, others in enumerate(self._neighbours)
            for second in others
            if first < second
            for old, new in linked(self._fates[first, second], self._fates[second, first])
            if old in self._states[first] and new in self._states[second]
        ]

    def _joint_census(self) -> JointCensus | None:
        """The census of all places at once, with the starts labelled; None if each place needs its own."""
        model = self.embedding.model
        parameters = self.parameters
        periods = model.period(parameters.swept)
        if parameters.line or self.refine or self.embedding.lines or (periods is not None and np.ptp(periods) > 0):
            return None
        members = parameters.ensemble * self.starts
        source = MemberSource.of(model, members)
        typical = source.on_host(scouts_among(members.size))
        # At one of the places, since they all share their forcing period, and the model's own may be another.
        joint = JointCensus(
            model.at(parameters.at(0)), parameters.swept, len(parameters), typical, self.limits, self.runner
        )
        self.labels = joint.survey(Trials(source, np.arange(len(parameters)), self.starts.size))
        return joint

    def _follow(self, joint: JointCensus, places: list[int], discovering: bool) -> None:
        """Run a state of each attractor at these places with the parameters of the neighbours in the joint census.

        An attractor that no start reaches is found this way. While `discovering`, it is then followed in its turn.
        """
        while places:
            moves = []
            for place in places:
                known = self._states.setdefault(place, {})
                fresh = _states_on(joint.attractors(place), len(known)) if discovering else dict(known)
                known |= fresh
                others = [other for other in self._neighbours[place] if not joint.set_aside[other]]
                moves += [(state, other, place, number) for number, state in fresh.items() for other in others]
            if not moves:
                return
            states, targets, *origins = zip(*moves)
            for target, place, number, fate in zip(
                targets, *origins, joint.follow(np.array(states), np.array(targets))
            ):
                self._fates[place, target][number] = int(fate)
            places = [p for p in set(targets) if discovering and len(joint.attractors(p)) > len(self._states[p])]

    def _describe(self, joint: JointCensus) -> None:
        """Add the table of the attractors that the joint census has found."""
        groups = {place: joint.attractors(place) for place in np.flatnonzero(~joint.set_aside).tolist()}
        sets = [known for own in groups.values() for known in own]
        places = np.array([place for place, own in groups.items() for _ in own], int)
        numbers = np.array([number for own in groups.values() for number in range(len(own))], int)
        counts = np.array([np.count_nonzero(self.labels[place] == number) for place, number in zip(places, numbers)])
        with scouting(self.runner):
            invasion = invasion_rates(joint.scales, sets, rows_of(self.parameters.swept, places))
        attractors = Attractors(joint.scales.model, sets, self.limits.tolerance)
        separations = attractors.separations(places)
        self.tables.append(
            Table(attractors.variables(counts, self.starts.size, invasion, separations), places, numbers)
        )
        for place, own in groups.items():
            rows = slice(*np.searchsorted(places, [place, place + 1]))
            self.notes[place] = doubts_about(own, separations[rows], self.limits.tolerance, self.runner.dtype)

    def _take_censuses(self, places: list[int]) -> None:
        """Give each of these places a census of its own, which is kept until its neighbours have had theirs."""
        kept: dict[int, Census] = {}
        waiting = set(places)
        for place in places:
            varied = self.embedding.at(self.parameters.at(place), self.starts)
            census = open_census(varied, self.starts, self.limits, self.runner, None)
            earlier = [other for other in self._neighbours[place] if other in self._states]
            self._scout(census, place, earlier)
            arrivals = {number for other in earlier for number in self._fates[other, place].values() if number >= 0}
            self._label(varied, census, place, arrivals)
            for other in earlier:
                if other in kept:
                    self._scout(kept[other], other, [place])
            waiting.remove(place)
            kept[place] = census
            kept = {other: own for other, own in kept.items() if waiting.intersection(self._neighbours[other])}

    def _scout(self, census: Census, place: int, origins: list[int]) -> None:
        """Note where a state on each attractor of the `origins` ends in the census of this place."""
        moves = [(state, other, number) for other in origins for number, state in self._states[other].items()]
        if moves:
            fates = census.scout(np.array([state for state, _, _ in moves]))[0].labels
            for (_, other, number), fate in zip(moves, fates.tolist()):
                self._fates[other, place][number] = fate

    def _label(self, varied: Embedding, census: Census, place: int, arrivals: set[int]) -> None:
        """Label the starts. The `arrivals` are listed even if no start reaches them, since their basins may return."""
        found = labelled(census, states_of(varied, self.starts), self.starts, self.refine)
        attractors = census.catalogue.attractors
        ranking = Ranking(census, dict.fromkeys(arrivals, 0) | count_labels(found.labels, len(attractors)))
        numbers = [group[0] for group in ranking.groups]
        table = ranking.dataset(varied, is_random(self.starts), ())
        variables = {str(name): own.variable for name, own in table.data_vars.items() if "attractor" in own.dims}
        self.tables.append(Table(variables, np.full(len(numbers), place), np.array(numbers, int)))
        self._states[place] = {number: attractors[number].cloud.states[0] for number in numbers}
        self.labels[place] = found.labels
        self.continuum[place] = census.catalogue.continuum
        self.notes[place] = [*notes_in(table.attrs), *found.doubts]
        if self.computed is not None and found.computed is not None:
            self.computed[place] = found.computed.ravel()


def _states_on(attractors: list[InvariantSet], first: int) -> dict[int, np.ndarray]:
    """A state on each of the attractors from number `first` on."""
    return {number: attractors[number].cloud.states[0] for number in range(first, len(attractors))}
