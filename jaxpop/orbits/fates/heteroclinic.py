"""Find the heteroclinic cycles that trajectories are near, by following one invasion after another."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpop.ensembles.base import rows_of
from jaxpop.execution.batch import to_coordinates, to_state
from jaxpop.integration.status import OK
from jaxpop.orbits.cycles import least_cycles, round_trip
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.invariant_set import Description, InvariantSet
from jaxpop.orbits.fates.network import ELSEWHERE, Itinerary, Networks, along_normals
from jaxpop.orbits.fates.scales import MOST_EXPONENTS
from jaxpop.orbits.fates.snapshots import Snapshots
from jaxpop.orbits.fates.trajectories import Trajectories, rows_in
from jaxpop.orbits.fates.verdicts import CONFIRMED, HETEROCLINIC, SUSPECTED, Fates, Findings, Summary
from jaxpop.orbits.solutions import Orbits, cycle_noise, polish_cycles, polish_equilibria
from jaxpop.orbits.timescale import whole_periods
from jaxpop.systems.assembly import system_of

_MOST_SADDLES = 24
_MOST_INVASIONS = 48  # that are followed from one trajectory
_LOOKS = 16  # at an invasion, before the time between two of them doubles
_DOUBLINGS = 8  # after which an invasion that has not come to rest is taken to end on a cycle or on chaos
_TIME_ALLOWED = 2  # for all of them, in units of the time that the trajectory has run,
_WORK_ALLOWED = (2**24, 2**28)  # but within these operations
_IN_STEP = 24  # steps of a map, after which the short cycles that may serve as saddles all repeat
_FIRST_GAP = 2  # between two looks, in time constants of the invader
_LEFT = 30  # times the invader's first size, beyond which it has left its saddle
_OFF_DIAGONAL = 1e-7  # of a Jacobian's largest entry, below which a variable's rate depends on no other
_DRAWN = 128  # states on each connection
_NOISE_MARGIN = 10  # above the solver's error, down to which a distance from a level other than 0 means something
_FAR_DEEPER = 5  # times all the depths at the start, which is more than a closed orbit reaches
_UNVISITED = 4  # by which each saddle that a member misses makes a network further than a cycle within it


class Sightings(NamedTuple):
    """Trajectories whose itineraries end on heteroclinic cycles."""

    rows: np.ndarray
    networks: list[Networks]
    settled: np.ndarray  # so deep that nothing but the eigenvalues can matter


@dataclass(frozen=True, eq=False, kw_only=True)
class HeteroclinicSet(InvariantSet):
    """An attracting heteroclinic cycle, or a network of them."""

    network: Networks
    noise: float  # of the solver

    @property
    def saddles(self) -> np.ndarray:
        return self.network.saddles[0]

    def closeness(self, seen: Snapshots) -> np.ndarray:
        """A member has settled once it is deep beside one of the saddles, and its itinerary keeps to them."""
        network = self.network
        closeness = np.full(len(seen.states), np.inf)
        gaps = [np.abs((seen.states - saddle) / network.size).max(axis=2) for saddle in self.saddles]
        nearest = np.min(gaps, axis=0) < thresholds.AT_A_SADDLE
        rows = np.flatnonzero(nearest.any(axis=1))
        look = nearest.shape[1] - 1 - nearest[rows, ::-1].argmax(axis=1)
        saddle = np.argmin(gaps, axis=0)[rows, look]
        one = np.zeros(len(rows), int)
        origins = seen.origins[rows]
        depths = network.depths(one, saddle, seen.states[rows, look], seen.depths[rows, look])
        settled = _is_deep(network, saddle, depths, self.noise)
        missed = np.zeros(len(rows))
        if ((network.rates > 0).sum(axis=2) > 1).any():
            kept = np.flatnonzero(settled)
            route = network.itinerary(one[kept], saddle[kept], depths[kept], origins[kept])
            settled[kept] = route.attracted | route.neutral
            missed[kept] = (route.departures < 0).all(axis=2).sum(axis=1)
        else:  # there is one way round, which only a missing invader can bar
            for place, face in np.argwhere(network.successor[0] >= 0):
                settled &= network.sides(one, one + place, origins)[:, face] != 0
        closeness[rows[settled]] = _UNVISITED ** missed[settled]
        return np.where(self._has_crossed(seen), 1, closeness)

    def _has_crossed(self, seen: Snapshots) -> np.ndarray:
        """Only round-off takes a member through a face, and only once it is as deep there as a float can be."""
        network = self.network
        one = np.zeros(len(seen.states), int)
        inside = np.ones(len(one), bool)
        crossed = ~inside
        levels = along_normals(self.saddles)
        for place, face in np.argwhere(network.successor[0] >= 0):
            side = np.sign(levels[:, face].mean() - levels[place, face])
            inside &= network.sides(one, one + place, seen.origins)[:, face] == side
            crossed |= side * (along_normals(seen.states[:, -1])[:, face] - levels[place, face]) < 0
        return inside & crossed

    def reach(self, dtype: np.dtype) -> float:
        return np.inf  # one that has crossed may be anywhere

    def is_same(self, network: Networks) -> bool:
        own = self.network
        return own.saddles.shape == network.saddles.shape and bool(
            (np.abs(own.saddles[0, :, None] - network.saddles[0]) <= thresholds.ARRIVED * own.size)
            .all(axis=2)
            .any(axis=1)
            .all()
        )


def _is_deep(network: Networks, saddle: np.ndarray, depths: np.ndarray, noise: float) -> np.ndarray:
    """Whether orbits at these saddles are all but on some face that the network leaves again."""
    levels = along_normals(network.saddles[0])
    left = (network.successor[0] >= 0)[None] & np.isclose(levels[:, None], levels, thresholds.ON_IT, 0)
    needed = np.where(levels == 0, thresholds.DEEP, -np.log(_NOISE_MARGIN * noise))
    return (left.any(axis=1)[saddle] & (depths >= needed[saddle])).any(axis=1)


def examine_heteroclinic(runs: Trajectories) -> Findings:
    seen = sightings(runs)
    fates = Fates.unresolved(len(seen.rows), runs.model.layout.size)
    for place, network in enumerate(seen.networks):
        saddles = network.saddles[0]
        for whole, part in zip(fates.summary, (saddles.min(axis=0), saddles.mean(axis=0), saddles.max(axis=0))):
            whole[place] = part
    return Findings(
        seen.rows,
        fates._replace(
            kind=np.full(len(seen.rows), HETEROCLINIC),
            evidence=np.where(seen.settled, CONFIRMED, SUSPECTED),
            state=runs.state[seen.rows],
            size=runs.largest[seen.rows],
            extinct=runs.space.population & (fates.summary.magnitude == 0),
        ),
    )


@np.errstate(all="ignore")
def sightings(runs: Trajectories) -> Sightings:
    """Of the trajectories that have just lingered at a saddle."""
    states, logs, _, origins = runs.snapshots
    moves = np.abs(np.diff(states, axis=1) / runs.largest[:, None]).max(axis=2)
    look = 1 + moves.argmin(axis=1)
    each = np.arange(len(runs))
    lingers = (moves.min(axis=1) < thresholds.AT_A_SADDLE) & ~runs.settling & (states.shape[2] > 1)
    rows = np.flatnonzero(lingers)
    if not len(rows):
        return Sightings(rows, [], np.zeros(0, bool))
    states, logs, origins = states[each, look][rows], logs[each, look][rows], origins[rows]
    runs = runs.take(rows)
    networks = Networks.blank(runs.largest, _MOST_SADDLES)
    own = np.flatnonzero(_arrived(runs, networks, np.arange(len(rows)), states) == 0)
    first = np.zeros(len(own), int)
    depths = networks.depths(own, first, states[own], logs[own])
    route = _explored(runs, networks, own, depths)

    # Where the eigenvalues cannot tell, as in a zero-sum game played in steps, the trajectory's own progress does.
    logs = np.log(np.abs(origins[own]))
    began = np.fmax.reduce([networks.depths(own, first + n, origins[own], logs) for n in range(_MOST_SADDLES)])
    leaving = networks.successor[own, 0] >= 0
    deepest = np.where(leaving, depths, 0).max(axis=1)
    began = np.where((networks.successor[own] >= 0).any(axis=1), began, 0).sum(axis=1)
    found = np.flatnonzero(route.attracted | (route.neutral & (deepest > _FAR_DEEPER * (1 + began))))
    reduced = [networks.reduced(own[place], route.departures[place]) for place in found]
    noise = cycle_noise(runs.model)
    settled = [
        (route.departures[place, 0] >= 0).any()
        and _is_deep(_used(networks, own[place], route.departures[place]), first[:1], depths[[place]], noise)[0]
        for place in found
    ]
    return Sightings(rows[own[found]], reduced, np.array(settled, bool))


def _used(networks: Networks, row: int, departures: np.ndarray) -> Networks:
    network = rows_in(networks, np.array([row]))
    return network._replace(successor=np.where(departures >= 0, network.successor, ELSEWHERE))


def _explored(runs: Trajectories, networks: Networks, rows: np.ndarray, depths: np.ndarray) -> Itinerary:
    """The itineraries from each network's first saddle, once every invasion on them has been followed."""
    for _ in range(_MOST_INVASIONS):
        route = networks.itinerary(rows, np.zeros(len(rows), int), depths, runs.snapshots.origins[rows])
        waiting = route.stuck[:, 0] >= 0
        if not waiting.any():
            break
        _follow(runs, networks, rows[waiting], *route.stuck[waiting].T)
    return route


