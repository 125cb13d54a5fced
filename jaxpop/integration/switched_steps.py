"""The steps of a flow with switches or jumps, for any solver."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.rarely import rarely, repeat_while, select
from jaxpop.integration import delayed_steps
from jaxpop.integration.dynamics import any_of
from jaxpop.integration.extinction import without_the_extinct
from jaxpop.integration.member import Member
from jaxpop.integration.observers import Observer
from jaxpop.integration.solvers import AdaptiveSolver, ContinuousStep, FixedStepSolver, Solver
from jaxpop.integration.status import OK, SOLVER_FAILED
from jaxpop.integration.summation import compensated
from jaxpop.integration.switching import crossing, landing
from jaxpop.integration.switching.clock import first_switch
from jaxpop.integration.switching.dynamics import SwitchedDynamics
from jaxpop.integration.switching.modes import Modes

# Into which switches may cut a fixed step. Reverse mode pays for all of its own, whether or not they are needed.
_MOST_PIECES = {False: 10_000, True: 64}
_MOST_GROWTH = 2  # of a step, so that no margin's wave fits between two looks before it has been noticed


class SwitchedSteps:
    """With `reversible`, a fixed step and `retrace` can be differentiated in reverse mode."""

    def __init__(self, dynamics: SwitchedDynamics, solver: Solver, observer: Observer, reversible: bool) -> None:
        self.dynamics = dynamics
        self.solver = solver
        self.observer = observer
        self.reversible = reversible
        # Noise has no interpolant on which to find a switch, and a step that is taken again would draw anew.
        self._lands = bool(dynamics.plan.in_state.any()) and dynamics.diffusion is None

    def adaptive_step(self, member: Member, stop: Array) -> Member:
        assert isinstance(self.solver, AdaptiveSolver) and member.control is not None and member.modes is not None
        dynamics = self.dynamics.recalling(member.past)
        modes = member.modes
        end = self.solver.next_time(dynamics, member.t, member.control, stop)
        end = self._end(dynamics, member, delayed_steps.before_breakpoints(dynamics, member, end))
        step = self._step(dynamics, member, end)
        seen = self.observer.update(member.seen, step)
        passed = landing.passed_at_end(dynamics, modes, step, end)
        watch = landing.watch(dynamics, modes, step) if self._lands else None
        ahead = stop - end if watch is None else jnp.where(watch.beyond < jnp.inf, jnp.inf, stop - end)
        verdict = self.solver.judge(step, member.control, stop, self.observer.error(seen, ahead), passed.any())
        control = verdict.control
        taken = jnp.asarray(verdict.accepted)
        held_back = modes
        if watch is not None:
            held_back = modes._replace(landing=landing.aimed(dynamics, modes, step, watch, taken))
            taken &= held_back.landing.aim == jnp.inf
            longest = jnp.where(taken & ~watch.rough, _MOST_GROWTH * step.h, step.h)
            control = control._replace(
                h=lax.stop_gradient(jnp.minimum(control.h, jnp.maximum(longest, member.control.h)))
            )
        status = jnp.where(verdict.accepted & ~taken & (verdict.status != SOLVER_FAILED), OK, verdict.status)
        member = delayed_steps.noting(member._replace(status=status, control=control), step)
        y, lost = compensated(step, verdict.y, member.lost)
        y, memory = without_the_extinct(self.solver, step, y)
        moved = member._replace(y=y, t=end, memory=memory, seen=seen, lost=lost)
        return self._arrived(dynamics, select(taken, moved, member._replace(modes=held_back)), step.h, passed, taken)

    def retrace(self, member: Member, end: Array) -> Member:
        """The adaptive step that was taken to `end`, again. If that is the member's own time, it was rejected."""
        assert member.modes is not None
        step = self._step(self.dynamics, member, end)
        passed = landing.passed_at_end(self.dynamics, member.modes, step, end)
        y, memory = without_the_extinct(self.solver, step, step.y_after)
        moved = member._replace(y=y, t=end, memory=memory, seen=self.observer.update(member.seen, step))
        return self._arrived(self.dynamics, select(step.h > 0, moved, member), step.h, passed, step.h > 0)

    def fixed_step(self, member: Member, t: Array, h: Array) -> Member:
        """In as many pieces as the switches cut it into."""
        assert isinstance(self.solver, FixedStepSolver)
        drawn = self.dynamics.drawn(self.solver.tick(t, h)) if self.dynamics.form.noise else self.dynamics

        def under_way(member: Member) -> Array:
            return (member.status == OK) & (member.t < t + h)

        def piece(member: Member) -> Member:
            modes = held_back = member.modes
            assert modes is not None and held_back is not None
            dynamics = drawn.recalling(member.past)
            end = self._end(dynamics, member, t + h)
            step = self._step(dynamics, member, end)
            if self._lands:
                watch = landing.watch(dynamics, modes, step)
                held_back = modes._replace(landing=landing.aimed(dynamics, modes, step, watch, jnp.asarray(True)))
            taken = (held_back.landing.aim == jnp.inf) | (not self._lands)
            passed = landing.passed_at_end(dynamics, modes, step, end)
            seen = self.observer.update(member.seen, step)
            member = delayed_steps.noting(member, step)
            y, lost = compensated(step, step.y_after, member.lost)
            moved = member._replace(y=y, t=end, memory=step.memory, seen=seen, lost=lost)
            member = self._arrived(
                dynamics, select(taken, moved, member._replace(modes=held_back)), step.h, passed, taken
            )
            return member._replace(status=jnp.where(member.status == OK, dynamics.status(member.y), member.status))

        after = repeat_while(under_way, piece, member, _MOST_PIECES[self.reversible], self.reversible)
        after = after._replace(status=jnp.where(under_way(after), SOLVER_FAILED, after.status))
        if not drawn.plan.surfaces or drawn.resets or drawn.delays or drawn.plan.clock:
            return after
        lost = (member.status == OK) & (after.status == SOLVER_FAILED)
        return rarely(lost, lambda: self._free_step(drawn, member, t + h), after)

    def _free_step(self, dynamics: SwitchedDynamics, member: Member, end: Array) -> Member:
        """With the switches read at every stage. That chatters by a step's length where sliding cannot be followed."""
        assert member.modes is not None
        free = Modes.on(dynamics.free, member.modes.levels, member.t)
        memory = self.solver.prepare(dynamics.held(free), member.y, member.t)
        step = self._step(dynamics, member._replace(modes=free, memory=memory), end)
        y = dynamics.wrapped(step.y_after)
        modes = dynamics.modes_at(y, end)
        memory = self.solver.prepare(dynamics.held(modes), y, end)
        seen = self.observer.update(member.seen, step)
        status = dynamics.status(y).astype(member.status.dtype)
        return member._replace(y=y, t=end, memory=memory, seen=seen, modes=modes, status=status)

    def _end(self, dynamics: SwitchedDynamics, member: Member, end: Array) -> Array:
        assert member.modes is not None
        end = jnp.minimum(end, member.modes.landing.aim)
        return first_switch(dynamics, member.modes.side, member.t, end) if dynamics.plan.clock else end

    def _step(self, dynamics: SwitchedDynamics, member: Member, end: Array) -> ContinuousStep:
        assert member.modes is not None
        step = self.solver.step(dynamics.held(member.modes), member.y, member.t, end - member.t, member.memory)
        assert isinstance(step, ContinuousStep)
        return step

    def _arrived(self, dynamics: SwitchedDynamics, member: Member, h: Array, passed: Array, taken: Array) -> Member:
        """If a step of length `h` was `taken`: the member beyond the switches that it has `passed`."""
        layout = dynamics.form.layout
        member = delayed_steps.caught_up(dynamics, self.solver, member, member.t, taken)
        past = member.past
        dynamics = dynamics.recalling(past)
        member = member._replace(past=None)  # or the ring would be copied through the branch below
        modes = member.modes
        assert modes is not None
        passed &= taken
        if dynamics.plan.in_state.any():
            after, chatters = landing.landed(modes.landing, lax.stop_gradient(h), passed & dynamics.plan.in_state)
            modes = modes._replace(landing=select(taken, after, modes.landing))
            member = member._replace(modes=modes, status=jnp.where(taken & chatters, SOLVER_FAILED, member.status))
        comes_round = any_of(
            [a != b for a, b, angle in zip(member.y, dynamics.wrapped(member.y), dynamics.form.angle) if angle]
        )
        due = passed.any() | (taken & modes.sliding)

        def crossed() -> tuple[Member, Array]:
            y = layout.flatten(member.y)
            passage = crossing.Passage(y, modes, passed, jnp.zeros((), y.dtype), due, member.status)
            passage, seen = crossing.cross(dynamics, self.observer, member.seen, passage, member.t, h, self.reversible)
            leaves = dynamics.wrapped(layout.unflatten(passage.y))
            later = passage.modes
            if any(dynamics.form.angle):
                later = crossing.rewrapped(dynamics, later, leaves, member.t, layout.flatten(leaves) != passage.y)
            memory = self.solver.prepare(dynamics.held(later), leaves, member.t)
            status = jnp.where(passage.status == OK, dynamics.status(leaves), passage.status)
            return member._replace(y=leaves, status=status, memory=memory, seen=seen, modes=later), passage.delay

        now = jnp.zeros((), dynamics.form.dtype)
        member, delay = rarely((member.status == OK) & (due | comes_round), crossed, (member, now))
        return member._replace(past=past and past.with_breakpoint(passed.any(), 0 if dynamics.resets else 1, delay))
