"""Cut the rows of a long table into groups, each in order of time."""

from collections.abc import Sequence

import numpy as np

from jaxpop.errors import InputError
from jaxpop.formats.tables.frames import labels_of
from jaxpop.formats.tables.table import Table

_USUAL_INTERVAL = 1.15  # times the median, up to which the time before the first row is an interval like the others


def groups_of(table: Table, by: Sequence[str], usable: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Their labels, in order of appearance, and each row's place among them."""
    if not by:
        return None, np.zeros(len(usable), int)
    columns = []
    for name in by:
        if name not in table and name not in table.labels:
            raise InputError(table.passed_over[name])
        column = (
            np.datetime_as_string(table.dates[name], "auto") if name in table.dates else (table | table.labels)[name]
        )
        columns.append(labels_of(column).tolist())
        if any(label.casefold() in ("", "nan") for label in np.array(columns[-1])[usable]):
            raise InputError(f"A row has no label in the column {name!r}. Give every row its own, as a long table has.")
    labels = [", ".join(row) for row in zip(*columns)]
    places = {label: place for place, label in enumerate(dict.fromkeys(np.array(labels)[usable].tolist()))}
    groups = np.array(list(places))
    if len(by) == 1 and by[0] in table and by[0] not in table.dates:
        groups = groups.astype(float)
        groups = groups.astype(int) if (groups == groups.round()).all() else groups
    return groups, np.array([places.get(label, -1) for label in labels])


def rows_by_group(membership: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of each group's rows, and which of them are not mere filling."""
    order = np.argsort(times, kind="stable")
    members = [order[membership[order] == group] for group in range(membership.max() + 1)]
    places = np.arange(max(map(len, members)))
    return np.array([own[np.minimum(places, len(own) - 1)] for own in members]), places < np.c_[list(map(len, members))]


def interval_starts(all_times: np.ndarray, times: np.ndarray, origin: float) -> np.ndarray:
    """A row without a count still ends an interval. The first begins at the origin, unless that is long before."""
    ends = np.unique(all_times[all_times >= origin])
    is_usual = len(ends) == 1 or ends[0] - origin <= _USUAL_INTERVAL * np.median(np.diff(ends))
    return np.append(origin if is_usual and ends[0] > origin else np.nan, ends)[np.searchsorted(ends, times)]


def one_for_each_group(name: str, values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    if (low != high).any():
        raise InputError(f"The column {name!r} in known= needs one value for each group. Add it to by=, or fill it in.")
    return low
