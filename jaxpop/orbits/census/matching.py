"""Which known set a member has settled on, decided inside a kernel from a few looks at it.

The catalogue becomes tables, which the kernel reads row by row. A member has settled on a set if every look finds it
within the set's radius, for as long as the set demands, and if it passes the set's other safeguards. Points and cycles
take precedence over tori and chaos, in whose blur they may lie, and attractors over sets that are not attracting.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.rarely import any_member, rarely
from jaxpop.compiler.tables import Table
from jaxpop.hints import PyTree
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.status import NOT_ATTRACTING, UNRESOLVED
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.invariant_set import LOOKS, InvariantSet
from jaxpop.orbits.fates.nearest import Forest, Outline, box_gap, unfolded
from jaxpop.orbits.fates.snapshots import depths_of, stay_absent
from jaxpop.orbits.fates.verdicts import HETEROCLINIC
from jaxpop.orbits.space import Space

_PERIODIC, _APERIODIC, _NOT_ATTRACTING = _RANKS = range(3)


class SetRow(NamedTuple):
    """One set in the table. Distances are in its own units."""

    outline: Outline
    label: PyTree
    rank: PyTree  # of precedence
    radius: PyTree  # within which every look must find the member
    reach: PyTree  # wider than that for an equilibrium whose radius was not measured
    nearby: PyTree  # within which a member at rest is taken to be at the set
    approach: PyTree  # the rate at which a member within `reach` must close in; 0 if that cannot settle it
    dwell: PyTree
    least_spread: PyTree
    strict: PyTree
    singular: PyTree
    survives: PyTree
    cut: PyTree

    @classmethod
    def of(cls, known: InvariantSet, outline: Outline, label: int, dtype: np.dtype) -> "SetRow":
        rank = _NOT_ATTRACTING if label == NOT_ATTRACTING else _PERIODIC if known.periodic else _APERIODIC
        # A heteroclinic cycle is matched by its itinerary, on the host. Here it only counts as nearby.
        dwell = np.inf if known.kind == HETEROCLINIC else known.dwell
        return cls(
            outline,
            label=np.int64(label),
            rank=np.int64(rank),
            radius=np.float64(known.radius_in(dtype)),
            reach=np.float64(known.reach(dtype)),
            nearby=np.float64(max(known.radius, thresholds.ARRIVED)),
            approach=np.float64(known.approach_rate),
            dwell=np.float64(dwell),
            least_spread=np.float64(known.least_spread),
            strict=np.bool_(known.strict),
            singular=np.bool_(known.singular),
            survives=known.survives,
            cut=known.cut,
        )


class Match(NamedTuple):
    """What the looks at one member show."""

    label: PyTree
    rests_elsewhere: PyTree  # whether it has come to rest, and at no known set


class _Contest(NamedTuple):
    """For each rank of precedence, the two least distances to sets that have passed, and the nearer set's label."""

    best: Array
    second: Array
    label: Array
    near: Array  # whether the last look is nearby some set


