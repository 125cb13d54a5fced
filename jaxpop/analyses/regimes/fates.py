"""What is known about where each start ends up."""

from typing import NamedTuple

import numpy as np

from jaxpop.core.status import OUTCOME_NAMES, UNRESOLVED

EXTINCTION, POINT, CYCLE, TORUS, CHAOS = range(5)
REGIME_NAMES = {
    EXTINCTION: "extinction",
    POINT: "point",
    CYCLE: "cycle",
    TORUS: "torus",
    CHAOS: "chaos",
    **OUTCOME_NAMES,
}


class Fates(NamedTuple):
    """One row per start. The arrays are filled in as verdicts are reached."""

    regime: np.ndarray
    period: np.ndarray
    order: np.ndarray
    lyapunov: np.ndarray
    extinct: np.ndarray
    features: np.ndarray  # (starts, 3, variables): the least, mean and greatest values on the attractor
    tolerance: np.ndarray  # within which two starts' features are those of one attractor

    @classmethod
    def unknown(cls, starts: int, variables: int) -> "Fates":
        return cls(
            np.full(starts, UNRESOLVED),
            np.full(starts, np.nan),
            np.zeros(starts, int),
            np.full(starts, np.nan),
            np.zeros((starts, variables), bool),
            np.full((starts, 3, variables), np.nan),
            np.zeros((starts, variables)),
        )

    def record(self, rows: np.ndarray, **values: object) -> None:
        """Replace what was known about these starts."""
        for name, blank in Fates.unknown(1, self.extinct.shape[1])._asdict().items():
            getattr(self, name)[rows] = values.get(name, blank)
