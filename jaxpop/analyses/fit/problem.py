"""A fit as a sum of squares: of each group by itself, or of all the groups in one vector of unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpop.analyses.fit.likelihood import Likelihood
from jaxpop.analyses.fit.prediction import Prediction
from jaxpop.errors import InputError, unknown_name
from jaxpop.gradients.least_squares import Residuals
from jaxpop.gradients.variables import IndependentVariables

EXACT = 1e-8  # a mean square of residuals, under the first weights, that is the solver's error


class Problem(NamedTuple):
    prediction: Prediction
    likelihood: Likelihood
    shared: np.ndarray  # for each unknown
    places: np.ndarray  # (groups, unknowns): in the joint vector

    @classmethod
    def of(cls, prediction: Prediction, likelihood: Likelihood, shared: Sequence[str]) -> "Problem":
        variables = prediction.unknowns.variables
        if shared and prediction.data.groups is None:
            raise InputError("shared= names what the groups have in common, and there are none. Give by= too.")
        names = IndependentVariables.of(variables.model, shared, "shared").names if shared else ()
        for name in set(names) - set(variables.names):
            raise unknown_name(name, variables.names, "unknown in shared=")
        is_shared = np.isin(variables.names, names)
        apart = np.arange(len(prediction.data.times) * len(variables)).reshape(-1, len(variables))
        places = np.unique(np.where(is_shared, apart[0], apart), return_inverse=True)[1].reshape(apart.shape)
        return cls(prediction, likelihood, is_shared, places)

    @property
    def size(self) -> int:
        return int(self.places.max()) + 1

    def joined(self, values: np.ndarray) -> np.ndarray:
        """From values by group and unknown, on the last two axes, in which the shared ones agree."""
        joint = np.empty((*values.shape[:-2], self.size))
        joint[..., self.places] = values
        return joint

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        unknowns = self.prediction.unknowns
        return self.joined(unknowns.low[None]), self.joined(unknowns.high[None])

    @property
    def blocks(self) -> np.ndarray:
        """A row of places in the joint vector for each part that can be fitted by itself."""
        return np.arange(self.size)[None] if self.shared.any() else self.places

    def of_blocks(self, blocks: np.ndarray, scatter: np.ndarray) -> Residuals:
        """For guesses that each fit the block of that number."""
        return self.together(scatter) if self.shared.any() else self.apart(blocks, scatter)

    def _weighted(
        self, found: tuple[np.ndarray, np.ndarray], groups: np.ndarray, scatter: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their derivatives; both 0 in the gaps."""
        values, changes = found
        rows = slice(values.shape[1])
        data = self.prediction.data.values[groups, rows]
        residuals, slopes = self.likelihood.residuals(values, data, scatter[groups, rows])
        seen = np.isfinite(data)
        return np.where(seen, residuals, 0), np.where(seen[..., None], changes * slopes[..., None], 0)

    def apart(self, groups: np.ndarray, scatter: np.ndarray, rows: int | None = None) -> Residuals:
        """For guesses that each fit the first `rows` of one of these `groups`."""

        def residuals(points: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = groups[guesses]
            misfit, changes = self._weighted(self.prediction.observed(points, own, rows), own, scatter)
            return misfit.reshape(len(points), -1), changes.reshape(len(points), -1, points.shape[1])

        return residuals

    def costs(self, points: np.ndarray, groups: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """Of each point in its group, at a fraction of the price with derivatives."""
        found = self.prediction.observed(points, groups, derivatives=False)
        return (self._weighted(found, groups, scatter)[0] ** 2).sum(axis=(1, 2))

    def together(self, scatter: np.ndarray) -> Residuals:
        count, width = self.places.shape

        def residuals(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            groups = np.tile(np.arange(count), len(points))
            found = self.prediction.observed(points[:, self.places].reshape(-1, width), groups)
            misfit, changes = self._weighted(found, groups, scatter)
            jacobian = self.spread(changes.reshape(len(points), count, -1, width))
            return misfit.reshape(len(points), -1), jacobian.reshape(len(points), -1, self.size)

        return residuals

    def spread(self, changes: np.ndarray) -> np.ndarray:
        """From derivatives of shape (..., groups, numbers, unknowns) to those to the joint vector."""
        joint = np.zeros((*changes.shape[:-1], self.size))
        np.put_along_axis(joint, np.broadcast_to(self.places[:, None], changes.shape), changes, axis=-1)
        return joint

    def fitted(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model at the data, and its derivatives to each group's unknowns."""
        return self.prediction.observed(point[self.places], np.arange(len(self.places)))
