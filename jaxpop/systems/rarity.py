"""Find where a rule goes wrong as populations become rare: it is 0/0 or infinitely steep, or its terms cancel."""

from typing import NamedTuple

import numpy as np

from jaxpop.integration.cancellation import Cancellation
from jaxpop.systems.model import Model
from jaxpop.systems.probing import PROBES, TRACE, loops_on_its_state, results_at

_SINGULAR = ("div", "integer_pow", "pow", "log", "sqrt", "cbrt", "rsqrt", "jaxpop_function")
_STEEPENING = 2  # of the slope between the root of a trace and a trace, as under a power below 0.995
_NEXT_TO_NOTHING = 1e-2  # of the result at the root of a trace: what is left at a trace, under a power above 0.03
_SHRUNK = (0.1, 1)  # the range of the factors on the parameters, by which an exponent of 1 or 2 falls below 1

_LADDER = 10.0 ** -np.append(np.arange(31), 60)  # the factors by which populations are made rare
_SETTLED = 1e-5  # the change in a per-capita rate, from one factor to the next, within which it has reached its limit
_LOST = 1e-3  # the later change from that limit which shows that it has lost its digits
_MOST_LEAVES = 32  # beyond which the search would cost more than many a run

_TIMES = np.geomspace(0.03, 3000, 11)  # at which a term that is off at the start may be on


class _Settings(NamedTuple):
    """Circumstances in which to try the rule, one to a row."""

    states: np.ndarray
    params: list[np.ndarray]
    times: np.ndarray

    def at(self, rows: np.ndarray) -> "_Settings":
        return _Settings(self.states[rows], [value[rows] for value in self.params], self.times[rows])


class _Level(NamedTuple):
    """A per-capita rate is at its most accurate where a group's populations are `factor` times those of `state`."""

    factor: float
    state: np.ndarray


def _settings(model: Model) -> _Settings:
    """The model's own start, and others that bring out a term which is off there, since a member may have it on."""
    times = np.append(0, _TIMES if model.program(np.float64).structure.uses_time else 0)
    start = np.where(model.default_state == 0, 1, model.default_state)
    states = np.array([start, np.where(np.abs(start) < 1, 1, start)])
    params = [np.array([value, np.where(value == 0, 1, value)]) for value in model.params.values()]
    off_coincidence = np.random.default_rng(0).uniform(0.5, 1, len(start))
    own_or_not = np.minimum(np.arange(len(times)), 1)
    return _Settings(states[own_or_not] * off_coincidence, [value[own_or_not] for value in params], times)


def _may_be_singular(model: Model) -> bool:
    structure = model.program(np.float64).structure
    return not (model.kind == "stochastic" or structure.primitives.isdisjoint(_SINGULAR) or loops_on_its_state(model))


def _scattered(model: Model) -> tuple[_Settings, np.ndarray]:
    """`PROBES` settings, and which of them have other parameters than the model. Only a flow is tried at those."""
    random = np.random.default_rng(0)
    settings = _settings(model)
    varies = (np.arange(PROBES) % 2 == 1) & (model.kind == "flow" and not model.noise)
    states, params, times = settings.at(np.where(varies, random.integers(len(settings.times), size=PROBES), 0))
    for name, value in zip(model.params, params):
        if name not in model.discrete:
            value.T[:] *= np.where(varies, random.uniform(*_SHRUNK, PROBES), 1)
    return _Settings(states * random.uniform(0.5, 1, states.shape), params, times), varies


@np.errstate(all="ignore")
def clipped_leaves(model: Model, candidates: tuple[bool, ...]) -> tuple[bool, ...]:
    """The `candidates`, if the rule has no value once they are below 0. Otherwise it is empty."""
    if not (any(candidates) and _may_be_singular(model)):
        return ()
    (states, params, times), _ = _scattered(model)
    is_candidate = model.layout.per_variable(candidates)
    above, below = (
        results_at(model, np.where(is_candidate, share, 1) * states, params, times) for share in (TRACE, -TRACE)
    )
    return candidates if (np.isnan(below) & ~np.isnan(above)).any() else ()


