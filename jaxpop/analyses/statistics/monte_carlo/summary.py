"""Turn a tally into statistics with their intervals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxpop.analyses.statistics.intervals import share_interval
from jaxpop.analyses.statistics.monte_carlo.measures import Measures
from jaxpop.analyses.statistics.monte_carlo.tally import Tally
from jaxpop.execution.fields import Coords
from jaxpop.integration.status import STATUS_NAMES

Variables = dict[str, tuple[tuple[str, ...], np.ndarray, str]]  # dimensions after the groups, values, description

_STATUSES = len(STATUS_NAMES)


@dataclass(frozen=True)
class Summary:
    """What was asked for."""

    measures: Measures
    levels: np.ndarray
    bins: int | np.ndarray
    times: np.ndarray  # at which the first-passage distribution is given
    confidence: float

    @property
    def tail(self) -> float:
        return (1 - self.confidence) / 2

    @property
    def marks(self) -> list[np.ndarray]:
        """For each column, the values below which members are counted exactly."""
        edges = np.empty(0) if isinstance(self.bins, int) else np.append(self.bins[:-1], _after(self.bins[-1]))
        return [edges] * len(self.measures.variables) + [_after(self.times)] * len(self.measures.events)

    def coords(self) -> Coords:
        coords: Coords = {
            "variable": list(self.measures.variables),
            "level": self.levels,
            "status": [*STATUS_NAMES.values()],
        }
        if self.measures.events:
            coords["event"] = list(self.measures.events)
            coords["time"] = self.times
        return coords

    def half_widths(self, tally: Tally) -> dict[str, float]:
        """Of the widest group's interval, for each variable's mean and each event's probability."""
        count = len(self.measures.variables)
        low, high = share_interval(tally.spread.size[:, count:], _members(tally)[:, None], self.tail)
        # A group in which every member fails has no mean to wait for.
        margins = np.where(tally.spread.size > 0, self._margins(tally), 0)[:, :count]
        widest = np.hstack([margins, (high - low) / 2]).max(axis=0)
        return dict(zip((*self.measures.variables, *self.measures.events), widest.tolist()))

    def _margins(self, tally: Tally) -> np.ndarray:
        size, _, std = tally.spread
        freedom = np.maximum(size - 1, 1)
        return np.where(size > 1, stats.t.isf(self.tail, freedom) * (std / np.sqrt(freedom)), np.inf)

    def variables(self, tally: Tally) -> Variables:
        count = len(self.measures.variables)
        statistics = self._statistics(tally)
        variables: Variables = {
            "members": ((), _members(tally), "the members that were run"),
            "status_count": (("status",), tally.flags[:, :_STATUSES], "the members with each status"),
            "sample_size": (("variable",), tally.spread.size[:, :count], "the members with a finite value"),
        }
        for name, (dims, values, description) in statistics.items():
            variables[name] = (("variable", *dims), values[:, :count], description)
        variables |= self._histograms(tally)
        if self.measures.events:
            variables |= self._events(tally)
            for name, (dims, values, description) in statistics.items():
                description = f"of the first-passage time, where the event happened: {description}"
                variables[f"passage_{name}"] = (("event", *dims), values[:, count:], description)
        return variables

    def _statistics(self, tally: Tally) -> Variables:
        size, mean, std = tally.spread
        tail = self.tail
        # The order statistics between which the true quantile lies, whatever the distribution.
        lower, upper = (stats.binom.ppf(q, size[..., None], self.levels).astype(np.int64) for q in (tail, 1 - tail))
        least, greatest = np.full((2, *size.shape), np.nan)
        quantiles, error, low, high = np.full((4, *lower.shape), np.nan)
        for place in zip(*np.nonzero(size)):
            sketch = tally.sketches[place[0]][place[1]]
            last = size[place] - 1
            least[place] = sketch.low[0]
            greatest[place] = sketch.high[-1]
            quantiles[place], error[place] = sketch.quantiles(self.levels)
            low[place] = np.where(lower[place] > 0, sketch.ranked(np.maximum(lower[place] - 1, 0))[1], -np.inf)
            high[place] = np.where(upper[place] <= last, sketch.ranked(np.minimum(upper[place], last))[2], np.inf)
        mean = np.clip(mean, least, greatest)
        margins = self._margins(tally)
        return {
            "mean": ((), mean, "the mean across members"),
            **_interval("mean", (), mean - margins, mean + margins),
            "std": ((), np.where(greatest > least, std, greatest - least), "the standard deviation across members"),
            "min": ((), least, "the least value"),
            "max": ((), greatest, "the greatest value"),
            "quantiles": (("level",), quantiles, "the quantiles across members"),
            "quantiles_error": (("level",), error, "the most by which each differs from the members' exact quantile"),
            **_interval("quantiles", ("level",), low, high),
        }

    def _histograms(self, tally: Tally) -> Variables:
        shape = (len(tally.sketches), len(self.measures.variables))
        if isinstance(self.bins, int):
            counts = np.zeros((*shape, self.bins), np.int64)
            edges = np.full((*shape, self.bins + 1), np.nan)
            for group, column in zip(*np.nonzero(tally.spread.size[:, : shape[1]])):
                counts[group, column], edges[group, column] = tally.sketches[group][column].histogram(self.bins)
        else:
            counts = np.diff(tally.below[:, : shape[1] * len(self.bins)].reshape(*shape, len(self.bins)))
            edges = np.tile(self.bins, (*shape, 1))
        return {
            "histogram": (("variable", "bin"), counts, "the members from each edge up to the next"),
            "bin_edges": (("variable", "edge"), edges, "the histogram's edges; the last bin includes its upper one"),
        }

    def _events(self, tally: Tally) -> Variables:
        events = len(self.measures.events)
        members = _members(tally)[:, None]
        happened = tally.spread.size[:, -events:]
        by_then = tally.below[:, -events * len(self.times) :].reshape(len(members), events, len(self.times))
        over_time = ("event", "time")
        everyone = members[..., None]
        return {
            "event_count": (("event",), happened, "the members for which the event happened"),
            "failed_first": (("event",), tally.flags[:, _STATUSES:], "the members that failed before it could"),
            "probability": (("event",), happened / members, "that the event happens in the observed time"),
            **_interval("probability", ("event",), *share_interval(happened, members, self.tail)),
            "first_passage": (over_time, by_then / everyone, "the probability that it has happened by each time"),
            **_interval("first_passage", over_time, *share_interval(by_then, everyone, self.tail)),
        }


def _interval(name: str, dims: tuple[str, ...], low: np.ndarray, high: np.ndarray) -> Variables:
    return {
        f"{name}_low": (dims, low, "the lower end of the confidence interval"),
        f"{name}_high": (dims, high, "the upper end of the confidence interval"),
    }


def _members(tally: Tally) -> np.ndarray:
    return tally.flags[:, :_STATUSES].sum(axis=1)


def _after(values: ArrayLike) -> np.ndarray:
    return np.nextafter(np.asarray(values, float), np.inf)
