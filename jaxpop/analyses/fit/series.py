"""Fit parameters and an initial condition to observed time series."""

from collections.abc import Mapping
from typing import Literal, Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.fit.clock import Moment, TimeUnit
from jaxpop.analyses.fit.doubts import doubts_of, poor_fit, wald_doubts
from jaxpop.analyses.fit.laws import ErrorLaw, checked_law
from jaxpop.analyses.fit.observations import Data, Headings, Observations, Reading, Sigma, as_list
from jaxpop.analyses.fit.pooling import pooling_doubts
from jaxpop.analyses.fit.prediction import Prediction
from jaxpop.analyses.fit.problem import Problem
from jaxpop.analyses.fit.search import best_fit
from jaxpop.analyses.fit.summary import summary
from jaxpop.analyses.fit.uncertainty import (
    Curvature,
    profile_derivatives,
    profile_intervals,
    understated,
    wald_intervals,
)
from jaxpop.analyses.fit.unknowns import Bounds, Unknowns
from jaxpop.doubts import noted, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, local_runner
from jaxpop.formats.tables.table import Where
from jaxpop.gradients.variables import Names
from jaxpop.hints import Quantity
from jaxpop.systems.model import Model

_INTERVALS = ("wald", "profile")
_BYTES_PER_DERIVATIVE = 128  # with the copies that a step of the search makes


