"""The implicit method to which the default solver turns for a stiff member.

It is Rodas5P, from Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks within the
Julia Differential Equations package": L-stable, of order 5, with one Jacobian and no iteration in a step.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves, add
from jaxpop.integration.dynamics import Dynamics
from jaxpop.integration.jacobian import Jacobian, linearised
from jaxpop.integration.solvers.adaptive import CREEPING, REVIEW_STEPS, AdaptiveSolver, Control, larger, move_of
from jaxpop.integration.solvers.base import register_solver
from jaxpop.integration.solvers.stages import Stages, is_worth_a_loop
from jaxpop.integration.solvers.steps import ContinuousStep, Polynomial, Pushforward

_ROUND_OFF = 30  # last digits of a slope's terms, after the stages have magnified them

_CALM_STEP = 1.0  # times the fastest time constant: an explicit step of that length would be stable
_PATIENCE = 1024  # such steps in a row, after which a member turns back. The jump of a relaxation cycle takes fewer.

_GAMMA = 0.21193756319429014
_NODES = (0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1)
_OF_TIME = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
_SIXTH_POINT = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
# The weights of the earlier stages: in each stage's point and then in the solution, and beside each stage's slope.
_IN_POINT = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    *((*_SIXTH_POINT, *[1] * later) for later in range(4)),
)
_BESIDE = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)  # fmt: skip
# The interpolant is the chord plus s (1 - s) times a quadratic in the step's fraction s, with these coefficients.
_BULGE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)  # fmt: skip


class _Solved(NamedTuple):
    first_slope: Leaves
    stages: list[Leaves]  # of which the last is the error
    end: Leaves
    jacobian: Jacobian


@functools.partial(jax.jit, static_argnums=0, inline=False)
def _weighted(weights: tuple[float, ...], terms: Sequence[Array], total: Array | None) -> Array:
    """The weighted sum of the terms, added to any `total`. It is traced once for all leaves."""
    products = list(map(operator.mul, weights, terms))
    return functools.reduce(jnp.add, products if total is None else [total, *products])


def _combined(weights: Sequence[float], stages: Sequence[Leaves], plus: Leaves | None = None) -> Leaves:
    totals = plus or (None,) * len(stages[0])
    return tuple(_weighted(tuple(weights), terms, total) for total, terms in zip(totals, zip(*stages)))


def _stages(dynamics: Dynamics, y: Leaves, t: Array, h: Array) -> _Solved:
    form = dynamics.form
    length = h.astype(form.dtype)
    shift = _GAMMA * length
    first, jacobian = linearised(form, lambda y: dynamics.field(y, t), y, dynamics.coupling.blocks)
    absent = tuple((value == 0) & (slope == 0) for value, slope in zip(y, first))  # they must stay exactly so
    solve = jacobian.resolvent(shift, absent)
    is_timed = form.timed or dynamics.delays
    ageing = jax.jvp(lambda t: dynamics.field(y, t), (t,), (jnp.ones_like(t),))[1] if is_timed else None

    def opening(earlier: Sequence[Leaves]) -> tuple[Leaves, Leaves]:
        """The stage's point, and what stands beside its slope."""
        number = len(earlier)
        beside = _combined([_GAMMA * weight for weight in _BESIDE[number - 1]], earlier)
        return _combined(_IN_POINT[number - 1], earlier, y), aged(number, beside)

    def aged(number: int, terms: Leaves) -> Leaves:
        if ageing is None or not _OF_TIME[number]:
            return terms
        return add(terms, tuple((_OF_TIME[number] * length * shift) * change for change in ageing))

    def closing(start: tuple[Leaves, Leaves], t: Array) -> tuple[Leaves, None]:
        point, beside = start
        return solve(add(beside, scaled(dynamics.field(point, t)))), None

    def scaled(slope: Leaves) -> Leaves:
        return tuple(lax.mul(shift, value) for value in slope)

    # Without a switch to slide on, most of the code is not the rule's, and a loop would only make it slower.
    looped = dynamics.may_slide and is_worth_a_loop(dynamics, len(_NODES))
    stages = Stages(_NODES, opening, closing).run(y, solve(aged(0, scaled(first))), t, h, looped)[0]
    return _Solved(first, stages, _combined(_IN_POINT[-1], stages, y), jacobian)


