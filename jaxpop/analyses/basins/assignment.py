"""Assign the bulk: a member retires once it has stayed near a known set, and the rest are packed and go on."""

from dataclasses import dataclass

import numpy as np

from jaxpop.analyses.basins.catalogue import Catalogue, Sighting
from jaxpop.analyses.basins.course import SUMMARY, Course
from jaxpop.core.status import NOT_ATTRACTING, OK, UNRESOLVED
from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import Batch


@dataclass(frozen=True)
class Assignment:
    """A member's label depends on this and on its own start, and on nothing else."""

    course: Course
    catalogue: Catalogue
    rounds: int
    reach: np.ndarray
    runaway: scopes.Runaway
    # Set once scouts have shown that whatever keeps its range from this round on is part of a continuum.
    steady_from: int | None = None

    def __call__(self, starts: np.ndarray) -> np.ndarray:
        """Labels in the catalogue's numbering. Call it inside a scope."""
        with scopes.stopping(self.runaway):
            return self._label(starts)

    def _label(self, starts: np.ndarray) -> np.ndarray:
        labels, members = np.full(len(starts), UNRESOLVED, np.int32), np.arange(len(starts))
        batch, earlier = Batch.start(self.course.model, starts), None
        for number in range(self.rounds):
            watched = self.steady_from is not None and number >= self.steady_from - 1
            batch, seen, status = self.course.run(batch.watch(SUMMARY) if watched else batch, number)
            found = np.where(status == OK, self.catalogue.label(seen), status)
            if watched:
                extrema = batch.report()["extrema"]
                ranges = np.stack([extrema["min"], extrema["max"]], axis=1)
                if earlier is not None:
                    found[(found == UNRESOLVED) & self._steady(earlier, ranges, seen)] = NOT_ATTRACTING
                earlier = ranges[found == UNRESOLVED]
            labels[members], waiting = found, np.flatnonzero(found == UNRESOLVED)
            scopes.current().report(1 - len(waiting) / len(starts))
            if not len(waiting):
                break
            batch, members = batch.take(waiting), members[waiting]
        return labels

    @np.errstate(invalid="ignore")
    def _steady(self, earlier: np.ndarray, later: np.ndarray, seen: Sighting) -> np.ndarray:
        noise = max(1e-9, 100 * float(np.finfo(later.dtype).eps))
        width, size = later[:, 1] - later[:, 0], np.abs(later).max(axis=1)
        kept = np.abs(later - earlier).max(axis=1) <= 0.02 * width + noise * size
        gone = size <= noise * self.reach
        growing = seen.depths[:, -1] > seen.depths[:, :-1].max(axis=1) + 1e-3
        return np.where(gone, ~growing, kept).all(axis=1)
