"""Bounded least squares from many guesses at once, by the method of Levenberg and Marquardt."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# For points of shape (guesses, unknowns): the residuals, and their derivatives with the unknowns last.
Residuals = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_STUCK = 1e12  # the damping at which no step has helped


class Minima(NamedTuple):
    point: np.ndarray
    cost: np.ndarray  # the sum of squares; infinite for a guess that could not be evaluated
    converged: np.ndarray


def _cost(residuals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    cost = (residuals**2).sum(axis=1)
    return np.where(np.isfinite(cost) & np.isfinite((jacobian**2).sum(axis=(1, 2))), cost, np.inf)


@np.errstate(all="ignore")
def minimise(function: Residuals, guesses: np.ndarray, low: np.ndarray, high: np.ndarray, iterations: int) -> Minima:
    """Each guess has its own damping, which follows Nielsen, "Damping parameter in Marquardt's method"."""
    point = guesses.copy()
    residuals, jacobian = function(point)
    cost = _cost(residuals, jacobian)
    converged = np.zeros(len(point), bool)
    damping = np.full(len(point), 1e-2)
    caution = np.full(len(point), 2.0)
    scale = np.zeros(point.shape)
    rows = np.flatnonzero(np.isfinite(cost))
    for _ in range(iterations):
        if not len(rows):
            break
        x = point[rows]
        r = residuals[rows]
        matrix = jacobian[rows]
        scale[rows] = np.maximum(0.5 * scale[rows], np.linalg.norm(matrix, axis=1))
        slope = np.einsum("gok,go->gk", matrix, r)
        free = ~(((x <= low) & (slope > 0)) | ((x >= high) & (slope < 0))) & (scale[rows] > 0)
        per_unit = np.where(free, 1 / scale[rows], 0)
        left, strengths, right = np.linalg.svd(matrix * per_unit[:, None], full_matrices=False)
        along = np.where(strengths > 1e-10 * strengths[:, :1], np.einsum("goj,go->gj", left, r), 0)
        shrunk = along * strengths / (strengths**2 + damping[rows, None])
        trial = np.clip(x - np.einsum("gjk,gj->gk", right, shrunk) * per_unit, low, high)
        promised = cost[rows] - ((r + np.einsum("gok,gk->go", matrix, trial - x)) ** 2).sum(axis=1)

        new_residuals, new_jacobian = function(trial)
        new_cost = _cost(new_residuals, new_jacobian)
        better = new_cost < cost[rows]
        gain = (cost[rows] - new_cost) / promised
        # What an undamped step could still gain says how far the minimum is, in any units.
        remaining = (along**2).sum(axis=1) / np.maximum(cost[rows], 1e-300)
        tiny = (np.abs(trial - x) <= 1e-9 * np.abs(x)).all(axis=1)
        converged[rows] = (remaining < 1e-10) | (~better & (remaining < 1e-6)) | (tiny & (damping[rows] < 1))
        converged[rows] |= cost[rows] < 1e-24
        kept = rows[better]
        point[kept] = trial[better]
        cost[kept] = new_cost[better]
        residuals[kept] = new_residuals[better]
        jacobian[kept] = new_jacobian[better]
        eased = np.clip(1 - (2 * np.nan_to_num(gain) - 1) ** 3, 0.1, 2)
        damping[rows] = np.maximum(damping[rows] * np.where(better, eased, caution[rows]), 1e-18)
        caution[rows] = np.where(better, 2, 2 * caution[rows])
        rows = rows[~converged[rows] & (damping[rows] < _STUCK)]
    return Minima(point, cost, converged)