class RosenbrockStep(ContinuousStep):
    def __init__(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array) -> None:
        self._slope, self._stages, end, self._jacobian = _stages(dynamics, y, t, h)
        # The memory is that of the explicit method, which has no more use for it.
        super().__init__(dynamics, t, h, y, end, tuple(map(jnp.zeros_like, y)))

    def change(self) -> Leaves:
        return _combined(_IN_POINT[-1], self._stages)

    @property
    def slope_before(self) -> Leaves:
        return self._slope

    @property
    def fastest_rate(self) -> Array:
        """The largest entry on the Jacobian's diagonal, where a fast decay shows."""
        return functools.reduce(larger, [jnp.abs(entries).max() for entries in self._jacobian.diagonal])

    def error(self) -> Leaves:
        """Less its round-off, which would hold down the steps of a member at rest."""
        per_length = 1 / self.h.astype(self.dynamics.form.dtype)
        of_rule = self.dynamics.round_off(self.y_before, self.t)
        parts = zip(self._stages[-1], self._jacobian.magnitudes(self.y_before), of_rule, self._jacobian.diagonal)
        return tuple(_less_round_off(*part, per_length) for part in parts)

    @property
    def polynomials(self) -> list[Polynomial]:
        bulge = (_combined(weights, self._stages) for weights in _BULGE)
        return [(y, end - y + a, b - a, c - b, -c) for y, end, a, b, c in zip(self.y_before, self.y_after, *bulge)]

    def linearised(self) -> Pushforward:
        def moved(y: Leaves) -> tuple[Leaves, Leaves]:
            _, stages, end, _ = _stages(self.dynamics, y, self.t, self.h)
            return end, stages[-1]

        return jax.linearize(moved, self.y_before)[1]


@jax.jit
def _less_round_off(error: Array, terms: Array, of_rule: Array, diagonal: Array, per_length: Array) -> Array:
    of_state = jnp.finfo(error.dtype).eps * terms
    of_slope = jnp.where((of_rule > of_state) & (of_rule < jnp.inf), of_rule, of_state)
    round_off = _ROUND_OFF * of_slope / (per_length + jnp.abs(diagonal))
    return error - lax.stop_gradient(jnp.clip(error, -round_off, round_off))


@register_solver
@dataclass(frozen=True)
class Rosenbrock(AdaptiveSolver):
    """The fields are described in `Tsit5`."""

    order = 5
    degree = 4
    evaluations = 24  # with the Jacobian and the linear systems of a few variables

    def prepare(self, dynamics: Dynamics, y: Leaves, t: Array) -> Leaves:
        return tuple(map(jnp.zeros_like, y))

    def step(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array, memory: Leaves) -> RosenbrockStep:
        return RosenbrockStep(dynamics, y, t, h)


@register_solver
@dataclass(frozen=True)
class PassingRosenbrock(Rosenbrock):
    """The same method, for a member that goes back to the explicit one when it is no longer stiff."""

    prepares_last = True

    def prepare(self, dynamics: Dynamics, y: Leaves, t: Array) -> Leaves:
        return dynamics.field(y, t)

    def hands_over(self, control: Control) -> Array:
        return ~control.stiff

    def stiffness_after(
        self, step: ContinuousStep, tolerances: Sequence[Array], stiffness: Array, stop: Array
    ) -> Array:
        """It counts the calm steps from 1 up to 2, and then falls to 0. One that creeps may be held by round-off."""
        assert isinstance(step, RosenbrockStep)
        is_calm = (step.h * step.fastest_rate < _CALM_STEP) & (move_of(step, tolerances) > CREEPING)
        counted = jnp.where(is_calm, stiffness + REVIEW_STEPS / _PATIENCE, 1)
        return jnp.where(counted < 2, counted, 0)
