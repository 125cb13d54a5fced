"""How observations scatter about the model.

Each law has residuals whose squares add up to -2 log L, but for a constant.
Arrays are (groups, rows, columns). The `scatter` broadcasts to that: a standard deviation, or for counts the
reciprocal of the dispersion k.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import stats

from jaxpop.analyses.fit.observations import Observations
from jaxpop.errors import InputError
from jaxpop.integration.dynamics import wrap

UPPER_LEVEL = 0.975  # of a 95% interval

_LEAST_SPREAD = 1e-2  # of a column's size: the first error of one that hardly varies
_ANY_FREEDOM = 0.5  # the degrees of freedom add up to a whole number, but for round-off
_OWN_FREEDOM = 2  # that a column or a group needs for an error of its own
_LEAST_VARIANCE = 1e-8  # of the pooled one, for a column that is matched exactly
_UNEQUAL = 0.01  # the chance below which groups are taken to scatter differently


class Scatter(NamedTuple):
    values: np.ndarray
    pools: np.ndarray  # (groups, 1, columns): the series with the same number share one estimate
    freedom: np.ndarray  # of each pool; infinite where the scatter is known
    widened: np.ndarray | None = None  # for what the unknowns have absorbed, if the `values` are not

    @property
    def unbiased(self) -> np.ndarray:
        return self.values if self.widened is None else self.widened

    @property
    def estimates(self) -> int:
        return int(np.isfinite(self.freedom).sum())


class Likelihood(ABC):
    name: ClassVar[str]
    is_relative: ClassVar[bool] = True  # whether bands are drawn in the logarithm

    def __init__(self, data: Observations, angles: np.ndarray) -> None:
        self.data = data
        self.angles = angles
        self.by_column = np.broadcast_to(np.arange(len(data.names)), (len(data.values), 1, len(data.names)))

    @property
    def knows_scatter(self) -> bool:
        return not self.first_scatter().estimates

    def _refuse(self, faulty: np.ndarray, needs: str, fix: str) -> None:
        for name in np.array(self.data.names)[faulty.any(axis=(0, 1))].tolist():
            raise InputError(f"{self.name.capitalize()} errors need {needs}, and {name!r} is not. {fix}")

    def _known(self, values: np.ndarray) -> Scatter:
        return Scatter(values, self.by_column, np.full(len(self.data.names), np.inf))

    def per_pool(self, pools: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum over what was seen."""
        seen = self.data.seen
        return np.bincount(np.broadcast_to(pools, seen.shape)[seen], values[seen], pools.max() + 1)

    @abstractmethod
    def first_scatter(self) -> Scatter:
        """Before anything is fitted."""

    @abstractmethod
    def residuals(self, model: np.ndarray, data: np.ndarray, scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And their derivatives to the model's values."""

    def precision(self, model: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """The root of each observation's Fisher information on its mean."""
        return self.residuals(model, model, scatter)[1]

    def estimated(self, model: np.ndarray, scatter: Scatter, leverage: np.ndarray) -> Scatter:
        """From a fit that was made with this `scatter`."""
        return scatter

    @abstractmethod
    def log_likelihood(self, model: np.ndarray, scatter: Scatter) -> float: ...

    @abstractmethod
    def band(self, curve: np.ndarray, error: np.ndarray, scatter: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The two ends between which 95% of new observations fall, from the curve and its standard error."""

    def doubts(self, model: np.ndarray, leverage: np.ndarray) -> list[str]:
        return []


class Normal(Likelihood):
    name = "normal"
    is_relative = False

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        return values

    def first_scatter(self) -> Scatter:
        """The known errors, or else each column's spread, so that its units do not matter."""
        if self.data.sigma is not None:
            return self._known(self.data.sigma)
        values = self._transformed(self.data.values).reshape(-1, len(self.data.names))
        size = 1 if self.is_relative else np.nanmax(np.abs(values), axis=0)
        spread = np.maximum(np.nanstd(values, axis=0), _LEAST_SPREAD * size)
        return Scatter(np.where(spread > 0, spread, 1)[self.by_column], self.by_column, self.data.seen.sum(axis=(0, 1)))

    def residuals(self, model: np.ndarray, data: np.ndarray, scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misfit = self._transformed(model) - self._transformed(data)
        slope = 1 / model if self.is_relative else np.ones_like(model)
        return np.where(self.angles, wrap(misfit), misfit) / scatter, slope / scatter

    def estimated(self, model: np.ndarray, scatter: Scatter, leverage: np.ndarray) -> Scatter:
        """From the residuals and the degrees of freedom that the fit has left in them."""
        if self.data.sigma is not None:
            return scatter
        squares = self.residuals(model, self.data.values, np.ones(1))[0] ** 2
        pools = self._pools(squares, leverage) if scatter.pools is self.by_column else scatter.pools
        freedom = self.per_pool(pools, 1 - leverage)
        before = self.per_pool(pools, scatter.values**2 + 0 * model) / self.per_pool(pools, np.ones_like(model))
        relative = self.per_pool(pools, squares) / before
        pooled = relative.sum() / freedom.sum() if freedom.sum() > _ANY_FREEDOM else np.nan
        # A column with too few numbers to judge, or that is matched exactly, must not take all the weight.
        variance = np.maximum(np.where(freedom >= _OWN_FREEDOM, relative / freedom, pooled), _LEAST_VARIANCE * pooled)
        return Scatter(
            np.sqrt(before * variance)[pools], pools, np.where(freedom >= _OWN_FREEDOM, freedom, freedom.sum())
        )

    def _pools(self, squares: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """The groups share a column's error, unless Bartlett's test shows that they cannot."""
        squares, freedom = (np.where(self.data.seen, own, 0).sum(axis=1) for own in (squares, 1 - leverage))
        pools = self.by_column.copy()
        for column, (own, left) in enumerate(zip(squares.T, freedom.T)):
            judged = np.flatnonzero((left >= _OWN_FREEDOM) & (own > 0))
            own, left = own[judged], left[judged]
            statistic = left.sum() * np.log(own.sum() / left.sum()) - (left * np.log(own / left)).sum()
            correction = 1 + ((1 / left).sum() - 1 / left.sum()) / (3 * len(judged) - 3)
            if len(judged) > 1 and stats.chi2.sf(statistic / correction, len(judged) - 1) < _UNEQUAL:
                # The widest keeps those that are too short to be judged.
                others = np.delete(judged, (own / left).argmax())
                pools[others, 0, column] = pools.max() + 1 + np.arange(len(others))
        return pools if (pools != self.by_column).any() else self.by_column

    def log_likelihood(self, model: np.ndarray, scatter: Scatter) -> float:
        data = self.data
        misfit = self.residuals(model, data.values, np.ones(1))[0]
        sigma = scatter.values
        if data.sigma is None:  # at its own maximum, which takes no account of the unknowns
            counts = self.per_pool(scatter.pools, np.ones_like(model))
            sigma = np.sqrt(self.per_pool(scatter.pools, misfit**2) / counts)[scatter.pools]
        terms = np.where(sigma == 0, np.inf, stats.norm.logpdf(misfit, scale=sigma))
        return float((terms - (np.log(data.values) if self.is_relative else 0))[data.seen].sum())

    def band(self, curve: np.ndarray, error: np.ndarray, scatter: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return around(curve, np.hypot(error, scatter * (curve if self.is_relative else 1)), reach, self.is_relative)


class Lognormal(Normal):
    name = "lognormal"
    is_relative = True

    def __init__(self, data: Observations, angles: np.ndarray) -> None:
        super().__init__(data, angles)
        fix = 'For counts with zeros, give errors="negative binomial". Or make those values NaN, or drop log=.'
        self._refuse(data.values <= 0, "positive data", fix)

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        return np.log(values)


def around(curve: np.ndarray, error: np.ndarray, reach: np.ndarray, is_relative: bool) -> np.ndarray:
    """The two ends that lie `reach` errors from the curve."""
    offsets = np.array([-reach * error, reach * error])
    return np.where(is_relative & (curve > 0), curve * np.exp(offsets / curve), curve + offsets)
