"""Bounded least squares from many guesses at once, by the method of Levenberg and Marquardt."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# For points of shape (guesses, unknowns), and the numbers of the guesses that they come from: the residuals, and their
# derivatives with the unknowns last.
Residuals = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# The damping is relative to the squares of the scaled Jacobian, whose columns have length 1 at most.
_FIRST_DAMPING = 1e-2  # light, though the guesses may be far off: a step that fails costs one iteration
_LEAST_DAMPING = 1e-18  # below round-off, but able to grow again
_STUCK = 1e12  # the damping at which no step has helped
_EASING = (0.1, 2)  # the limits of the damping's factor after a step that helped
_CAUTION = 2.0  # its factor after one that did not, which itself grows by this while they fail
_SCALE_MEMORY = 0.5  # per iteration, of an unknown's scale, so that a column that fades does not invite a huge step
_NULL = 1e-10  # a singular value, relative to the largest, along which no step is taken

# Convergence
_NOTHING_TO_GAIN = 1e-10  # of the cost, by an undamped step
_LOST_IN_NOISE = 1e-6  # the same after a step that failed, since the solver's error hides a smaller gain
_TINY_STEP = 1e-9  # of each unknown, unless it is the damping that made it so
_EXACT = 1e-24  # a cost whose residuals are round-off
_LEAST_COST = 1e-300  # stands in for 0 as a divisor


class Minima(NamedTuple):
    point: np.ndarray
    cost: np.ndarray  # the sum of squares; infinite for a guess that could not be evaluated
    converged: np.ndarray

    def take(self, rows: np.ndarray) -> "Minima":
        return Minima(*(field[rows] for field in self))

    def best_of_each(self, count: int) -> "Minima":
        """Where `count` problems take turns along the guesses."""
        return self.take(self.cost.reshape(-1, count).argmin(axis=0) * count + np.arange(count))


def _cost(residuals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    cost = (residuals**2).sum(axis=1)
    return np.where(np.isfinite(cost) & np.isfinite((jacobian**2).sum(axis=(1, 2))), cost, np.inf)


@np.errstate(all="ignore")
def minimise(
    function: Residuals,
    guesses: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    iterations: int,
    longest_step: float = np.inf,
) -> Minima:
    """Each guess has its own damping, which follows Nielsen, "Damping parameter in Marquardt's method".

    The bounds may have a row for each guess. Where they are equal, the unknown is held.
    """
    point = guesses.copy()
    lows, highs = (np.broadcast_to(bound, point.shape) for bound in (low, high))
    residuals, jacobian = function(point, np.arange(len(point)))
    cost = _cost(residuals, jacobian)
    converged = np.zeros(len(point), bool)
    damping = np.full(len(point), _FIRST_DAMPING)
    caution = np.full(len(point), _CAUTION)
    scale = np.zeros(point.shape)
    rows = np.flatnonzero(np.isfinite(cost))
    for _ in range(iterations):
        if not len(rows):
            break
        x = point[rows]
        low = lows[rows]
        high = highs[rows]
        r = residuals[rows]
        matrix = jacobian[rows]
        scale[rows] = np.maximum(_SCALE_MEMORY * scale[rows], np.linalg.norm(matrix, axis=1))
        slope = np.einsum("gok,go->gk", matrix, r)
        free = ~(((x <= low) & (slope > 0)) | ((x >= high) & (slope < 0))) & (scale[rows] > 0) & (low < high)
        per_unit = np.where(free, 1 / scale[rows], 0)
        left, strengths, right = np.linalg.svd(matrix * per_unit[:, None], full_matrices=False)
        along = np.where(strengths > _NULL * strengths[:, :1], np.einsum("goj,go->gj", left, r), 0)
        shrunk = along * strengths / (strengths**2 + damping[rows, None])
        step = np.einsum("gjk,gj->gk", right, shrunk) * per_unit
        trial = np.clip(x - np.clip(step, -longest_step, longest_step), low, high)
        promised = cost[rows] - ((r + np.einsum("gok,gk->go", matrix, trial - x)) ** 2).sum(axis=1)

        new_residuals, new_jacobian = function(trial, rows)
        new_cost = _cost(new_residuals, new_jacobian)
        better = new_cost < cost[rows]
        gain = (cost[rows] - new_cost) / promised
        # What an undamped step could still gain says how far the minimum is, in any units.
        remaining = (along**2).sum(axis=1) / np.maximum(cost[rows], _LEAST_COST)
        tiny = (np.abs(trial - x) <= _TINY_STEP * np.abs(x)).all(axis=1)
        flat = (remaining < _NOTHING_TO_GAIN) | (~better & (remaining < _LOST_IN_NOISE))
        converged[rows] = flat | (tiny & (damping[rows] < 1)) | (cost[rows] < _EXACT)
        kept = rows[better]
        point[kept] = trial[better]
        cost[kept] = new_cost[better]
        residuals[kept] = new_residuals[better]
        jacobian[kept] = new_jacobian[better]
        eased = np.clip(1 - (2 * np.nan_to_num(gain) - 1) ** 3, *_EASING)
        damping[rows] = np.maximum(damping[rows] * np.where(better, eased, caution[rows]), _LEAST_DAMPING)
        caution[rows] = np.where(better, _CAUTION, _CAUTION * caution[rows])
        rows = rows[~converged[rows] & (damping[rows] < _STUCK)]
    return Minima(point, cost, converged)
