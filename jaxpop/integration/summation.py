"""Kahan's compensated summation of a flow's steps in float32.

A slow variable may change by less than its last digit in a step whose length something else sets. Plain sums would then
drift or stand still, so each step makes up for what round-off has lost of the earlier ones.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpop.compiler.layout import Leaves
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.solvers.steps import Step

# Last digits that one step's sums can lose. A greater loss is left from before a jump, or from a value cut off at 0.
_MOST_LOST = 8


def nothing_lost(dynamics: Dynamics, y: Leaves) -> Leaves:
    """What a member has lost at its start. It has no leaves unless the sums are compensated."""
    return tuple(map(jnp.zeros_like, y)) if dynamics.form.dtype == np.float32 and dynamics.method.degree else ()


def compensated(step: Step, y: Leaves, lost: Leaves) -> tuple[Leaves, Leaves]:
    """The coordinates `y` at the step's end with what has been `lost` added, and what is still lost then."""
    if not lost or (change := step.change()) is None:
        return y, lost
    sums, losses = [], []
    for after, before, wanted, earlier in zip(y, step.y_before, change, lost):
        owed = lax.stop_gradient(wanted - (after - before)) + earlier
        owed = jnp.where(jnp.abs(owed) < _MOST_LOST * float(np.finfo(np.float32).eps) * jnp.abs(after), owed, 0)
        sums.append(after + owed)
        losses.append(lax.stop_gradient(owed - (sums[-1] - after)))
    return tuple(sums), tuple(losses)