@pytree
class Matcher:
    """Some sets, as a kernel needs them. More sets, or other ones, compile nothing."""

    sets: Table[SetRow]
    forest: Forest
    logged: np.ndarray | None  # None if no variable is
    proportional: np.ndarray
    population: np.ndarray
    angles: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, sets: Sequence[InvariantSet], labels: Sequence[int], space: Space, logged: np.ndarray, dtype: np.dtype
    ) -> "Matcher":
        """For members that are run in this `dtype`. There must be a set, though none need be in a member's range."""
        forest, outlines = Forest.of([known.cloud.search_tree for known in sets])
        rows = [SetRow.of(*each, dtype) for each in zip(sets, outlines, labels)]
        table = Table.of(jax.tree.map(lambda *values: np.array(values), *rows))
        return cls(table, forest, logged if logged.any() else None, space.proportional, space.population, space.angles)

    def states(self, coordinates: Array) -> Array:
        """The states at these coordinates."""
        return coordinates if self.logged is None else jnp.where(self.logged, jnp.exp(coordinates), coordinates)

    def depths(self, coordinates: Array) -> Array:
        """The logarithm of each variable's size."""
        return depths_of(coordinates, False if self.logged is None else self.logged)

    def match(self, coordinates: Array, duration: Array, rows: Array, reach: Array, wanted: PyTree = True) -> Match:
        """Match one member to the sets from `rows[0]` up to `rows[1]`.

        Args:
            coordinates: at each of the looks, which span the `duration`.
            reach: how far each variable typically ranges, against which the member is judged to be at rest.
            wanted: whether the answer is of any use. If it is not, the member adds no work.
        """
        states = self.states(coordinates)
        points = unfolded(states.astype(float), self.angles)
        stillness = thresholds.ON_IT * reach
        still = wanted & (jnp.abs(states[-1] - states[0]) <= stillness).all()
        still = rarely(still, lambda: (_ranges(states) <= stillness).all(), still)
        seen = _Seen(coordinates, states, points, duration, still)
        nothing = jnp.full(len(_RANKS), np.inf)
        start = jnp.asarray(0), _Contest(nothing, nothing, jnp.full(len(_RANKS), UNRESOLVED), jnp.asarray(False))

        def over_sets(exact: Array) -> _Contest:
            def enter(counted: tuple[Array, _Contest]) -> tuple[Array, _Contest]:
                row = rows[0] + counted[0]
                return counted[0] + 1, self._entered(counted[1], self.sets[row], wanted & (row < rows[1]), seen, exact)

            return lax.while_loop(lambda at: any_member(rows[0] + at[0] < rows[1]), enter, start)[1]

        # Upper bounds on the distances are enough, unless two sets of one rank have both passed.
        def is_open(at: tuple[Array, _Contest]) -> Array:
            return (at[0] == 0) | ((at[0] == 1) & any_member((at[1].second[:_NOT_ATTRACTING] < np.inf).any()))

        contest = lax.while_loop(is_open, lambda at: (at[0] + 1, over_sets(at[0] > 0)), start)[1]
        label = contest.label[_NOT_ATTRACTING]
        for rank in (_APERIODIC, _PERIODIC):
            is_clear = thresholds.CLEARLY_NEARER * contest.best[rank] < contest.second[rank]
            label = jnp.where(is_clear, contest.label[rank], label)
        return Match(label, still & ~contest.near)

    def _entered(self, contest: _Contest, known: SetRow, counts: Array, seen: "_Seen", exact: Array) -> _Contest:
        """The contest with one more set in it."""
        bound = lax.max(known.reach, known.nearby)
        stays = counts & (seen.duration >= known.dwell)
        wanted = (stays | (counts & seen.still)) & (
            box_gap(known.outline, seen.points[-1]) <= lax.square(bound + known.outline.segment)
        )

        def examined() -> _Contest:
            looks = self._distances(known, seen.points, wanted, stays, bound, exact)
            distance = jnp.where(self._has_settled(known, seen, looks), looks.total, np.inf)
            distance = jnp.where(known.rank == np.array(_RANKS), distance, np.inf)
            return _Contest(
                lax.min(contest.best, distance),
                lax.min(contest.second, lax.max(contest.best, distance)),
                jnp.where(distance < contest.best, known.label, contest.label),
                contest.near | (looks.last <= lax.square(known.nearby)),
            )

        return rarely(wanted, examined, contest)

    def _distances(
        self, known: SetRow, points: Array, wanted: Array, stays: Array, bound: Array, exact: Array
    ) -> "_Distances":
        """Go back from the last look, for as long as each is within the set's reach."""
        enough = jnp.where(exact, 0, lax.min(known.radius, known.nearby))

        def look(counted: tuple[Array, _Distances]) -> tuple[Array, _Distances]:
            number, so_far = counted
            point = lax.dynamic_index_in_dim(points, number, keepdims=False, allow_negative_indices=False)
            square = self.forest.squared_distance(known.outline, point, so_far.in_reach, bound, enough)
            return number - 1, _Distances(
                in_reach=so_far.in_reach & stays & (square <= lax.square(known.reach)),
                in_radius=so_far.in_radius & (square <= lax.square(known.radius)),
                closing=so_far.closing & (square >= so_far.first),
                first=square,
                last=jnp.where(number == LOOKS - 1, square, so_far.last),
                total=so_far.total + lax.cond(exact, lax.sqrt, lambda same: same, square),
            )

        zero = jnp.where(wanted, 0.0, np.inf)
        start = (jnp.asarray(LOOKS - 1), _Distances(wanted, wanted, wanted, zero, zero, zero))
        return lax.while_loop(lambda at: (at[0] >= 0) & any_member(at[1].in_reach), look, start)[1]

    def _has_settled(self, known: SetRow, seen: "_Seen", looks: "_Distances") -> Array:
        """Whether a member that the looks have found near a set passes that set's other safeguards."""
        last = seen.coordinates[-1]
        is_zero = last == (0 if self.logged is None else jnp.where(self.logged, -np.inf, 0).astype(last.dtype))
        uncut = looks.in_reach & ~(known.cut & (seen.states != 0)).any()
        # A cycle may graze a saddle or an axis. To sit there is not to be on the cycle.
        spread = (_ranges(seen.points) * known.outline.weights).max()
        on_it = uncut & looks.in_radius & (spread >= known.least_spread)
        on_it &= ~(is_zero & known.survives & self.proportional).any()
        closing = uncut & ~on_it & looks.closing & (known.approach < 0)

        def by_depths() -> Array:
            depths = self.depths(seen.coordinates)
            gone = ~known.survives
            kept = ~known.strict | stay_absent(depths, gone, self.proportional)
            kept &= ~known.singular | stay_absent(depths, gone, self.population, thresholds.DEEP)
            in_time = looks.last < looks.first * jnp.exp(2 * known.approach * seen.duration)
            # An invader with a threshold just above 0 would hardly show in the distance.
            invaded = (gone & self.proportional & (depths[-1] > depths[0])).any()
            return jnp.where(on_it, kept, in_time & ~invaded)

        return rarely(closing | (on_it & (known.strict | known.singular)), by_depths, on_it)


def _ranges(looks: Array) -> Array:
    """The range of each variable over the looks. Plain comparisons cost half of what `max` does, which minds NaN."""
    low = high = looks[0]
    for look in looks[1:]:
        low, high = lax.select(look < low, look, low), lax.select(look > high, look, high)
    return high - low


class _Seen(NamedTuple):
    """One member at each of the looks."""

    coordinates: Array
    states: Array
    points: Array  # the states, `unfolded`
    duration: Array
    still: Array


class _Distances(NamedTuple):
    """How far the looks so far are from one set. `first` and `last` are squared."""

    in_reach: Array
    in_radius: Array
    closing: Array  # whether no look is further than the one before
    first: Array
    last: Array
    total: Array


def match(coordinates: Array, duration: Array, rows: Array, reach: Array, matcher: Matcher) -> Match:
    return matcher.match(coordinates, duration, rows, reach)
