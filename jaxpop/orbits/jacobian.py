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
from jaxpop.integration.system import System
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model


class Linearisation(NamedTuple):
    value: np.ndarray
    jacobian: np.ndarray


def linearise(
    model: Model, state: np.ndarray, swept: Swept | None = None, parameter: str | None = None
) -> Linearisation:
    """At time 0. With a `parameter`, which must be swept, the Jacobian has a last column for it."""
    directions = {}
    if parameter is not None:
        entry, index = model.locate(parameter)
        directions[entry] = np.zeros(model.params[entry].shape)
        directions[entry][index] = 1
    members = jax.tree.map(lambda x: np.asarray(x, float), (state, dict(swept or {})))
    return Linearisation(*call(_linearise, members, (system_of(model), directions)))


def _linearise(
    state: Array, swept: Mapping[str, Array], system: System, directions: Mapping[str, Array]
) -> tuple[Array, Array]:
    layout = system.form.layout

    def rule(point: Array) -> Array:
        moved = {name: swept[name] + point[-1] * direction for name, direction in directions.items()}
        dynamics = system.dynamics(Constants({**swept, **moved}))
        return layout.flatten(dynamics.rule(layout.unflatten(point[: layout.size]), 0.0))

    point = jnp.append(state, 0.0) if directions else state
    value, linear = jax.linearize(rule, point)
    return value, over_rows(system.form, linear, jnp.eye(len(point))).T