@noting_doubts
def fit(
    model: Model,
    guesses: Ensemble | None = None,
    *,
    data: Data,
    unknowns: Names,
    bounds: Bounds = None,
    observe: Mapping[str, Quantity] | None = None,
    per_interval: Headings = (),
    where: Where | None = None,
    by: Headings | None = None,
    shared: Headings = (),
    known: Mapping[str, str] | None = None,
    errors: ErrorLaw | None = None,
    sigma: Sigma | None = None,
    log: bool = False,
    intervals: Literal["wald", "profile"] | None = None,
    origin: Moment | None = None,
    until: Moment | None = None,
    time_unit: TimeUnit | None = None,
    time_column: str | None = None,
    iterations: int = 100,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The parameters and initial condition that make one or several time series most likely, with their errors.

    The model is taken to be exact, and the observations to have independent errors. Each guess is refined twice, on
    all the data at once and on a growing part of it, which escapes most false minima of an oscillation.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise.
        guesses: first guesses of the unknowns, from `jp.grid`, `jp.sample` or `jp.table`. By default the model's own
            values, 31 more around them and within the bounds, and the 8 best of a search across many decades.
        data: a dict of columns, a DataFrame, a Dataset, a trajectory from `jp.simulate` or the path of a table. It
            has a column "time" or one of dates, and one for each observed variable. NaN is a gap, and times may repeat.
        unknowns: the names of parameters, of state entries (for their initial conditions) or of their elements. None
            is every parameter that is not discrete. All else is as in the model.
        bounds: (low, high) by name, with None for no bound. A positive state entry is never below 0.
        observe: the columns to use, each with what it measures: a name, an expression or a function of `(s, p)`.
        per_interval: the columns that hold totals since the row before, such as new cases. What they `observe` is
            then a rate, which is integrated; in a map it is summed over the steps from that row up to this one.
        where: the rows to use, by the label or labels that they have in a column: `{"species": "hare"}`.
        by: the column or columns whose labels cut the rows into groups, such as experiments. Each group has its own
            run and its own unknowns. `[]` pools all the rows on purpose.
        shared: the unknowns that are the same in every group.
        known: parameters or initial conditions that differ between the groups, each with the column that holds it.
        errors: how observations scatter: "normal", the default; "lognormal", in proportion to the value; or for counts
            "poisson" or "negative binomial".
        sigma: the observations' known errors: a number, or by column a number or one per row. By default one is
            estimated for each column, and for each group if they scatter differently.
        log: True is the same as `errors="lognormal"`.
        intervals: "wald" takes them from the standard errors. "profile" follows the likelihood outward, which is
            slower, and also holds where the model is far from linear. By default they are Wald's, unless a check shows
            that one of those is far too narrow.
        origin: the data's time or date at which the model starts, or "first" for each group's first row. By default 0,
            which for dates is the earliest.
        until: a later time or date, up to which the curve and its bands go on.
        time_unit: of the model, if the data have dates: "day", the default, "week", "month" or "year".
        time_column: the heading of the times. By default "time", "t", or the one column of dates, days or years.
        iterations: the most Levenberg-Marquardt iterations for each guess.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64", `store` is refused, and `client` is not used.

    Returns:
        Over `unknown`: `estimate`, its standard `error`, a 95% interval `low` to `high`, `at_bound`, and the
        `correlation` with each `other`. The error is infinite for what the data do not determine. `converged`,
        `log_likelihood` and `aic`; and by `variable`, `sigma` or the negative binomial's `dispersion`. `data` and
        `fitted` over `time`. Over `curve_time`: a finer `curve`, its `curve_error` and its 95% band `curve_low` to
        `curve_high`, and the band for new observations, `predicted_low` to `predicted_high`. Over `guess`:
        `guess_estimate` and `guess_cost`. With `by`, all that can differ is also over `group`. With dates, the times
        have the coordinates `date` and `curve_date`.

        Doubts, such as a fit that has not converged, is not determined or ends on a bound, raise a `JaxpopWarning`,
        whose text is in `attrs["notes"]` and `attrs["warning"]`.

    Example:
        >>> import jaxpop as jp
        >>> growth = jp.Map(lambda s, p, t: p.r * s.x, state={"x": 1.0}, params={"r": 1.5})
        >>> counts = {"time": [0, 1, 2, 4], "x": [3, 6, None, 48]}
        >>> jp.fit(growth, data=counts, unknowns=["r", "x"]).estimate.values.round(6)
        array([2., 3.])
    """
    wanted = Unknowns.of("fit", model, unknowns, bounds, guesses)
    runner = local_runner("fit", **options)
    law = checked_law(errors, log)
    if intervals not in (None, *_INTERVALS):
        raise unknown_name(intervals, _INTERVALS, "kind of intervals")
    iterations = whole_number("iterations", iterations)
    series = Observations.of(
        model, data, Reading(observe, where, by, known, per_interval, sigma, origin, time_unit, time_column)
    )
    end = -np.inf if until is None else series.clock.time("until", until)
    model.warn_beyond_drivers((np.maximum(series.times[:, -1], end) - series.origins).max())
    prediction = Prediction(wanted, series)
    problem = Problem.of(prediction, law(series, prediction.angles), as_list("shared", shared))
    if series.seen.sum() < problem.size:
        raise InputError(f"The data hold {series.seen.sum()} numbers, too few for {problem.size} unknowns. Fit fewer.")
    derivatives = series.values.size * max(len(wanted.guesses) * len(wanted.variables), problem.size)
    derivatives = max(derivatives, profile_derivatives(problem) if intervals == "profile" else 0)
    require_room(_BYTES_PER_DERIVATIVE * derivatives, "Use fewer guesses or groups, or thin the data.")

    with runner.scope().entered(), np.errstate(all="ignore"):
        found = best_fit(problem, iterations, widen=guesses is None)
        curvature = Curvature.at(problem, found.point, found.scatter)
        doubts = pooling_doubts(problem, found.point, is_asked=by is not None)
        on_plateau, poor = poor_fit(problem, found.point)
        doubts += poor + doubts_of(problem, found._replace(converged=found.converged or on_plateau), curvature)
        narrow = np.zeros(problem.size, bool)
        if intervals != "profile" and found.converged and not on_plateau:
            narrow = understated(problem, found.point, found.scatter, curvature)
        intervals = intervals or ("profile" if narrow.any() else "wald")
        if intervals == "profile":
            ends = profile_intervals(problem, found.point, found.scatter, curvature, iterations)
        else:
            ends = wald_intervals(problem, found.point, curvature)
            doubts += wald_doubts(problem, narrow)
        result = summary(problem, found._replace(converged=found.converged and not on_plateau), curvature, ends, end)
    settings = {
        "unknowns": list(wanted.variables.names),
        "log": law.name == "lognormal",
        "origin": series.origins.tolist() if np.ptp(series.origins) else float(series.origins[0]),
        "errors": law.name,
        "intervals": intervals,
        "by": as_list("by", by),
        "shared": np.array(wanted.variables.names)[problem.shared].tolist(),
        "per_interval": np.array(series.names)[series.per_interval].tolist(),
    }
    result.attrs = provenance("fit", model, guesses or Ensemble(), runner, settings)
    return noted(result, doubts + ends.doubts, also_as="warning")
