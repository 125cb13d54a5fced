"""Several quantities as the variables of a result."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.layout import element_name
from jaxpop.compiler.program import Program
from jaxpop.errors import InputError
from jaxpop.execution.batch import Batch
from jaxpop.execution.kernel import call
from jaxpop.hints import Quantity
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.system import System

Quantities: TypeAlias = Quantity | Sequence[str] | Mapping[str, Quantity]


def named_quantities(of: Quantities) -> Mapping[str, Quantity]:
    if callable(of):
        return {"value": of}
    if isinstance(of, str):
        return {of: of}
    if isinstance(of, Sequence) and of and all(isinstance(name, str) for name in of):
        return {name: name for name in of}
    if isinstance(of, Mapping) and of and is_named(of, lambda value: callable(value) or isinstance(value, str)):
        return of
    raise InputError(
        "of must be a function of (s, p), names or expressions, or a dict such as "
        f'{{"total": lambda s, p: s.x + s.y}}, not {of!r:.60}.'
    )


def is_named(given: object, usable: Callable[[object], bool]) -> bool:
    return isinstance(given, Mapping) and all(isinstance(name, str) and usable(v) for name, v in given.items())


def variables_of(programs: Mapping[str, Program]) -> tuple[str, ...]:
    """A name for each element."""
    return tuple(
        element_name(name, index)
        for name, program in programs.items()
        for index in np.ndindex(program.structure.shapes[0])
    )


def values_at(batch: Batch, quantities: tuple[Program, ...], coordinates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Of shape (members, times, elements), from each member's coordinates at those times. NaN after a failure."""
    members, count, size = coordinates.shape
    constants = jax.tree.map(lambda own: np.repeat(own, count, axis=0), batch.constants)
    flat = coordinates.reshape(-1, size).astype(batch.system.form.dtype)
    values = call(_measure, (constants, flat, np.tile(times, members).astype(float)), (batch.system, quantities))
    return np.where(np.isnan(coordinates[..., :1]), np.nan, values.reshape(members, count, -1))


def _measure(constants: Constants, y: Array, t: Array, system: System, quantities: tuple[Program, ...]) -> Array:
    dynamics = system.dynamics(constants)
    x = dynamics.natural(system.form.layout.unflatten(y))
    return jnp.concatenate([leaf.ravel() for quantity in quantities for leaf in dynamics.mixed(quantity)(x, t)])
