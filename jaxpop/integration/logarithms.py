"""A population that is carried as a logarithm, where it is very rare or 0."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler import vector_math

# The floor of a single population, as a power of the least normal number: the product of two is still normal.
_FLOOR_POWER = 0.45


def log_of_floor(dtype: np.dtype) -> float:
    """The logarithm to which a rare population is raised before the rule sees it."""
    return _FLOOR_POWER * math.log(jnp.finfo(dtype).tiny)


def log_of_none(dtype: np.dtype) -> float:
    """Stands for the logarithm of 0. It is finite, so that differences are too, but no growth makes up for it."""
    return -(float(jnp.finfo(dtype).max) ** 0.75)


def next_to_nothing(dtype: np.dtype) -> float:
    """Stands for 0 under a root. Even a small power of it is negligible, and the root's derivative is finite."""
    return float(jnp.finfo(dtype).tiny) / float(jnp.finfo(dtype).eps) ** 0.5


@jax.custom_jvp
def floored_exp(y: Array) -> Array:
    floor = log_of_floor(y.dtype)
    return vector_math.exp_of_normal(jnp.where(y < floor, floor, y))


@floored_exp.defjvp
def _floored_exp_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Below the floor too, so that tangent vectors see a rare population's effect on the others.
    x = floored_exp(*primals)
    return x, x * tangents[0]


def most_growth_in_a_jump(dtype: np.dtype) -> float:
    """A jump that multiplies a rare population by more than this has added to it, from outside."""
    return float(jnp.finfo(dtype).eps) ** -0.5


def logarithm_after_jump(moved: Array, x: Array, y: Array) -> Array:
    """`x` may have been raised to its floor, so a jump in proportion to it is added to `y`."""
    present = (moved != 0) & (x > 0)
    moved, x = (jnp.where(present, value, 1) for value in (moved, x))
    log = jnp.where(moved < most_growth_in_a_jump(x.dtype) * x, y + jnp.log(moved / x), jnp.log(moved))
    return jnp.where(present, log, log_of_none(x.dtype))