@np.errstate(all="ignore")
def vanishing_leaves(model: Model, cancellation: Cancellation | None) -> tuple[bool, ...]:
    """The leaves whose rule tends to 0 with them, but is 0/0 there or infinitely steep.

    The first is so with ratio-dependent predation once both have died out, and the second under a square root.
    """
    if not _may_be_singular(model):
        return (False,) * len(model.layout.leaf_shapes)
    (states, params, times), varies = _scattered(model)
    gone = np.random.default_rng(1).random(states.shape) < np.linspace(1, 0, PROBES)[:, None]
    at_zero, near, farther = (
        np.abs(results_at(model, np.where(gone, share, 1) * states, params, times)) for share in (0, TRACE, TRACE**0.5)
    )
    is_steep = (at_zero == 0) & (near > _STEEPENING * TRACE**0.5 * farther)
    singular = gone & (np.isnan(at_zero) | is_steep)
    # Where the rule is undefined at a trace too, nothing shows that it tends to 0, unless that is only round-off.
    stays_away = singular & (
        (near > _NEXT_TO_NOTHING * farther) | (np.isnan(near) & ~varies[:, None] & (cancellation is None))
    )
    pairs = zip(*map(model.layout.unflatten, (singular, stays_away)))
    return tuple(bool(some.any() and not away.any()) for some, away in pairs)


def cancellation_in(model: Model, proportional: tuple[bool, ...], dtype: np.dtype) -> Cancellation | None:
    """How to mend a flow's per-capita rates, if any of them loses its digits as populations become rare."""
    count = len(proportional)
    if model.kind != "flow" or not any(proportional) or count > _MOST_LEAVES or loops_on_its_state(model):
        return None
    places = np.flatnonzero(proportional).tolist()
    groups: list[tuple[int, ...]] = [(place,) for place in places]
    together = [tuple(places)] * (len(places) > 1 and model.layout.split)
    levels = _last_sound_levels(model, proportional, groups + together)
    if together and (level := levels.pop()):
        # It takes all of some group to be rare, whose members are those that can put it off by staying common.
        others = [tuple(other for other in places if other != place) for place in places]
        without = _last_sound_levels(model, proportional, others)
        if len(needed := tuple(place for place, found in zip(places, without) if not found)) > 1:
            groups.append(needed)
            levels.append(level)
    digits = np.log(float(np.finfo(dtype).eps)) / np.log(np.finfo(np.float64).eps)  # as a share of those of the probes
    found = {group: level.factor**digits * level.state for group, level in zip(groups, levels) if level}
    return Cancellation(np.array(list(found.values()), dtype), tuple(found)) if found else None


@np.errstate(all="ignore")
def _last_sound_levels(
    model: Model, proportional: tuple[bool, ...], groups: list[tuple[int, ...]]
) -> list[_Level | None]:
    """For each group, where a rate is most accurate before it goes wrong; None if none does."""
    layout = model.layout
    settings = _settings(model)
    rare = np.array([layout.per_variable([leaf in group for leaf in range(len(proportional))]) for group in groups])
    # By factor, group, setting and variable
    states = settings.states * np.where(rare[:, None], _LADDER[:, None, None, None], 1)
    count = states.size // layout.size
    rows = np.arange(-(-count // PROBES) * PROBES) % count
    _, params, times = settings.at(rows % len(settings.times))
    changes = results_at(model, states.reshape(count, -1)[rows], params, times)[:count]
    rates = (changes.reshape(states.shape) / states)[..., layout.per_variable(proportional)]
    sizes = np.fmax.accumulate(np.abs(rates))
    steps = np.abs(np.diff(rates, axis=0)) / sizes[1:]
    turns = (steps[:-1] < _SETTLED) & ~(steps[1:] < steps[:-1])
    best = turns.argmax(axis=0, keepdims=True) + 1
    limit, size = (np.take_along_axis(values, best, axis=0) for values in (rates, sizes))
    is_lost = (np.arange(len(_LADDER)).reshape(-1, 1, 1, 1) > best) & ~(np.abs(rates - limit) <= _LOST * size)
    factors = np.where(turns.any(axis=0) & is_lost.any(axis=0), _LADDER[best[0]], 0).max(axis=-1)
    # A start that is already rare finds a level that is too low.
    highest = (factors * (rare @ np.abs(settings.states).T)).argmax(axis=1)
    return [_Level(row[at], settings.states[at]) if row[at] else None for row, at in zip(factors, highest)]
