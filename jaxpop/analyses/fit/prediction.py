"""The model's misfit to a time series, and its derivatives. This works inside a scope."""

import numpy as np

from jaxpop.analyses.fit.observations import Observations
from jaxpop.analyses.fit.unknowns import Unknowns
from jaxpop.analyses.sensitivity.forward import Reading, Varied, in_groups, lanes
from jaxpop.analyses.solutions.cycles import with_step_limit
from jaxpop.core.status import OK
from jaxpop.core.system import wrap

_FIRST_LIMIT = 50_000  # adaptive steps


class Prediction:
    """A wild guess can make a flow stiff, so each run may take only so many more steps than is usual."""

    def __init__(self, unknowns: Unknowns, data: Observations, log: bool) -> None:
        self.unknowns, self.data, self.log = unknowns, data, log
        self.limit: float | None = None

    def at(self, points: np.ndarray, times: np.ndarray, guard: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """What is observed at the data's `times`, of shape (points, times, columns), and its derivatives."""
        chosen, count = self.unknowns.chosen, points.shape[1]
        elapsed = times - self.data.origin
        distinct, rows = np.unique(np.round(elapsed) if chosen.model.kind == "map" else elapsed, return_inverse=True)

        def run(limit: float) -> tuple[np.ndarray, ...]:
            model = with_step_limit(chosen.model, limit + 2 * len(distinct))

            def group(some: slice) -> tuple[np.ndarray, ...]:
                copies, direction, sizes = lanes(chosen, self.unknowns.inputs(points[some]))
                batch = Varied.along(model, copies, direction, Reading(None, self.data.quantities), guard=guard)
                batch, values, changes = batch.readings(distinct)
                steps = batch.members.memory.attempts if model.solver.adaptive else np.zeros(len(batch))
                changes = np.moveaxis(changes.reshape(-1, count, *changes.shape[1:]), 1, -1) / sizes[:, None, None]
                return values[::count, rows], changes[:, rows], np.where(batch.status == OK, steps, np.nan)

            return in_groups(chosen, len(points), 4 * len(distinct) * len(self.data.names), group)

        values, changes, steps = run(self.limit or _FIRST_LIMIT)
        if self.limit is None and chosen.model.solver.adaptive:
            if np.isnan(steps).all():
                values, changes, steps = run(np.inf)
            self.limit = None if np.isnan(steps).all() else round(30 * np.nanmedian(steps)) + 2000
        # NaN may be 0 times infinity, as for the root of an absent population.
        again = np.isfinite(values).all(axis=(1, 2)) & np.isnan(changes).any(axis=(1, 2, 3))
        if not guard and again.all():
            return self.at(points, times, guard=True)
        return values, changes

    @np.errstate(all="ignore")
    def misfit(self, points: np.ndarray, rows: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Model minus data in the first `rows`, and its derivatives; both 0 in the gaps."""
        data, seen = self.data, self.data.seen[:rows]
        values, changes = self.at(points, data.times[:rows])
        misfit = np.log(values / data.values[:rows]) if self.log else values - data.values[:rows]
        changes = changes / values[..., None] if self.log else changes
        return np.where(seen, np.where(data.angle, wrap(misfit), misfit), 0), np.where(seen[..., None], changes, 0)
