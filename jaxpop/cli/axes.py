"""Ranges of starts for the basin map of a model file, which may have none of its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.systems.model import Model

_WIDTH = 3  # times a variable's own start: arbitrary, but room on both sides of it
_PROBES = 64  # on each face of the positive orthant
_DECADES = 2  # either side of the start, over which they are spread


def basin_ranges(model: Model) -> dict[str, tuple[float, float]]:
    """The model's own first, and then one for each further variable."""
    ranges = dict(model.ranges)
    if len(ranges) >= len(model.state):
        return ranges
    sizes = np.abs(model.default_state)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    is_signed = not _stays_positive(model, sizes)
    for name, size in zip(model.state, sizes):
        high = float(f"{_WIDTH * size:.2g}")
        ranges.setdefault(name, (-high if is_signed else 0.0, high))
    return ranges


def _stays_positive(model: Model, sizes: np.ndarray) -> bool:
    """Whether no variable is seen to fall below 0 while the others are above, as in a model of populations."""
    model = model.without_noise()
    params = model.parameter_layout.record(model.params.values())

    def results(state: Array) -> Array:
        s = model.layout.record(state)
        return jnp.stack(model.checked_rule(s, params, jnp.zeros(()), *[s] * model.delays))

    on_face = np.tile(np.eye(len(sizes), dtype=bool), (_PROBES, 1))
    scatter = 10 ** np.random.default_rng(0).uniform(-_DECADES, _DECADES, on_face.shape)
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(jax.vmap(results))(np.where(on_face, 0, sizes * scatter)))
    return not (model.default_state < 0).any() and not (found[on_face] < 0).any()
