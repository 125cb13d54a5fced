"""The default solver: an adaptive pair of orders 5 and 4.

The coefficients are from Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column
simplifying assumption".
"""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jaxpop.compiler.features import may_hide_a_pulse
from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.program import Structure
from jaxpop.integration.dynamics import Dynamics, Form
from jaxpop.integration.solvers.adaptive import AdaptiveSolver
from jaxpop.integration.solvers.base import register_solver, with_fields
from jaxpop.integration.solvers.explicit import ExplicitPair
from jaxpop.integration.solvers.prince_dormand import PrinceDormand
from jaxpop.integration.solvers.runge_kutta import RungeKuttaStep, Tableau

# A step of order 8 costs two of order 5, to run and to compile. At this rtol it is about twice as long,
_LOOSE = 1e-6
_TIGHT = 1e-10  # and at this one five times, which pays in any model, and is still too short to skip a pulse.
_FEW_LEAVES = 12  # up to which the longer step takes a fraction of a second more to compile
_FEW_VARIABLES = 64  # beyond which stability mostly sets the step, and then allows one only half as long again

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
class Tsit5(ExplicitPair):
    """Adaptive steps of order 5, controlled for each member separately.

    The same settings serve two more methods. A member whose steps are held down by stiffness goes on by an implicit
    one, Rodas5P. Where only the state at the end of a run is needed, a smooth flow takes longer steps of order 8.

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

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: Leaves) -> RungeKuttaStep:
        return RungeKuttaStep(_TABLEAU, dynamics, y, t, h, memory)

    def when_stiff(self, for_good: bool, is_wide: bool) -> AdaptiveSolver:
        """Reverse mode, which hands members over for good, cannot pass a step whose stages are counted as it runs."""
        if for_good and is_wide:
            return with_fields(Persevering, vars(self).values())
        return super().when_stiff(for_good, is_wide)

    def unwatched(self, form: Form, structure: Structure) -> PrinceDormand | None:
        is_capped = form.forced or self.max_step is not None
        is_large = len(form.logged) > _FEW_LEAVES or form.layout.size > _FEW_VARIABLES
        loosest = _TIGHT if is_capped or is_large or may_hide_a_pulse(structure) else _LOOSE
        pays = structure.is_smooth and self.rtol <= loosest
        return with_fields(PrinceDormand, vars(self).values()) if pays else None


@register_solver
@dataclass(frozen=True)
class Persevering(Tsit5):
    """The same method, for a stiff member that no other can take."""

    can_hand_over = False
