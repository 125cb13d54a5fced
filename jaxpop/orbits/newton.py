"""Newton's method, from many guesses at once. Equilibria, cycles and continuation all solve with it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

_LONGEST_STEP = 2  # in the unknowns' units: the linear model means nothing further out
_PROGRESS = 0.9  # an iterate that is not this much closer than the best has stalled


class Linearised(NamedTuple):
    """A system of equations near each point, scaled so that errors in all of them count alike."""

    residual: np.ndarray
    matrix: np.ndarray  # the derivative to the unknowns, in `units`
    units: np.ndarray


class Accuracy(NamedTuple):
    residual: float  # a point is a root if its residual is below this,
    step: float  # and its next step shorter than this
    polished: float  # it is refined until both are below this, or no longer fall
    singular: float  # directions with a smaller singular value are left as they are
    iterations: int
    patience: int  # stalled iterations in a row after which a guess is given up


class Roots(NamedTuple):
    """Each guess's best iterate. Rows that have not converged mean nothing."""

    converged: np.ndarray
    point: np.ndarray
    equations: Linearised  # at that point
    inverse: np.ndarray  # the pseudo-inverse of their matrix


class Problem(ABC):
    """`rows` say which of the guesses the points belong to."""

    @abstractmethod
    def linearise(self, rows: np.ndarray, points: np.ndarray) -> Linearised:
        """A residual of NaN gives the guess up."""

    def constrain(self, rows: np.ndarray, old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where to go instead of `new`, and whether that makes it a new problem, of which the old best says nothing."""
        return new, np.zeros(len(rows), bool)


@np.errstate(all="ignore")
def solve(problem: Problem, guesses: np.ndarray, accuracy: Accuracy) -> Roots:
    """Iterate while it helps."""
    count, size = guesses.shape
    points = np.array(guesses, float)
    blank = Linearised(*(np.full(shape, np.nan) for shape in (points.shape, (count, size, size), points.shape)))
    best = Roots(np.zeros(count, bool), points.copy(), blank, blank.matrix.copy())
    least = np.full(count, np.inf)
    stalls = np.zeros(count, int)
    rows = np.arange(count)
    for _ in range(accuracy.iterations):
        if not len(rows):
            break
        equations = problem.linearise(rows, points[rows])
        error = np.abs(equations.residual).max(axis=1)
        sound = np.isfinite(error) & np.isfinite(equations.matrix).all(axis=(1, 2))
        inverse = _pseudo_inverse(np.where(sound[:, None, None], equations.matrix, 0), accuracy.singular)
        step = -np.einsum("mij,mj->mi", inverse, np.where(sound[:, None], equations.residual, 0))
        length = np.abs(step).max(axis=1)
        distance = np.maximum(error, length)
        closed = (error < accuracy.residual) & (length < accuracy.step)

        better = np.isfinite(error) & ((distance < least[rows]) | (closed & ~best.converged[rows]))
        stalls[rows] = np.where(distance < _PROGRESS * least[rows], 0, stalls[rows] + 1)
        kept = (best.converged, best.point, *best.equations, best.inverse, least)
        for whole, part in zip(kept, (closed, points[rows], *equations, inverse, distance)):
            whole[rows[better]] = part[better]

        step *= np.minimum(1, _LONGEST_STEP / length)[:, None]
        points[rows], changed = problem.constrain(rows, points[rows], points[rows] + step * equations.units)
        least[rows[changed]] = np.inf
        stalls[rows[changed]] = 0
        best.converged[rows[changed]] = False
        finished = closed & ((distance < accuracy.polished) | (stalls[rows] > 0)) & ~changed
        rows = rows[sound & ~finished & (stalls[rows] < accuracy.patience) & np.isfinite(points[rows]).all(axis=1)]
    return best


def _pseudo_inverse(matrices: np.ndarray, singular: float) -> np.ndarray:
    """By elimination where that shows no singular value to be small, since it is over ten times as fast."""
    try:
        inverse = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices).sign != 0
        inverse = np.full(matrices.shape, np.nan)
        inverse[regular] = np.linalg.inv(matrices[regular])
    rows = np.flatnonzero(~(np.einsum("mij,mij->m", inverse, inverse) * singular**2 < 1))
    left, values, right = np.linalg.svd(matrices[rows])
    inverse[rows] = (right.mT * np.where(values > singular, 1 / values, 0)[:, None, :]) @ left.mT
    return inverse


def unit(vectors: np.ndarray) -> np.ndarray:
    """Of length 1 along the last axis. A vector of zeros stays as it is."""
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + np.finfo(float).tiny)
