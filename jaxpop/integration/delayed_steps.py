"""What a step of a model with delays has to do beside moving. Without delays, each of these does nothing."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.rarely import rarely
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.member import Member
from jaxpop.integration.past import Past
from jaxpop.integration.solvers import ContinuousStep, Solver, Step
from jaxpop.integration.status import OK, OUT_OF_ROOM
from jaxpop.integration.switching.dynamics import SwitchedDynamics

_HISTORY_STEPS = 100  # at the least, over a history that changes: nothing warns the step control of a pulse in it


def before_breakpoints(dynamics: Dynamics, member: Member, end: Array) -> Array:
    if member.past is None or dynamics.delays is None:
        return end
    if dynamics.delays.history.structure.uses_time:
        for cursor, length in zip(*lax.stop_gradient((member.past.cursors, dynamics.delay_lengths))):
            end = jnp.where((cursor < 0) & (length > 0), jnp.minimum(end, member.t + length / _HISTORY_STEPS), end)
    return member.past.before_breakpoints(dynamics.delay_lengths, member.t, end)


def noting(member: Member, step: Step) -> Member:
    """Whether or not the step is taken, so that choosing between the two never copies the ring."""
    if member.past is None:
        return member
    polynomials = step.polynomials if isinstance(step, ContinuousStep) else [[leaf] for leaf in step.y_before]
    return member._replace(past=member.past.noting(step.t, step.h, polynomials))


def caught_up(dynamics: Dynamics, solver: Solver, member: Member, t: Array, taken: Array) -> Member:
    """The member at `t`, ready for its next step, if the one that it has noted was `taken`."""
    earlier = member.past
    if earlier is None:
        return member
    past, jumps = earlier.caught_up(dynamics.delay_lengths, t, taken)
    member = member._replace(
        past=None, status=jnp.where(past.is_full & (member.status == OK), OUT_OF_ROOM, member.status)
    )
    if solver.degree:
        reached = jnp.stack(jumps).max() >= 0
        member = rarely(reached, lambda: _past_jumps(dynamics, solver, member, t, earlier.cursors, past, jumps), member)
    return member._replace(past=past)


def _past_jumps(
    dynamics: Dynamics, solver: Solver, member: Member, t: Array, cursors: Leaves, past: Past, jumps: list[Array]
) -> Member:
    """Delayed values have jumped since the `cursors`, so the slope does, at a time that has a derivative.

    After a kink only their derivatives to the delay have, but those are in the solver's memory too.
    """
    pieces = past.pieces

    def up_to(delay: Array | int) -> Dynamics:
        moved = (jnp.where(n < delay, new, old) for n, (old, new) in enumerate(zip(cursors, past.cursors)))
        return dynamics.recalling(past._replace(cursors=tuple(moved)))

    def across(delay: Array | int, member: Member) -> Member:
        number, length = (jnp.stack(values)[delay] for values in (jumps, dynamics.delay_lengths))
        own = length + pieces.of(pieces.opening.shift, number)
        time = jnp.where(number >= 0, lax.stop_gradient(pieces.of(pieces.start, number) + length), t)
        shift = jnp.where(number >= 0, own - lax.stop_gradient(own), 0)
        old = up_to(delay)
        new = up_to(delay + 1)
        modes = member.modes
        if isinstance(old, SwitchedDynamics) and isinstance(new, SwitchedDynamics) and modes is not None:
            old = old.held(modes)
            # Only the switches that the jump itself has turned. One that the step has passed is still to be crossed.
            was, now = (each.modes_at(member.y, time).side for each in (old, new))
            turned = (was != now) & (number >= 0)
            modes = modes._replace(side=jnp.where(turned, now, modes.side), surface=jnp.where(turned, 0, modes.surface))
            new = new.held(modes)
        slopes = zip(old.field(member.y, time), new.field(member.y, time))
        y = tuple(value + shift.astype(value.dtype) * (a - b) for value, (a, b) in zip(member.y, slopes))
        return member._replace(y=y, modes=modes)

    # One delay after another, so that two which end together each get their own derivative.
    member = across(0, member) if len(jumps) == 1 else lax.fori_loop(0, len(jumps), across, member)
    after = dynamics.recalling(past)
    if isinstance(after, SwitchedDynamics) and member.modes is not None:
        after = after.held(member.modes)
    return member._replace(memory=solver.prepare(after, member.y, t))
