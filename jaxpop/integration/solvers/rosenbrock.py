"""The implicit method to which the default solver turns for a stiff member.

It is Rodas5P, from Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks within the
Julia Differential Equations package": L-stable, of order 5, with one Jacobian and no iteration in a step.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.linear import Elimination
from jaxpop.integration.dynamics import Dynamics, over_rows
from jaxpop.integration.solvers.adaptive import AdaptiveSolver
from jaxpop.integration.solvers.base import register_solver
from jaxpop.integration.solvers.steps import ContinuousStep, Polynomial, Pushforward

_ROUND_OFF = 30  # last digits of a slope's terms, after the stages have magnified them

_GAMMA = 0.21193756319429014
_NODES = (0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1)
_OF_TIME = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
# The weights of the earlier stages: in each stage's point, where the last two add just the stage before, and beside it.
_IN_POINT = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946),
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


def _weighted(weights: Sequence[float], stages: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, weights, stages))


def _stages(dynamics: Dynamics, y: Array, t: Array, h: Array) -> tuple[Array, list[Array], Array, Array]:
    """The first slope, the stages, the solution and its round-off, as vectors. The last stage is the error."""
    form = dynamics.form
    length = h.astype(form.dtype)

    def field(y: Array, t: Array) -> Array:
        return form.layout.flatten(dynamics.field(form.layout.unflatten(y), t))

    first, linear = jax.linearize(lambda y: field(y, t), y)
    identity = jnp.eye(len(y), dtype=form.dtype)
    # An infinite derivative, as of a root at 0, would make every step fail.
    jacobian = jnp.nan_to_num(over_rows(form, linear, identity).T, posinf=0, neginf=0)
    absent = (y == 0) & (first == 0)  # they must stay exactly so
    solve = jax.jit(Elimination.of(identity - (_GAMMA * length) * jacobian, absent).solve)
    ageing = jax.jvp(lambda t: field(y, t), (t,), (jnp.ones_like(t),))[1] if form.timed or dynamics.delays else None

    stages: list[Array] = []
    point = y
    slope = first
    for number, (node, of_time) in enumerate(zip(_NODES, _OF_TIME)):
        if number:
            point = y + _weighted(_IN_POINT[number - 1], stages) if number <= len(_IN_POINT) else point + stages[-1]
            slope = field(point, t + node * h)
        if ageing is not None and of_time:
            slope += (of_time * length) * ageing
        right = length * slope + _weighted(_BESIDE[number - 1], stages) if number else length * slope
        stages.append(solve(_GAMMA * right))
    of_state = jnp.finfo(form.dtype).eps * (jnp.abs(jacobian) * jnp.abs(y)).sum(axis=1)
    of_rule = jnp.nan_to_num(form.layout.flatten(dynamics.round_off(form.layout.unflatten(y), t)), posinf=0)
    round_off = _ROUND_OFF * jnp.maximum(of_state, of_rule) / (1 / length + jnp.abs(jacobian * identity).sum(axis=1))
    return first, stages, point + stages[-1], round_off


class RosenbrockStep(ContinuousStep):
    def __init__(self, dynamics: Dynamics, y: Leaves, t: Array, h: Array) -> None:
        self._layout = layout = dynamics.form.layout
        self._slope, self._stages, end, self._round_off = _stages(dynamics, layout.flatten(y), t, h)
        # The memory is that of the explicit method, which has no more use for it.
        super().__init__(dynamics, t, h, y, layout.unflatten(end), tuple(map(jnp.zeros_like, y)))

    @property
    def slope_before(self) -> Leaves:
        return self._layout.unflatten(self._slope)

    def error(self) -> Leaves:
        """Less its round-off, which would hold down the steps of a member at rest."""
        error = self._stages[-1]
        return self._layout.unflatten(error - lax.stop_gradient(jnp.clip(error, -self._round_off, self._round_off)))

    @property
    def polynomials(self) -> list[Polynomial]:
        a, b, c = (_weighted(weights, self._stages) for weights in _BULGE)
        chord = self._layout.flatten(self.y_after) - self._layout.flatten(self.y_before)
        return list(zip(self.y_before, *map(self._layout.unflatten, (chord + a, b - a, c - b, -c))))

    def linearised(self) -> Pushforward:
        layout = self._layout

        def moved(y: Leaves) -> tuple[Leaves, Leaves]:
            _, stages, end, _ = _stages(self.dynamics, layout.flatten(y), self.t, self.h)
            return layout.unflatten(end), layout.unflatten(stages[-1])

        return jax.linearize(moved, self.y_before)[1]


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
