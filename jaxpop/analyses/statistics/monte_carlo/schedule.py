"""The order in which members are run, and the group that each counts towards."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from jax import Array

from jaxpop.ensembles.recipes import quotient_and_remainder, unravelled
from jaxpop.execution.columns import numbered
from jaxpop.execution.kernel import call_on_device
from jaxpop.execution.members import Numbers

Axes = Sequence[tuple[Array, Array]]  # the length and the stride of each

_BLOCKS = 256  # in a group, roughly, so that a cluster's workers all get some
_BLOCK_SIZES = (64, 4096)  # between which the host's share is small, and a chunk can still be small
_FIRST_ROUND = 1000  # members; with fewer, the intervals that decide when to stop are themselves unsure
_GROWTH = 1.2  # from round to round, so that a run overshoots by a fifth at most


@dataclass(frozen=True)
class Schedule:
    """A *group* is a place on the kept axes. Each round gives every group some more members, group after group.

    A *position* counts members in this order. A run may stop only at the end of a round, so where it stops does
    not depend on the chunks.
    """

    shape: tuple[int, ...]
    kept: tuple[int, ...]
    in_rounds: bool = False

    @property
    def pooled(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.kept)

    @property
    def groups(self) -> int:
        return math.prod(self.shape[axis] for axis in self.kept)

    @property
    def repeats(self) -> int:
        return math.prod(self.shape[axis] for axis in self.pooled)

    @property
    def borders(self) -> list[int]:
        """The positions at which rounds begin and end."""
        sizes = [0]
        size = _FIRST_ROUND
        while self.in_rounds and size < self.repeats:
            sizes.append(size)
            size = math.ceil(size * _GROWTH)
        return [size * self.groups for size in (*sizes, self.repeats)]

    def spans(self, position: int, size: int) -> tuple[Iterator[range], int]:
        """What is left from `position` on, in chunks of at most `size`; and how many there are.

        A chunk stays within a round, and is either some whole groups or a part of one.
        """
        stretches: list[tuple[range, int, int]] = []  # positions, the length of the runs in them, and that of a chunk
        for first, stop in itertools.pairwise(self.borders):
            width = (stop - first) // self.groups
            begin = min(max(first, position), stop)
            whole = stop - (stop - begin) // width * width
            run = max(size // width, 1) * width
            stretches += [(range(begin, whole), width, size), (range(whole, stop), run, min(size, run))]
        chunks = (
            part[at : at + run][first : first + most]
            for part, run, most in stretches
            for at in range(0, len(part), run)
            for first in range(0, min(run, len(part) - at), most)
        )
        counts = (len(part) // run * -(-run // most) - (-(len(part) % run) // most) for part, run, most in stretches)
        return chunks, sum(counts)

    @property
    def block(self) -> int:
        """Members of one group that are summed together, where sums must be the same bits however the work is cut."""
        return min(max(1 << (self.repeats // _BLOCKS).bit_length(), _BLOCK_SIZES[0]), _BLOCK_SIZES[1])

    def whole_blocks(self, size: int) -> tuple[Iterator[range], int]:
        """The `spans` of a whole run, of about `size` members and with no block cut."""
        return self.spans(0, -(-size // self.block) * self.block)

    def blocks_in(self, width: int) -> list[int]:
        """The lengths of the blocks in a group's part of such a span."""
        return [min(self.block, width - first) for first in range(0, width, self.block)]

    def members(self, span: range) -> tuple[Numbers, int, int]:
        """The members' numbers in the ensemble, their first group, and how many belong to each group from there."""
        borders = self.borders
        place = bisect.bisect_right(borders, span.start)
        begin = borders[place - 1]
        width = (borders[place] - begin) // self.groups
        runs = ((span.start - begin) // width, min(width, len(span)))
        if self.groups == 1 or (width == self.repeats and self.kept == tuple(range(len(self.kept)))):
            return span, *runs
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        axes = [[(self.shape[axis], strides[axis]) for axis in some] for some in (self.kept, self.pooled)]
        positions = numbered(range(span.start - begin, span.stop - begin))
        return call_on_device(_number, (positions,), (width, begin // self.groups, *axes)), *runs


def _number(position: Array, width: Array, earlier: Array, kept: Axes, pooled: Axes) -> Array:
    """The number in the ensemble of the member at this position in a round, after `earlier` ones of its group."""
    group, repeat = quotient_and_remainder(position, width)
    number = 0 * position
    for place, axes in ((group, kept), (repeat + earlier, pooled)):
        for index, (_, stride) in zip(unravelled(place, [length for length, _ in axes]), axes):
            number += index * stride
    return number
