"""Where to start Newton's method."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpop.analyses.recurrence.space import Space
from jaxpop.analyses.solutions.groups import Groups, rows_of
from jaxpop.core.layout import parse_name
from jaxpop.core.model import Model
from jaxpop.errors import InputError
from jaxpop.execution.runner import Runner

_DECADES = 3  # either side of a variable's typical size


class Guesses(NamedTuple):
    group: np.ndarray  # numbered from 0 within the chunk, and never falling
    state: np.ndarray
    swept: dict[str, np.ndarray]
    typical: np.ndarray  # the size of each variable over the group's starts

    def take(self, rows: np.ndarray) -> "Guesses":
        return Guesses(self.group[rows], self.state[rows], rows_of(self.swept, rows), self.typical[rows])

    def join(self, other: "Guesses") -> "Guesses":
        both = jax.tree.map(lambda a, b: np.concatenate([a, b]), self, other)
        return both.take(np.argsort(both.group, kind="stable"))

    def repeat(self, times: int) -> "Guesses":
        return self.take(np.repeat(np.arange(len(self.group)), times))


def guesses_for(groups: Groups, span: range, scattered: int) -> Guesses:
    """The ensemble's own starts, or if it has none, this many `scattered` ones for each group."""
    model, (state, swept) = groups.model, groups.inputs(span)
    low, high = _box(model)
    typical = np.broadcast_to(np.maximum(-low, high) / 3, state.shape)
    given = Guesses(np.repeat(np.arange(len(span)), groups.starts), state, swept, typical)
    if not groups.has_starts:
        return given.repeat(scattered)._replace(state=np.tile(_scatter(model, scattered), (len(span), 1)))
    sizes = np.abs(state).reshape(len(span), groups.starts, -1).mean(axis=1)[given.group]
    return given._replace(typical=np.where(sizes > 0, sizes, typical))


def between(model: Model, points: Guesses, groups: np.ndarray, each: int, seed: int) -> Guesses:
    """Weighted means of random pairs of each group's points: geometric ones, for every other pair."""
    first, last = np.searchsorted(points.group, [groups, groups + 1])
    *picks, weight = np.tile(np.random.default_rng(seed).random((3, each)), len(groups))
    one, other = (
        points.take(np.repeat(first, each) + (pick * np.repeat(last - first, each)).astype(int)) for pick in picks
    )
    a, b, weight = one.state, other.state, weight[:, None]
    geometric = np.sign(a) * np.abs(a) ** (1 - weight) * np.abs(b) ** weight
    turn = np.tile(np.arange(each), len(groups))[:, None] % 2 == 0
    return one._replace(state=np.where(turn & (a * b > 0), geometric, a + weight * Space.of(model).difference(b, a)))


def _default_state(model: Model) -> np.ndarray:
    return np.concatenate([value.ravel() for value in model.state.values()])


def _box(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The model's `ranges`; without one, three times the default start either side of 0."""
    space, start = Space.of(model), _default_state(model)
    high = np.where(space.angle, np.pi, 3 * np.where(start == 0, 1, np.abs(start)))
    low = np.where(space.positive, 0, -high)
    for key, ends in model.ranges.items():
        entry, index = parse_name(key)
        for place, (name, element) in enumerate(map(parse_name, model.layout.variables)):
            if name == entry and element[: len(index)] == index and any(ends):
                low[place], high[place] = ends
    return low, high


def _scatter(model: Model, count: int) -> np.ndarray:
    """The default start, then by turns points in the box and points over many decades; some with species absent."""
    space, (low, high), random = Space.of(model), _box(model), np.random.default_rng(0)
    shape, turn = (count, len(low)), np.arange(count)[:, None]
    signs = np.where(space.positive | ((turn % 4 == 1) & (_default_state(model) > 0)), 1, random.choice([-1, 1], shape))
    wide = signs * np.maximum(-low, high) / 3 * 10 ** random.uniform(-_DECADES, _DECADES, shape)
    starts = np.where((turn % 2 == 1) & ~space.angle, wide, random.uniform(low, high, shape))
    starts[space.proportional & (turn % 5 == 4) & (random.random(shape) < random.random((count, 1)))] = 0
    starts[0] = _default_state(model)
    return starts


def exact_runner(title: str, **options: object) -> Runner:
    """A runner for an analysis that solves equations to many digits."""
    runner = Runner(title, **options)  # type: ignore[arg-type]
    if runner.dtype != np.float64:
        raise InputError(f"{title} solves equations to more digits than float32 has. Leave dtype= out.")
    return runner
