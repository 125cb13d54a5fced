"""Follow a few members for as long as it takes, and add what they settle on to the catalogue."""

from typing import NamedTuple

import numpy as np

from jaxpop.analyses.basins import aperiodic
from jaxpop.analyses.basins.catalogue import Catalogue, InvariantSet, Sighting
from jaxpop.analyses.basins.cloud import alike, scale_of
from jaxpop.analyses.basins.course import Course
from jaxpop.analyses.basins.measure import stretching
from jaxpop.analyses.basins.periodic import NEARBY, ON_IT, Candidate, cycles_near, equilibria_near
from jaxpop.analyses.recurrence.newton import Orbits
from jaxpop.core.status import NOT_ATTRACTING, OK, UNRESOLVED
from jaxpop.execution.batch import Batch, to_state
from jaxpop.execution.scope import Runaway

_EXAMINED = 64  # scouts at a time
_WINDOW = 1024  # states by which a scout's motion is judged
_NEUTRAL_TRIALS = 2  # after which orbits that look the same are taken to be of the same continuum
_MOST_SADDLES = 64


class Report(NamedTuple):
    labels: np.ndarray
    rounds: np.ndarray  # that each scout ran
    neutral: np.ndarray  # which are on a continuum
    exhausted: bool  # some ran out of time


