"""The curve of equilibria in the space of state and one parameter, for many branches at once."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.analyses.recurrence.space import Space
from jaxpop.analyses.solutions.groups import rows_of
from jaxpop.core.model import Model
from jaxpop.core.system import Dynamics
from jaxpop.execution import scope as scopes
from jaxpop.execution.kernel import call

_ITERATIONS = 8
_SINGULAR = 1e-14


@dataclass(frozen=True)
class Curve:
    """A *point* is a state followed by the parameter's value. Every array has one row per branch.

    `size` is the unit of each of a point's elements, in which lengths and angles are measured.
    """

    model: Model
    space: Space
    parameter: str
    swept: dict[str, np.ndarray]
    absent: np.ndarray  # populations that stay exactly 0 along the branch

    def take(self, rows: np.ndarray) -> "Curve":
        return replace(self, swept=rows_of(self.swept, rows), absent=self.absent[rows])

    def parameters(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return with_values(self.model, self.swept, self.parameter, values)

    def _equations(self, points: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual and its derivative, with each equation in units of its own largest derivative."""
        entry, index = self.model.locate(self.parameter)
        direction = np.zeros(self.model.params[entry].shape)
        direction[index] = 1
        state, identity = points[:, :-1], np.eye(points.shape[1] - 1, points.shape[1])
        members = (state, self.parameters(points[:, -1]))
        value, matrix = call(_linearise, members, (scopes.current().system(self.model), {entry: direction}))
        if self.model.kind == "map":
            value, matrix = self.space.difference(value, state), matrix - identity
        matrix = np.where(np.pad(self.absent, ((0, 0), (0, 1)))[:, None], 0, matrix * size[:, None])
        matrix = np.where(self.absent[..., None], identity, matrix)
        rate = np.abs(matrix).max(axis=2) + 1e-300
        return np.where(self.absent, 0, value / rate), matrix / rate[..., None]

    @np.errstate(all="ignore")
    def correct(
        self, guess: np.ndarray, normal: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Move each guess onto the curve, within the plane at right angles to `normal`.

        Returns the points, the unit tangents on the side of `normal`, and whether each has converged.
        """
        points, tangents, converged = guess.copy(), normal.copy(), np.zeros(len(guess), bool)
        rows = np.arange(len(guess))
        for _ in range(_ITERATIONS):
            residual, matrix = self.take(rows)._equations(points[rows], size[rows])
            sound = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
            bordered = np.concatenate([matrix, normal[rows, None]], axis=1)
            # The pseudo-inverse, since a step may land exactly on a branch point.
            inverse = np.linalg.pinv(np.where(sound[:, None, None], bordered, 0), _SINGULAR)
            moving = ~np.pad(self.absent[rows], ((0, 0), (0, 1)))
            step = -(inverse[..., :-1] @ residual[..., None])[..., 0] * moving
            points[rows] += step * size[rows]
            tangents[rows] = unit(inverse[..., -1] * moving)
            converged[rows] = sound & (np.abs(step).max(axis=1) < 1e-9) & (np.abs(residual).max(axis=1) < 1e-8)
            rows = rows[sound & ~converged[rows] & (np.abs(step).max(axis=1) < 1)]
            if not len(rows):
                break
        return points, tangents, converged

    @np.errstate(all="ignore")
    def first_tangents(self, points: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Unit tangents, towards larger values of the parameter unless the point is a fold."""
        _, values, right = np.linalg.svd(np.nan_to_num(self._equations(points, size)[1], posinf=0, neginf=0))
        free = right * (np.pad(values, ((0, 0), (0, 1))) < 1e-10)[..., None]
        towards = (free * free[..., -1:]).sum(axis=1)
        tangents = np.where(towards[:, -1:] > 1e-20, towards, right[:, -1])
        return unit(tangents * ~np.pad(self.absent, ((0, 0), (0, 1))))


def with_values(
    model: Model, swept: dict[str, np.ndarray], parameter: str, values: np.ndarray
) -> dict[str, np.ndarray]:
    """`swept`, with each member's value of a parameter or of one element of it."""
    entry, index = model.locate(parameter)
    default = model.params[entry]
    whole = np.array(np.broadcast_to(swept.get(entry, default), (len(values), *default.shape)))
    np.moveaxis(whole, 0, -1)[index] = values
    return {**swept, entry: whole}


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


def _linearise(member: Any, shared: Any) -> Any:
    (state, swept), (system, directions) = member, shared
    layout = system.form.layout

    def rule(point: Any) -> Any:
        moved = {name: swept[name] + point[-1] * direction for name, direction in directions.items()}
        dynamics = Dynamics(system, {**swept, **moved}, ())
        value = layout.flatten(dynamics.rule(layout.unflatten(point[:-1]), jnp.zeros(())))
        return value, value

    return jax.jacfwd(rule, has_aux=True)(jnp.append(state, 0.0))[::-1]
