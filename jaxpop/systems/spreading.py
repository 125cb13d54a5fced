"""Find the populations that are spread over cells or stages, such as the exposed and the infectious of an epidemic.

Their parts feed each other, so no one of them stays at 0, but all together do. From however few, they may come back.
"""

from collections.abc import Callable

import numpy as np

from jaxpop.systems.model import Model
from jaxpop.systems.probing import PROBES, TRACE, loops_on_its_state, results_at

_SHARES_ABSENT = (0.4, 0.98)  # of the leaves in a probe: from what isolates a pair to what holds a class of every age
_SPREAD = 2  # of the logarithms of states and parameters about the model's own, so that a threshold is met both ways
_LATEST = 10  # time
_MOST_ELEMENTS = 128  # of a model whose scalars are tried for growth, at a cost that grows as their cube
_SQUARINGS = 7  # which show a growth of 3% a generation
_LEAST_LOSS = 1e-3  # stands for the loss of a class that has none, as a share of what it feeds
_ENOUGH = 1e100  # offspring, whose square is still finite


def spreading_leaves(model: Model, proportional: tuple[bool, ...]) -> tuple[bool, ...]:
    """The arrays that are part of such a population, and the scalars of one that can grow. It is empty if none is."""
    layout = model.layout
    counts = np.array([np.prod(shape, dtype=int) for shape in layout.leaf_shapes])
    wanted = ~np.array(proportional) & ((counts > 1) | (layout.size <= _MOST_ELEMENTS))
    if not wanted.any() or model.diffusion is not None or loops_on_its_state(model):
        return ()
    random = np.random.default_rng(0)
    sizes = np.abs(model.default_state)
    states = np.where(sizes > 0, sizes, sizes.max() or 1) * random.lognormal(0, _SPREAD, (PROBES, layout.size))
    params = [_varied(value, name in model.discrete, random) for name, value in model.params.items()]
    times = _LATEST * random.random(PROBES)

    def rule(points: np.ndarray) -> np.ndarray:
        repeats = len(points) // PROBES
        return results_at(model, points, [np.concatenate([own] * repeats) for own in params], np.tile(times, repeats))

    absent = random.random((PROBES, len(counts))) < np.linspace(*_SHARES_ABSENT, PROBES)[:, None]
    absent, falls = _staying_absent(rule, states, absent & ~np.array(layout.leaves_in(model.angles)), counts)
    found = absent.any(axis=0) & ~falls & wanted
    grows = np.zeros(len(counts), bool)
    if (found & (counts == 1)).any():
        grows = _in_leaves(_can_grow(rule, states, np.repeat(absent, counts, axis=1)), counts)
    found &= grows | (counts > 1)
    return tuple(found.tolist()) if found.any() else ()


def _varied(value: np.ndarray, discrete: bool, random: np.random.Generator) -> np.ndarray:
    """Signs are kept. A scalar that is 0 stays so in half of the probes, since it may be swept or not."""
    if discrete:
        return np.broadcast_to(value, (PROBES, *value.shape))
    base = value if value.ndim or value else np.arange(PROBES) % 2
    return base * random.lognormal(0, _SPREAD, PROBES).reshape(-1, *[1] * value.ndim)


def _in_leaves(flags: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.logical_or.reduceat(flags, np.cumsum(counts) - counts, axis=-1)


def _staying_absent(
    rule: Callable[[np.ndarray], np.ndarray], states: np.ndarray, absent: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of each probe's absent leaves that nothing brings back, and the leaves that were seen to fall below 0."""
    random = np.random.default_rng(0)
    # Single elements are absent first, since one may fall only beside a neighbour that is present.
    gaps = random.random(states.shape) < _SHARES_ABSENT[0]
    falls = _in_leaves(np.max(gaps & (rule(np.where(gaps, 0, states)) < 0), axis=0), counts)
    absent = absent & ~falls
    while absent.any():
        moves = absent & _in_leaves(np.abs(rule(np.where(np.repeat(absent, counts, axis=1), 0, states))) > 0, counts)
        if not moves.any():
            break
        absent = absent & ~moves
    return absent, falls


def _can_grow(rule: Callable[[np.ndarray], np.ndarray], states: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Whether a trace of each element more than replaces itself in some probe, by the next-generation matrix."""
    size = states.shape[1]
    unit = np.eye(size)
    seeded = np.where(absent, TRACE * unit[:, None], states)
    rates = rule(seeded.reshape(-1, size)).reshape(seeded.shape).swapaxes(0, 1)
    within = absent[:, :, None] & absent[:, None, :]
    rates = np.where(within & (np.abs(rates) < _ENOUGH * TRACE), rates, 0) / TRACE
    own = np.diagonal(rates, axis1=1, axis2=2)
    feeds = np.maximum(rates, 0) * (1 - unit)
    loss = np.where(own < 0, -own, _LEAST_LOSS * feeds.sum(axis=2) + TRACE)
    # Half of each generation waits for the next, or a cycle of stages would hide between the powers of 2.
    offspring = (unit + np.minimum(feeds / loss[:, :, None], _ENOUGH)) / 2
    for _ in range(_SQUARINGS):
        offspring = np.minimum(offspring @ offspring, _ENOUGH)
    return np.max((np.diagonal(offspring, axis1=1, axis2=2) > 2) | (own > 0), axis=0)