def _invaded(
    runs: Trajectories, networks: Networks, rows: np.ndarray, saddle: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """States at these relative `offsets` from each face of a saddle, on the side that the trajectories are on."""
    saddles = networks.saddles[rows, saddle]
    on_face = np.isfinite(networks.rates[rows, saddle])
    sides = networks.sides(rows, saddle, runs.snapshots.origins[rows])
    offsets = offsets * sides * on_face * along_normals(networks.size[rows])
    # The variables that are on no face make up the sum.
    free = np.abs(saddles) * ~on_face[:, :-1]
    rest = (
        np.nan_to_num(free / free.sum(axis=1, keepdims=True)) * (offsets[:, -1] - offsets[:, :-1].sum(axis=1))[:, None]
    )
    return runs.space.with_totals(saddles + offsets[:, :-1] + rest * on_face[:, -1:], saddles)


def _follow(runs: Trajectories, networks: Networks, rows: np.ndarray, saddle: np.ndarray, face: np.ndarray) -> None:
    """Let one variable invade each saddle, while the others stay on their faces, and note where that comes to rest."""
    system = system_of(runs.model)
    offsets = thresholds.ARRIVED * np.eye(networks.rates.shape[2])[face]
    coordinates = to_coordinates(system, _invaded(runs, networks, rows, saddle, offsets))
    period = _IN_STEP if runs.model.kind == "map" and runs.model.forcing_period is None else runs.take(rows).period
    gap = whole_periods(_FIRST_GAP / networks.rates[rows, saddle, face], period)
    networks.successor[rows, saddle, face] = ELSEWHERE
    networks.transit[rows, saddle, face] = 0
    allowed = np.clip(_TIME_ALLOWED * runs.elapsed, *(work / system.step_cost * runs.step for work in _WORK_ALLOWED))
    going = np.ones(len(rows), bool)
    for _ in range(_DOUBLINGS):
        going &= np.nansum(networks.transit[rows], axis=(1, 2)) + _LOOKS * gap < allowed[rows]
        if not going.any():
            break
        rows, saddle, face, gap, coordinates = (part[going] for part in (rows, saddle, face, gap, coordinates))
        batch, path = runs.take(rows).batch(coordinates).sample(gap[:, None] * np.arange(1, _LOOKS + 1))
        states = to_state(system, np.concatenate([coordinates[:, None], path], axis=1))
        size = networks.size[rows, None]
        away = np.abs((states[:, 1:] - networks.saddles[rows, saddle, None]) / size).max(axis=2)
        moves = np.abs(np.diff(states, axis=1) / size).max(axis=2)
        resting = (away > _LEFT * thresholds.ARRIVED) & (moves < thresholds.ARRIVED)
        look = np.where(resting.any(axis=1), resting.argmax(axis=1) + 1, _LOOKS)
        networks.transit[rows, saddle, face] += look * gap
        done = np.flatnonzero(resting.any(axis=1))
        if len(done):
            reached = _arrived(runs, networks, rows[done], states[done, look[done]])
            networks.successor[rows[done], saddle[done], face[done]] = reached
        going = ~resting.any(axis=1) & (batch.status == OK)
        coordinates = path[:, -1]
        gap = 2 * gap


def _arrived(runs: Trajectories, networks: Networks, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The place in its network of the saddle that each state is at. A new one is added."""
    runs = runs.take(rows)
    size = networks.size[rows]
    guesses = np.where(runs.space.proportional & (np.abs(states) < thresholds.ON_IT * size), 0, states)
    if runs.model.forcing_period is None or runs.period is None:
        orbits = polish_equilibria(runs.model, guesses, size, runs.swept)
    else:
        orbits = polish_cycles(runs.model, guesses, np.broadcast_to(runs.period, len(rows)), size, runs.swept)

    def are_near(orbits: Orbits, own: np.ndarray | slice) -> np.ndarray:
        return orbits.converged & (np.abs((orbits.state - states[own]) / size[own]).max(axis=1) < thresholds.NEARBY)

    near = are_near(orbits, slice(None))
    if runs.model.kind == "map" and runs.model.forcing_period is None:
        # A species that cycles on its own. One state, the greatest, stands for the cycle.
        own = np.flatnonzero(~near & (guesses == 0).any(axis=1))
        swept = rows_of(runs.swept, own)
        cycles = least_cycles(runs.model, guesses[own], np.full(len(own), float(_IN_STEP)), size[own], swept)
        near[own] = are_near(cycles, own)
        path = np.nan_to_num(round_trip(runs.model, cycles.state, cycles.period, swept), nan=-np.inf)
        greatest = path[np.arange(len(own)), path.sum(axis=2).argmax(axis=1)]
        for whole, part in zip(orbits, cycles._replace(state=greatest)):
            whole[own] = part
    rates = _face_rates(orbits.jacobian, orbits.period, size)
    unstable = (orbits.rates > 0).sum(axis=1)
    is_saddle = near & (unstable > 0) & (unstable == (rates > 0).sum(axis=1))

    known = (np.abs(networks.saddles[rows] - orbits.state[:, None]) < thresholds.ARRIVED * size[:, None]).all(axis=2)
    unused = np.isnan(networks.saddles[rows, :, 0])
    place = np.where(known.any(axis=1), known.argmax(axis=1), unused.argmax(axis=1))
    new = is_saddle & ~known.any(axis=1) & unused.any(axis=1)
    networks.saddles[rows[new], place[new]] = orbits.state[new]
    networks.rates[rows[new], place[new]] = rates[new]
    return np.where(new | (is_saddle & known.any(axis=1)), place, ELSEWHERE)


def _face_rates(jacobian: np.ndarray, period: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The normal of a face is a left eigenvector. NaN for the others."""
    scaled = jacobian * size[:, None] / size[:, :, None]
    noise = _OFF_DIAGONAL * np.abs(scaled).max(axis=(1, 2))[:, None]
    own = np.einsum("mii->mi", scaled)
    alone = np.abs(scaled).sum(axis=2) - np.abs(own) <= noise
    columns = jacobian.sum(axis=1)
    summed = (np.ptp(columns, axis=1, keepdims=True) <= noise) & ~alone.all(axis=1, keepdims=True)
    values = np.where(np.hstack([alone, summed]), np.hstack([own, columns[:, :1]]), np.nan)
    return np.where(np.isnan(period)[:, None], values, np.log(np.where(values > 0, values, np.nan)) / period[:, None])


@np.errstate(all="ignore")
def heteroclinic_set(runs: Trajectories, network: Networks) -> HeteroclinicSet:
    """The set that one trajectory has sighted. It is drawn by orbits just inside the faces."""
    model = runs.model
    saddle, face = np.nonzero(network.successor[0] >= 0)
    one = np.zeros(len(saddle), int)
    runs = runs.take(one)
    noise = cycle_noise(model)
    left = np.isin(np.arange(network.rates.shape[2]), face)
    inside = np.where(along_normals(network.saddles[0, saddle]) == 0, np.exp(-2 * thresholds.DEEP), noise**1.5) * left
    inside[np.arange(len(face)), face] = thresholds.ARRIVED
    starts = _invaded(runs, network, one, saddle, inside)
    period = runs.period
    times = network.transit[0, saddle, face, None] * np.arange(1, _DRAWN) / _DRAWN
    batch, path = runs.batch(to_coordinates(system_of(model), starts)).sample(whole_periods(times, period))
    states = np.concatenate([starts[:, None], to_state(batch.system, path)], axis=1).reshape(-1, starts.shape[1])
    seen = batch.report()["extrema"]
    saddles = network.saddles[0]
    absent = (saddles == 0).all(axis=0)
    low = np.minimum(seen["min"].min(axis=0), saddles.min(axis=0))
    high = np.maximum(seen["max"].max(axis=0), saddles.max(axis=0))
    exponents = np.full(min(model.dimension, MOST_EXPONENTS), np.nan)
    description = Description(exponents, Summary(low, np.where(absent, 0, np.nan), high))
    cloud = Cloud(runs.space, states, network.size[0])
    return HeteroclinicSet(
        HETEROCLINIC,
        cloud,
        thresholds.AT_A_SADDLE,
        np.zeros(len(absent), bool),
        description=description,
        network=network,
        noise=noise,
    )
