"""Find where the stability changes along a branch, and say how.

Nothing here rests on the sign of a determinant. What is watched is the number of unstable eigenvalues, which
a neutral saddle leaves alone and a double crossing in a symmetric model does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxpop.orbits.branches.curve import Curve
from jaxpop.orbits.equilibria import eigenvalues
from jaxpop.orbits.newton import unit
from jaxpop.orbits.stability import growth_rates, spectral_radius

_NODES = (10, 12)  # of the two polynomials through a step; even, so that neither has a node at its middle
_BISECTIONS = 44  # leave 1e-13 of a step, which is below the polynomial's error
_BESIDE = 1e-5  # of a step: far enough from a crossing for round-off, and too near for another
_FURTHER = (
    100  # times `_BESIDE`: where a smooth crossing's growth rate is far larger, and within which a turn is its own
)
_KINK = 0.5  # of the growth rate there; more, just beside the crossing, shows a jump
_LEAST_JUMP = 1e-7  # of the spectral radius: the error of a double eigenvalue
_LEAST_FREQUENCY = 1e-9  # of the spectral radius, below which an imaginary part is round-off
_FREQUENCY_PER_RATE = 10  # less is a pair of real eigenvalues that have just met


class Arcs(NamedTuple):
    """Steps of branches, as polynomials in a coordinate that runs from -1 to 1."""

    curve: Curve
    coefficients: np.ndarray  # (degree, point's elements, arcs)

    @classmethod
    def through(cls, curve: Curve, points: np.ndarray, tangents: np.ndarray, size: np.ndarray) -> "Arcs":
        """`points` and `tangents` are at both ends, on the first axis.

        Newton's method loses its digits next to a branch point, and a polynomial through points further off
        does not. Of two sets of nodes, the one that gives the smoother polynomial has kept clear of it.
        """
        chord = points[1] - points[0]
        normal = unit(chord / size)
        with np.errstate(all="ignore"):
            slopes = tangents * ((chord / size * normal).sum(-1) / (tangents / size * normal).sum(-1))[..., None]
        fits = []
        roughness = []
        for count in _NODES:
            nodes = chebyshev.chebpts1(count)
            rows = np.tile(np.arange(len(chord)), count)
            u = (0.5 + 0.5 * nodes)[:, None, None]
            guess = points[0] + u * chord + u * (1 - u) * ((1 - u) * (slopes[0] - chord) - u * (slopes[1] - chord))
            guess = np.where(np.isfinite(guess), guess, points[0] + u * chord).reshape(len(rows), -1)
            found, _, good = curve.take(rows).correct(guess, normal[rows], size[rows])
            values = np.where(good[:, None], found, guess).reshape(count, -1)
            fit = np.zeros((max(_NODES), *chord.shape))
            fit[:count] = chebyshev.chebfit(nodes, values, count - 1).reshape(count, *chord.shape)
            fits.append(fit.swapaxes(1, 2))
            roughness.append(
                np.abs(fit[count - 2 : count] / size).max(axis=(0, 2)) + ~good.reshape(count, -1).all(axis=0)
            )
        return cls(curve, np.where(roughness[0] < roughness[1], *fits))

    def take(self, rows: np.ndarray) -> "Arcs":
        return Arcs(self.curve.take(rows), self.coefficients[..., rows])

    def at(self, s: np.ndarray) -> np.ndarray:
        return chebyshev.chebval(s, self.coefficients, tensor=False).T

    def rising(self, s: np.ndarray) -> np.ndarray:
        """Whether the parameter grows along the arc."""
        return chebyshev.chebval(s, chebyshev.chebder(self.coefficients[:, -1]), tensor=False) > 0

    def spectrum(self, s: np.ndarray) -> np.ndarray:
        return spectrum_at(self.curve, self.at(s))


class Crossings(NamedTuple):
    arc: np.ndarray
    place: np.ndarray  # along the arc
    kind: np.ndarray
    frequency: np.ndarray


def spectrum_at(curve: Curve, points: np.ndarray) -> np.ndarray:
    return eigenvalues(curve.model, points[:, :-1], curve.parameters(points[:, -1]))


def deciding_rates(spectrum: np.ndarray, is_map: bool, idle: np.ndarray) -> np.ndarray:
    """The growth rates, with 0 for the `idle` ones that are neutral all along, as round a centre."""
    rates = growth_rates(spectrum, is_map)
    return np.where(np.argsort(np.argsort(np.abs(rates), axis=1), axis=1) < idle[:, None], 0, rates)


def bisect(label: Callable[[np.ndarray], np.ndarray], low: np.ndarray) -> np.ndarray:
    """Where between `low` and 1 the label stops being what it is at `low`."""
    first = label(low)
    high = np.ones(len(low))
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        unchanged = label(middle) == first
        low = np.where(unchanged, middle, low)
        high = np.where(unchanged, high, middle)
    return 0.5 * (low + high)


def crossings(arcs: Arcs, idle: np.ndarray, turns: np.ndarray) -> Crossings:
    """The bifurcations on these arcs. `turns` marks those on which the parameter changes direction."""
    is_map = arcs.curve.model.kind == "map"
    margin = _BESIDE / 10  # so that one at an arc's very end is seen
    turn = np.where(turns, bisect(arcs.rising, np.full(len(idle), -1.0)), np.nan)
    found = []
    rows = np.arange(len(idle))
    low = np.full(len(idle), -1 - margin)

    def unstable(s: np.ndarray) -> np.ndarray:
        return (deciding_rates(arcs.take(rows).spectrum(s), is_map, idle[rows]) > 0).sum(axis=1)

    for _ in range(arcs.coefficients.shape[1]):
        changes = (unstable(low) != unstable(np.full(len(rows), 1 + margin))) & (low < 1)
        rows = rows[changes]
        low = low[changes]
        if not len(rows):
            break
        place = bisect(unstable, low)
        kind, frequency = _classify(arcs.take(rows), place, idle[rows])
        at_turn = np.abs(place - turn[rows]) < _FURTHER * _BESIDE
        kind[at_turn & (kind == "branch point")] = "fold"
        turn[rows[(kind == "fold") | (kind == "nonsmooth")]] = np.nan
        found.append(Crossings(rows, place, kind, frequency))
        low = place + _BESIDE
    # A branch that turns while no eigenvalue crosses is passing through a pitchfork.
    rows = np.flatnonzero(np.isfinite(turn))
    found.append(Crossings(rows, turn[rows], np.full(len(rows), "branch point", object), np.full(len(rows), np.nan)))
    return Crossings(*map(np.concatenate, zip(*found)))


@np.errstate(invalid="ignore")
def _classify(arcs: Arcs, place: np.ndarray, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each crossing and its angular frequency, from the eigenvalue that has just become unstable."""
    is_map = arcs.curve.model.kind == "map"
    rows = np.arange(len(place))

    def weakest(offset: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spectrum = arcs.spectrum(place + offset)
        rates = deciding_rates(spectrum, is_map, idle)
        column = np.where(rates > 0, np.minimum(rates, np.finfo(float).max), np.inf).argmin(axis=1)
        return (rates > 0).sum(axis=1), spectrum[rows, column], rates[rows, column]

    side = np.full(len(place), _BESIDE)
    side *= np.where(weakest(side)[0] > weakest(-side)[0], 1, -1)
    _, beside, rate = weakest(side)
    further = weakest(_FURTHER * side)[2]
    spectrum = arcs.spectrum(place)
    critical = spectrum[rows, np.abs(spectrum - beside[:, None]).argmin(axis=1)]
    radius = 1 if is_map else spectral_radius(spectrum)
    turning = (np.abs(critical.imag) > _LEAST_FREQUENCY * radius) & (np.abs(critical.imag) > _FREQUENCY_PER_RATE * rate)
    kind = np.where(is_map & (critical.real < 0), "flip", "branch point").astype(object)
    kind[turning] = "Neimark-Sacker" if is_map else "Hopf"
    # At a kink in the rule the eigenvalue jumps across, and is no nearer to neutral close by.
    kind[(rate >= _KINK * further) & (rate > _LEAST_JUMP * radius)] = "nonsmooth"
    frequency = np.abs(np.angle(critical) if is_map else critical.imag)
    return kind, np.where(turning & (kind != "nonsmooth"), frequency, np.nan)
