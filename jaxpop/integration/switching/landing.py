"""End a step just beyond the first switch in the state.

A step that passes one by too much is taken again, shorter. Its interpolant says by how much.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.rarely import rarely
from jaxpop.integration.solvers import ContinuousStep
from jaxpop.integration.switching.dynamics import SwitchedDynamics
from jaxpop.integration.switching.modes import Landing, Look, Modes

_LOOKS = 4  # in a step
# The share of a step by which it may pass a switch. That is made good to first order, so the error is its square; and
# the interpolant places a switch about this well. A tighter tolerance narrows it, down to the last of these.
_WINDOW = {"float32": 1e-3, "float64": 1e-6}
_LEAST_WINDOW = 0.75  # as a power of the last digit, for a switch at a step's very start
_TIME_DIGITS = 64  # last digits of the time
_GRAZING = 0.05  # of a margin's greatest size in the step: a parabola that dips below it earns one more look
_ROUGH = 0.02  # the fourth difference of a margin, likewise, when a step covers a quarter of its wave
_HURRIED = 4  # windows
_CHATTER = 32  # switches in a row with no time between them, beyond one for each that there is


class Watch(NamedTuple):
    """What the looks along a step have shown. Places are fractions of the step, or infinite."""

    before: Array  # the margins at its start
    beyond: Array  # the first look beyond a switch, unless that is within the window
    grazing: Array  # where a margin may dip below 0 between two looks
    rough: Array  # whether a longer step could hide a switch from them


def _passed(dynamics: SwitchedDynamics, modes: Modes, look: Look, before: Array) -> Array:
    """A member that has just left a surface may be a round-off beyond it, but on its way back."""
    in_state = dynamics.plan.in_state
    return look.differs_from(modes.side) & (~in_state | ((modes.surface == 0) & (look.margin < before)))


def passed_at_end(dynamics: SwitchedDynamics, modes: Modes, step: ContinuousStep, end: Array) -> Array:
    """Which switches the step has passed."""
    before, after = lax.stop_gradient([dynamics.form.layout.flatten(y) for y in (step.y_before, step.y_after)])
    margin = dynamics.look(before, step.t, modes.side).margin
    return _passed(dynamics, modes, dynamics.look(after, end, modes.side), margin)


def _look(dynamics: SwitchedDynamics, modes: Modes, step: ContinuousStep, fraction: Array) -> tuple[Look, Array]:
    """Also whether the sliding has ended there."""
    y = dynamics.form.layout.flatten(step.y_at(fraction.astype(dynamics.form.dtype)))
    t = step.t + fraction * step.h

    def lets_go() -> Array:
        surfaces = dynamics.surfaces(modes, y, t)
        return (surfaces.used & ~surfaces.outcome()[0]).any()

    ended = rarely(modes.sliding, lets_go, jnp.asarray(False)) if dynamics.plan.surfaces else jnp.asarray(False)
    return lax.stop_gradient((dynamics.look(y, t, modes.side), ended))


def watch(dynamics: SwitchedDynamics, modes: Modes, step: ContinuousStep) -> Watch:
    in_state = dynamics.plan.in_state
    last = 1 - modes.landing.window / step.h
    fractions = last * (np.arange(_LOOKS + 1) / _LOOKS)
    looks, ended = lax.map(lambda fraction: _look(dynamics, modes, step, fraction), fractions)
    beyond = ended | (_passed(dynamics, modes, looks, looks.margin[0]) & in_state).any(axis=1)
    first = jnp.where(beyond & (fractions > 0), fractions, jnp.inf).min()

    margins = jnp.where(in_state & (modes.surface == 0), looks.margin, 1)
    size = jnp.abs(margins).max(axis=0)
    bend = jnp.diff(margins, 2, axis=0)
    slope = 0.5 * (margins[2:] - margins[:-2])
    offset = -slope / bend
    depth = jnp.where((bend > 0) & (jnp.abs(offset) < 1), (margins[1:-1] + 0.5 * slope * offset) / size, jnp.inf)
    places = fractions[1:-1, None] + (last / _LOOKS) * offset
    grazing = jnp.where((depth == depth.min()) & (depth < _GRAZING) & (last > 0), places, jnp.inf).min()
    rough = (jnp.abs(jnp.diff(bend, 2, axis=0)) > _ROUGH * size).any()
    return lax.stop_gradient(Watch(looks.margin[0], first, grazing, rough))


def aimed(dynamics: SwitchedDynamics, modes: Modes, step: ContinuousStep, seen: Watch, sound: Array) -> Landing:
    """For a step that is `sound`: if it has passed a switch by too much, an aim for the next try, and else none."""
    dtype = dynamics.form.dtype
    t, h = lax.stop_gradient((step.t, step.h))
    least = float(np.finfo(dtype).eps) ** _LEAST_WINDOW * h + _TIME_DIGITS * jnp.finfo(h.dtype).eps * jnp.abs(t)

    def window(high: Array) -> Array:
        return jnp.maximum(jnp.maximum(_WINDOW[dtype.name] * high * h, least), modes.landing.window)

    def unsure(bracket: tuple[Array, Array, Array]) -> Array:
        low, high, grazing = bracket
        return sound & ((grazing < high) | ((high - low) * h > 0.25 * window(high)))

    def narrowed(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, grazing = bracket
        middle = jnp.where(grazing < high, grazing, 0.5 * (low + high))
        look, ended = _look(dynamics, modes, step, middle)
        beyond = ended | (_passed(dynamics, modes, look, seen.before) & dynamics.plan.in_state).any()
        low = jnp.where(beyond | (grazing < high), low, middle)
        return low, jnp.where(beyond, middle, high), jnp.full_like(grazing, jnp.inf)

    high = lax.while_loop(unsure, narrowed, (jnp.zeros_like(h), seen.beyond, seen.grazing))[1]
    missed = sound & (high < jnp.inf)
    aim = jnp.where(missed, t + high * h + 0.5 * window(high), jnp.inf)
    return modes.landing._replace(aim=aim, window=jnp.where(missed, window(high), modes.landing.window))


def landed(landing: Landing, h: Array, passed: Array) -> tuple[Landing, Array]:
    """After a step has been taken; and whether the switches chatter without end."""
    crossed = passed.any()
    hurried = jnp.where(h > _HURRIED * landing.window, 0, landing.hurried + crossed)
    # A step that fell just short of its switch leaves its window to the next.
    window = jnp.where((landing.aim < jnp.inf) & ~crossed, landing.window, 0)
    return Landing(jnp.full_like(landing.aim, jnp.inf), window, hurried), hurried > _CHATTER + len(passed)
