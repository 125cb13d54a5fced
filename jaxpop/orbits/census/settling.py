"""The time that members take to settle: after it, they stay near their attractor."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.layout import Leaves, SomeLeaves, namespace_of
from jaxpop.compiler.tables import Table
from jaxpop.execution import columns
from jaxpop.execution.batch import LEGS_PER_CALL
from jaxpop.execution.columns import Column
from jaxpop.execution.kernel import call_on_device
from jaxpop.execution.members import MemberSource
from jaxpop.hints import PyTree
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.status import OK
from jaxpop.orbits.census.rounds import flat_coordinates
from jaxpop.orbits.census.schedule import Schedule, first_ticks
from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.nearest import Forest, Outline, unfolded
from jaxpop.orbits.timescale import whole_periods

_LOOKS = 32  # as the time doubles, so that they are 2 to 3% of it apart
_FIRST_DOUBLINGS = 6  # within the first round, in which no member retires
_MEASURED = 16  # times the neighbourhood's radius, beyond which a distance is not needed


class _Approach(NamedTuple):
    """What the looks so far have shown of one member."""

    excess: PyTree  # the logarithm of its last distance, over the neighbourhood's radius
    entered: PyTree  # when it last came into the neighbourhood
    left: PyTree  # when it was last seen outside


@pytree
class _Goals:
    """The attractors and their neighbourhoods, as a kernel reads them."""

    neighbourhoods: Table[tuple[Outline, Array]]
    forest: Forest
    logged: np.ndarray
    angles: tuple[int, ...] = dataclasses.field(metadata={"static": True})


@dataclass(frozen=True)
class Settling:
    """Times members on their way to the `clouds`, whose neighbourhoods have these `radii`."""

    schedule: Schedule
    clouds: Sequence[Cloud]
    radii: Sequence[float]

    @functools.cached_property
    def _goals(self) -> _Goals:
        scales = self.schedule.scales
        forest, outlines = Forest.of([cloud.search_tree for cloud in self.clouds])
        rows = jax.tree.map(lambda *values: np.array(values), *zip(outlines, map(float, self.radii)))
        return _Goals(Table.of(rows), forest, scales.logged, scales.space.angles)

    def __call__(self, source: MemberSource, numbers: np.ndarray, goals: Column) -> np.ndarray:
        """The times of members that are bound for the clouds at these places; NaN for one that does not arrive."""
        scales = self.schedule.scales
        count = len(numbers)
        batch = source.start(scales.model, numbers).stopping(scales.runaway)
        shortest = first_ticks(scales.model.forcing_period is not None) * scales.tick
        approach = _Approach(*(np.broadcast_to(value, count) for value in (-np.inf, 0.0, -np.inf)))
        rows = columns.numbered(range(count))
        settled = None
        begin, end = 0.0, scales.rounded(shortest / 2**_FIRST_DOUBLINGS)
        while len(rows):
            times = np.unique(whole_periods(np.linspace(begin, end, _LOOKS + 1), scales.period))[int(begin > 0) :]
            for part in np.split(times, range(LEGS_PER_CALL, len(times), LEGS_PER_CALL)):
                legs = np.pad(np.append(batch.time, part), (0, LEGS_PER_CALL - len(part)), "edge")
                batch, record = batch.visit(part)
                members = (record, batch.constants.absent, goals, approach)
                approach = call_on_device(_followed, members, (legs, self._goals))
            control = batch.members.control
            steps = control.attempts if control else np.broadcast_to(end / scales.step, len(rows))
            limit = self.schedule.most_steps if begin <= self.schedule.ends[-1] else -np.inf
            bounds = np.broadcast_to([begin if end >= shortest else -np.inf, limit], (len(rows), 2))
            times_so_far, going = columns.mapped(_outcome, approach, batch.members.status, steps, bounds)
            settled = times_so_far if settled is None else columns.put(settled, rows, times_so_far)
            if len(kept := columns.rows_where(going)) < len(rows):
                batch = batch.take(kept)
                rows, goals, approach = columns.take((rows, goals, approach), kept)
            begin, end = end, 2 * end
        return whole_periods(np.asarray(settled), scales.period) + 0.0  # rounding up gives -0.0 for 0


def _outcome(approach: _Approach, status: PyTree, steps: PyTree, bounds: PyTree) -> tuple[PyTree, PyTree]:
    """The settling time so far, and whether the member goes on, which it does if it was outside since a given time."""
    going = approach.left >= bounds[:, 0]
    lost = going & ((steps > bounds[:, 1]) | (status != OK))
    return namespace_of(status).where(lost, np.nan, approach.entered), going & ~lost


def _followed(
    record: Leaves, absent: SomeLeaves, goal: Array, approach: _Approach, times: Array, goals: _Goals
) -> _Approach:
    """The approach after the looks of one more record, which began at `times[0]`."""
    outline, radius = goals.neighbourhoods[goal]

    def look(so_far: _Approach, seen: tuple[Array, Array, Array]) -> tuple[_Approach, None]:
        coordinates, earlier, t = seen
        point = unfolded(jnp.where(goals.logged, jnp.exp(coordinates), coordinates), goals.angles)
        was_outside = so_far.excess > 0
        bound = _MEASURED * radius
        # The exact distance only matters where the member enters.
        enough = jnp.where(was_outside, 0, radius)
        square = goals.forest.squared_distance(outline, point, jnp.asarray(True), bound, enough)
        excess = jnp.where(square <= bound**2, 0.5 * jnp.log(square / radius**2), np.inf)
        # In the logarithm of the distance, which is exact for an exponential approach.
        share = jnp.where(jnp.isfinite(excess), 1 / (1 - excess / so_far.excess), 1)
        entered = jnp.where(was_outside & (excess <= 0), earlier + share * (t - earlier), so_far.entered)
        return _Approach(excess, entered, jnp.where(excess > 0, t, so_far.left)), None

    return lax.scan(look, approach, (flat_coordinates(record, absent), times[:-1], times[1:]))[0]
