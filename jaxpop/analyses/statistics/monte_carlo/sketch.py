"""A summary of any number of values, from which quantiles follow with a known error.

Floats are binned by their leading bits, so bins are evenly spaced in the logarithm, and as many bits are kept as
the number of bins allows: the uniform collapse of Epicoco, Melle, Cafaro, Pulimeno and Morleo, "UDDSketch:
accurate tracking of quantiles in data streams". The bins depend on the values only, and not on the order or
the pieces in which they came. Each also keeps its least and greatest value, so a value that fills a bin alone,
such as an extinct 0, is known exactly.
"""

from typing import NamedTuple

import numpy as np

_LARGEST_COUNT = 2**40  # far below 2**53, from which every float is a whole number


def _in_order(bits: np.ndarray) -> np.ndarray:
    """Turn a float's bits into an integer that sorts as the float does."""
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))


class Sketch(NamedTuple):
    dropped: int  # trailing bits in which the values of one bin may differ
    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, rising: np.ndarray, bins: int) -> "Sketch":
        """Of finite, sorted values."""
        rising = rising + 0.0  # -0.0 is 0.0
        dropped, starts = _bin_starts(rising, 0, bins)
        ends = np.append(starts[1:], len(rising))[: len(starts)]
        return cls(dropped, rising[starts], rising[ends - 1], ends - starts)

    def merged(self, other: "Sketch", bins: int) -> "Sketch":
        if not len(self.counts) or not len(other.counts):
            return self if len(self.counts) else other
        low, high, counts = (np.concatenate(pair) for pair in zip(self[1:], other[1:]))
        order = np.argsort(low, kind="stable")
        low = low[order]
        dropped, starts = _bin_starts(low, max(self.dropped, other.dropped), bins)
        return Sketch(
            dropped, low[starts], np.maximum.reduceat(high[order], starts), np.add.reduceat(counts[order], starts)
        )

    def ranked(self, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values of these ranks, which count from 0: an estimate, and bounds that are certain."""
        ends = np.cumsum(self.counts)
        place = np.searchsorted(ends, ranks, side="right")
        low = self.low[place]
        high = self.high[place]
        counts = self.counts[place]
        within = ranks - (ends[place] - counts)
        low, high = np.where(within == counts - 1, high, low), np.where(within == 0, low, high)
        return low + (high - low) * (within / np.maximum(counts - 1, 1)), low, high

    def quantiles(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimates of `np.quantile(values, levels)`, and the most by which each can be wrong."""
        place = levels * (self.counts.sum() - 1)
        below, above = (np.array(self.ranked(ranks.astype(np.int64))) for ranks in (np.floor(place), np.ceil(place)))
        value, low, high = below + (above - below) * (place % 1)
        return value, np.maximum(value - low, high - value)

    def histogram(self, bins: int) -> tuple[np.ndarray, np.ndarray]:
        """Exact counts, between edges that are as even as they can be without cutting a bin of the sketch."""
        least = self.low[0]
        greatest = self.high[-1]
        if max(-least, greatest) < _LARGEST_COUNT and not (self.low % 1).any() and not (self.high % 1).any():
            # Bins that held unequal numbers of whole numbers would draw a comb.
            edges = least - 0.5 + np.ceil((greatest - least + 1) / bins) * np.arange(bins + 1)
        else:
            if least == greatest:
                margin = 0.5 * abs(least)
                least = least - margin
                greatest = greatest + margin
            shares = np.linspace(0, 1, bins + 1)
            edges = np.maximum.accumulate(np.clip(least * (1 - shares) + greatest * shares, least, greatest))
        place = np.searchsorted(self.high, edges[:-1])
        edges[:-1] = np.minimum(edges[:-1], np.append(self.low, np.inf)[place])
        totals = np.append(0, np.cumsum(self.counts))
        return np.diff(totals[place], append=totals[-1]), edges


def _bin_starts(rising: np.ndarray, dropped: int, bins: int) -> tuple[int, np.ndarray]:
    """The fewest bits to drop, `dropped` at least, that leave at most `bins` bins; and where each bin starts."""
    keys = _in_order(rising.view(np.int64))
    changes = (keys[1:] ^ keys[:-1]).view(np.uint64)
    if np.count_nonzero(changes >> dropped) >= bins:
        dropped = int(np.partition(changes, -bins)[-bins]).bit_length()
    return dropped, np.append(0, np.flatnonzero(changes >= 1 << dropped) + 1)[: len(rising)]
