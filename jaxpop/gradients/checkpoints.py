"""Go back through a long run in bounded memory, by running parts of it again."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

Place = TypeVar("Place")
Record = TypeVar("Record")

_FEWEST_PLACES = 4  # whatever the budget, or the run would be repeated too often


def backwards(
    stretch: Callable[[Place], tuple[Place, Record]], place: Place, is_end: Callable[[Place], bool], budget: int
) -> Iterator[Any]:
    """Run from `place` to the end. Yield the last place, and then every stretch's record, last first.

    Records beyond `budget` bytes are dropped, and made again from places that are thinned to that budget too.
    """

    def size(tree: object) -> int:
        return sum(getattr(leaf, "nbytes", 8) for leaf in jax.tree.leaves(tree))

    def sweep(place: Place, limit: float) -> Iterator[Place | Record]:
        places = [place]
        stride = 1
        count = 0
        records: collections.deque[Record] = collections.deque()
        while count < limit and not is_end(place):
            if count and count % stride == 0:
                places.append(place)
                if len(places) > max(budget // size(place), _FEWEST_PLACES):
                    places = places[::2]
                    stride = 2 * stride
            place, record = stretch(place)
            records.append(record)
            count += 1
            if len(records) > max(budget // size(record), 1):
                records.popleft()
        if limit == math.inf:
            yield place
        count -= len(records)
        while records:
            yield records.pop()
        for first in reversed(range(0, count, stride)):
            del places[first // stride + 1 :]
            yield from sweep(places.pop(), min(stride, count - first))

    return sweep(place, math.inf)
