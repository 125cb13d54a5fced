"""Turn a rule's standard normal draws into other kinds of noise.

Each function is the distribution's quantile at the draw's probability, so a larger draw never gives a smaller
value. Give every call a draw of its own. A draw of exactly 0, which `model.without_noise()` passes and a
noisy run never does, gives the mean.

Example:
    >>> import jax.numpy as jnp
    >>> import jaxpop as jp
    >>> def ricker(s, p, t, w):
    ...     weather = jp.noise.lognormal(p.sigma, w.weather)
    ...     return jp.noise.poisson(weather * s.N * jnp.exp(p.r * (1 - s.N / p.K)), w.births)
    >>> model = jp.Map(ricker, {"N": 20}, {"r": 0.5, "K": 30, "sigma": 0.2}, noise=("weather", "births"))
"""

import jax.numpy as jnp
import jax.typing
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxpop.errors import InputError
from jaxpop.noise.counts import count_quantile, normal_tail

__all__ = ["binomial", "lognormal", "poisson", "uniform"]


def uniform(draw: ArrayLike) -> Array:
    """Uniform on (0, 1). `uniform(w.e) < 0.01` is a catastrophe that strikes once in a hundred steps.

    Args:
        draw: one of the rule's standard normal draws, such as `w.e`.

    Returns:
        The draw's cumulative probability, in the draw's shape.
    """
    return normal_tail(-_floats("uniform", draw)[0])


def lognormal(sigma: jax.typing.ArrayLike, draw: jax.typing.ArrayLike) -> Array:
    """A positive factor with mean 1, as for environmental noise.

    Args:
        sigma: the standard deviation of the factor's logarithm.
        draw: one of the rule's standard normal draws, such as `w.e`.

    Returns:
        `exp(sigma * draw - sigma**2 / 2)`, or 1 for a draw of exactly 0.
    """
    return jnp.where(draw == 0, 1, jnp.exp(sigma * draw - 0.5 * sigma**2))


def poisson(mean: ArrayLike, draw: ArrayLike) -> Array:
    """A Poisson count, as for births. It is exact at any mean, in bounded time.

    Args:
        mean: the expected count.
        draw: one of the rule's standard normal draws, such as `w.e`, with an element for each count.

    Returns:
        The count, as a float in the draw's shape. A negative mean gives NaN.
    """
    z, mean = _floats("poisson", draw, mean)
    if _is_silent(draw):
        return mean
    count = count_quantile(*lax.stop_gradient((z, mean)))
    return jnp.where(z == 0, mean, jnp.where(mean >= 0, count, jnp.nan))


def binomial(trials: ArrayLike, probability: ArrayLike, draw: ArrayLike) -> Array:
    """An exact binomial count, as for survivors.

    Args:
        trials: their number, which is rounded down.
        probability: of success in each trial.
        draw: one of the rule's standard normal draws, such as `w.e`, with an element for each count.

    Returns:
        The number of successes, as a float in the draw's shape. Impossible arguments give NaN.
    """
    z, trials, probability = _floats("binomial", draw, trials, probability)
    if _is_silent(draw):
        return trials * probability
    n = jnp.floor(trials)
    p = jnp.minimum(probability, 1 - probability)
    likely = probability > 0.5
    rarer = count_quantile(*lax.stop_gradient((jnp.where(likely, -z, z), n * p, n)))
    count = jnp.where(likely, n - rarer, rarer)
    return jnp.where(z == 0, trials * probability, jnp.where((n >= 0) & (p >= 0), count, jnp.nan))


def _is_silent(draw: ArrayLike) -> bool:
    return isinstance(draw, np.ndarray | np.generic) and not draw.any()


def _floats(name: str, draw: ArrayLike, *arguments: ArrayLike) -> list[Array]:
    arrays = [jnp.asarray(value) for value in (draw, *arguments)]
    shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
    if shape != arrays[0].shape:
        raise InputError(
            f"jp.noise.{name} needs a draw for each of its {shape} values, but was given shape {arrays[0].shape}. "
            f'Declare the noise with that shape, as in noise={{"e": {shape}}}.'
        )
    dtype = jnp.result_type(arrays[0], float)
    return [jnp.broadcast_to(array.astype(dtype), shape) for array in arrays]
