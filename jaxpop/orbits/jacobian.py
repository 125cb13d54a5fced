"""The rule's value and its derivatives, at many states at once."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.execution.kernel import call
from jaxpop.hints import Swept
from jaxpop.integration.dynamics import Constants, over_rows
from jaxpop.integration.switching.dynamics import ON_SURFACE
from jaxpop.integration.system import System
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

_ELEMENTS_AT_ONCE = 2**22  # of Jacobians, or 32 MB


class Linearisation(NamedTuple):
    value: np.ndarray
    jacobian: np.ndarray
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
    members = jax.tree.map(lambda x: np.asarray(x, float), (state, dict(swept or {})))
    return Linearisation(*call(_linearise, members, (system_of(model), directions, layer)))


def _linearise(
    state: Array, swept: Mapping[str, Array], system: System, directions: Mapping[str, Array], layer: Array
) -> tuple[Array, Array, Array]:
    layout = system.form.layout

    def rule(point: Array) -> tuple[Array, Array]:
        moved = {name: swept[name] + point[-1] * direction for name, direction in directions.items()}
        dynamics = system.dynamics(Constants({**swept, **moved}))
        value, across = dynamics.resting_rule(layout.unflatten(point[: layout.size]), layer)
        return layout.flatten(value), across

    point = jnp.append(state, 0.0) if directions else state
    value, linear, across = jax.linearize(rule, point, has_aux=True)
    return value, over_rows(system.form, linear, jnp.eye(len(point))).T, across
