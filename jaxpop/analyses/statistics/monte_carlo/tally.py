"""All that is remembered of the members so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from jaxpop.analyses.statistics.monte_carlo.sketch import Sketch
from jaxpop.analyses.statistics.monte_carlo.spread import Spread

_MOST_BINS = 8192  # in a sketch; more would slow each merge, for digits that sampling error hides
_FEWEST_BINS = 256  # however many sketches there are, so that a histogram can still be drawn
_BINS_IN_ALL = 2**21  # 48 MiB


def sketch_bins(sketches: int) -> int:
    return min(max(_BINS_IN_ALL // sketches, _FEWEST_BINS), _MOST_BINS)


@dataclass
class Tally:
    """Of consecutive groups, along the first axis. A *column* is one number per member, or NaN if it has none."""

    first: int
    flags: np.ndarray  # members for which each flag is set
    spread: Spread
    below: np.ndarray  # values under each of the columns' marks, column after column
    sketches: list[list[Sketch]]

    @classmethod
    def empty(cls, groups: int, flags: int, marks: Sequence[np.ndarray]) -> "Tally":
        def zeros(length: int, dtype: DTypeLike = np.int64) -> np.ndarray:
            return np.zeros((groups, length), dtype)

        columns = len(marks)
        nothing = Sketch.of(np.empty(0), 1)
        spread = Spread(zeros(columns), zeros(columns, float), zeros(columns, float))
        return cls(0, zeros(flags), spread, zeros(sum(map(len, marks))), [[nothing] * columns for _ in range(groups)])

    @classmethod
    def of(
        cls,
        columns: np.ndarray,
        flags: np.ndarray,
        first: int,
        lengths: np.ndarray,
        marks: Sequence[np.ndarray],
        bins: int,
    ) -> "Tally":
        """Of a chunk. `columns` and `flags` have members on the last axis, in groups of these lengths."""
        spread = Spread.of(columns, lengths)
        ends = np.cumsum(lengths)
        sketches = []
        below = []
        for start, end, sizes in zip(ends - lengths, ends, spread.size):
            rising = [values[:size] for values, size in zip(np.sort(columns[:, start:end]), sizes)]  # NaN sorts last
            sketches.append([Sketch.of(values, bins) for values in rising])
            below.append(np.concatenate([np.searchsorted(values, at) for values, at in zip(rising, marks)]))
        totals = np.add.reduceat(flags, ends - lengths, axis=1, dtype=np.int64).T
        return cls(first, totals, spread, np.array(below), sketches)

    def absorb(self, part: "Tally", bins: int) -> None:
        groups = slice(part.first, part.first + len(part.sketches))
        spread = Spread(*(array[groups] for array in self.spread)).merged(part.spread)
        self.sketches[groups] = [
            [old.merged(new, bins) for old, new in zip(*pair)] for pair in zip(self.sketches[groups], part.sketches)
        ]
        # Nothing below can fail, so a tally that is saved after an error holds whole chunks only.
        self.flags[groups] += part.flags
        self.below[groups] += part.below
        for whole, merged in zip(self.spread, spread):
            whole[groups] = merged

    def to_arrays(self) -> dict[str, np.ndarray]:
        dropped, low, high, counts = zip(*(sketch for group in self.sketches for sketch in group))
        return {
            "flags": self.flags,
            "below": self.below,
            **self.spread._asdict(),
            "dropped": np.array(dropped),
            "bins": np.array([len(bins) for bins in counts]),
            **{name: np.concatenate(parts) for name, parts in {"low": low, "high": high, "counts": counts}.items()},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Tally":
        parts = (np.split(arrays[name], np.cumsum(arrays["bins"])[:-1]) for name in ("low", "high", "counts"))
        flat = map(Sketch, arrays["dropped"].tolist(), *parts)
        sketches = [[next(flat) for _ in group] for group in arrays["size"]]
        return cls(0, arrays["flags"], Spread(*(arrays[name] for name in Spread._fields)), arrays["below"], sketches)
