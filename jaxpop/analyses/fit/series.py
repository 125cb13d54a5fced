"""Fit parameters and an initial condition to an observed time series."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import xarray as xr
from scipy import stats

from jaxpop.analyses.fit.observations import Data, Observations, Sigma
from jaxpop.analyses.fit.prediction import Prediction
from jaxpop.analyses.fit.unknowns import Bounds, Unknowns
from jaxpop.doubts import noted
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError, whole_number
from jaxpop.execution.fields import Coords, described
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.gradients.least_squares import Minima, Residuals, minimise
from jaxpop.gradients.variables import Names
from jaxpop.hints import Quantity
from jaxpop.systems.model import Model, checked_span

_WINDOWS = (1 / 8, 1 / 4, 1 / 2)  # of the rows; a short one has few false minima, and leads into the next
_WINDOW_ITERATIONS = 8  # few, since a window only gives the next one its guess
_NUMBERS_PER_UNKNOWN = 2  # that a window must hold, counting its errors as one more unknown
_CURVE_POINTS = 500  # enough for a smooth figure
_UPPER_LEVEL = 0.975  # of a 95% interval

# The columns' errors
_LEAST_SPREAD = 1e-2  # of a column's size: the first error of one that hardly varies
_REWEIGHTINGS = 10  # at most; they end sooner once the weights are steady
_STEADY_WEIGHTS = 1e-3  # a change in their ratios that is far below their own uncertainty
_ANY_FREEDOM = 0.5  # the degrees of freedom add up to a whole number, but for round-off
_OWN_FREEDOM = 2  # that a column needs for an error of its own
_LEAST_VARIANCE = 1e-8  # of the pooled one, for a column that is matched exactly

# What the data do not determine
_UNDETERMINED = 1e-7  # a singular value, relative to the largest, that is within the solver's error
_INVOLVED = 1e-6  # the square of an unknown's part in such directions, above round-off


def fit(
    model: Model,
    guesses: Ensemble | None = None,
    *,
    data: Data,
    unknowns: Names,
    bounds: Bounds = None,
    observe: Mapping[str, Quantity] | None = None,
    sigma: Sigma | None = None,
    log: bool = False,
    origin: float | None = None,
    iterations: int = 100,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The parameters and initial condition that fit a time series best by least squares, with their errors.

    The model is taken to be exact and the observations to have independent normal errors. Each guess is refined
    twice, on all the data at once and on a growing part of it, which escapes most false minima of an oscillation.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise.
        guesses: first guesses of the unknowns, from `jp.grid`, `jp.sample` or `jp.table`. By default the model's own
            values, and 31 more around them and within the bounds.
        data: a dict of columns, a DataFrame, a Dataset, a trajectory from `jp.simulate` or the path of a table. It
            has a column "time" and one for each observed variable. NaN is a gap, and times may repeat.
        unknowns: the names of parameters, of state entries (for their initial conditions) or of their elements. None
            is every parameter that is not discrete. All else is as in the model.
        bounds: (low, high) by name, with None for no bound. A positive state entry is never below 0.
        observe: the columns to use, each with what it measures: a variable's name or a function of `(s, p)`.
        sigma: the observations' known errors: a number, or by column a number or one per row. By default one is
            estimated for each column.
        log: compare logarithms, for errors in proportion to the value.
        origin: the data's time at which the model starts; by default 0.
        iterations: the most Levenberg-Marquardt iterations for each guess.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64", and `store` is refused.

    Returns:
        Over `unknown`: `estimate`, its standard `error`, a 95% interval `low` to `high`, `at_bound`, and the
        `correlation` with each `other`. The error is infinite for what the data do not determine. `converged`, and
        `sigma` by `variable`. `data` and `fitted` over `time`; a finer `curve` with its `curve_error` over
        `curve_time`. Over `guess`: `guess_estimate` and `guess_cost`.

        A fit that has not converged, is not determined, ends on a bound or leaves nothing to estimate errors from
        raises a `JaxpopWarning`, whose text is in `attrs["notes"]` and `attrs["warning"]`.

    Example:
        >>> import jaxpop as jp
        >>> growth = jp.Map(lambda s, p, t: p.r * s.x, state={"x": 1.0}, params={"r": 1.5})
        >>> counts = {"time": [0, 1, 2, 4], "x": [3, 6, None, 48]}
        >>> jp.fit(growth, data=counts, unknowns=["r", "x"]).estimate.values.round(6)
        array([2., 3.])
    """
    checked_span(model, 1)
    model.require_deterministic("jp.fit")
    wanted = Unknowns.of(model, unknowns, bounds, guesses)
    runner = exact_runner("fit", **options)
    series = Observations.of(model, data, observe, sigma, origin, log)
    count = len(wanted.variables)
    iterations = whole_number("iterations", iterations)
    if series.seen.sum() < count:
        raise InputError(f"The data hold {series.seen.sum()} numbers, too few for {count} unknowns. Fit fewer.")
    require_room(128 * len(wanted.guesses) * series.values.size * count, "Use fewer guesses, or thin the data.")
    prediction = Prediction(wanted, series, log)
    with runner.scope().entered(), np.errstate(all="ignore"):
        errors = _first_errors(series, log)
        found = _search(prediction, errors, iterations)
        if not np.isfinite(found.cost).any():
            raise InputError(
                "From every guess the model fails before the last row, or gives a value that cannot be compared with "
                "the data. Give better guesses, or bounds."
            )
        best = Minima(*(field[[found.cost.argmin()]] for field in found))
        # The columns' relative weights depend on the fit, and the fit on them.
        for _ in range(_REWEIGHTINGS if sigma is None and len(series.names) > 1 else 0):
            before = errors
            errors = _estimated_errors(prediction, best.point, errors)
            if not (errors > 0).all() or np.ptp(np.log(errors / before)) < _STEADY_WEIGHTS:
                errors = before
                break
            best = minimise(_weighted(prediction, errors), best.point, wanted.low, wanted.high, iterations)
        variables, coords = _summary(prediction, best, errors)
    variables["guess_estimate"] = described(("guess", "unknown"), found.point, "where each guess ended")
    variables["guess_cost"] = described("guess", found.cost, "its weighted sum of squares; infinite if the run failed")
    settings = {"unknowns": list(wanted.variables.names), "log": bool(log), "origin": series.origin}
    result = xr.Dataset(variables, coords, provenance("fit", model, guesses or Ensemble(), runner, settings))
    return noted(result, _doubts(result), also_as="warning")


