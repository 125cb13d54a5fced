"""The model's misfit to a time series, and its derivatives. This works inside a scope."""

import numpy as np

from jaxpop.analyses.fit.observations import Observations
from jaxpop.analyses.fit.unknowns import STEP_ALLOWANCE, Unknowns
from jaxpop.gradients.forward import Readout, TangentBatch, in_groups, lanes
from jaxpop.integration.dynamics import wrap
from jaxpop.integration.status import OK
from jaxpop.systems.model import with_step_limit

_FIRST_LIMIT = 50_000  # adaptive steps, until the usual number is known
_SPARE_STEPS = 2000  # beyond the allowance, for a model whose usual run is very short


class Prediction:
    """A wild guess can make a flow stiff, so each run may take only so many more steps than is usual."""

    def __init__(self, unknowns: Unknowns, data: Observations, log: bool) -> None:
        self.unknowns = unknowns
        self.data = data
        self.log = log
        self.limit: float | None = None

    def at(self, points: np.ndarray, times: np.ndarray, guard: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """What is observed at the data's `times`, of shape (points, times, columns), and its derivatives."""
        variables = self.unknowns.variables
        count = points.shape[1]
        elapsed = times - self.data.origin
        distinct, rows = np.unique(np.round(elapsed) if variables.model.kind == "map" else elapsed, return_inverse=True)

        def run(limit: float) -> tuple[np.ndarray, ...]:
            model = with_step_limit(variables.model, limit + 2 * len(distinct))

            def group(some: slice) -> tuple[np.ndarray, ...]:
                copies, direction, sizes = lanes(variables, self.unknowns.inputs(points[some]))
                batch = TangentBatch.along(model, copies, direction, Readout(None, self.data.quantities), guard=guard)
                batch, values, changes = batch.read(distinct)
                steps = batch.steps
                changes = np.moveaxis(changes.reshape(-1, count, *changes.shape[1:]), 1, -1) / sizes[:, None, None]
                return values[::count, rows], changes[:, rows], np.where(batch.status == OK, steps, np.nan)

            return in_groups(variables, len(points), 4 * len(distinct) * len(self.data.names), group)

        values, changes, steps = run(self.limit or _FIRST_LIMIT)
        if self.limit is None and variables.model.solver.adaptive:
            if np.isnan(steps).all():
                values, changes, steps = run(np.inf)
            self.limit = None if np.isnan(steps).all() else round(STEP_ALLOWANCE * np.nanmedian(steps)) + _SPARE_STEPS
        # NaN may be 0 times infinity, as for the root of an absent population.
        again = np.isfinite(values).all(axis=(1, 2)) & np.isnan(changes).any(axis=(1, 2, 3))
        if not guard and again.all():
            return self.at(points, times, guard=True)
        return values, changes

    @np.errstate(all="ignore")
    def misfit(self, points: np.ndarray, rows: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Model minus data in the first `rows`, and its derivatives; both 0 in the gaps."""
        data = self.data
        seen = self.data.seen[:rows]
        values, changes = self.at(points, data.times[:rows])
        misfit = np.log(values / data.values[:rows]) if self.log else values - data.values[:rows]
        changes = changes / values[..., None] if self.log else changes
        return np.where(seen, np.where(data.angle, wrap(misfit), misfit), 0), np.where(seen[..., None], changes, 0)
