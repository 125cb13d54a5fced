"""The likelihood of counts."""

import numpy as np
from scipy import optimize, special, stats

from jaxpop.analyses.fit.likelihood import Likelihood, Scatter
from jaxpop.analyses.fit.observations import Observations
from jaxpop.errors import InputError

_NO_EXCESS = 1e-30  # 1/k, at which the negative binomial is Poisson's law to the last digit
_FIRST_EXCESS = 0.05  # a spread of about a fifth, as is common in case counts
_EXCESSES = (1e-8, 1e3)  # between which 1/k is sought
_LEAST_MEAN = 1e-100  # so that a count where the model has none costs much, but not infinitely much
_NEAR_THE_MEAN = 1e-6  # relative, within which the deviance is lost to round-off and Pearson's residual is as good
_BY_CHANCE = 1e-3  # below which counts are too scattered for Poisson's law,
_OVERDISPERSED = 1.5  # if their variance is also this many times its own


class Counts(Likelihood):
    """With mean m, the variance is m + m²/k."""

    def __init__(self, data: Observations, angles: np.ndarray) -> None:
        super().__init__(data, angles)
        self._refuse(data.values < 0, "counts of 0 or more", "Make a negative correction NaN.")
        if data.sigma is not None:
            raise InputError(f"With {self.name} errors, the scatter follows from the counts. Leave sigma= out.")

    def residuals(self, model: np.ndarray, data: np.ndarray, scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The deviance residuals."""
        mean = np.maximum(model, _LEAST_MEAN)
        gap = mean - data
        variance = mean * (1 + scatter * mean)
        own = data * np.where(data > mean / 2, np.log1p(-gap / mean), np.log(np.where(data > 0, data / mean, 1)))
        deviance = 2 * (own - (data + 1 / scatter) * np.log1p(-scatter * gap / (1 + scatter * mean)))
        is_near = np.abs(gap) <= _NEAR_THE_MEAN * mean
        residual = np.where(is_near, gap / np.sqrt(variance), np.sign(gap) * np.sqrt(np.abs(deviance)))
        slope = np.where(is_near, 1 / np.sqrt(variance), gap / variance / residual)
        return residual, np.where(model > _LEAST_MEAN, slope, 0)

    def _log_chances(self, model: np.ndarray, counts: np.ndarray, excess: np.ndarray | float) -> np.ndarray:
        mean = np.maximum(model, _LEAST_MEAN)
        k = 1 / excess
        # Of Γ(y + k) / (Γ(k) k^y), in a form that keeps its digits when k is large.
        rising = np.where(counts > 0, special.gammaln(counts) - special.betaln(counts, k) - counts * np.log(k), 0)
        poisson = special.xlogy(counts, mean) - special.gammaln(counts + 1)
        return poisson + np.where(excess > _NO_EXCESS, rising, 0) - (counts + k) * np.log1p(excess * mean)

    def log_likelihood(self, model: np.ndarray, scatter: Scatter) -> float:
        return float(self._log_chances(model, self.data.values, scatter.values)[self.data.seen].sum())

    def band(self, curve: np.ndarray, error: np.ndarray, scatter: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """By the negative binomial that has the variance of both."""
        mean = np.maximum(curve, _LEAST_MEAN)
        k = 1 / np.clip((1 + scatter) * (1 + (error / mean) ** 2) - 1, *_EXCESSES)
        return np.array([stats.nbinom.ppf(stats.norm.cdf(z), k, k / (k + mean)) for z in (-reach, reach)])

    def doubts(self, model: np.ndarray, leverage: np.ndarray) -> list[str]:
        counts = self.data.values
        doubts = {
            f"{self.name.capitalize()} errors are for counts, and some of the data are not whole numbers. If they are "
            "densities or rates, the intervals are wrong: fit the counts, and scale the model with observe=.": (
                np.abs(counts - counts.round()) > 0
            ).any(),
            "The model gives 0 or less where something was counted, which cannot happen under these errors. Fit the "
            "start too, or give an earlier origin=.": ((counts > 0) & (model <= _LEAST_MEAN)).any(),
        }
        return [text for text, applies in doubts.items() if applies]


class Poisson(Counts):
    name = "poisson"

    def first_scatter(self) -> Scatter:
        return self._known(np.full(self.by_column.shape, _NO_EXCESS))

    def doubts(self, model: np.ndarray, leverage: np.ndarray) -> list[str]:
        seen = self.data.seen
        deviance = (self.residuals(model, self.data.values, np.array(_NO_EXCESS))[0][seen] ** 2).sum()
        # Rows in which next to nothing is expected add nothing to the deviance either.
        freedom = (np.minimum(2 * model, 1) * (1 - leverage))[seen].sum()
        is_wide = deviance > _OVERDISPERSED * freedom and stats.chi2.sf(deviance, freedom) < _BY_CHANCE
        doubt = (
            f"The counts vary {deviance / freedom:.2g} times as much as Poisson errors allow, so the intervals are too "
            'narrow. Give errors="negative binomial".'
        )
        return super().doubts(model, leverage) + [doubt] * bool(is_wide)


class NegativeBinomial(Counts):
    name = "negative binomial"

    def first_scatter(self) -> Scatter:
        return Scatter(np.full(self.by_column.shape, _FIRST_EXCESS), self.by_column, self.data.seen.sum(axis=(0, 1)))

    def estimated(self, model: np.ndarray, scatter: Scatter, leverage: np.ndarray) -> Scatter:
        """Each column's k, by maximum likelihood. Intervals take that of Cox and Reid's adjusted likelihood."""
        data = self.data

        def excess(column: int, is_adjusted: bool) -> float:
            seen = data.seen[..., column]
            mean, counts, weight = (own[..., column][seen] for own in (model, data.values, leverage))

            def cost(logarithm: float) -> float:
                adjustment = 0.5 * weight * np.log1p(np.exp(logarithm) * np.maximum(mean, 0))
                return -(self._log_chances(mean, counts, np.exp(logarithm)) + is_adjusted * adjustment).sum()

            return float(np.exp(optimize.minimize_scalar(cost, bounds=np.log(_EXCESSES)).x))

        columns = range(len(data.names))
        values, widened = (np.array([excess(n, flag) for n in columns])[self.by_column] for flag in (False, True))
        return Scatter(values, self.by_column, np.maximum(self.per_pool(self.by_column, 1 - leverage), 1), widened)
