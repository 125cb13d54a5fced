"""Saddles on the faces of the state space, and the order in which an orbit close to those faces visits them.

A *face* is a plane that no orbit crosses: a variable, or the sum of all, keeps one value on it. An orbit's *depth* is
minus the logarithm of its distance from a face. At a saddle each depth changes at a constant rate, until one reaches 0
and that variable invades. So the itinerary follows from the eigenvalues alone, however long the orbit would take. The
method is that of Gaunersdorfer, "Time averages for heteroclinic attractors".
"""

from typing import NamedTuple

import numpy as np

from jaxpop.orbits.fates import thresholds

UNKNOWN = -1  # where an invasion leads, before it has been followed
ELSEWHERE = -2  # an invasion that leads to no saddle

_PASSAGES = 128  # in an itinerary; its later half is taken to be its end
_SAME_LEVEL = 1e-6  # of a variable's size, to which a saddle is known at least
_LEAST_DEEPENING = 1e-6  # of the logarithm of a stay, between two visits: above the eigenvalues' error
_UNDERFLOW = 745.0  # the depth of the least float


def along_normals(states: np.ndarray) -> np.ndarray:
    """Each variable, and then their sum."""
    return np.concatenate([states, states.sum(axis=-1, keepdims=True)], axis=-1)


class Itinerary(NamedTuple):
    """One row per orbit."""

    attracted: np.ndarray  # it goes round for ever, and stays ever longer
    neutral: np.ndarray  # it goes round for ever, and the eigenvalues cannot tell
    departures: np.ndarray  # by saddle and face: the passage at which its later half first left that way, or -1
    stuck: np.ndarray  # the saddle and the face of an invasion that has not been followed yet, or -1


class Networks(NamedTuple):
    """Arrays are (networks, saddles, faces), or variables for `saddles`. Places that are not used hold NaN."""

    saddles: np.ndarray
    rates: np.ndarray  # at which the distance from each face grows; NaN if the saddle is on no such face
    successor: np.ndarray  # the saddle to which each invasion leads
    transit: np.ndarray  # and the time that it takes
    size: np.ndarray  # (networks, variables): the unit of distances

    @classmethod
    def blank(cls, size: np.ndarray, room: int) -> "Networks":
        count, variables = size.shape
        faces = np.full((count, room, variables + 1), np.nan)
        return cls(faces[..., 1:].copy(), faces.copy(), np.full(faces.shape, UNKNOWN), faces, size)

    def sides(self, rows: np.ndarray, saddle: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Of each face of a saddle, on which orbits from these `origins` lie: -1 or 1, or 0 for those on it."""
        levels = along_normals(self.saddles[rows, saddle])
        offsets = along_normals(origins) - levels
        return np.where(np.abs(offsets) > thresholds.ROUND_OFF_NUDGE * np.abs(levels), np.sign(offsets), 0)

    def kept_faces(self, rows: np.ndarray, saddle: np.ndarray, face: np.ndarray, following: np.ndarray) -> np.ndarray:
        """Those in which the whole invasion lies, from a `saddle` across a `face` to the `following` one."""
        moved = along_normals(self.saddles[rows, following] - self.saddles[rows, saddle])
        kept = np.isfinite(self.rates[rows, saddle]) & (np.abs(moved) <= _SAME_LEVEL * along_normals(self.size[rows]))
        return kept & (np.arange(kept.shape[1]) != face[:, None])

    @np.errstate(divide="ignore")
    def depths(self, rows: np.ndarray, saddle: np.ndarray, states: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Of states near a saddle, given the logarithms of their sizes too, which do not underflow."""
        levels = along_normals(self.saddles[rows, saddle])
        distance = np.log(np.abs(along_normals(states) - levels))
        distance[:, :-1] = np.where(levels[:, :-1] == 0, logs, distance[:, :-1])
        depths = np.log(along_normals(self.size[rows])) - distance
        return np.where(np.isinf(depths), _UNDERFLOW, np.maximum(depths, 0))

    @np.errstate(all="ignore")
    def itinerary(self, rows: np.ndarray, saddle: np.ndarray, depths: np.ndarray, origins: np.ndarray) -> Itinerary:
        """Of orbits that began at `origins`, and are now at these `depths` by a `saddle` of the networks in `rows`."""
        count = len(rows)
        each = np.arange(count)
        departures = np.full((count, *self.rates.shape[1:]), -1)
        stuck = np.full((count, 2), -1)
        going = np.ones(count, bool)
        first_stay = np.full(departures.shape, np.nan)
        # Depths are kept in units of the last stay, or they would overflow.
        log_stay = np.zeros(count)
        deepening = np.zeros(count)
        for passage in range(_PASSAGES):
            rates = self.rates[rows, saddle]
            waits = np.where((rates > 0) & (self.sides(rows, saddle, origins) != 0), depths / rates, np.inf)
            face = waits.argmin(axis=1)
            stay = waits[each, face]
            following = np.where(np.isfinite(stay), self.successor[rows, saddle, face], ELSEWHERE)
            unknown = going & (following == UNKNOWN)
            stuck[unknown] = np.column_stack([saddle, face])[unknown]
            going &= following >= 0
            if not going.any():
                break
            unit = np.where(stay > 0, stay, 1)
            log_stay += np.log(unit)
            if passage >= _PASSAGES // 2:
                way = (each, saddle, face)
                again = departures[way] >= 0
                departures[way] = np.where(again, departures[way], passage)
                first_stay[way] = np.where(again, first_stay[way], log_stay)
                deepening = np.where(again, log_stay - first_stay[way], deepening)
            following = np.where(going, following, saddle)
            kept = self.kept_faces(rows, saddle, face, following)
            depths = np.where(kept, (depths - rates * stay[:, None]) / unit[:, None], 0)
            saddle = following
        return Itinerary(
            going & (deepening > _LEAST_DEEPENING), going & (np.abs(deepening) <= _LEAST_DEEPENING), departures, stuck
        )

    def reduced(self, row: int, departures: np.ndarray) -> "Networks":
        """One network, with only the saddles and invasions that an itinerary ends on, in the order of its visits."""
        used = departures >= 0
        order = np.argsort(np.where(used, departures, np.inf).min(axis=1))[: used.any(axis=1).sum()]
        order = np.roll(order, -np.lexsort(-self.saddles[row, order].T[::-1])[0])
        renumbered = np.zeros(len(used), int)
        renumbered[order] = np.arange(len(order))
        successor = np.where(used, renumbered[np.maximum(self.successor[row], 0)], ELSEWHERE)
        own = np.ix_(np.array([row]), order)
        return Networks(self.saddles[own], self.rates[own], successor[None, order], self.transit[own], self.size[[row]])
