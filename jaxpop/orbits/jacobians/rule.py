"""The rule's value and its derivatives, at many states at once."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.execution.kernel import call
from jaxpop.execution.kernels.base import Arguments
from jaxpop.hints import PyTree, Swept
from jaxpop.integration.dynamics import Constants, over_rows
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.switching.dynamics import ON_SURFACE
from jaxpop.integration.system import System
from jaxpop.orbits.jacobians.forms import FEWEST_IN_PART, Dense, Jacobians
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

Function = Callable[..., tuple[Array, PyTree]]

_FEWEST_SPARSE = 128  # variables. Fewer are solved faster as dense matrices, all members at once.
_ELEMENTS_AT_ONCE = 2**22  # of Jacobians, or 32 MB


class Linearisation(NamedTuple):
    value: np.ndarray
    jacobian: Jacobians
    # The eigenvalue that stands for each surface on which the state rests, and NaN: see `sliding.resting_slope`.
    across: np.ndarray


def jacobians_at_once(model: Model) -> int:
    return max(_ELEMENTS_AT_ONCE // model.layout.size**2, 1)


def linearise(
    model: Model, state: np.ndarray, swept: Swept | None = None, parameter: str | None = None, layer: float = ON_SURFACE
) -> Linearisation:
    """At time 0. With a `parameter`, which must be swept, the Jacobian has a last column for it.

    Within the `layer` of a switch, a flow has the slope that leads to the equilibria on the switch.
    """
    directions = {}
    if parameter is not None:
        entry, index = model.locate(parameter)
        directions[entry] = np.zeros(model.params[entry].shape)
        directions[entry][index] = 1
    points = np.pad(state, ((0, 0), (0, 1))) if directions else state
    return Linearisation(
        *differentiate(_resting_rule, points, (dict(swept or {}),), (system_of(model), directions, layer))
    )


def _resting_rule(
    point: Array, swept: Mapping[str, Array], system: System, directions: Mapping[str, Array], layer: Array
) -> tuple[Array, Array]:
    """The point is a state, and then a move of the parameters along any `directions`."""
    layout = system.form.layout
    moved = {name: swept[name] + point[-1] * direction for name, direction in directions.items()}
    dynamics = system.dynamics(Constants({**swept, **moved}))
    value, across = dynamics.resting_rule(layout.unflatten(point[: layout.size]), layer)
    return layout.flatten(value), across


@pytree
class _Function:
    """A function of a point, a member's own arguments, a system and further shared ones."""

    apply: Function = dataclasses.field(metadata={"static": True})
    system: System
    shared: Arguments

    def of_point(self, own: Arguments) -> Callable[[Array], tuple[Array, PyTree]]:
        return lambda point: self.apply(point, *own, self.system, *self.shared)


def differentiate(
    function: Function, points: np.ndarray, own: Arguments, shared: Arguments
) -> tuple[np.ndarray, Jacobians, PyTree]:
    """A function's vector at each member's point, its Jacobians there, and its second result.

    It is called as `function(point, *own, *shared)`, where `shared` begins with a `System`.
    """
    points, own = jax.tree.map(lambda x: np.asarray(x, float), (points, own))
    traced = _Function(function, shared[0], shared[1:])
    if points.shape[1] >= _FEWEST_SPARSE and len(points):
        # SciPy's sparse solvers take a tenth of a second to import.
        from jaxpop.orbits.jacobians.compressed import compression_of

        def products(members: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            return call(_along, (*jax.tree.map(lambda x: x[members], (points, own)), vectors), (traced,))[1]

        value, _, other = call(_along, (points, own, np.zeros_like(points)), (traced,))
        shape = (value.shape[1], points.shape[1])
        compression = compression_of(jax.tree.structure(traced), traced.system.program.structure, shape)
        if (jacobians := compression.as_sparse(products, points)) is not None:
            return value, jacobians, other
        if value.shape[1] >= FEWEST_IN_PART:
            return value, compression.matrix_free(products, len(points)), other
    value, entries, other = call(_whole, (points, own), (traced,))
    return value, Dense(entries), other


def _along(point: Array, own: Arguments, vector: Array, function: _Function) -> tuple[Array, Array, PyTree]:
    return jax.jvp(function.of_point(own), (point,), (vector,), has_aux=True)


def _whole(point: Array, own: Arguments, function: _Function) -> tuple[Array, Array, PyTree]:
    value, linear, other = jax.linearize(function.of_point(own), point, has_aux=True)
    return value, over_rows(function.system.form, linear, jnp.eye(len(point))).T, other
