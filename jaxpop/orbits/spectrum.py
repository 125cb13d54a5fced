"""Lyapunov spectra, with their errors, and the metric in which tangent vectors are measured."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.layout import Leaves
from jaxpop.execution.batch import Batch
from jaxpop.execution.kernel import call
from jaxpop.hints import Times
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.observers.tangent import CRUSHED
from jaxpop.integration.switching.dynamics import SwitchedDynamics
from jaxpop.integration.system import System
from jaxpop.orbits.timescale import advance_each, whole_steps

_BLOCKS = 16  # whose scatter gives the error
# Where the blocks end. They are uneven, so that no period of the motion can fit them all.
_EDGES = (np.arange(1, _BLOCKS) + 0.3 * np.sin(np.arange(1, _BLOCKS) ** 2)) / _BLOCKS
_ROUND_OFF = 16  # last digits of an exponent
_LOST = 0.9  # of the logarithm of the last digit: a map's derivative below it is 0, seen through round-off
_ERROR_PER_STEP = 10  # times an adaptive solver's tolerance
_POWERS = 6  # of the Jacobian, from which the metric is learnt
_DRIVEN = 10  # a variable's size is raised only to within this factor of what the others do to it


class Spectrum(NamedTuple):
    exponents: np.ndarray  # (members, count), largest first
    error: np.ndarray


def measure_spectrum(batch: Batch, duration: Times) -> tuple[Batch, Spectrum]:
    """Advance members that a `Tangent` watches by `duration`, and give their exponents over that time."""
    begin = batch.time
    steps = batch.steps
    edges = (np.minimum(whole_steps(batch, edge * duration), duration) for edge in _EDGES)
    offsets = np.array([0 * duration, *edges, duration])
    growth = [batch.report()["growth"]]
    for offset in offsets[1:]:
        batch = advance_each(batch, begin + offset)
        growth.append(batch.report()["growth"])

    solver = batch.system.solver
    eps = np.finfo(batch.system.form.dtype).eps
    with np.errstate(all="ignore"):
        exponents, error = _estimate(offsets.reshape(_BLOCKS + 1, -1, 1), np.stack(growth))
        error += _ROUND_OFF * eps * np.abs(exponents)
        error += (_ERROR_PER_STEP * solver.tolerance * (batch.steps - steps) / duration)[:, None]
        if solver.degree == 0:
            error[exponents < _LOST * np.log(eps)] = np.inf
        crushed = np.isneginf(uncrushed(growth[-1] - growth[0]))
    exponents[crushed] = -np.inf
    error[crushed] = 0
    order = np.argsort(-exponents, axis=1)
    return batch, Spectrum(*(batch.or_nan(np.take_along_axis(values, order, 1)) for values in (exponents, error)))


def uncrushed(growth: np.ndarray) -> np.ndarray:
    """With minus infinity for the vectors that a switch has crushed."""
    return np.where(growth < 0.5 * math.log(2) * CRUSHED, -np.inf, growth)


def _estimate(times: np.ndarray, growth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean rate of growth and its error. Both arguments have the blocks' edges on their first axis."""
    duration = times[-1]
    lengths = np.diff(times, axis=0)
    rate = (growth[-1] - growth[0]) / duration
    used = lengths > 0  # a run of a few steps has fewer blocks
    weights = np.where(used, 1 / lengths, 0)
    blocks = used.sum(axis=0)
    residuals = np.diff(growth, axis=0) - rate * lengths
    variance = (residuals * residuals * weights).sum(axis=0) / ((blocks - 1) * duration)
    half = _BLOCKS // 2
    drift = np.abs((growth[-1] - growth[half]) / (duration - times[half]) - rate)
    return rate, np.where(blocks > 1, np.fmax(np.sqrt(variance), drift), np.inf)


def tangent_metric(batch: Batch, largest: np.ndarray) -> np.ndarray:
    """The size of each variable for tangent vectors, from the `largest` magnitude that it has been seen to have.

    Magnitudes alone fail for a variable that sits at or near 0. Each is therefore raised to what the others
    would do to it through the Jacobian, which follows a change of units as the variable itself does.
    """
    form = batch.system.form
    known = np.isfinite(largest) & (largest > 0)
    least = np.where(known, largest, np.inf).min(axis=1, keepdims=True)
    sizes = np.where(known, largest, np.where(np.isfinite(least), least, 1))
    sizes = np.where(form.layout.per_variable(form.angle), 1, sizes)
    floor = float(np.finfo(form.dtype).tiny) ** 0.25
    sizes = np.clip(sizes, floor, 1 / floor).astype(form.dtype)
    return call(_driven_sizes, (batch.constants, batch.members.y, batch.members.t, sizes), (batch.system,))


def _driven_sizes(constants: Constants, y: Leaves, t: Array, sizes: Array, system: System) -> Array:
    dynamics = system.dynamics(constants)
    layout = system.form.layout
    for reset, shape in zip(dynamics.resets, dynamics.jump_shapes) if isinstance(dynamics, SwitchedDynamics) else ():
        given = (t.astype(sizes.dtype), *[jnp.ones(shape, sizes.dtype)] * bool(shape))
        jump = functools.partial(lambda reset, given, x: reset(x, *given), reset, given)
        carried = jnp.abs(layout.flatten(jax.jvp(jump, (dynamics.floored(y),), (layout.unflatten(sizes),))[1]))
        sizes = jnp.fmax(sizes, jnp.where(carried < jnp.inf, carried / _DRIVEN, 0))
    _, linear = jax.linearize(lambda x: dynamics.rule(x, t), dynamics.floored(y))

    def apply(vector: Array, _: None) -> tuple[Array, Array]:
        moved = layout.flatten(linear(layout.unflatten(vector * sizes))) / sizes
        return moved, jnp.abs(moved)

    probe = np.random.default_rng(0).uniform(0.5, 1, layout.size) * np.resize([1, -1, -1], layout.size)
    images = lax.scan(apply, jnp.asarray(probe, sizes.dtype), length=_POWERS)[1]
    half = _POWERS // 2
    rate = (images[-1].max() / images[half - 1].max()) ** (1 / half)  # about the spectral radius
    driven = functools.reduce(jnp.maximum, [images[power] / rate ** (power + 1) for power in range(half)])
    return sizes * jnp.where(jnp.isfinite(driven) & (driven > _DRIVEN), driven / _DRIVEN, 1)