def _first_errors(series: Observations, log: bool) -> np.ndarray:
    """The known errors, or else each column's spread, so that its units do not matter."""
    if series.sigma is not None:
        return series.sigma
    values = np.log(series.values) if log else series.values
    spread = np.maximum(np.nanstd(values, axis=0), _LEAST_SPREAD * (1 if log else np.nanmax(np.abs(values), axis=0)))
    return np.where(spread > 0, spread, 1)


def _weighted(prediction: Prediction, errors: np.ndarray, rows: int | None = None) -> Residuals:
    weights = np.where(prediction.data.seen, 1 / errors, 0)[:rows]

    def residuals(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misfit, changes = prediction.misfit(points, rows)
        jacobian = (changes * weights[..., None]).reshape(len(points), -1, points.shape[1])
        return (misfit * weights).reshape(len(points), -1), jacobian

    return residuals


def _search(prediction: Prediction, errors: np.ndarray, iterations: int) -> Minima:
    wanted = prediction.unknowns
    seen = prediction.data.seen
    prediction.misfit(wanted.guesses)  # learns how many steps a whole run takes
    staged = wanted.guesses
    for rows in (round(share * len(seen)) for share in _WINDOWS):
        if seen[:rows].sum() >= _NUMBERS_PER_UNKNOWN * (len(wanted.variables) + 1):
            staged = minimise(
                _weighted(prediction, errors, rows), staged, wanted.low, wanted.high, _WINDOW_ITERATIONS
            ).point
    starts = wanted.guesses if staged is wanted.guesses else np.concatenate([wanted.guesses, staged])
    found = minimise(_weighted(prediction, errors), starts, wanted.low, wanted.high, iterations)
    count = len(staged)
    better = found.cost.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    return Minima(*(field[better] for field in found))


def _decomposed(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each observation's leverage, a root of the covariance, and which unknowns are not determined."""
    norms = np.linalg.norm(jacobian, axis=0)
    per_unit = np.where(norms > 0, 1 / norms, 0)
    left, strengths, right = np.linalg.svd(jacobian * per_unit, full_matrices=False)
    firm = strengths > _UNDETERMINED * strengths[0]
    root = (right[firm] / strengths[firm, None]).T * per_unit[:, None]
    return (left[:, firm] ** 2).sum(axis=1), root, (right[~firm] ** 2).sum(axis=0) > _INVOLVED


def _estimated_errors(prediction: Prediction, point: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each column's error, from its residuals and the degrees of freedom that the fit has left in it."""
    seen = prediction.data.seen
    residuals, jacobian = (part[0] for part in _weighted(prediction, errors)(point))
    squares = (residuals.reshape(seen.shape) ** 2).sum(axis=0)
    freedom = (seen - _decomposed(jacobian)[0].reshape(seen.shape)).sum(axis=0)
    pooled = squares.sum() / freedom.sum() if freedom.sum() > _ANY_FREEDOM else np.nan
    # A column with too few numbers to judge, or that is matched exactly, must not take all the weight.
    variance = np.where(freedom >= _OWN_FREEDOM, squares / freedom, pooled)
    return errors * np.sqrt(np.maximum(variance, _LEAST_VARIANCE * pooled))


def _summary(prediction: Prediction, best: Minima, errors: np.ndarray) -> tuple[dict[str, xr.Variable], Coords]:
    wanted = prediction.unknowns
    series = prediction.data
    estimate = best.point[0]
    leverage, root, loose = _decomposed(_weighted(prediction, errors)(best.point)[1][0])
    if series.sigma is None:
        sigma = _estimated_errors(prediction, best.point, errors)
        root = root * np.sqrt(np.mean((sigma / errors) ** 2))
        reach = stats.t.ppf(_UPPER_LEVEL, round(series.seen.sum() - leverage.sum()))
    else:
        sigma = np.sqrt(np.nanmean(np.where(series.seen, errors, np.nan) ** 2, axis=0))
        reach = stats.norm.ppf(_UPPER_LEVEL)
    error = np.where(loose, np.inf, np.linalg.norm(root, axis=1))
    unit = root / np.linalg.norm(root, axis=1)[:, None]
    times = np.linspace(series.origin, series.times[-1], _CURVE_POINTS)
    if wanted.variables.model.kind == "map":
        times = series.origin + np.unique(np.round(times - series.origin))
    curve, changes = (part[0] for part in prediction.at(best.point, times))
    correlation = np.where(loose | loose[:, None], np.nan, unit @ unit.T)
    low = np.maximum(estimate - reach * error, wanted.low)
    high = np.minimum(estimate + reach * error, wanted.high)
    at_bound = (estimate <= wanted.low) | (estimate >= wanted.high)
    by_row = ("time", "variable")
    by_point = ("curve_time", "variable")
    variables = {
        "estimate": described("unknown", estimate, "the best fit"),
        "error": described("unknown", error, "its standard error; infinite if the data do not determine it"),
        "low": described("unknown", low, "the lower end of its 95% interval"),
        "high": described("unknown", high, "the upper end of its 95% interval"),
        "at_bound": described("unknown", at_bound, "whether it is on a bound"),
        "correlation": described(("unknown", "other"), correlation, "of the errors"),
        "converged": described((), best.converged[0], "whether the best fit is a minimum"),
        "sigma": described("variable", sigma, "the error of an observation, or with log=True of its logarithm"),
        "data": described(by_row, series.values, "what was observed; NaN for a gap"),
        "fitted": described(by_row, prediction.at(best.point, series.times)[0][0], "the model at the observed times"),
        "curve": described(by_point, curve, "the model at evenly spaced times"),
        "curve_error": described(by_point, np.linalg.norm(changes @ root, axis=-1), "the curve's standard error"),
    }
    names = list(wanted.variables.names)
    return variables, {
        "unknown": names,
        "other": names,
        "variable": series.names,
        "time": series.times,
        "curve_time": times,
    }


def _doubts(result: xr.Dataset) -> list[str]:
    def names(marked: np.ndarray) -> str:
        return ", ".join(result["unknown"].values[marked])

    loose = names(np.isinf(result["error"].values))
    held = names(result["at_bound"].values)
    doubts = {
        "The fit has not converged. Give more iterations=, better guesses or bounds; a chaotic model can only be "
        "fitted to a short series.": not result["converged"],
        f"The data do not determine {loose}. Fix one of them, or observe more.": loose,
        f"{held} ended on a bound, so the intervals are only a guide.": held,
        "No numbers are left over from which to estimate errors. Give sigma=.": result["sigma"].isnull().any(),
    }
    return [text for text, applies in doubts.items() if applies]
