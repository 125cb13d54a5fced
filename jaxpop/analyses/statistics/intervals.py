"""Confidence intervals that several analyses share."""

import numpy as np
from scipy.special import betaincinv


def share_interval(
    hits: np.ndarray | int, trials: np.ndarray | int, tail: float = 0.025
) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval, which leaves at most `tail` on each side."""
    hits = np.asarray(hits, float)
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), trials - hits + 1, tail), 0)
    return low, np.where(hits < trials, betaincinv(hits + 1, np.maximum(trials - hits, 1), 1 - tail), 1)
