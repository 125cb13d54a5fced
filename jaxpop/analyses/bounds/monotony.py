"""Conditions P1 and P2, tried at many states. A sample can refute them, but not prove them."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.analyses.bounds.community import RATE_DIGITS, per_capita
from jaxpop.integration.system import System

_STATES = 64  # of each kind
_MOST_PHASES = 32  # each costs the rates at every state, once per species
_ORDINARY = (0.02, 2)  # multiples of a species' scale, at which crowding shows clearly
_EXTREME_DECADES = (-5, 2)  # powers of ten of it, where an Allee effect or saturation would show
_RAISED = 1.25  # the factor by which a species grows: a change of the rates is then well above round-off


def probes(variables: int, phases: int) -> tuple[np.ndarray, np.ndarray]:
    """The phases to try, and the states as multiples of each species' scale: ordinary ones, then extreme ones."""
    random = np.random.default_rng(0)
    ordinary = random.uniform(*_ORDINARY, (_STATES, variables))
    extreme = 10 ** random.uniform(*_EXTREME_DECADES, (_STATES, variables))
    count = min(phases, _MOST_PHASES)
    return np.arange(count) / count, np.concatenate([ordinary, extreme])


def monotony(
    swept: Mapping[str, Array],
    period: Array,
    scale: Array,
    system: System,
    is_prey: Array,
    phases: Array,
    multiples: Array,
) -> Array:
    """Whether P1 and P2 hold, from how the rates change when one species grows by a quarter."""
    rates = per_capita(system, swept)
    states = multiples * scale
    count = len(scale)
    round_off = float(jnp.finfo(scale.dtype).eps) ** RATE_DIGITS

    def at_phase(carry: tuple[Array, Array], phase: Array) -> tuple[tuple[Array, Array], None]:
        times = jnp.full(len(states), phase * period)
        base = rates(states, times)
        slack = round_off * jnp.abs(base)

        def raise_one(species: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            own = jnp.arange(count) == species
            change = rates(jnp.where(own, _RAISED * states, states), times) - base
            feeds = (own & is_prey).any() & ~is_prey
            wrong = (jnp.where(feeds, -change, change) > slack).any()
            # At extreme states a true decrease can be lost in round-off.
            strict = own & (change < -slack)[:_STATES].all(0)
            return carry[0] & ~wrong, carry[1] | strict

        return lax.fori_loop(0, count, raise_one, carry), None

    (monotone, strict), _ = lax.scan(at_phase, (jnp.asarray(True), jnp.zeros(count, bool)), phases)
    return jnp.stack([monotone, strict.all()])
