"""Whether a census agrees with the oracle and with the model's source."""

import numpy as np
import xarray as xr
from scipy.stats import binomtest

from experiments.scoreboard.case import Case
from experiments.scoreboard.oracle import Ranges, long_run

_CHECKED = 40  # initial conditions that the oracle follows
_CHECKED_IF_SENSITIVE = 12  # since those models take it far longer
_MOST_DOUBT = 0.02  # of the initial conditions, without an answer
_PUSH = 1e-5  # relative, off each attractor
_SLACK = 0.02  # of a variable's size, for what is left of a transient and for a peak between two looks
# The share of an attractor's range that a finite run must cover. A heteroclinic one may never leave a saddle.
_COVERED = {"point": 0, "cycle": 0.9, "torus": 0.8, "chaos": 0.4, "heteroclinic": 0}
_CHANCE = 1e-3  # below which two samples of a basin differ


def judged(case: Case, result: xr.Dataset) -> tuple[str, str]:
    """ "right", "unsure" or "wrong", and why."""
    labels = result["label"].values
    kinds = sorted(result["kind"].values)
    doubt = np.isin(labels, (-3, -4)).mean()
    published = kinds if case.kinds is None else sorted(case.kinds.split())
    if any(kinds.count(kind) > published.count(kind) for kind in kinds):
        return "wrong", f"it finds {kinds}, and the source has {published}"
    if doubt > _MOST_DOUBT:
        return "unsure", f"no answer for {doubt:.0%}"
    if kinds != published:
        return "wrong", f"it finds {kinds}, and the source has {published}"
    if np.isin(labels, (-1, -2, -5)).any():
        return "wrong", f"it gives the labels {np.unique(labels[labels < 0])}, and all initial conditions are attracted"

    starts = np.column_stack(list(case.starts().values()))
    beside = result["points"].values[:, 0] * (1 - _PUSH) + _PUSH * starts.mean(axis=0)
    answered = np.flatnonzero(labels >= 0)[: _CHECKED_IF_SENSITIVE if case.sensitive else _CHECKED]
    typical = np.abs(starts).mean(axis=0)
    ranges = long_run(case, np.concatenate([starts[answered], beside]))
    fits = _fits(result, ranges, typical)
    # A chaotic transient has no longest life, so the few runs that are still in one go on.
    if case.sensitive and case.forcing_period is None and len(late := np.flatnonzero(~fits.any(axis=1))):
        fits[late] = _fits(result, long_run(case, ranges.last[late]), typical)
    fits, stays = np.split(fits, [len(answered)])
    # Where the rule is 0/0, extinction draws in only a wedge of its neighbours.
    if not (stays.diagonal() | ~result["survives"].values.any(axis=1)).all():
        return "wrong", f"the oracle leaves attractor {np.argmin(stays.diagonal())}"
    if not fits.any(axis=1).all():
        return "wrong", f"the oracle takes initial condition {answered[np.argmin(fits.any(axis=1))]} elsewhere"
    if case.sensitive:
        tests = (
            binomtest(count, len(fits), share) for count, share in zip(fits.sum(axis=0), result["fraction"].values)
        )
        agree = all(test.pvalue > _CHANCE for test in tests)
    else:
        agree = fits[np.arange(len(fits)), labels[answered]].all()
    return ("right", "") if agree else ("wrong", "the oracle has other basins")


def _fits(result: xr.Dataset, ranges: Ranges, typical: np.ndarray) -> np.ndarray:
    """Whether each run, on the first axis, has the range of each attractor."""
    low, high = (result[end].values for end in ("min", "max"))
    chaotic = np.c_[result["kind"].values == "chaos"]
    size = np.maximum(np.abs(low), np.abs(high))
    slack = _SLACK * np.where(result["survives"].values, size, typical) + 0.25 * chaotic * (
        high - low
    )  # chaos has rare bursts
    own_low, own_high = (end[:, None] for end in (ranges.low, ranges.high))
    covered = np.c_[[_COVERED[kind] for kind in result["kind"].values]]
    inside = (own_low >= low - slack) & (own_high <= high + slack)
    return (inside & (own_high - own_low >= covered * (high - low) - _SLACK * size)).all(axis=2)
