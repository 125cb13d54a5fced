"""Where to start Newton's method."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpop.compiler.layout import parse_name
from jaxpop.ensembles.base import rows_of
from jaxpop.execution.groups import Groups
from jaxpop.orbits.space import Space
from jaxpop.systems.model import Model

_DECADES = 3  # either side of a variable's typical size
_SAME_TOTAL = 1e-9  # relative: far above round-off
_LEVEL_EVERY = 3  # guesses, which falls on every other kind in turn
_BOX_WIDTH = 3  # times that size, either side of 0, for a variable with no range


class Guesses(NamedTuple):
    group: np.ndarray  # numbered from 0 within the chunk, and never falling
    state: np.ndarray
    swept: dict[str, np.ndarray]
    typical: np.ndarray  # the size of each variable over the group's initial conditions

    def take(self, rows: np.ndarray) -> "Guesses":
        return Guesses(self.group[rows], self.state[rows], rows_of(self.swept, rows), self.typical[rows])

    def join(self, other: "Guesses") -> "Guesses":
        both = jax.tree.map(lambda a, b: np.concatenate([a, b]), self, other)
        return both.take(np.argsort(both.group, kind="stable"))

    def repeat(self, times: int) -> "Guesses":
        return self.take(np.repeat(np.arange(len(self.group)), times))


def guesses_for(groups: Groups, span: range, scattered: int) -> Guesses:
    """The ensemble's own initial conditions, or if it has none, this many `scattered` ones for each group."""
    model = groups.model
    state, swept = groups.inputs(span)
    low, high = _box(model)
    typical = np.broadcast_to(np.maximum(-low, high) / _BOX_WIDTH, state.shape)
    given = Guesses(np.repeat(np.arange(len(span)), groups.starts), state, swept, typical)
    if not groups.has_starts:
        given = given.repeat(scattered)
        scatter = np.tile(_scatter(model, scattered), (len(span), 1))
        return with_totals(model, given._replace(state=scatter), given.state)
    sizes = np.abs(state).reshape(len(span), groups.starts, -1).mean(axis=1)[given.group]
    return given._replace(typical=np.where(sizes > 0, sizes, typical))


def between(model: Model, points: Guesses, groups: np.ndarray, each: int, seed: int) -> Guesses:
    """Weighted means of random pairs of each group's points: geometric ones, for every other pair."""
    first, last = np.searchsorted(points.group, [groups, groups + 1])
    *picks, weight = np.tile(np.random.default_rng(seed).random((3, each)), len(groups))
    one, other = (
        points.take(np.repeat(first, each) + (pick * np.repeat(last - first, each)).astype(int)) for pick in picks
    )
    a = one.state
    b = other.state
    weight = weight[:, None]
    geometric = np.sign(a) * np.abs(a) ** (1 - weight) * np.abs(b) ** weight
    turn = np.tile(np.arange(each), len(groups))[:, None] % 2 == 0
    space = Space.of(model)
    means = np.where(turn & (a * b > 0), geometric, a + weight * space.difference(b, a))
    return one._replace(state=space.with_totals(means, a))


def with_totals(model: Model, guesses: Guesses, like: np.ndarray) -> Guesses:
    """A guess that lacks every member of a total cannot have it, and becomes the state that it is `like`."""
    totals = Space.of(model).totals
    if totals is None:
        return guesses
    state = totals.restored(guesses.state, like)
    fits = (np.abs(totals.of(state - like)) <= _SAME_TOTAL * (np.abs(like) @ np.abs(totals.weights.T))).all(axis=1)
    return guesses._replace(state=np.where(fits[:, None], state, like))


def _box(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The model's `ranges`; without one, three times the default state either side of 0."""
    space = Space.of(model)
    start = model.default_state
    high = np.where(space.angle, np.pi, _BOX_WIDTH * np.where(start == 0, 1, np.abs(start)))
    low = np.where(space.positive, 0, -high)
    for key, ends in model.ranges.items():
        entry, index = parse_name(key)
        for place, (name, element) in enumerate(map(parse_name, model.layout.variables)):
            if name == entry and element[: len(index)] == index and any(ends):
                low[place], high[place] = ends
    return low, high


def _scatter(model: Model, count: int) -> np.ndarray:
    """The default state, then by turns points in the box and points over many decades; some with species absent."""
    space = Space.of(model)
    low, high = _box(model)
    random = np.random.default_rng(0)
    shape = (count, len(low))
    turn = np.arange(count)[:, None]
    is_wide = turn % 2 == 1
    keeps_signs = turn % 4 == 1  # half of the wide ones, since most variables are positive without saying so
    lacks_species = turn % 5 == 4  # an odd stride, so that it falls on both kinds
    signs = np.where(space.positive | (keeps_signs & (model.default_state > 0)), 1, random.choice([-1, 1], shape))
    wide = signs * np.maximum(-low, high) / _BOX_WIDTH * 10 ** random.uniform(-_DECADES, _DECADES, shape)
    starts = np.where(is_wide & ~space.angle, wide, random.uniform(low, high, shape))
    starts[space.proportional & lacks_species & (random.random(shape) < random.random((count, 1)))] = 0
    for name, default in model.state.items():
        own = model.layout.per_variable(model.layout.leaves_in([name]))
        if default.size > 1 and not space.proportional[own].all():
            # Where cells feed each other, the plainest equilibria are level, and rough guesses seldom lead to them.
            starts[2::_LEVEL_EVERY, own] = starts[2::_LEVEL_EVERY, own][:, :1]
            starts[2:3, own] = 0
    starts[0] = model.default_state
    return starts
