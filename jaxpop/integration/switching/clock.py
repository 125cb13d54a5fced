"""Find the first switch in time, to the last digit, however soon the next one follows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.intervals import stays_on_sides
from jaxpop.compiler.operations import run
from jaxpop.compiler.rarely import rarely
from jaxpop.integration.switching.dynamics import SwitchedDynamics

_GUESS_ERROR = 4  # last digits, of a switch whose margin is linear in the time
# Trials after which the step ends where they have got to, if that is at least this share of it. Otherwise intervals are
# given up for single times, since they never part two expressions that are equal.
_MOST_TRIALS = 400
_LEAST_PROGRESS = 1e-3


class _Search(NamedTuple):
    clear: Array  # up to this time nothing switches
    width: Array  # of the next trial
    trials: Array
    found: Array  # NaN until it is


def first_switch(dynamics: SwitchedDynamics, side: Array, t: Array, end: Array) -> Array:
    """The first time after `t` at which a switch in time has left its `side`, or an earlier one; at most `end`."""
    plan = dynamics.plan
    known, time = dynamics.clock_inputs()
    sides = {
        slot: value
        for slot, value in plan.switches.by_slot(side).items()
        if slot in {op.outputs[0] for op in plan.clock}
    }
    dtype = dynamics.form.dtype
    t, end, known = lax.stop_gradient((t, end, known))
    eps = float(jnp.finfo(t.dtype).eps)

    @jax.jit
    def stays(low: Array, high: Array) -> Array:
        return stays_on_sides(plan.clock, known, time, (low.astype(dtype), high.astype(dtype)), sides)

    def last_digit(at: Array) -> Array:
        return eps * jnp.maximum(jnp.abs(at), eps * (end - t)) + float(jnp.finfo(t.dtype).tiny)

    def margins(at: Array) -> Array:
        readings = run(plan.clock, {**known, time: at.astype(dtype)}, sides)
        return jnp.concatenate([reading.margin.ravel() for reading in readings.values()]).astype(at.dtype)

    def trial(search: _Search) -> _Search:
        high = jnp.minimum(search.clear + search.width, end)
        # No range is narrow over a pole, so a single digit of the time is judged by its end.
        finest = search.width <= last_digit(search.clear)
        pointwise = finest | (search.trials >= _MOST_TRIALS)
        clear = stays(jnp.where(pointwise, high, search.clear), high)
        found = jnp.where(jnp.where(clear, high == end, finest), high, jnp.nan)
        width = jnp.where(clear, jnp.where(search.trials == 0, 0, 2), 0.5) * search.width
        reached = jnp.where(clear, high, search.clear)
        rests = (search.trials + 1 == _MOST_TRIALS) & (reached - t > _LEAST_PROGRESS * (end - t)) & jnp.isnan(found)
        width = jnp.maximum(width, last_digit(reached))
        return _Search(reached, width, search.trials + 1, jnp.where(rests, reached, found))

    def searched() -> Array:
        margin, rate = jax.jvp(margins, (end,), (jnp.ones_like(end),))
        guess = end - jnp.where((margin <= 0) & (rate < 0), margin / rate, 0).max()
        width = jnp.maximum(guess - t - _GUESS_ERROR * last_digit(guess), last_digit(t))
        first = _Search(t, width, jnp.zeros_like(t), jnp.where(needed, jnp.nan, end))
        return lax.while_loop(lambda search: jnp.isnan(search.found), trial, first).found

    needed = (end > t) & ~stays(t, end)
    return rarely(needed, searched, end)
