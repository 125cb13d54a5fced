"""A heteroclinic cycle as an attractor: how it is drawn, and whether a member has settled on it."""

from dataclasses import dataclass

import numpy as np

from jaxpop.execution.coordinates import to_coordinates, to_state
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.heteroclinic import invaded, is_deep
from jaxpop.orbits.fates.invariant_set import Description, InvariantSet
from jaxpop.orbits.fates.network import Networks, along_normals
from jaxpop.orbits.fates.scales import MOST_EXPONENTS
from jaxpop.orbits.fates.snapshots import Snapshots
from jaxpop.orbits.fates.trajectories import Trajectories
from jaxpop.orbits.fates.verdicts import HETEROCLINIC, Summary
from jaxpop.orbits.solutions import cycle_noise
from jaxpop.orbits.timescale import whole_periods
from jaxpop.systems.assembly import system_of

_DRAWN = 128  # states on each connection
_UNVISITED = 4  # by which each saddle that a member misses makes a network further than a cycle within it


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
        settled = is_deep(network, saddle, depths, self.noise)
        missed = np.zeros(len(rows))
        inside, crossed = self._sides(seen)
        if ((network.rates > 0).sum(axis=2) > 1).any():
            kept = np.flatnonzero(settled)
            route = network.itinerary(one[kept], saddle[kept], depths[kept], origins[kept])
            settled[kept] = route.attracted | route.neutral
            missed[kept] = (route.departures < 0).all(axis=2).sum(axis=1)
        else:  # there is one way round, which only a missing invader can bar
            settled &= inside[rows]
        closeness[rows[settled]] = _UNVISITED ** missed[settled]
        # Only round-off takes a member through a face, and only once it is as deep there as a float can be.
        return np.where(inside & crossed, 1, closeness)

    def _sides(self, seen: Snapshots) -> tuple[np.ndarray, np.ndarray]:
        """Whether each member began inside all the faces, and whether it is now beyond one."""
        network = self.network
        one = np.zeros(len(seen.states), int)
        inside = np.ones(len(one), bool)
        crossed = ~inside
        levels = along_normals(self.saddles)
        middle = along_normals(self.cloud.states.mean(axis=0))
        for place, face in np.argwhere(network.successor[0] >= 0):
            side = np.sign(middle[face] - levels[place, face])
            inside &= network.sides(one, one + place, seen.origins)[:, face] == side
            crossed |= side * (along_normals(seen.states[:, -1])[:, face] - levels[place, face]) < 0
        return inside, crossed

    def is_same(self, network: Networks) -> bool:
        own = self.network
        return own.saddles.shape == network.saddles.shape and bool(
            (np.abs(own.saddles[0, :, None] - network.saddles[0]) <= thresholds.ARRIVED * own.size)
            .all(axis=2)
            .any(axis=1)
            .all()
        )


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
    starts = invaded(runs, network, one, saddle, inside)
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
