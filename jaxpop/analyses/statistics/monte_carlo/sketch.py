"""A summary of any number of values, from which quantiles follow with a known error.

Floats are binned by their leading bits, so bins are evenly spaced in the logarithm, and as many bits are kept as
the number of bins allows: the uniform collapse of Epicoco, Melle, Cafaro, Pulimeno and Morleo, "UDDSketch:
accurate tracking of quantiles in data streams". The bins depend on the values only, and not on the order or
the pieces in which they came. Each also keeps its least and greatest value, so a value that fills a bin alone,
such as an extinct 0, is known exactly.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from jaxpop.compiler.layout import namespace_of
from jaxpop.hints import PyTree

_THINNED = 8  # values, of which one is looked at to find roughly where the bins start
_LARGEST_COUNT = 2**40  # far below 2**53, from which every float is a whole number


class Sketch(NamedTuple):
    dropped: int  # trailing bits in which the values of one bin may differ
    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, rising: PyTree, bins: int) -> "Sketch":
        """Summarise sorted values without -0.0, which are finite up to any NaN at their end.

        They may be NumPy's or JAX's. JAX's give a fixed number of bins, which `trimmed` then cuts to those in use.
        """
        xp = namespace_of(rising)
        size = xp.searchsorted(rising, np.inf)
        rising = rising[:size] if xp is np else xp.where(xp.arange(len(rising)) < size, rising, rising[size - 1])
        dropped, starts = _bin_starts(rising, 0, bins)
        starts = xp.minimum(starts, size)
        ends = xp.append(starts[1:], size)[: len(starts)]
        return cls(dropped, rising[starts], rising[ends - 1], ends - starts)

    def trimmed(self) -> "Sketch":
        """The same sketch without empty bins at its end."""
        used = np.count_nonzero(self.counts)
        return Sketch(int(self.dropped), self.low[:used], self.high[:used], self.counts[:used])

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


def _bin_starts(rising: PyTree, dropped: int, bins: int) -> tuple[PyTree, PyTree]:
    """The fewest bits to drop, `dropped` at least, that leave at most `bins` bins; and where each bin starts."""
    xp = namespace_of(rising)
    bits = rising.view(np.uint64)
    if xp is not np:
        lengths = 64 - lax.clz(bits[1:] ^ bits[:-1]).astype(int)
        fewest = ((lengths[:, None] > xp.arange(64)).sum(axis=0) >= bins).sum()
        places = xp.flatnonzero(lengths > fewest, size=min(bins, len(rising)) - 1, fill_value=len(rising))
        return fewest, xp.append(0, places + 1)
    if len(rising) >= 2 * _THINNED * bins:
        # Only the stretches between two thinned values that lie in different bins can hold the start of one.
        dropped, thinned = _bin_starts(rising[::_THINNED], dropped, bins)
        firsts = _THINNED * np.append(thinned[1:] - 1, (len(rising) - 1) // _THINNED)
        stretches = bits[np.minimum(firsts[:, None] + np.arange(_THINNED + 1), len(bits) - 1)]
        changes = (stretches[:, 1:] ^ stretches[:, :-1]).ravel()
        found = np.flatnonzero(changes >= 1 << dropped)
        places = firsts[found // _THINNED] + found % _THINNED
    else:
        changes = bits[1:] ^ bits[:-1]
        found = places = np.flatnonzero(changes >= 1 << dropped)
    if len(places) >= bins:
        changes = changes[found]
        dropped = int(np.partition(changes, -bins)[-bins]).bit_length()
        places = places[changes >= 1 << dropped]
    return dropped, np.append(0, places + 1)[: len(rising)]
