"""Quantiles of the Poisson and binomial distributions, in operations that vectorise across members.

The search walks from a count whose cumulative probability is known. For a small mean that count is 0. For a
large one it is the Cornish-Fisher estimate, whose tail is an incomplete gamma or beta integral, found by
quadrature. Probabilities follow Loader, "Fast and accurate computation of binomial probabilities".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler import vector_math

_LARGE_MEAN = 32
_LEAST_FOR_STIRLING = 10
_LONGEST_WALK = 128  # twelve standard deviations above a small mean
_STRIDE = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class _Place(NamedTuple):
    k: Array  # the count
    mass: Array  # the probability of exactly this count
    excess: Array  # the probability of at most this count, less the probability sought


def normal_tail(z: Array) -> Array:
    return 0.5 * lax.erfc(z * math.sqrt(0.5))


def _log1p_less_x(x: Array) -> Array:
    y = x / (2 + x)
    square = y * y
    series = jnp.zeros_like(x)
    for power in range(13, 1, -2):
        series = series * square + 2 / power
    return jnp.where(jnp.abs(x) < 0.1, y * (square * series - x), vector_math.log(1 + x) - x)


def _stirling_error(n: Array) -> Array:
    r = 1 / (n * n)
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / n


def _near_quantile(z: Array, mean: Array, trials: Array | None) -> _Place:
    p = 0.0 if trials is None else mean / trials
    deviation = jnp.sqrt(mean * (1 - p))
    lower = z <= 0
    guess = jnp.round(mean + deviation * z + (1 - 2 * p) * (z * z - 1) / 6)
    k = jnp.clip(guess, _LEAST_FOR_STIRLING, None if trials is None else trials - _LEAST_FOR_STIRLING)
    log_mass = k * _log1p_less_x((mean - k) / k) - _stirling_error(k)
    variance = k
    # The tail is an integral over the mean, from its value to where the integrand is below round-off.
    reach = deviation * (jnp.sqrt(z * z + 64) - jnp.abs(z))
    reach = jnp.where(lower, reach + 22 * (1 - 2 * p), -jnp.minimum(reach, mean))
    slope = (k - mean) / mean
    factor = jnp.abs(reach) / 2
    if trials is not None:
        failures = trials - k
        room = trials - mean
        log_mass += failures * _log1p_less_x((k - mean) / failures)
        log_mass += _stirling_error(trials) - _stirling_error(failures)
        reach = jnp.minimum(reach, room)
        variance = k * (failures / trials)
        slope = slope + (k - mean + 1) / room
        factor = jnp.abs(reach) / 2 * (failures / room)
    nodes = jnp.asarray((_NODES + 1) / 2, z.dtype)
    weights = jnp.asarray(_WEIGHTS, z.dtype)

    def add_node(node: Array, total: Array) -> Array:
        shift = reach * nodes[node]
        exponent = k * _log1p_less_x(shift / mean) + slope * shift
        if trials is not None:
            exponent += (failures - 1) * _log1p_less_x(-shift / room)
        return total + weights[node] * jnp.exp(exponent)

    mass = jnp.exp(log_mass) / jnp.sqrt(2 * math.pi * variance)
    tail = mass * factor * lax.fori_loop(0, len(_NODES), add_node, jnp.zeros_like(z))
    sought = normal_tail(jnp.abs(z))
    return _Place(k, mass, jnp.where(lower, tail - sought, sought - tail))


def count_quantile(z: Array, mean: Array, trials: Array | None = None) -> Array:
    """The least count whose cumulative probability reaches that of the standard normal `z`.

    The distribution is Poisson, or binomial with these `trials`, of which at most half succeed on average.
    """
    epsilon = float(jnp.finfo(z.dtype).eps)
    p = jnp.zeros_like(mean) if trials is None else mean / jnp.maximum(trials, 1)
    none = jnp.exp(-mean if trials is None else trials * _log1p_less_x(-p) - mean)
    large = mean >= _LARGE_MEAN
    resolved = mean < 1 / epsilon

    def leap(carry: tuple[Array, _Place]) -> tuple[Array, _Place]:
        near = _near_quantile(z, mean, trials)
        return jnp.asarray(False), _where(large, near, carry[1])

    # Under vmap a loop is skipped if no member needs it, where a `cond` would always run.
    origin = _Place(jnp.zeros_like(z), none, none - normal_tail(-z))
    _, place = lax.while_loop(lambda carry: carry[0], leap, (large.any(), origin))

    def descend(place: _Place) -> _Place:
        count, mass, excess = place
        down = (excess >= mass) & (count > 0) & large & resolved
        moved = _Place(count - 1, mass * (count * (1 - p) / (mean - p * (count - 1))), excess - mass)
        return _where(down, moved, place)

    def ascend(place: _Place) -> _Place:
        count, mass, excess = place
        # Round-off in a sum from 0 must not send the walk along the whole tail.
        up = (excess < 0) & (large | (count < mean) | (mass > 0.1 * epsilon)) & resolved
        mass = mass * ((mean - p * count) / ((count + 1) * (1 - p)))
        return _where(up if trials is None else up & (count < trials), _Place(count + 1, mass, excess + mass), place)

    count = _walk(ascend, _walk(descend, place)).k
    return jnp.where(jnp.isfinite(mean), count, mean)


def _where(condition: Array, new: _Place, old: _Place) -> _Place:
    return _Place(*(jnp.where(condition, a, b) for a, b in zip(new, old)))


def _walk(step: Callable[[_Place], _Place], place: _Place) -> _Place:
    """Step until nothing moves."""

    def stride(carry: tuple[Array, Array, _Place]) -> tuple[Array, Array, _Place]:
        strides, _, place = carry
        place = lax.fori_loop(0, _STRIDE, lambda _, place: step(place), place)
        return strides + 1, (step(place).k != place.k).any(), place

    start = (jnp.zeros((), place.k.dtype), (step(place).k != place.k).any(), place)
    return lax.while_loop(lambda carry: carry[1] & (carry[0] < _LONGEST_WALK // _STRIDE), stride, start)[2]
