"""A fit as a Dataset."""

import numpy as np
import xarray as xr

from jaxpop.analyses.fit.counts import Counts, NegativeBinomial
from jaxpop.analyses.fit.likelihood import around
from jaxpop.analyses.fit.observations import Observations
from jaxpop.analyses.fit.problem import Problem
from jaxpop.analyses.fit.search import Found
from jaxpop.analyses.fit.uncertainty import Curvature, Intervals, reach_for
from jaxpop.execution.fields import described

_CURVE_POINTS = 500  # enough for a smooth figure


def summary(problem: Problem, found: Found, curvature: Curvature, intervals: Intervals, until: float) -> xr.Dataset:
    data = problem.prediction.data
    parts = (
        _estimates(problem, found, curvature, intervals),
        _rows(data, curvature),
        _curves(problem, found, curvature, until),
    )
    result = xr.merge(parts, compat="no_conflicts", join="exact").assign_coords(variable=data.names)
    if data.clock.first is not None:
        dated = {"date": "time", "curve_date": "curve_time"}
        result = result.assign_coords(
            {name: (dim, data.clock.dates(result[dim].values)) for name, dim in dated.items()}
        )
    return result.isel(group=0) if data.groups is None else result.assign_coords(group=data.groups)


def _typical_scatter(data: Observations, curvature: Curvature) -> np.ndarray:
    """By group and column. Known errors may differ from row to row."""
    values = curvature.scatter.unbiased
    return values[:, 0] if data.sigma is None else np.sqrt(np.where(data.seen, values**2, 0).sum(1) / data.seen.sum(1))


def _estimates(problem: Problem, found: Found, curvature: Curvature, intervals: Intervals) -> xr.Dataset:
    places = problem.places
    low, high = problem.bounds
    at_bound = (found.point <= low) | (found.point >= high)
    log_likelihood = problem.likelihood.log_likelihood(curvature.fitted, curvature.scatter)
    aic = 2 * (problem.size + curvature.scatter.estimates - log_likelihood)
    each = ("group", "unknown")
    correlation = curvature.correlation[places[:, :, None], places[:, None]]
    variables = {
        "estimate": described(each, found.point[places], "the best fit"),
        "error": described(
            each, curvature.error[places], "its standard error; infinite if the data do not determine it"
        ),
        "low": described(each, intervals.low[places], "the lower end of its 95% interval"),
        "high": described(each, intervals.high[places], "the upper end of its 95% interval"),
        "at_bound": described(each, at_bound[places], "whether it is on a bound"),
        "correlation": described((*each, "other"), correlation, "of the errors"),
        "converged": described((), found.converged, "whether the best fit is a minimum"),
        "log_likelihood": described((), log_likelihood, "at the best fit"),
        "aic": described((), aic, "Akaike's information criterion; lower is better"),
        "guess_estimate": described(("guess", *each), found.guesses.point[:, places], "where each guess ended"),
        "guess_cost": described("guess", found.guesses.cost, "its weighted sum of squares; infinite if the run failed"),
    }
    if isinstance(problem.likelihood, NegativeBinomial):
        variables["dispersion"] = described(
            "variable", 1 / curvature.scatter.values[0, 0], "k: a count with mean m has variance m + m²/k"
        )
    elif not isinstance(problem.likelihood, Counts):
        about = "the error of an observation, or with lognormal errors of its logarithm"
        variables["sigma"] = described(
            ("group", "variable"), _typical_scatter(problem.prediction.data, curvature), about
        )
    names = list(problem.prediction.unknowns.variables.names)
    return xr.Dataset(variables, {"unknown": names, "other": names})


def _rows(data: Observations, curvature: Curvature) -> xr.Dataset:
    """On the times of all the groups. One that repeats is there as often as any group has it."""
    group, row = np.nonzero(data.seen.any(axis=2))
    times = data.times[group, row]
    repeat = row - np.hstack([np.searchsorted(own, times[group == n]) for n, own in enumerate(data.times)])
    keys, places = np.unique(np.column_stack([times, repeat]), axis=0, return_inverse=True)

    def placed(values: np.ndarray, about: str) -> xr.Variable:
        whole = np.full((len(values), len(keys), values.shape[2]), np.nan)
        whole[group, places.ravel()] = values[group, row]
        return described(("group", "time", "variable"), whole, about)

    variables = {
        "data": placed(data.values, "what was observed; NaN for a gap"),
        "fitted": placed(curvature.fitted, "the model at the observed times"),
    }
    return xr.Dataset(variables, {"time": keys[:, 0]})


def _curves(problem: Problem, found: Found, curvature: Curvature, until: float) -> xr.Dataset:
    data = problem.prediction.data
    first = data.origins.min()
    times = np.linspace(first, max(data.times.max(), until), _CURVE_POINTS)
    if data.clock.in_steps:
        times = first + np.unique(np.round(times - first))
    ends = np.maximum(data.times[:, -1], until)
    own = np.clip(times, data.origins[:, None], ends[:, None])
    since = own - np.array([_interval_at(*rows) for rows in zip(own, data.times, data.since)])
    since[since < data.origins[:, None]] = np.nan
    curve, changes = problem.prediction.at(found.point[problem.places], np.arange(len(own)), own, since)
    curve[own != times] = np.nan
    error = np.linalg.norm(np.einsum("gtck,gkr->gtcr", changes, curvature.root[problem.places]), axis=-1) + 0 * curve
    reach = reach_for(curvature.scatter.freedom)[curvature.scatter.pools]
    low, high = around(curve, error, reach, problem.likelihood.is_relative)
    least, most = problem.likelihood.band(curve, error, _typical_scatter(data, curvature)[:, None], reach)
    dims = ("group", "curve_time", "variable")
    variables = {
        "curve": described(dims, curve, "the model at evenly spaced times"),
        "curve_error": described(dims, error, "the curve's standard error"),
        "curve_low": described(dims, low, "the lower end of the curve's 95% interval"),
        "curve_high": described(dims, high, "the upper end of the curve's 95% interval"),
        "predicted_low": described(dims, least, "the lower end of the 95% interval for a new observation"),
        "predicted_high": described(dims, most, "the upper end of the 95% interval for a new observation"),
    }
    return xr.Dataset(variables, {"curve_time": times})


def _interval_at(times: np.ndarray, ends: np.ndarray, since: np.ndarray) -> np.ndarray:
    """The length of the data's interval that holds each time, so that the curve runs through the fitted values."""
    known = np.isfinite(since)
    if not known.any():
        return np.full(len(times), np.nan)
    return (ends - since)[known][np.minimum(np.searchsorted(ends[known], times), known.sum() - 1)]
