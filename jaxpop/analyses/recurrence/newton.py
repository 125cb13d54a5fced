"""Newton's method for equilibria and cycles, from many guesses at once."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.analyses.recurrence.space import Space
from jaxpop.analyses.recurrence.timebase import beat
from jaxpop.core.model import Model
from jaxpop.core.observers.tangent import Tangent
from jaxpop.core.solvers import Tsit5
from jaxpop.core.system import Dynamics
from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import Batch
from jaxpop.execution.kernel import call

Swept = Mapping[str, np.ndarray]


class Orbits(NamedTuple):
    """One row per guess. Rows that have not converged mean nothing."""

    converged: np.ndarray
    state: np.ndarray
    period: np.ndarray  # 1 for a map's fixed point, NaN for a flow's equilibrium
    jacobian: np.ndarray  # of the rule at an equilibrium; of the whole run round a cycle
    # Eigenvalues at a flow's equilibrium, otherwise multipliers; the least stable first. The cycle of an
    # autonomous flow has one fewer, since its multiplier 1 along the flow is left out.
    spectrum: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        """The growth rate per unit time along each eigenvector."""
        with np.errstate(divide="ignore", invalid="ignore"):
            per_turn = np.log(np.abs(self.spectrum)) / self.period[:, None]
        return np.where(np.isnan(self.period)[:, None], self.spectrum.real, per_turn)

    def take(self, chosen: Any) -> "Orbits":
        return Orbits(*(field[chosen] for field in self))


def _linearise(member: Any, system: Any) -> Any:
    (x, swept), layout = member, system.form.layout
    dynamics = Dynamics(system, swept, ())

    def rule(x: Any) -> Any:
        value = layout.flatten(dynamics.rule(layout.unflatten(x), 0.0))
        return value, value

    return jax.jacfwd(rule, has_aux=True)(x)[::-1]


def linearise(model: Model, state: np.ndarray, swept: Swept | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The rule's value and Jacobian at each state, at time 0."""
    system = scopes.current().system(model)
    return call(
        _linearise, jax.tree.map(lambda x: np.asarray(x, system.form.dtype), (state, dict(swept or {}))), system
    )


def cycle_noise(model: Model) -> float:
    """The relative error to which a cycle can be closed, and its multipliers known."""
    if model.kind == "map":
        return 1e-10
    return max(100 * model.solver.rtol, 1e-9) if isinstance(model.solver, Tsit5) else 1e-6


def polish_equilibria(
    model: Model, state: np.ndarray, scale: np.ndarray, swept: Swept | None = None, patience: int = 4
) -> Orbits:
    """Solve f(x) = 0 for a flow, or F(x) = x for a map. `scale` is the size of each variable.

    A guess is given up after `patience` iterations in a row that bring it no closer.
    """
    space, is_map = Space.of(model), model.kind == "map"

    def equations(rows: np.ndarray, x: np.ndarray, _: np.ndarray, size: np.ndarray) -> _Equations:
        value, jacobian = linearise(model, x, _take(swept, rows))
        scaled = jacobian * size[:, None, :] / size[:, :, None]
        if is_map:
            return _Equations(space.difference(value, x) / size, scaled - np.eye(x.shape[1]), jacobian)
        # A flow's equations have no natural size, so each is measured by its own derivatives.
        rate = np.abs(scaled).max(axis=2)
        rate = np.maximum(rate, 1e-8 * rate.max(axis=1, keepdims=True)) + 1e-300
        return _Equations(value / size / rate, scaled / rate[:, :, None], jacobian)

    period = np.full(len(state), 1.0 if is_map else np.nan)
    found = _newton(equations, space, state, period, scale, 1e-11, 1e-13, 100, patience)
    return _with_spectrum(found, found.jacobian, space.local_scale(found.state, scale))


def polish_cycles(
    model: Model,
    state: np.ndarray,
    period: np.ndarray,
    scale: np.ndarray,
    swept: Swept | None = None,
    patience: int = 2,
    hopeless: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Orbits:
    """Close the orbits from `state`. The period is fixed for a map or a forced flow, and otherwise a guess.

    A multiple of the least period is as good a solution as any: see `first_returns` for that.
    `hopeless(jacobians, errors)` may pick guesses to give up at once.
    """
    space, free_period, count = Space.of(model), beat(model) is None, state.shape[1]

    def equations(rows: np.ndarray, x: np.ndarray, time: np.ndarray, size: np.ndarray) -> _Equations:
        own = _take(swept, rows)
        batch = Batch.start(model, x, own).watch(Tangent(count, False), size).advance(time)
        scaled = batch.report()["vectors"].transpose(0, 2, 1)
        residual, matrix = space.difference(batch.state, x) / size, scaled - np.eye(count)
        if hopeless is not None:
            error = np.abs(residual).max(axis=1)
            residual[hopeless(np.nan_to_num(scaled), error)] = np.nan
        if free_period:
            # One more unknown, the period's relative change; one more equation, not to slide along the orbit.
            here, there = np.split(linearise(model, np.concatenate([x, batch.state]), _twice(own))[0], 2)
            matrix = np.pad(matrix, ((0, 0), (0, 1), (0, 1)))
            matrix[:, :-1, -1], matrix[:, -1, :-1] = there / size * time[:, None], _unit(here / size)
            residual = np.pad(residual, ((0, 0), (0, 1)))
        return _Equations(residual, matrix, scaled * size[:, :, None] / size[:, None, :])

    noise = cycle_noise(model)
    found = _newton(equations, space, state, np.asarray(period, float), scale, noise, noise, 25, patience)
    size = space.local_scale(found.state, scale)
    if not free_period:
        return _with_spectrum(found, found.jacobian, size)
    velocity = linearise(model, found.state, swept)[0] / size
    # An equilibrium closes with any period, and so does any point with none.
    moving = np.linalg.norm(velocity, axis=1) * found.period > 1e-3
    found = found._replace(converged=found.converged & moving)
    across = np.linalg.svd(np.where(found.converged[:, None], velocity, 1)[:, None, :])[2][:, 1:]
    scaled = found.jacobian * size[:, None, :] / size[:, :, None]
    return _with_spectrum(found, across @ scaled @ across.transpose(0, 2, 1), np.ones(count - 1))


class _Equations(NamedTuple):
    residual: np.ndarray  # in units of the variables' sizes, as is the matrix
    matrix: np.ndarray
    jacobian: np.ndarray


def _take(swept: Swept | None, rows: np.ndarray) -> Swept:
    return {name: values[rows] for name, values in (swept or {}).items()}


def _twice(swept: Swept) -> Swept:
    return {name: np.concatenate([values, values]) for name, values in swept.items()}


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)


