"""The scales of time and state at one set of parameters, in which an invariant set is tested."""

from dataclasses import dataclass

import numpy as np

from jaxpop.execution.batch import Batch, Runaway
from jaxpop.execution.coordinates import to_coordinates
from jaxpop.integration.observers.tangent import Tangent
from jaxpop.orbits.fates.snapshots import summarising, summary_in, uneven_times
from jaxpop.orbits.fates.verdicts import Summary
from jaxpop.orbits.space import Space
from jaxpop.orbits.timescale import whole_periods
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

MOST_EXPONENTS = 8  # that describe an attractor; each costs about three runs
MOST_TICKS = 2**36  # beyond which the time would lose the digits of a step


@dataclass(frozen=True)
class Scales:
    model: Model
    step: float  # the time that a typical step covers
    most_steps: float  # that a test may take
    reach: np.ndarray  # how far each variable typically ranges
    runaway: Runaway

    @property
    def space(self) -> Space:
        return Space.of(self.model)

    @property
    def logged(self) -> np.ndarray:
        """The variables that the time loop carries as logarithms."""
        return self.model.layout.per_variable(system_of(self.model).form.logged)

    @property
    def period(self) -> float | None:
        """States can only be compared at multiples of it."""
        period = self.model.sampling_period()
        return None if period is None else float(period)

    @property
    def tick(self) -> float:
        """A map's step, a forcing period, or a typical step of an autonomous flow."""
        return self.period or self.step

    def rounded(self, duration: float) -> float:
        return float(whole_periods(duration, self.period))

    def times(self, begin: float, end: float, count: int) -> np.ndarray:
        return np.unique(uneven_times(begin, end, count, self.period))

    def coordinates(self, states: np.ndarray) -> np.ndarray:
        return to_coordinates(system_of(self.model), states)

    def batch(self, coordinates: np.ndarray) -> Batch:
        return Batch.from_coordinates(self.model, coordinates).stopping(self.runaway)

    def growth(self, coordinates: np.ndarray, scale: np.ndarray, cut: np.ndarray, duration: float) -> np.ndarray:
        """The logarithm of each tangent vector's stretching over `duration`, after as long again to align."""
        count = min(self.model.dimension, MOST_EXPONENTS)
        metric = np.broadcast_to(np.where(cut, 0, scale), coordinates.shape)
        aligned = self.batch(coordinates).watch(Tangent(count), metric).advance(np.full(len(metric), duration))
        later = aligned.advance(np.full(len(metric), 2 * duration))
        growth = later.or_nan(later.report()["growth"] - aligned.report()["growth"])
        return np.where(np.arange(count) < (~cut).sum(), growth, -np.inf)

    def summary(self, coordinates: np.ndarray, duration: float) -> Summary:
        """Of all the members together, over `duration`."""
        batch = summarising(self.batch(coordinates), self.model).advance(np.full(len(coordinates), duration))
        low, mean, high = summary_in(batch.report()).take(batch.status == 0)
        return Summary(low.min(axis=0), self.space.mean(mean), high.max(axis=0))
