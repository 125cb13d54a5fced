"""The state space: what kind of thing each variable is, and how states are compared."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpop.integration.dynamics import wrap
from jaxpop.integration.observers.cutoff import UNDERFLOWING
from jaxpop.integration.totals import Totals
from jaxpop.orbits.newton import unit
from jaxpop.systems.model import Model
from jaxpop.systems.probing import closed_leaves


class Space(NamedTuple):
    """One flag per variable, and the totals that are conserved."""

    angle: np.ndarray
    positive: np.ndarray
    proportional: np.ndarray  # stays 0 once it is 0, as a closed population does
    totals: Totals | None

    @classmethod
    @functools.lru_cache(maxsize=64)
    def of(cls, model: Model) -> "Space":
        layout = model.layout
        angle = layout.per_variable(layout.leaves_in(model.angles))
        proportional = layout.per_variable(closed_leaves(model)) & ~angle
        return cls(
            angle,
            layout.per_variable(layout.leaves_in(model.positive)),
            proportional,
            model.conserved and model.conserved.totals,
        )

    @property
    def population(self) -> np.ndarray:
        """The variables that can die out: those declared positive, or if there are none, the proportional ones."""
        return self.positive if self.positive.any() else self.proportional

    @property
    def angles(self) -> tuple[int, ...]:
        """The places of the angles among the variables."""
        return tuple(np.flatnonzero(self.angle).tolist())

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a - b, the short way round for angles."""
        return self.wrapped(a - b)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.angle, wrap(x), x) if self.angle.any() else x

    def extent(self, states: np.ndarray) -> np.ndarray:
        """The range of each variable along the second-to-last axis."""
        return np.ptp(self.difference(states, states[..., :1, :]), axis=-2)

    def mean(self, states: np.ndarray) -> np.ndarray:
        """Along the first axis; the circular mean for angles."""
        return np.where(self.angle, np.angle(np.exp(1j * states).mean(axis=0)), states.mean(axis=0))

    def local_scale(self, state: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """`scale`, but no more than its own size for a population that is present: 1e-4 is far from 0."""
        present = self.proportional & (np.abs(state) > UNDERFLOWING)
        return np.where(present, np.minimum(scale, np.abs(state)), scale)

    def pushed(self, state: np.ndarray, push: np.ndarray) -> np.ndarray:
        """`state + push`. A push carries no population across zero, but may bring an absent one back."""
        side = np.where(self.positive, 1, np.where(self.proportional, np.sign(state), 0))
        return self.with_totals(np.where(side == 0, state + push, side * np.abs(state + push)), state)

    def with_totals(self, states: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The states, brought to the totals of those that they are `like`."""
        return states if self.totals is None else self.totals.restored(states, like)

    def directions(self, vectors: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The vectors, in units of `scale`, as unit vectors that change no total. Their zeros stay."""
        if self.totals is not None:
            changes = vectors * scale
            vectors = self.totals.removed(changes, (vectors != 0) * scale**2, self.totals.of(changes)) / scale
        return unit(vectors)
