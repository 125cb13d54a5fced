"""What kind of thing each variable of a model is."""

from typing import NamedTuple

import numpy as np

from jaxpop.core.model import Model
from jaxpop.core.system import proportional_leaves, wrap


class Space(NamedTuple):
    """One flag per variable."""

    angle: np.ndarray
    positive: np.ndarray
    proportional: np.ndarray  # stays 0 once it is 0, as a closed population does

    @classmethod
    def of(cls, model: Model) -> "Space":
        layout = model.layout
        angle = layout.per_variable(layout.leaves_in(model.angles))
        proportional = layout.per_variable(proportional_leaves(model)) & ~angle
        return cls(angle, layout.per_variable(layout.leaves_in(model.positive)), proportional)

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a - b, the short way round for angles."""
        return self.wrapped(a - b)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.angle, wrap(x), x) if self.angle.any() else x

    def extent(self, states: np.ndarray) -> np.ndarray:
        """The range of each variable along the second-to-last axis."""
        return np.ptp(self.difference(states, states[..., :1, :]), axis=-2)

    def local_scale(self, state: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """`scale`, but no more than its own size for a population that is present: 1e-4 is far from 0."""
        present = self.proportional & (np.abs(state) > 1e-250)
        return np.where(present, np.minimum(scale, np.abs(state)), scale)
