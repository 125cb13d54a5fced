"""A flow read as a Kolmogorov system: prey and predators, and their per-capita rates."""

from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxpop.compiler.layout import element_name
from jaxpop.errors import InputError, unknown_name
from jaxpop.execution.fields import Field
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.system import System
from jaxpop.systems.model import Model
from jaxpop.systems.probing import proportional_leaves

# Powers of a float's last digit, so that they suit either precision: the share of its digits that is trusted.
RATE_DIGITS = 0.6  # of a per-capita rate, whose terms may cancel
ITERATE_DIGITS = 0.65  # of an iterate, as a share of the species' scale

_RAREST_POWER = 0.4  # of the least float; under a half, so that the product of two is still a normal number

VERDICT_FIELDS = {
    "conditions": Field("whether each of the scheme's conditions holds", ("condition",), bool),
    "valid": Field("whether lower and upper are bounds", dtype=bool),
    "closed": Field("whether they are bounds and meet, so that there is one global attractor", dtype=bool),
    "gap": Field("the widest distance between the bounds, relative to the first iterate; NaN unless valid"),
}


def checked_prey(model: Model, prey: str | Iterable[str] | None, title: str) -> np.ndarray:
    """Which variables are prey, after checking that the model has the form x' = x f(t, x)."""
    variables = model.layout.variables
    is_prey = np.zeros(len(variables), bool)
    for key in model.layout.names[:1] if prey is None else (prey,) if isinstance(prey, str) else prey:
        name, index = model.locate(key)
        if name not in model.state:
            raise unknown_name(name, model.state, "state entry in prey=")
        elements = {element_name(name, (*index, *rest)) for rest in np.ndindex(model.state[name][index].shape)}
        is_prey |= np.isin(variables, list(elements))
    if not is_prey.any():
        raise InputError('prey is empty. Name the state entries that are prey, such as prey="x".')
    for name, proportional in zip(variables, model.layout.per_variable(proportional_leaves(model))):
        if not proportional:
            raise InputError(
                f"{title} needs each derivative to be the population times a rate, but that of {name!r} is not 0 "
                "where it is absent. Remove any inflow from the rule."
            )
    return is_prey


def periods(model: Model, swept: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Each member's period. Constant rates have any, and are given 1."""
    period = model.period(swept)
    return np.broadcast_to(1.0 if period is None else period, count)


def rarest(dtype: DTypeLike) -> float:
    """A population that stands for 0 in a per-capita rate."""
    return float(jnp.finfo(dtype).tiny) ** _RAREST_POWER


def per_capita(system: System, swept: Mapping[str, Array]) -> Callable[[Array, Array], Array]:
    """One member's f and g, as a function of states of shape (points, variables) and a time for each."""
    layout = system.form.layout
    dynamics = system.dynamics(Constants(swept))
    floor = rarest(system.form.dtype)

    def rates(x: Array, t: Array) -> Array:
        x = jnp.where(x < floor, floor, x)
        return layout.flatten(dynamics.rule(layout.unflatten(x), t)) / x

    return jax.vmap(rates)


def rates_at(swept: Mapping[str, Array], states: Array, times: Array, system: System) -> Array:
    return per_capita(system, swept)(states, times)
