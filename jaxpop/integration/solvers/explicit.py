"""What the explicit adaptive methods share: the slope that a step hands on, and the test for stiffness."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.jacobian import is_sparse
from jaxpop.integration.solvers.adaptive import CREEPING, REVIEW_STEPS, AdaptiveSolver, mean_square, move_of
from jaxpop.integration.solvers.base import with_fields
from jaxpop.integration.solvers.chebyshev import Chebyshev, can_stabilise
from jaxpop.integration.solvers.rosenbrock import PassingRosenbrock, Rosenbrock
from jaxpop.integration.solvers.runge_kutta import RungeKuttaStep
from jaxpop.integration.solvers.steps import ContinuousStep

# A step is held down by stiffness if it is this many times the fastest time constant, where 3.5 would be stable,
_STIFF_STEP = 1.0
_SMALL_MOVE = 1e-3  # and yet changes the state by less than this share.
_SMALL_MOVE_IF_SPARSE = 1e-2  # in a wide model, where an implicit step then costs only two or three explicit ones
_PATIENCE = 256  # such steps, after which the implicit method is worth compiling
# Any stable equilibrium holds the steps down, but most runs that reach one are over within this many.
_PATIENCE_AT_REST = 2**16
_PATIENCE_IF_FAR = 96  # if more than that lie ahead, so that the implicit method is sure to be needed
_AT_REST = 30  # tolerances: the jitter of a step at the edge of stability
_PATIENCE_CREEPING = 1024  # such steps that fail, which is far more than a kink takes
_WIDE = 8  # variables, beyond which a dense implicit step costs ever more explicit ones
_WIDTH_IF_STABILISED = 8  # times the patience, so that a trial of that method which fails adds little to the work
_FORGETTING = 0.9  # of the evidence, at a look that finds none


class ExplicitPair(AdaptiveSolver):
    """A pair of Runge-Kutta methods whose last two stages are at the step's end."""

    packs = True
    can_hand_over = True

    def prepare(self, dynamics: Dynamics, y: Leaves, t: Array) -> Leaves:
        """The first stage's slope, which a step of `Tsit5` has from the last stage of the one before."""
        return dynamics.field(y, t)

    def when_stiff(self, for_good: bool, is_wide: bool) -> AdaptiveSolver:
        kind = Chebyshev if is_wide else Rosenbrock if for_good else PassingRosenbrock
        return with_fields(kind, vars(self).values())

    def stiffness_after(
        self, step: ContinuousStep, tolerances: Sequence[Array], stiffness: Array, stop: Array
    ) -> Array:
        """The last two stages are at the same time, so their slopes' difference shows the fastest rate.

        The test is that of Hairer and Wanner, "Solving ordinary differential equations II".
        """
        assert isinstance(step, RungeKuttaStep)
        points, slopes = (mean_square(part, tolerances) for part in step.last_difference())
        move = move_of(step, tolerances)
        width: Array | float = max(step.dynamics.form.layout.size / _WIDE, 1)
        small = _SMALL_MOVE
        if width > 1 and is_sparse(step.dynamics):
            width, small = 1, _SMALL_MOVE_IF_SPARSE
        elif step.dynamics.coupling.is_wide:
            width = jnp.where(can_stabilise(step.dynamics), _WIDTH_IF_STABILISED, jnp.inf)
        held_down = (step.h**2 * slopes > _STIFF_STEP**2 * points) & (move * self.rtol < small)
        is_far = stop - step.t > _PATIENCE_AT_REST * width * step.h
        patience = jnp.where(is_far, _PATIENCE_IF_FAR, jnp.where(move > _AT_REST, _PATIENCE, _PATIENCE_AT_REST)) * width
        # Steps that fail though they go nowhere have met the rule's round-off, for which the implicit method allows.
        # One that only an observer turns down shows nothing.
        fails = ~(mean_square(step.error(), tolerances) <= 1)
        creeping = jnp.where(fails, stiffness + REVIEW_STEPS / _PATIENCE_CREEPING, stiffness)
        otherwise = jnp.where(move < CREEPING, creeping, _FORGETTING * stiffness)
        return jnp.where(held_down, stiffness + REVIEW_STEPS / patience, otherwise)
