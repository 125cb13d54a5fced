"""Distances to curves that are known at points."""

import numpy as np

_LEAST_SQUARE = 1e-12  # of a piece's length, so that a repeated point divides nothing by 0


def off_curve(offsets: np.ndarray, chords: np.ndarray) -> np.ndarray:
    """How far a point is from a polyline, in lengths of the piece that comes closest by that measure.

    `offsets` lead from each piece's start to the point, and `chords` from its start to its end. Both have
    shape (..., pieces, variables), and may be padded with NaN.
    """
    squares = (chords * chords).sum(axis=-1) + _LEAST_SQUARE
    along = np.clip((offsets * chords).sum(axis=-1) / squares, 0, 1)
    distances = ((offsets - along[..., None] * chords) ** 2).sum(axis=-1) / squares
    return np.sqrt(np.fmin.reduce(distances, axis=-1, initial=np.inf))
