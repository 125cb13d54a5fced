"""Weighted sums of the variables that never change, and how to keep to them.

Every correction is shared out in proportion to the variables, so that an absent population stays absent.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.linear import solve

_TRACE = 1e-30  # of a share, which keeps a total of nothing from dividing by 0
_MOST_CUT = 0.9  # of a variable, in one round of corrections
_ROUNDS = 24  # which at that can correct a total by as many decades


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Totals:
    weights: np.ndarray  # a row for each total
    rate: float  # that is typical of the rule; 1 for a map

    def __len__(self) -> int:
        return len(self.weights)

    def excess(self, state: Array, change: Array) -> Array:
        """The part of a `change` at this `state` that alters the totals."""
        weights = jnp.asarray(self.weights, state.dtype)
        shares = weights * (jnp.abs(state) + jnp.finfo(state.dtype).tiny ** 0.5)
        amounts = solve((weights[:, None] * shares).sum(axis=2), (weights * change).sum(axis=1))
        return jnp.abs(state) * (amounts[:, None] * weights).sum(axis=0)

    def of(self, states: np.ndarray) -> np.ndarray:
        return states @ self.weights.T

    @np.errstate(all="ignore")
    def removed(self, changes: np.ndarray, shares: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """`changes`, less what makes this `excess` of the totals, taken from the variables by their `shares`."""
        shares = np.nan_to_num(np.broadcast_to(shares, changes.shape), posinf=0)
        spread = self.weights * shares[..., None, :]
        matrix = spread @ self.weights.T
        size = np.sqrt(np.einsum("...ii->...i", matrix)) + _TRACE
        amounts = np.linalg.pinv(matrix / size[..., None] / size[..., None, :]) @ (excess / size)[..., None]
        return changes - (spread * amounts / size[..., None]).sum(axis=-2)

    def restored(self, states: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The states, with the totals of those that they are `like`. No variable changes its sign."""
        for _ in range(_ROUNDS):
            change = self.removed(np.zeros_like(states), np.abs(states), self.of(states - like))
            too_far = change * np.sign(states) < -_MOST_CUT * np.abs(states)
            states = np.where(too_far, (1 - _MOST_CUT) * states, states + change)
            if not too_far.any():
                break
        return states