class Scouts:
    """Remembers, from one party to the next, what has been found and what has been tried in vain."""

    def __init__(self, course: Course, starts: np.ndarray) -> None:
        self.course, self.catalogue = course, Catalogue()
        self.reach = self._reach(starts)
        self.runaway = Runaway(1e3 * np.maximum(self.reach, np.abs(starts).max(axis=0)), course.step / 100)
        self._neutral_trials = {True: 0, False: 0}  # by whether the orbit was periodic
        self._unclear: list[InvariantSet] = []

    def _reach(self, starts: np.ndarray) -> np.ndarray:
        """How far each variable typically ranges, over the starts and their early motion."""
        course = self.course
        times = course.tick * np.unique(np.geomspace(1, course.ends[0] / course.tick, 16).round())
        early = course.look(Batch.start(course.model, starts), times[times <= 4096 * course.tick])[1].states
        paths = np.concatenate([starts[:, None], early], axis=1)
        sound = np.isfinite(paths).all(axis=(1, 2))
        # Members on their way to infinity must not set the scale.
        paths = paths[sound] if sound.any() else starts[:, None]
        with np.errstate(all="ignore"):
            moved, level = np.quantile([course.space.extent(paths), np.abs(paths).max(axis=1)], 0.25, axis=1)
        reach = np.maximum(np.maximum(np.subtract(*np.quantile(starts, [0.9, 0.1], axis=0)), moved), 0.01 * level)
        return np.where(course.space.angle, np.pi, np.where(reach > 0, reach, 1))

    def follow(self, starts: np.ndarray) -> Report:
        course, catalogue = self.course, self.catalogue
        labels, rounds = np.full(len(starts), UNRESOLVED, np.int32), np.zeros(len(starts), int)
        neutral, members = np.zeros(len(starts), bool), np.arange(len(starts))
        batch, examined_at = Batch.start(course.model, starts), 0.0
        for number, end in enumerate(course.ends):
            before = course.steps(batch)
            batch, seen, status = course.run(batch, number)
            steps = course.steps(batch.take(status == OK)) if (status == OK).any() else np.inf
            last = number == len(course.ends) - 1 or (steps >= course.most_steps and not course.timed)
            found = np.where(status == OK, catalogue.label(seen, periodic_only=True), status)
            waiting = np.flatnonzero(found == UNRESOLVED)
            if len(waiting) and (last or end >= 1.9 * examined_at):
                step = (end - (course.ends[number - 1] if number else 0)) / max(steps - before, 1)
                calm = self._examine(batch.take(waiting), seen.take(waiting), step, number, last)
                found[waiting] = catalogue.label(seen.take(waiting))
                calm = waiting[calm & (found[waiting] == UNRESOLVED)]
                found[calm], neutral[members[calm]], examined_at = NOT_ATTRACTING, True, end
            labels[members], rounds[members] = found, number + 1
            waiting = np.flatnonzero(found == UNRESOLVED)
            if last or not len(waiting):
                break
            batch, members = batch.take(waiting), members[waiting]
        return Report(labels, rounds, neutral, exhausted=bool(len(waiting)))

    def _examine(self, batch: Batch, seen: Sighting, step: float, number: int, last: bool) -> np.ndarray:
        """Look for new sets where these scouts are. Returns which scouts are on a continuum."""
        neutral = np.zeros(len(batch), bool)
        equilibria = equilibria_near(self.course, seen.states, self.reach)
        self._consider(np.arange(len(batch)), equilibria, seen.states, seen.duration, neutral)
        unseen = np.random.default_rng(number).permutation(len(batch))
        while True:
            unseen = unseen[~neutral[unseen] & (self.catalogue.label(seen.take(unseen), True) == UNRESOLVED)]
            if not len(unseen):
                return neutral
            party, unseen, known = unseen[:_EXAMINED], unseen[_EXAMINED:], len(self.catalogue)
            neutral[party] = self._examine_motion(batch.take(party), step)
            # Those not looked at get their turn in a later round, unless they are about to retire.
            leaving = (self.catalogue.label(seen.take(unseen)) != UNRESOLVED).any()
            if not (last or leaving or len(self.catalogue) > known or neutral[party].any()):
                return neutral

    def _examine_motion(self, batch: Batch, step: float) -> np.ndarray:
        course, neutral = self.course, np.zeros(len(batch), bool)
        now = float(batch.time)
        duration = course.rounded(min(now - course.transient, course.most_steps * step / 8))
        count = int(np.clip(duration / (2 * step), 16, _WINDOW))
        batch, points = batch.sample(course.times(now, now + duration, count))
        alive = np.flatnonzero(batch.status == OK)
        points = points[alive]
        states, calm = to_state(batch.system, points), neutral[alive]
        if not len(alive):
            return neutral
        for scouts, orbits in cycles_near(course, states, self.reach, step):
            self._consider(scouts, orbits, states, duration, calm)
        if points.shape[1] >= _WINDOW // 4 and duration >= _WINDOW * step:
            self._consider_aperiodic(points, states, duration, step, calm)
        neutral[alive] = calm
        return neutral

    def _consider(
        self, scouts: np.ndarray, orbits: Orbits, states: np.ndarray, duration: float, neutral: np.ndarray
    ) -> None:
        """Verify each new orbit. `scouts` says whose `states`, seen over `duration`, it was found from."""
        course, catalogue = self.course, self.catalogue
        for row in np.flatnonzero(orbits.converged):
            scout, orbit = scouts[row], orbits.take([row])
            if neutral[scout] or self._knows(orbit):
                continue
            candidate = Candidate(course, orbit, self.reach)
            if candidate.stability > 0 and duration * candidate.rates[0] < 30:
                continue  # it may only be passing by
            if candidate.stability >= 0:
                # Only a stable orbit is worth a trial unless the scout is on it. This looks at one state of it.
                offsets = np.abs(course.space.difference(states[scout], candidate.state) / self.reach).max(axis=1)
                if offsets.min() > (ON_IT if candidate.stability else NEARBY):
                    continue
            saturated = candidate.stability > 0 and len(catalogue.saddles) >= _MOST_SADDLES
            if saturated or (candidate.stability == 0 and self._neutral_trials[True] >= _NEUTRAL_TRIALS):
                neutral[scout] = offsets.min() <= ON_IT
                continue
            cloud = candidate.trace()
            if candidate.stability > 0 and np.quantile(cloud.distance(states[scout]).clip(max=1), 0.9) > ON_IT:
                continue
            extent = (course.space.extent(cloud.states) / self.reach).max()
            if candidate.stability == 0 and 0 < extent < NEARBY and not catalogue.continuum:
                continue  # a slow approach to a marginal point closes to round-off too
            verdict = candidate.verify(cloud)
            if isinstance(verdict, InvariantSet):
                catalogue.add(verdict)
            elif verdict == "neutral":
                catalogue.continuum, neutral[scout] = True, offsets.min() <= ON_IT
                self._neutral_trials[True] += 1
            else:
                self._unclear.append(InvariantSet("cycle", cloud, 1e-3, candidate.period))
                if candidate.stability == 0:
                    return  # the others will only seem to close too

    def _knows(self, orbit: Orbits) -> bool:
        """A cycle is the same whatever its phase, so one state on it is enough."""
        catalogue, period = self.catalogue, orbit.period[0]
        for known in (*catalogue.attractors, *catalogue.saddles, *self._unclear):
            if known.periodic and np.isfinite(known.cloud.distance(orbit.state, known.radius)[0]):
                turns = period / known.period
                if len(known.cloud.states) == 1 or abs(turns - np.maximum(np.round(turns), 1)) < 0.01:
                    return True
        return False

    def _consider_aperiodic(
        self, points: np.ndarray, states: np.ndarray, duration: float, step: float, neutral: np.ndarray
    ) -> None:
        space, catalogue = self.course.space, self.catalogue
        tried: list[np.ndarray] = []
        similar = None
        for scout in np.flatnonzero(~neutral):
            own = states[scout]
            late = own[len(own) // 2 :]
            if (
                catalogue.holds(late, periodic=False)
                or catalogue.holds(own[-16:], periodic=True)
                or catalogue.draws_in(own)
            ):
                continue
            scale = scale_of(space, own, self.reach)
            if not (space.extent(late) > 0.5 * scale).any() or not alike(space, own[: len(own) // 2], late, scale):
                continue
            if self._neutral_trials[False] >= _NEUTRAL_TRIALS:
                if similar is None:
                    scales = scale_of(space, states, self.reach)
                    growth = stretching(self.course, points[:, -1], scales, self.course.rounded(2**13 * step))
                    similar = aperiodic.looks_neutral(self.course, growth)
                if similar[scout]:
                    neutral[scout] = True
                    continue
            if any(alike(space, other, late, scale) for other in tried):
                continue
            verdict = aperiodic.verify(self.course, catalogue, points[scout, -1], duration, step, self.reach)
            if isinstance(verdict, InvariantSet):
                catalogue.add(verdict)
            elif verdict == "neutral":
                catalogue.continuum = neutral[scout] = True
                self._neutral_trials[False] += 1
            else:
                tried.append(late)
                if len(tried) == 2:
                    return  # more time will tell more than more trials
