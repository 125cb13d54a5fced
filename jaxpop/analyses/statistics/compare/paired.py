"""From each member's payoffs to winners and paired statistics. Variants are on the last axis."""

import numpy as np
from scipy.special import stdtrit

TIE = -1
NOT_COMPARED = -2

STATISTICS = {
    "mean": "the mean payoff",
    "difference": "the mean of the payoff minus the baseline's from the same start",
    "difference_low": "the lower end of the difference's confidence interval",
    "difference_high": "the upper end of the difference's confidence interval",
    "wins": "the share of members in which the variant is best alone",
    "ties": "the share of members in which it ties for best",
    "better": "the share of members in which it beats the baseline",
    "worse": "the share of members in which the baseline beats it",
}


def exceeds(one: np.ndarray, other: np.ndarray, rtol: float, atol: float) -> np.ndarray:
    return one - other > atol + rtol * np.maximum(np.abs(one), np.abs(other))


def _among_best(payoffs: np.ndarray, rtol: float, atol: float) -> np.ndarray:
    return ~exceeds(payoffs.max(-1, keepdims=True), payoffs, rtol, atol)


def winners(payoffs: np.ndarray, rtol: float, atol: float) -> np.ndarray:
    """The position of the best variant, TIE, or NOT_COMPARED where any payoff is missing."""
    with np.errstate(invalid="ignore"):
        alone = _among_best(payoffs, rtol, atol).sum(-1) == 1
    return np.where(np.isfinite(payoffs).all(-1), np.where(alone, payoffs.argmax(-1), TIE), NOT_COMPARED)


def paired_statistics(
    payoffs: np.ndarray, baseline: int, rtol: float, atol: float, confidence: float
) -> dict[str, np.ndarray]:
    """Each of STATISTICS by variant, from finite payoffs of shape (members, variants)."""
    count = len(payoffs)
    unknown = np.full(payoffs.shape[1], np.nan)
    if count == 0:
        return dict.fromkeys(STATISTICS, unknown)
    base = payoffs[:, baseline, None]
    differences = payoffs - base
    difference = differences.mean(0)
    margin = unknown
    if count > 1:
        margin = stdtrit(count - 1, (1 + confidence) / 2) * differences.std(0, ddof=1) / np.sqrt(count)
    best = _among_best(payoffs, rtol, atol)
    alone = best.sum(1, keepdims=True) == 1
    return {
        "mean": payoffs.mean(0),
        "difference": difference,
        "difference_low": difference - margin,
        "difference_high": difference + margin,
        "wins": (best & alone).mean(0),
        "ties": (best & ~alone).mean(0),
        "better": exceeds(payoffs, base, rtol, atol).mean(0),
        "worse": exceeds(base, payoffs, rtol, atol).mean(0),
    }
