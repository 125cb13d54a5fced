"""Count the labels of any number of initial conditions, as `Census.label` would give them, without keeping them."""

import contextlib
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.analyses.basins.summary import count_labels
from jaxpop.execution.batch import rows_with
from jaxpop.execution.interrupts import uninterrupted
from jaxpop.execution.members import MemberSource
from jaxpop.execution.streaming import checkpoints
from jaxpop.integration.status import UNRESOLVED
from jaxpop.orbits.census.census import LEFTOVERS_AT_ONCE, Census, scouts_among

if TYPE_CHECKING:
    from jaxpop.execution.store import Store

_SAMPLE_KEY = "party"  # the name that checkpoints of format 1 give a sample of scouts


class LabelCount:
    """The members before `position` are in `counts`, or else `waiting` for scouts."""

    def __init__(self, census: Census, starts: MemberSource, size: int) -> None:
        self.census = census
        self.starts = starts
        self.size = size
        self.scouts = scouts_among(size)
        self.report, self.assignment = census.scout(starts.states(self.scouts))
        self.position = 0
        self.waiting = np.empty(0, np.int64)
        self.counts: Counter[int] = Counter()
        self._earlier_samples = len(census.samples)
        self._saved_census = self._census_arrays()

    def _census_arrays(self) -> dict[str, ArrayLike]:
        """What a resumed run needs to rebuild the catalogue of attractors."""
        samples = self.census.samples[self._earlier_samples :]
        return {
            "landmarks": self.census.landmarks(),
            **{f"{_SAMPLE_KEY} {n}": starts for n, starts in enumerate(samples)},
        }

    def _to_arrays(self) -> dict[str, ArrayLike]:
        counts = np.array(list(self.counts.items()), np.int64).reshape(-1, 2)
        return {"position": self.position, "waiting": self.waiting, "counts": counts, **self._saved_census}

    def _restore(self, saved: Mapping[str, np.ndarray]) -> None:
        for number in range(sum(name.startswith(_SAMPLE_KEY) for name in saved)):
            self.census.scout(saved[f"{_SAMPLE_KEY} {number}"])
        self.census.require_landmarks(saved["landmarks"])
        self.position = int(saved["position"])
        self.waiting = saved["waiting"]
        self.counts = Counter(dict(saved["counts"].tolist()))
        self._saved_census = self._census_arrays()

    def run(self, store: "Store | None") -> Counter[int]:
        if store and (saved := store.restore()):
            self._restore(saved)
        with checkpoints(store, self._to_arrays) as checkpoint:
            while self.position < self.size or len(self.waiting):
                if self.position < self.size and len(self.waiting) < LEFTOVERS_AT_ONCE:
                    self._assign(checkpoint)
                    continue
                batch, rest = np.split(self.waiting, [LEFTOVERS_AT_ONCE])
                labels = self.census.label_leftovers(self.starts, batch)
                with uninterrupted():
                    self.counts.update(count_labels(labels, len(self.census.catalogue.attractors)))
                    self.waiting = rest
                    self._saved_census = self._census_arrays()
                checkpoint()
        return self.counts

    def _assign(self, checkpoint: Callable[[], None]) -> None:
        """Go on through the bulk, until it ends or enough members are waiting."""
        assignment = self.assignment.for_members(self.size)
        starts = self.starts
        sample = self.scouts
        scouted = self.report.labels
        members = range(self.position, self.size)

        def work(span: range) -> tuple[dict[int, int], np.ndarray]:
            numbers = members[span.start : span.stop]
            labels = assignment(starts, numbers)
            counts = Counter(count_labels(labels, len(assignment.catalogue.attractors)))
            if not (counts[UNRESOLVED] and (scouted != UNRESOLVED).any()):
                return counts, np.empty(0, np.int64)
            lost = numbers.start + np.asarray(rows_with(labels, UNRESOLVED))
            scouts = np.isin(lost, sample)
            del counts[UNRESOLVED]
            counts.update(scouted[np.searchsorted(sample, lost[scouts])].tolist())
            return counts, lost[~scouts]

        runner = self.census.runner
        with contextlib.closing(runner.map(work, assignment.spans(runner, len(members)))) as chunks:
            for span, (counts, waiting) in chunks:
                with uninterrupted():
                    self.counts.update(counts)
                    self.position = members.start + span.stop
                    self.waiting = np.concatenate([self.waiting, waiting]) if len(waiting) else self.waiting
                checkpoint()
                if len(self.waiting) >= LEFTOVERS_AT_ONCE:
                    return
