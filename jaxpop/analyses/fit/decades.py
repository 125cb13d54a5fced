"""Guesses for unknowns whose very order of magnitude is in doubt."""

from collections.abc import Callable

import numpy as np

from jaxpop.ensembles.sampled import SobolLevels
from jaxpop.gradients.least_squares import Residuals, minimise

KEPT = 8  # guesses, for each problem

# Mass action in a nation's head counts has rates of 1e-9, while a guess far too high only makes a flow stiff.
_SCAN = np.arange(-12, 6.1, 0.5)  # decades, for one unknown at a time
_SCATTERED = 128  # points in which all differ at once,
_SPREADS = (1, 2, 3, 5)  # by up to this many decades, in turn
_ROUNDS = 2  # each round the best of the last
_REFINED = 16  # of the points, for each problem
_ITERATIONS = 15
_LONGEST_STEP = np.log(10)
_SAME_COST = 1e-3  # relative: such points lie on one plateau, and only one of them is refined


@np.errstate(all="ignore")
def across_decades(
    costs: Callable[[np.ndarray, np.ndarray], np.ndarray],
    residuals: Callable[[np.ndarray], Residuals],
    centres: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Good guesses, of shape (KEPT, problems, unknowns), with the signs of the problems' `centres`.

    Args:
        costs: of points, each in the problem of that number.
        residuals: gives those of guesses that each belong to the problem of that number.
    """
    count, size = centres.shape
    sign = np.where((centres < 0) | (high <= 0), -1, 1)
    least, most = np.log(np.sort(np.maximum([sign * low, sign * high], 0), axis=0))
    centres = np.where(centres != 0, np.log(np.abs(centres)), np.clip(0, least, most))
    levels = SobolLevels.of(0, size, _SCATTERED).at(np.arange(_SCATTERED))
    scattered = (2 * levels - 1) * np.resize(_SPREADS, _SCATTERED)[:, None]
    offsets = np.log(10) * np.concatenate([scattered, *(np.outer(_SCAN, alone) for alone in np.eye(size))])
    each = np.arange(count)

    tried = np.empty((0, count, size))
    found = np.empty((0, count))
    for _ in range(_ROUNDS):
        points = np.clip(centres + offsets[:, None], least, most)
        own = costs((sign * np.exp(points)).reshape(-1, size), np.tile(each, len(points))).reshape(-1, count)
        tried = np.concatenate([tried, points])
        found = np.concatenate([found, np.nan_to_num(own, nan=np.inf, posinf=np.inf)])
        centres = tried[found.argmin(axis=0), each]

    problems = np.tile(each, _REFINED)
    plain = residuals(problems)

    def in_logarithms(logarithms: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = sign[problems[guesses]] * np.exp(logarithms)
        misfit, jacobian = plain(points, guesses)
        return misfit, jacobian * points[:, None]

    starts = tried[best_apart(found, _REFINED), each].reshape(-1, size)
    refined = minimise(in_logarithms, starts, least[problems], most[problems], _ITERATIONS, _LONGEST_STEP)
    best = best_apart(refined.cost.reshape(-1, count), KEPT)
    return np.clip(sign * np.exp(refined.point.reshape(-1, count, size)[best, each]), low, high)


def best_apart(costs: np.ndarray, count: int) -> np.ndarray:
    """The places of the lowest costs in each column, those that repeat a lower one coming last."""
    order = np.argsort(costs, axis=0, kind="stable")
    rising = np.take_along_axis(costs, order, axis=0)
    repeats = np.diff(np.floor(np.log(rising) / _SAME_COST), axis=0, prepend=np.nan) == 0
    return np.take_along_axis(order, np.argsort(repeats | np.isinf(rising), axis=0, kind="stable"), axis=0)[:count]
