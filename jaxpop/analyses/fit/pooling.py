"""Notice that the rows which were fitted as one series are several."""

import numpy as np
from scipy import stats

from jaxpop.analyses.fit.problem import EXACT, Problem
from jaxpop.errors import InputError
from jaxpop.formats.tables.frames import labels_of
from jaxpop.formats.tables.numerals import is_missing

_BY_CHANCE = 1e-4  # below which series differ; small, since every unused column is tried
_MOST_NAMED = 6


def pooling_doubts(problem: Problem, point: np.ndarray, is_asked: bool) -> list[str]:
    """About a column whose labels cut a group into several series.

    Unless pooling `is_asked` for, series that share their times and plainly differ are refused.
    """
    data = problem.prediction.data
    if not data.others or (is_asked and data.groups is None):
        return []
    groups = np.arange(len(data.times))
    misfit, changes = problem.apart(groups, problem.likelihood.first_scatter().values)(point[problem.places], groups)
    for group, times, seen in zip(groups, data.times, data.seen):
        for name, column in data.others.items():
            labels = labels_of(column[group])
            is_numeric = column.dtype.kind == "f"
            if not (series := _series(times, np.where(seen.any(axis=1), labels, ""), is_numeric)):
                continue
            repeats = sum(len(np.unique(times[rows])) for rows in series) > len(np.unique(times[np.any(series, 0)]))
            numbers = [(rows[:, None] & seen).ravel() for rows in series]
            differ = (repeats or not is_numeric) and _differ(misfit[group], changes[group], numbers)
            named = [labels[rows][0] for rows in series]
            listed = ", ".join(named[:_MOST_NAMED] + ["..."] * (len(named) > _MOST_NAMED))
            found = f"The column {name!r} marks {len(series)} series ({listed}){', which differ' * differ}."
            fix = f"Fit each with {name!r} in by=, or one with where={{{name!r}: {named[0]!r}}}."
            fix += " To pool them on purpose, give by=[]." * (not is_asked)
            if repeats and differ and not is_asked:
                raise InputError(f"{found} {fix}")
            if differ or (repeats and not is_asked):
                return [f"{found} They were fitted as one. {fix}"]
    return []


def _series(times: np.ndarray, labels: np.ndarray, is_numeric: bool) -> list[np.ndarray]:
    """Which rows have each label that lasts for a while, if their spans overlap. Phases follow each other instead."""
    series = [labels == label for label in dict.fromkeys(labels) if not is_missing(label)]
    lasting = [rows for rows in series if np.ptp(times[rows]) > 0]
    # Another measurement repeats some values by chance, but not all.
    if len(lasting) < 2 or (is_numeric and len(lasting) < len(series)):
        return []
    spans = np.array(sorted(times[rows][[0, -1]].tolist() for rows in lasting))
    return lasting if (spans[1:, 0] < spans[:-1, 1]).any() else []


def _differ(misfit: np.ndarray, changes: np.ndarray, series: list[np.ndarray]) -> bool:
    """Whether unknowns of their own would fit the series better, by the F test of one linear step."""

    def left_over(numbers: np.ndarray) -> np.ndarray:
        """The cost, and its degrees of freedom."""
        matrix = np.nan_to_num(changes[numbers] / np.linalg.norm(changes[numbers], axis=0))
        step, _, rank, _ = np.linalg.lstsq(matrix, misfit[numbers])
        return np.array([((misfit[numbers] - matrix @ step) ** 2).sum(), numbers.sum() - rank])

    pooled = left_over(np.any(series, axis=0))
    apart = np.sum([left_over(numbers) for numbers in series], axis=0)
    gain = pooled - apart
    chance = stats.f.sf(gain[0] / gain[1] / (apart[0] / apart[1]), gain[1], apart[1])
    return bool(pooled[0] > EXACT * pooled[1] and chance < _BY_CHANCE)
