"""Take a population to 0 when it gets there in finite time, as one under a square root does.

Its per-capita loss grows without bound on the way, so steps shrink and never arrive. It is set to 0 once what is left
of its time is a negligible share of the time so far.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.rarely import rarely
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import any_of
from jaxpop.integration.logarithms import log_of_floor, log_of_none
from jaxpop.integration.solvers import Solver, Step

# The per-capita loss, times the time, from which a population is gone. The shortest step could follow 1e4 times more.
_PLUNGE = 4e10
# The same below the floor of float32, where the loss stops growing and its round-off would stall the steps.
_PLUNGE_BELOW_FLOOR = {"float32": 3e4, "float64": _PLUNGE}


def without_the_extinct(solver: Solver, step: Step, y: Leaves) -> tuple[Leaves, PyTree]:
    """The coordinates `y` at the end of a flow's step, and the solver's memory, without those that have died out."""
    dynamics = step.dynamics
    form = dynamics.form
    if not (any(form.vanishing) and solver.adaptive and solver.degree):
        return y, step.memory
    t, h = lax.stop_gradient((step.t + step.h, step.h))
    flags = []
    kept = []
    for vanishes, logged, before, after in zip(form.vanishing, form.logged, step.y_before, y):
        if vanishes:
            flags.append(_plunges(logged, *lax.stop_gradient((before, after)), t, h))
            after = jnp.where(flags[-1], log_of_none(form.dtype) if logged else 0, after)
        kept.append(after)
    return tuple(kept), rarely(any_of(flags), lambda: solver.prepare(dynamics, tuple(kept), t), step.memory)


def _plunges(logged: bool, before: Array, after: Array, t: Array, h: Array) -> Array:
    floor = log_of_floor(after.dtype)
    is_rare = after < floor if logged else jnp.abs(after) < math.exp(floor)
    loss = before - after if logged else jnp.where(after == 0, 0, before / after - 1)
    return loss.astype(t.dtype) * t > jnp.where(is_rare, _PLUNGE_BELOW_FLOOR[after.dtype.name], _PLUNGE) * h
