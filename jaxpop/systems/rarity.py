"""Find where a rule goes wrong as populations become rare: it is 0/0 or infinitely steep, or its terms cancel."""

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


def _typical_state(model: Model) -> np.ndarray:
    """The default start, moved off any coincidence."""
    start = np.where(model.default_state == 0, 1, model.default_state)
    return start * np.random.default_rng(0).uniform(0.5, 1, len(start))


@np.errstate(all="ignore")
def vanishing_leaves(model: Model, cancellation: Cancellation | None) -> tuple[bool, ...]:
    """The leaves whose rule tends to 0 with them, but is 0/0 there or infinitely steep. It is empty if none is.

    The first is so with ratio-dependent predation once both have died out, and the second under a square root.
    """
    structure = model.program(np.float64).structure
    if model.kind == "stochastic" or structure.primitives.isdisjoint(_SINGULAR) or loops_on_its_state(model):
        return ()
    random = np.random.default_rng(0)
    shape = (PROBES, model.layout.size)
    states = _typical_state(model) * random.uniform(0.5, 1, shape)
    gone = random.random(shape) < np.linspace(1, 0, PROBES)[:, None]
    # A member may have other parameters than the model, so a flow is tried at some of those too.
    varies = (np.arange(PROBES) % 2 == 1) & (model.kind == "flow" and not model.noise)
    params = [
        value
        * np.where(varies & (name not in model.discrete), random.uniform(*_SHRUNK, PROBES), 1).reshape(
            -1, *[1] * value.ndim
        )
        for name, value in model.params.items()
    ]
    at_zero, near, farther = (
        np.abs(results_at(model, np.where(gone, share * states, states), params)) for share in (0, TRACE, TRACE**0.5)
    )
    is_steep = (at_zero == 0) & (near > _STEEPENING * TRACE**0.5 * farther)
    singular = gone & (np.isnan(at_zero) | is_steep)
    # Where the rule is undefined at a trace too, nothing shows that it tends to 0, unless that is only round-off.
    stays_away = singular & (
        (near > _NEXT_TO_NOTHING * farther) | (np.isnan(near) & ~varies[:, None] & (cancellation is None))
    )
    leaves = tuple(
        bool(some.any() and not away.any()) for some, away in zip(*map(model.layout.unflatten, (singular, stays_away)))
    )
    return leaves if any(leaves) else ()


def cancellation_in(model: Model, proportional: tuple[bool, ...], dtype: np.dtype) -> Cancellation | None:
    """How to mend a flow's per-capita rates, if any of them loses its digits as populations become rare."""
    count = len(proportional)
    if model.kind != "flow" or not any(proportional) or count > _MOST_LEAVES or loops_on_its_state(model):
        return None
    places = np.flatnonzero(proportional).tolist()
    groups: list[tuple[int, ...]] = [(place,) for place in places]
    together = [tuple(places)] * (len(places) > 1 and model.layout.split)
    factors = _last_sound_factors(model, proportional, groups + together)
    if together and (factor := factors.pop()):
        # It takes all of some group to be rare, whose members are those that can put it off by staying common.
        others = [tuple(other for other in places if other != place) for place in places]
        needed = tuple(
            place for place, found in zip(places, _last_sound_factors(model, proportional, others)) if not found
        )
        if len(needed) > 1:
            groups.append(needed)
            factors.append(factor)
    found = {group: factor for group, factor in zip(groups, factors) if factor}
    digits = np.log(float(np.finfo(dtype).eps)) / np.log(np.finfo(np.float64).eps)  # as a share of those of the probes
    levels = np.outer(np.power(list(found.values()), digits), _typical_state(model))
    return Cancellation(levels.astype(dtype), tuple(found)) if found else None


@np.errstate(all="ignore")
def _last_sound_factors(model: Model, proportional: tuple[bool, ...], groups: list[tuple[int, ...]]) -> list[float]:
    """For each group, the factor on it at which a rate is most accurate before it goes wrong; 0 if none does."""
    layout = model.layout
    rare = np.array([layout.per_variable([leaf in group for leaf in range(len(proportional))]) for group in groups])
    states = _typical_state(model) * np.where(rare[:, None], _LADDER[:, None], 1)
    rows = states.reshape(-1, layout.size)
    changes = results_at(model, np.resize(rows, (-(-len(rows) // PROBES) * PROBES, layout.size)))[: len(rows)]
    rates = (changes.reshape(states.shape) / states)[..., layout.per_variable(proportional)]
    sizes = np.fmax.accumulate(np.abs(rates), axis=1)
    steps = np.abs(np.diff(rates, axis=1)) / sizes[:, 1:]
    turns = (steps[:, :-1] < _SETTLED) & ~(steps[:, 1:] < steps[:, :-1])
    best = turns.argmax(axis=1, keepdims=True) + 1
    limit, size = (np.take_along_axis(values, best, axis=1) for values in (rates, sizes))
    is_lost = (np.arange(len(_LADDER))[:, None] > best) & ~(np.abs(rates - limit) <= _LOST * size)
    return np.where(turns.any(axis=1) & is_lost.any(axis=1), _LADDER[best[:, 0]], 0).max(axis=1).tolist()
