"""Follow the boundary between two basins to the set that attracts within it.

Two states on either side are brought together by bisection, and followed until they part, again and again: see Skufca,
Yorke and Eckhardt, "Edge of chaos in a parallel shear flow". All tracks advance together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpop.execution.coordinates import to_state
from jaxpop.integration.observers.tangent import Tangent
from jaxpop.integration.status import DIVERGED, LEFT_DOMAIN, UNRESOLVED
from jaxpop.orbits.census.census import Census, scouting
from jaxpop.orbits.cycles import first_returns, least_cycles, round_trip, states_at
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.aperiodic import directions_along
from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.verdicts import CHAOS, CYCLE, POINT, TORUS
from jaxpop.orbits.solutions import Orbits, cycle_noise, polish_equilibria
from jaxpop.orbits.timescale import whole_periods
from jaxpop.systems.kinds import with_step_limit

WAYS_OUT = (DIVERGED, LEFT_DOMAIN)  # the negative labels that have a basin

_ROUNDS = 48  # of bisecting and following, after which a track is judged by its exponents
_PARTED = 1e-2  # the gap up to which the chord between two states crosses the boundary about where they would
_TORN = 0.5  # the gap beyond which the chord has nothing to do with the boundary
_LEAST_GAP = 1e-8  # unless the solver's error is larger
_MOST_BISECTIONS = 24  # in a round
_OFF_CENTRE = 1 / np.pi  # of a section, so that no state falls on a boundary that is a line of symmetry
_LOOKS = 16  # at a pair, in a round
_FIRST_LEG = 4  # steps between two of them
_CLOSING_ROUNDS = 4  # in which a track must have come nearer to an orbit, or been on it
_SEARCH_ROUNDS = 4  # the length of a search for returns
_STEP_ALLOWANCE = 2**17  # for closing a cycle
_NEUTRAL_GROWTH = 4  # the most that a direction along a torus shows over half a track
_LEAST_GROWTH = 24  # across the boundary over half a track, below which it has hardly moved


class Edge(NamedTuple):
    kind: int
    parts: tuple[int, int]  # the labels on either side, the smaller first
    states: np.ndarray  # on it
    period: float
    exponent: float  # the largest


class EdgeTracker:
    """Arrays have one row per track. `label` gives the labels of states."""

    def __init__(
        self,
        census: Census,
        label: Callable[[np.ndarray], np.ndarray],
        ends: np.ndarray,
        sides: np.ndarray,
        sections: int,
    ) -> None:
        """`ends` is (tracks, 2, variables), with the labels `sides`. A track keeps to the boundary of its first
        basin. A bisection tries this many `sections` at once."""
        self.census = census
        self.scales = census.schedule.scales
        self.space = self.scales.space
        self.label = label
        self.ends = ends.copy()
        self.sides = sides.copy()
        self.sections = sections
        self.random = np.random.default_rng(0)
        self.wanders = self.random.random(len(ends)) < 0.5
        self.leg = np.full(len(ends), whole_periods(_FIRST_LEG * self.scales.step, self.scales.period))
        self.distances = np.full((len(ends), _CLOSING_ROUNDS), np.inf)  # from the nearest orbit, in the latest rounds
        self.periods = np.full(len(ends), np.nan)  # of that orbit
        self.paths: list[list[np.ndarray]] = [[] for _ in ends]  # the states of each round
        self.durations = np.zeros((len(ends), _ROUNDS))

    @np.errstate(all="ignore")
    def run(self) -> list[Edge]:
        """One for each track."""
        edges: dict[int, Edge] = {}
        rows = np.arange(len(self.ends))
        for number in range(_ROUNDS):
            rows = self._bisected(rows)
            if not len(rows):
                break
            with scouting(self.census.runner):
                edges |= self._polished(rows, number)
                rows = np.setdiff1d(rows, list(edges))
                rows = self._followed(rows, number) if len(rows) else rows
        with scouting(self.census.runner):
            edges |= {row: self._aperiodic(row) for row in rows.tolist()}
        lost = (Edge(UNRESOLVED, self._parts(row), self.ends[row, :1], np.nan, np.nan) for row in range(len(self.ends)))
        return [edges.get(row, otherwise) for row, otherwise in enumerate(lost)]

    def _parts(self, row: int) -> tuple[int, int]:
        return int(self.sides[row].min()), int(self.sides[row].max())

    def _gaps(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """A rare population counts by its logarithm, since that decides when it comes back."""
        logs = np.where(self.space.proportional & (one * other > 0), np.log(one / other), 0)
        return np.maximum(np.abs(self.space.difference(one, other)) / self.scales.reach, np.abs(logs)).max(axis=-1)

    def _between(self, ends: np.ndarray, shares: np.ndarray) -> np.ndarray:
        one, other = ends[:, :1], ends[:, 1:]
        geometric = one * (other / one) ** shares[:, None]
        straight = one + shares[:, None] * self.space.difference(other, one)
        states = np.where(self.space.proportional & (np.sign(one) * np.sign(other) > 0), geometric, straight)
        return self.space.with_totals(np.where(self.space.positive, np.maximum(states, 0), states), one)

    def _bisected(self, rows: np.ndarray) -> np.ndarray:
        """Bring the ends together. Returns the rows that still straddle a boundary."""
        narrow = max(cycle_noise(self.scales.model), _LEAST_GAP)
        inner = (np.arange(self.sections) + 1 - _OFF_CENTRE / 2) / (self.sections + 1)
        lost = np.zeros(len(self.ends), bool)
        for number in range(_MOST_BISECTIONS):
            wide = rows[~lost[rows] & (self._gaps(self.ends[rows, 0], self.ends[rows, 1]) > narrow)]
            if not len(wide):
                break
            # The solver's error may have carried both ends to one side since they were last labelled.
            moved = number == 0 and bool(self.paths[wide[0]])
            shares = np.array([-2, 0, *inner, 1, 3] if moved else [0, *inner, 1])
            states = self._between(self.ends[wide], shares)
            labels = np.empty(states.shape[:2], int)
            labels[:, [0, -1]] = self.sides[wide]
            asked = slice(None) if moved else slice(1, -1)
            labels[:, asked] = self.label(np.concatenate(states[:, asked])).reshape(len(wide), -1)
            for row, own, found in zip(wide, states, labels):
                known = np.flatnonzero((found >= 0) | np.isin(found, WAYS_OUT))
                at_home = found[known] == self.sides[row, 0]
                changes = np.flatnonzero(np.diff(at_home))
                if not len(changes):
                    lost[row] = True
                    continue
                # On a fractal boundary, the first point met from within a basin leads to an accessible cycle, and one
                # taken at random to the chaotic set. Half the tracks do each.
                change = self.random.choice(changes) if self.wanders[row] else changes[0]
                pair = known[change : change + 2][:: 1 if at_home[change] else -1]
                lost[row] = np.ptp(shares[pair]) >= 1 and not moved
                self.ends[row] = own[pair]
                self.sides[row] = found[pair]
        return rows[~lost[rows]]

    def _followed(self, rows: np.ndarray, number: int) -> np.ndarray:
        """Advance the ends until they part. Returns the rows that have come through."""
        batch = self.scales.batch(self.scales.coordinates(np.concatenate(self.ends[rows])))
        times = self.leg[rows, None] * np.arange(1, _LOOKS + 1)
        batch, path = batch.sample(np.repeat(times, 2, axis=0))
        one, other = np.moveaxis(to_state(batch.system, path).reshape(len(rows), 2, _LOOKS, -1), 1, 0)
        together = np.cumprod(self._gaps(one, other) < _PARTED, axis=1).sum(axis=1)
        last = np.maximum(together - 1, 0)
        for place, row in enumerate(rows):
            self.paths[row].append(np.concatenate([self.ends[row, :1], one[place, : last[place]]]))
        each = np.arange(len(rows))
        self.ends[rows] = np.stack([one[each, last], other[each, last]], axis=1)
        self.durations[rows, number] = times[each, last]
        factor = np.select([together == _LOOKS, together < _LOOKS // 4], [2, 0.5], 1)
        # Within the shortest leg there is, they have gone each to its attractor.
        torn = (self.leg[rows] == self.scales.period) & (self._gaps(one[:, 0], other[:, 0]) > _TORN)
        self.leg[rows] = whole_periods(np.minimum(factor * self.leg[rows], self._longest_leg), self.scales.period)
        return rows[np.isfinite(self.ends[rows]).all(axis=(1, 2)) & ~torn]

    @property
    def _longest_leg(self) -> float:
        return self.scales.most_steps * self.scales.step / (_LOOKS * _ROUNDS)

    def _polished(self, rows: np.ndarray, number: int) -> dict[int, Edge]:
        """For the tracks that are closing in on an equilibrium or a cycle."""
        model = self.scales.model
        states = self.ends[rows, 0]
        reach = self.scales.reach
        distance = np.full(len(rows), np.inf)
        nearest: dict[int, Orbits] = {}

        def consider(places: np.ndarray, orbits: Orbits) -> None:
            apart = np.abs(self.space.difference(orbits.state, states[places]) / reach).max(axis=1)
            taken = orbits.converged & (apart < thresholds.NEARBY) & ~(orbits.rates.max(axis=1, initial=-np.inf) < 0)
            distance[places[taken]] = apart[taken]
            nearest.update({places[row]: orbits.take(np.array([row])) for row in np.flatnonzero(taken)})

        if model.forcing_period is None:
            consider(np.arange(len(rows)), polish_equilibria(model, states, np.broadcast_to(reach, states.shape)))
        if number >= _CLOSING_ROUNDS and len(places := np.flatnonzero(np.isinf(distance))):
            limited = with_step_limit(model, _STEP_ALLOWANCE)
            longest = whole_periods(_SEARCH_ROUNDS * self.durations[rows[places]].max(axis=1), self.scales.period)
            for guess in first_returns(limited, states[places], reach, longest).T[::-1]:  # the closest return first
                due = np.isfinite(guess) & np.isinf(distance[places])
                if due.any():
                    scale = np.broadcast_to(reach, states[places[due]].shape)
                    consider(places[due], least_cycles(limited, states[places[due]], guess[due], scale, {}))

        for place, orbit in nearest.items():
            if not np.isclose(orbit.period[0], self.periods[rows[place]], thresholds.SAME_PERIOD, 0, equal_nan=True):
                self.distances[rows[place]] = np.inf  # it is another orbit
            self.periods[rows[place]] = orbit.period[0]
        self.distances[rows] = np.column_stack([self.distances[rows, 1:], distance])
        latest = self.distances[rows]
        closing = (np.diff(latest) < 0) | (latest[:, 1:] < thresholds.ARRIVED)
        arrived = np.flatnonzero(np.isfinite(latest).all(axis=1) & closing.all(axis=1)).tolist()
        return {int(rows[place]): self._periodic(rows[place], nearest[place]) for place in arrived}

    def _periodic(self, row: int, orbit: Orbits) -> Edge:
        model = self.scales.model
        period = float(orbit.period[0])
        states = orbit.state if np.isnan(period) else round_trip(model, orbit.state, orbit.period, {})[0]
        moves = (self.space.extent(states) > thresholds.ON_IT * self.scales.reach).any()
        if self.scales.period is not None:  # as the attractors are shown
            times = np.arange(0, period - self.scales.period / 2, self.scales.period)
            states = states_at(model, orbit.state, {}, times[None])[0]
        exponent = float(orbit.rates.max(initial=-np.inf))
        return Edge(CYCLE if moves else POINT, self._parts(row), states, period, exponent)

    def _aperiodic(self, row: int) -> Edge:
        """By the exponents along the later half of the track."""
        paths = self.paths[row][_ROUNDS // 2 :]
        durations = self.durations[row, _ROUNDS // 2 :]
        states = np.concatenate(paths)
        reach = self.scales.reach
        batch = self.scales.batch(self.scales.coordinates(np.array([path[0] for path in paths])))
        batch = batch.watch(Tangent(len(reach), False), np.tile(reach, (len(paths), 1))).advance(durations)
        frame = np.linalg.qr(np.random.default_rng(0).normal(size=(len(reach), len(reach))))[0]
        growth = np.zeros(len(reach))
        for place, jacobian in enumerate(np.nan_to_num(batch.report()["vectors"].mT)):
            frame, stretching = np.linalg.qr(jacobian @ frame)
            growth += np.log(np.abs(np.diag(stretching))) if place else 0  # the first aligns the frame

        path = (states - states[0]) / reach
        travel = np.abs(self.space.difference(states[1:], states[:-1]) / reach).sum(axis=0)
        recurs = (travel > thresholds.SWINGS * np.ptp(path, axis=0))[np.ptp(path, axis=0).argmax()]
        if not recurs or not growth[0] > _LEAST_GROWTH:
            return Edge(UNRESOLVED, self._parts(row), states[-1:], np.nan, np.nan)
        neutral = (np.abs(growth) < _NEUTRAL_GROWTH).sum() - (len(reach) - self.scales.model.dimension)
        kind = TORUS if neutral >= directions_along(self.scales.model) else CHAOS
        return Edge(kind, self._parts(row), states, np.nan, float(growth[0] / durations[1:].sum()))

    def grouped(self, edges: list[Edge]) -> list[list[Edge]]:
        """The tracks that reached each edge state."""
        groups: list[list[Edge]] = []
        for edge in edges:
            if (group := next((group for group in groups if self._same(group, edge)), None)) is None:
                groups.append([edge])
            else:
                group.append(edge)
        return groups

    def _same(self, group: list[Edge], other: Edge) -> bool:
        """A track draws a torus or a chaotic set too coarsely to compare, so those beside one basin count as one."""
        one = group[0]
        if one.kind != other.kind or one.kind == UNRESOLVED:
            return one[:2] == other[:2]
        if one.kind in (TORUS, CHAOS):
            shared = {label for edge in group for label in edge.parts}.intersection(other.parts)
            return len(shared) >= (2 if one.kind == TORUS else 1)
        is_curve = self.scales.period is None and one.kind == CYCLE
        cloud = Cloud(self.space, one.states, self.scales.reach, is_curve)
        near = thresholds.NEIGHBOUR if is_curve else thresholds.ARRIVED
        alike = np.isclose(one.period, other.period, thresholds.SAME_PERIOD, 0, equal_nan=True)
        return bool(alike and np.median(cloud.distance(other.states)) < near)
