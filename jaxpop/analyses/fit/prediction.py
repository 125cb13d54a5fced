"""What the model gives for the observed columns, and its derivatives. This works inside a scope."""

import numpy as np

from jaxpop.analyses.fit.observations import Observations
from jaxpop.analyses.fit.unknowns import STEP_ALLOWANCE, Unknowns
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError
from jaxpop.formats.equations.quantities import names_state, scalar_quantity
from jaxpop.gradients.forward import Readout, TangentBatch, in_groups, lanes
from jaxpop.gradients.moving_jumps import jumps_alone
from jaxpop.gradients.variables import IndependentVariables, sizes_of
from jaxpop.integration.status import OK
from jaxpop.systems.kinds import with_step_limit

_FIRST_LIMIT = 50_000  # adaptive steps, until the usual number is known
_NO_EFFECT = 1e-7  # an elasticity that is the solver's error, as is that to the time of a harvest in proportion
_SPARE_STEPS = 2000  # beyond the allowance, for a model whose usual run is very short


class Prediction:
    """A wild guess can make a flow stiff, so each run may take only so many more steps than is usual."""

    def __init__(self, unknowns: Unknowns, data: Observations) -> None:
        model = unknowns.variables.model
        self.unknowns = unknowns
        self.data = data
        self.limit: float | None = None
        programs = [scalar_quantity(model, of, np.float64, f"observe[{name!r}]") for name, of in data.observe.items()]
        self._readout = Readout(
            quantities=tuple(own for own, is_total in zip(programs, data.per_interval) if not is_total),
            integrands=tuple(own for own, is_total in zip(programs, data.per_interval) if is_total),
        )
        self.misses_jump = any(jumps_alone(model, integrand) for integrand in self._readout.integrands)
        self._columns = np.argsort(np.argsort(data.per_interval, kind="stable"))
        is_angle = [names_state(model, of) and model.locate(str(of))[0] in model.angles for of in data.observe.values()]
        self.angles = np.array(is_angle) & ~data.per_interval
        self._known = IndependentVariables.of(model, list(data.known), "known") if data.known else None
        if self._known and len(self._known) > len(data.known):
            raise InputError('known= takes one number from each column. Name single elements, such as "N[0]".')
        for name in set(self._known.names if self._known else ()).intersection(unknowns.variables.names):
            raise InputError(f"{name!r} is in both known= and unknowns. Keep one.")
        for name, values in data.known.items():
            model.check_values(model.locate(name)[0], values)

    def _inputs(self, points: np.ndarray, groups: np.ndarray) -> Inputs:
        inputs = self.unknowns.inputs(points)
        if self._known is None:
            return inputs
        return self._known.write(inputs, np.column_stack(list(self.data.known.values()))[groups])

    def observed(
        self, points: np.ndarray, groups: np.ndarray, rows: int | None = None, derivatives: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """`at` the first `rows` of the data."""
        return self.at(points, groups, self.data.times[:, :rows], self.data.since[:, :rows], derivatives)

    def at(
        self, points: np.ndarray, groups: np.ndarray, times: np.ndarray, since: np.ndarray, derivatives: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns, of shape (points, times, columns), and their derivatives to the unknowns on a further axis.

        Each point is run for one of the `groups`, whose row of `times` it takes. Intervals begin at `since`.
        """
        totals = self.data.per_interval
        wanted = np.hstack([times, np.where(np.isnan(since), times, since)]) if totals.any() else times
        stops, places = _distinct(wanted - self.data.origins[:, None], self.data.clock.in_steps)
        stops = stops[0] if (stops == stops[0]).all() else stops[groups]
        read = self._read(points, groups, stops, points.shape[1] if derivatives else 1)

        def per_column(cumulative: np.ndarray) -> np.ndarray:
            taken = cumulative[np.arange(len(points))[:, None], places[groups]][:, :, self._columns]
            result = taken[:, : times.shape[1]]
            if totals.any():
                result[:, :, totals] -= taken[:, times.shape[1] :, totals]
                result[np.isnan(since[groups])[..., None] & totals] = np.nan
            return result

        values, changes = map(per_column, read)
        sizes = np.maximum(np.abs(points), sizes_of(self.unknowns.guesses[0]))[:, None, None, : changes.shape[-1]]
        is_noise = ~(np.abs(changes * sizes) > _NO_EFFECT * np.abs(values[..., None])).any(axis=(1, 2), keepdims=True)
        return values, np.where(is_noise & np.isfinite(changes), 0, changes)

    def _read(
        self, points: np.ndarray, groups: np.ndarray, stops: np.ndarray, count: int, guard: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        variables = self.unknowns.variables

        def run(limit: float) -> tuple[np.ndarray, ...]:
            model = with_step_limit(variables.model, limit + 2 * stops.shape[-1])

            def some(rows: range) -> tuple[np.ndarray, ...]:
                copies, direction, sizes = lanes(variables, self._inputs(points[rows], groups[rows]), count)
                batch = TangentBatch.along(model, copies, direction, self._readout, guard=guard)
                batch, values, changes = batch.read(stops if stops.ndim == 1 else stops[rows].repeat(count, axis=0))
                changes = changes / np.asarray(sizes)[:, None, None]
                changes = np.moveaxis(changes.reshape(-1, count, *changes.shape[1:]), 1, -1)
                return values[::count], changes, np.where(batch.status == OK, batch.steps, np.nan)

            return in_groups(variables, len(points), 4 * stops.shape[-1] * len(self._columns), some)

        values, changes, steps = run(self.limit or _FIRST_LIMIT)
        if self.limit is None and variables.model.solver.adaptive:
            if np.isnan(steps).all():
                values, changes, steps = run(np.inf)
            self.limit = None if np.isnan(steps).all() else round(STEP_ALLOWANCE * np.nanmedian(steps)) + _SPARE_STEPS
        # NaN may be 0 times infinity, as for the root of an absent population.
        again = np.isfinite(values).all(axis=(1, 2)) & np.isnan(changes).any(axis=(1, 2, 3))
        if not guard and any(again[groups == group].all() for group in np.unique(groups[again])):
            return self._read(points, groups, stops, count, guard=True)
        return values, changes


def _distinct(times: np.ndarray, in_steps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Of each row, filled up with its last; and the place of each time among them."""
    found = [np.unique(row.round() if in_steps else row, return_inverse=True) for row in times]
    longest = max(len(own) for own, _ in found)
    return np.array([np.pad(own, (0, longest - len(own)), "edge") for own, _ in found]), np.array([p for _, p in found])
