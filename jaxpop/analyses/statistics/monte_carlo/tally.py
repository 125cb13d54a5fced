"""All that is remembered of the members so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxpop.analyses.statistics.monte_carlo.sketch import Sketch
from jaxpop.analyses.statistics.monte_carlo.spread import Spread
from jaxpop.compiler.layout import namespace_of
from jaxpop.execution.columns import Column, over_runs
from jaxpop.hints import PyTree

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
        def zeros(length: int) -> np.ndarray:
            return np.zeros((groups, length), np.int64)

        columns = len(marks)
        nothing = Sketch.of(np.empty(0), 1)
        spread = Spread.empty(groups, columns)
        return cls(0, zeros(flags), spread, zeros(sum(map(len, marks))), [[nothing] * columns for _ in range(groups)])

    @classmethod
    def of(
        cls, values: Column, flags: Column, first: int, width: int, marks: Sequence[np.ndarray], bins: int
    ) -> "Tally":
        """Reduce a chunk on its device. Each run of `width` members is a group, from the group `first` on."""
        lengths = [width] * (len(values) // width)
        totals, spreads, below, sketches = zip(*over_runs(_of_group, (values, flags), lengths, tuple(marks), (bins,)))
        spread = Spread(*(np.array([[own[part] for own in group] for group in spreads]) for part in range(3)))
        return cls(first, np.array(totals), spread, np.array(below), [[*map(Sketch.trimmed, own)] for own in sketches])

    def absorb(self, part: "Tally", bins: int) -> None:
        groups = slice(part.first, part.first + len(part.sketches))
        self.sketches[groups] = [
            [old.merged(new, bins) for old, new in zip(*pair)] for pair in zip(self.sketches[groups], part.sketches)
        ]
        # Nothing below can fail, so a tally that is saved after an error holds whole chunks only.
        self.flags[groups] += part.flags
        self.below[groups] += part.below
        self.spread.absorb(part.first, part.spread)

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


def _of_group(members: tuple[PyTree, PyTree], marks: Sequence[PyTree], bins: int) -> PyTree:
    """The parts of a tally for the members of one group, from NumPy's arrays or JAX's."""
    values, flags = members
    xp = namespace_of(values)
    totals = xp.stack([xp.count_nonzero(flag) for flag in flags.T])
    spreads, sketches, below = zip(*(_of_column(column, own, bins) for column, own in zip(values.T, marks)))
    return totals, spreads, xp.concatenate(below), sketches


def _of_column(values: PyTree, marks: PyTree, bins: int) -> tuple[Spread, Sketch, PyTree]:
    xp = namespace_of(values)
    if xp is np:
        values = np.require(values, requirements="W")
        values.sort()  # in place, since nothing else reads a chunk's values. NaN sorts last.
        rising = values[: np.searchsorted(values, np.inf)]
    else:
        rising = xp.sort(values)
    return Spread.of(rising), Sketch.of(rising, bins), xp.searchsorted(rising, marks)
