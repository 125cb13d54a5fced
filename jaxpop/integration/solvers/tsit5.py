"""The default solver: an adaptive pair of orders 5 and 4.

The coefficients are from Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column
simplifying assumption".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.jacobian import is_sparse
from jaxpop.integration.solvers.adaptive import REVIEW_STEPS, AdaptiveSolver, mean_square
from jaxpop.integration.solvers.base import register_solver, with_fields
from jaxpop.integration.solvers.rosenbrock import Rosenbrock
from jaxpop.integration.solvers.runge_kutta import RungeKuttaStep, Tableau
from jaxpop.integration.solvers.steps import ContinuousStep

# A step is held down by stiffness if it is this many times the fastest time constant, of the 3.5 that are stable,
_STIFF_STEP = 1.0
_SMALL_MOVE = 1e-3  # and yet changes the state by less than this share.
_SMALL_MOVE_IF_SPARSE = 1e-2  # in a wide model, where an implicit step then costs only two or three explicit ones
_PATIENCE = 256  # such steps, after which the implicit method is worth compiling
# Any stable equilibrium holds the steps down, but most runs that reach one are soon over.
_PATIENCE_AT_REST = 2**16
_AT_REST = 30  # tolerances: the jitter of a step at the edge of stability
_CREEPING = 1000  # tolerances: a step that moves less would need 1e5 more to change the state by its own size
_PATIENCE_CREEPING = 1024  # such steps that fail, which is far more than a kink takes
_WIDE = 8  # variables, beyond which a dense implicit step costs ever more explicit ones
_FORGETTING = 0.9  # of the evidence, at a look that finds none

_FIFTH_ORDER = (
    0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774
)  # fmt: skip
_FOURTH_ORDER = (
    0.09468075576583946, 0.009183565540343253, 0.4877705284247616, 1.234297566930479, -2.707712349983526,
    1.866628418170587, 1 / 66,
)  # fmt: skip
# Each stage's weight in the interpolant: a factor, and the polynomials that it multiplies.
_INTERPOLANT_FACTORS = (
    (-1.0530884977290216, (1, -1.3299890189751412, 0), (1, -1.4364028541716351, 0.7139816917074209)),
    (0.1017, (1, 0, 0), (1, -2.1966568338249754, 1.2949852507374631)),
    (2.490627285651253, (1, 0, 0), (1, -2.385356454720617, 1.578034682080925)),
    (-16.548102889244903, (1, -1.2171292729553324, 0), (1, -0.6162040603780009, 0)),
    (47.37952196281928, (1, -1.2030712083723626, 0), (1, -0.6580472926535474, 0)),
    (-34.87065786149661, (1, -1.2, 0), (1, -2 / 3, 0)),
    (2.5, (1, -1, 0), (1, -0.6, 0)),
)

_TABLEAU = Tableau(
    nodes=(0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1),
    stages=(
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.897153057105493, -6.359448489975075, 4.362295432869581),
        (5.325864828439257, -11.748883564062828, 7.495539342889836, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
        _FIFTH_ORDER,
    ),
    solution=None,
    error=[high - low for high, low in zip((*_FIFTH_ORDER, 0), _FOURTH_ORDER)],
    interpolant=np.array([c * np.convolve(p, q) for c, p, q in _INTERPOLANT_FACTORS]).T[-2::-1].tolist(),
)


@register_solver
@dataclass(frozen=True)
class Tsit5(AdaptiveSolver):
    """Adaptive steps of order 5, controlled for each member separately.

    A member whose steps are held down by stiffness goes on by an implicit method, Rodas5P, with the same settings.

    Args:
        rtol: the relative error allowed per step. In float32 it is at least 1e-5.
        atol: the absolute error allowed per step. By default it follows each variable's own size, so
            that the choice of units does not matter.
        max_step: the longest step, so that no smooth pulse is missed. For a rule that uses `t` it is by default
            1/32 of the forcing period, or without one 1/1024 of the time to be reached.
        max_steps: attempted steps after which a member's status becomes "solver failed".
    """

    order = 5
    degree = 4
    evaluations = 6

    def prepare(self, dynamics: Dynamics, y: Leaves, t: Array) -> Leaves:
        """The first stage's slope, which is the last one of the step before."""
        return dynamics.field(y, t)

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: Leaves) -> RungeKuttaStep:
        return RungeKuttaStep(_TABLEAU, dynamics, y, t, h, memory)

    def when_stiff(self) -> Rosenbrock:
        return with_fields(Rosenbrock, vars(self).values())

    def stiffness_after(self, step: ContinuousStep, tolerances: Sequence[Array], stiffness: Array) -> Array:
        """The last two stages are at the same time, so their slopes' difference shows the fastest rate.

        The test is that of Hairer and Wanner, "Solving ordinary differential equations II".
        """
        assert isinstance(step, RungeKuttaStep)
        points, slopes = (mean_square(part, tolerances) for part in step.last_difference())
        move = jnp.sqrt(mean_square(tuple(map(jnp.subtract, step.y_after, step.y_before)), tolerances))
        width = max(step.dynamics.form.layout.size / _WIDE, 1)
        small = _SMALL_MOVE
        if width > 1 and is_sparse(step.dynamics):
            width, small = 1, _SMALL_MOVE_IF_SPARSE
        held_down = (step.h**2 * slopes > _STIFF_STEP**2 * points) & (move * self.rtol < small)
        patience = jnp.where(move > _AT_REST, _PATIENCE, _PATIENCE_AT_REST) * width
        # Steps that fail though they go nowhere have met the rule's round-off, for which the implicit method allows.
        # One that only an observer turns down shows nothing.
        fails = ~(mean_square(step.error(), tolerances) <= 1)
        creeping = jnp.where(fails, stiffness + REVIEW_STEPS / _PATIENCE_CREEPING, stiffness)
        otherwise = jnp.where(move < _CREEPING, creeping, _FORGETTING * stiffness)
        return jnp.where(held_down, stiffness + REVIEW_STEPS / patience, otherwise)
