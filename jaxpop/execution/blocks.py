"""Cut an ensemble into blocks that are both a run of consecutive members and one Zarr chunk."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Blocks:
    """`chunks` is 1 along the leading dimensions and whole along the trailing ones, so that one alone is cut."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    @classmethod
    def of_at_most(cls, members: int, shape: tuple[int, ...]) -> "Blocks":
        chunks = [min(max(members // math.prod(shape[axis + 1 :]), 1), length) for axis, length in enumerate(shape)]
        pieces = [-(-length // chunk) for length, chunk in zip(shape, chunks)]
        return cls(shape, tuple(-(-length // count) for length, count in zip(shape, pieces)))

    @property
    def _grid(self) -> tuple[int, ...]:
        return tuple(-(-length // chunk) for length, chunk in zip(self.shape, self.chunks))

    def __len__(self) -> int:
        return math.prod(self._grid)

    def region(self, block: int) -> tuple[slice, ...]:
        places = zip(map(int, np.unravel_index(block, self._grid)), self.chunks, self.shape)
        return tuple(slice(place * chunk, min((place + 1) * chunk, length)) for place, chunk, length in places)

    def span(self, block: int) -> range:
        region = self.region(block)
        first = sum(part.start * math.prod(self.shape[axis + 1 :]) for axis, part in enumerate(region))
        return range(first, first + math.prod(part.stop - part.start for part in region))

    def holding(self, member: int) -> int:
        places = zip(map(int, np.unravel_index(member, self.shape)), self.chunks)
        return sum(place // chunk * math.prod(self._grid[axis + 1 :]) for axis, (place, chunk) in enumerate(places))