def _with_spectrum(found: Orbits, matrices: np.ndarray, size: np.ndarray) -> Orbits:
    scaled = matrices * size[..., None, :] / size[..., :, None]
    usable = found.converged & np.isfinite(scaled).all(axis=(1, 2))
    spectrum = np.linalg.eigvals(np.where(usable[:, None, None], scaled, 0)).astype(complex)
    found = found._replace(spectrum=np.where(usable[:, None], spectrum, np.nan))
    return found._replace(spectrum=np.take_along_axis(found.spectrum, np.argsort(-found.rates, axis=1), axis=1))


@np.errstate(all="ignore")
def _newton(
    equations: Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], _Equations],
    space: Space,
    state: np.ndarray,
    period: np.ndarray,
    scale: np.ndarray,
    tolerance: float,
    singular: float,
    iterations: int,
    patience: int,
) -> Orbits:
    """Iterate while it helps, and keep each guess's best iterate. Singular directions are left as they are."""
    members, count = state.shape
    scale = np.broadcast_to(scale, state.shape)
    x, time, rows = np.array(state, float), period.copy(), np.arange(members)
    best = Orbits(np.zeros(members, bool), x.copy(), time.copy(), np.full((members, count, count), np.nan), x)
    least, stalls = np.full(members, np.inf), np.zeros(members, int)
    for _ in range(iterations):
        # Round-off grows with a variable's own size, however small its scale is.
        size = np.maximum(space.local_scale(x[rows], scale[rows]), 1e-3 * np.abs(x[rows]))
        residual, matrix, jacobian = equations(rows, x[rows], time[rows], size)
        error = np.abs(residual).max(axis=1)
        sound = np.isfinite(error) & np.isfinite(matrix).all(axis=(1, 2))
        left, values, right = np.linalg.svd(np.where(sound[:, None, None], matrix, 0))
        along = np.einsum("mji,mj->mi", left, np.where(sound[:, None], residual, 0))
        step = -np.einsum("mij,mi->mj", right, np.where(values > singular, along / values, 0))
        length = np.abs(step).max(axis=1)

        distance = np.maximum(error, length)
        closed = (error < tolerance) & (length < max(1e-6, 1e3 * tolerance))
        better = np.isfinite(error) & ((distance < least[rows]) | (closed & ~best.converged[rows]))
        stalls[rows] = np.where(distance < 0.9 * least[rows], 0, stalls[rows] + 1)
        kept = rows[better]
        best.converged[kept], best.state[kept], best.period[kept] = closed[better], x[kept], time[kept]
        best.jacobian[kept], least[kept] = jacobian[better], distance[better]

        step *= np.minimum(1, 2 / length)[:, None]
        moved = _constrained(space, x[rows], x[rows] + step[:, :count] * size)
        vanished = ((moved == 0) & (x[rows] != 0) & space.proportional).any(axis=1)
        # With a population gone it is a new problem, and the old one's best says nothing.
        least[rows[vanished]], stalls[rows[vanished]], best.converged[rows[vanished]] = np.inf, 0, False
        x[rows] = moved
        if step.shape[1] > count:
            time[rows] *= 1 + np.clip(step[:, count], -0.25, 0.25)
        exact = closed & ((distance < 1e-3 * tolerance) | (stalls[rows] > 0)) & ~vanished
        rows = rows[sound & ~exact & (stalls[rows] < patience) & ~(time[rows] > 4 * period[rows])]
        if not len(rows):
            break
    return best


def _constrained(space: Space, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Keep absent populations absent and positive ones positive, and let a vanishing one reach exactly 0."""
    vanishing = space.proportional & ((np.abs(new) < 0.02 * np.abs(old)) | (np.abs(old) <= 1e-250))
    floor = np.where(space.proportional, 0.1 * old, 0)
    return space.wrapped(np.where(vanishing, 0, np.where(space.positive & (new < 0), floor, new)))
