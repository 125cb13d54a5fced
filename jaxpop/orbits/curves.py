"""Distances to curves that are known at points."""

import numpy as np


def off_curve(offsets: np.ndarray, chords: np.ndarray) -> np.ndarray:
    """How far a point is from a polyline, in lengths of the piece that comes closest by that measure.

    `offsets` lead from each piece's start to the point, and `chords` from its start to its end. Both have
    shape (..., pieces, variables), and may be padded with NaN.
    """
    squares = (chords * chords).sum(axis=-1) + 1e-12
    along = np.clip((offsets * chords).sum(axis=-1) / squares, 0, 1)
    distances = ((offsets - along[..., None] * chords) ** 2).sum(axis=-1) / squares
    return np.sqrt(np.fmin.reduce(distances, axis=-1, initial=np.inf))
