"""The annex's block scheme: cooperating prey and one predator, with constant Lotka-Volterra rates."""

from collections.abc import Iterable
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.bounds.community import RATE_DIGITS, VERDICT_FIELDS, checked_prey, rates_at
from jaxpop.doubts import noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.execution.fields import Coords, Field
from jaxpop.execution.kernel import call
from jaxpop.execution.results import collect, provenance
from jaxpop.execution.runner import Options, Runner
from jaxpop.orbits.preparation import admitted
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

_FAR = 2.0**24  # slopes are read off this far out, where the intercept's round-off is negligible
_TRIALS = 16  # random states at which the rates must match their linear form
_TRIAL_DECADES = 3  # either side of 1, since the model's units are unknown


@noting_doubts
def block_bounds(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    prey: str | Iterable[str] | None = None,
    iterations: int = 500,
    tolerance: float = 1e-6,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Levels between which x' = x (a - B x - d y), y' = y (-alpha + beta x - gamma y) ends up.

    From y = 0, solve B x = a - d y for all the prey at once, then gamma y = beta x - alpha, and repeat. The
    coefficients are read off the rule, whatever it calls them. Odd iterates are upper bounds and even ones lower
    bounds if these conditions hold:

    - "linear": the rates have the form above.
    - "signs": the prey do not harm each other (B has no positive entry off its diagonal, and its inverse no
      negative entry), d and beta are not negative, and gamma is positive.
    - "alpha": the prey can live alone, B⁻¹a > 0, and the predator can then grow: alpha < beta B⁻¹a.
    - "gamma": gamma exceeds both beta B⁻¹d and every (beta B⁻¹a - alpha) (B⁻¹d)_i / (B⁻¹a)_i. This keeps the
      iterates positive, and makes them converge.

    For prey that compete, use `jp.kolmogorov_bounds`.

    Args:
        model: a `jp.Flow` of that form, without noise, whose rule does not use `t`.
        ensemble: parameter values, from `jp.grid`, `jp.sample` or `jp.table`. By default the model's own. Initial
            conditions make no difference.
        prey: the state entries or elements that are prey; by default the first entry. One variable must be left,
            which is the predator.
        iterations: how many iterates to compute.
        tolerance: the gap, relative to the first iterate, at which the bounds have closed.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`.

    Returns:
        `iterates` by `iteration` and `variable`, and the last two as `lower` and `upper`. These are NaN unless
        `valid`, which means that all the `conditions` hold, by `condition`. Their `gap`, and whether they have
        `closed`. `contraction`, the factor by which an iteration shrinks the gap; `least_gamma`, which gamma must
        exceed; and `limit`, the scheme's fixed point.

    Example:
        >>> import jaxpop as jp
        >>> jp.block_bounds(jp.models.kolmogorov(example=2)).upper.values.round(6).tolist()
        [0.475444, 0.26489, 0.056531]
    """
    ensemble = admitted("block_bounds", model, ensemble)
    is_prey = checked_prey(model, prey, "block_bounds")
    if (~is_prey).sum() != 1:
        raise InputError(
            f"block_bounds needs exactly one predator, but {(~is_prey).sum()} variables are not prey. Name all the "
            "prey in prey=, or use jp.kolmogorov_bounds."
        )
    runner = Runner("block_bounds", **options)
    iterations = whole_number("iterations", iterations, 2)
    tolerance = positive_number("tolerance", tolerance)
    size = len(is_prey)
    trials = 10 ** np.random.default_rng(0).uniform(-_TRIAL_DECADES, _TRIAL_DECADES, (_TRIALS, size))
    states = np.concatenate([np.zeros((1, size)), _FAR * np.eye(size), trials]).astype(runner.dtype)
    order = np.argsort(~is_prey, kind="stable")  # the predator last

    def work(span: range) -> dict[str, np.ndarray]:
        swept = {name: values.astype(runner.dtype) for name, values in ensemble.inputs(model, span).swept.items()}
        points = np.broadcast_to(states, (len(span), *states.shape))
        rates = call(rates_at, (swept, points, np.zeros_like(points[..., 0])), (system_of(model, runner.dtype),))
        with np.errstate(all="ignore"):
            intercepts = rates[:, :1].astype(float)
            slopes = (rates[:, 1 : size + 1] - intercepts) / _FAR  # of each rate (last axis) with each species
            misfit = np.abs(rates[:, size + 1 :] - intercepts - trials @ slopes)
            slack = np.finfo(runner.dtype).eps ** RATE_DIGITS * (np.abs(intercepts) + trials @ np.abs(slopes))
            linear = (misfit <= slack).all((1, 2))
            results = _iterate(intercepts[:, 0, order], slopes[:, order][..., order].mT, linear, iterations, tolerance)
        for name in ("iterates", "lower", "upper", "limit"):
            results[name] = results[name][..., np.argsort(order)]
        return results

    fields = {
        "lower": Field("the last even iterate; NaN unless valid", ("variable",)),
        "upper": Field("the last odd iterate; NaN unless valid", ("variable",)),
        "iterates": Field("bounds only where valid", ("iteration", "variable")),
        "limit": Field("the fixed point of the scheme, which it reaches if the contraction is below 1", ("variable",)),
        "contraction": Field("the factor by which an iteration shrinks the gap"),
        "least_gamma": Field("what the predator's crowding must exceed"),
        **VERDICT_FIELDS,
    }
    coords: Coords = {
        "variable": list(model.layout.variables),
        "iteration": np.arange(1, iterations + 1),
        "condition": ["linear", "signs", "alpha", "gamma"],
    }
    settings = {"prey": is_prey.tolist(), "iterations": iterations, "tolerance": tolerance}
    attrs = provenance("block_bounds", model, ensemble, runner, settings)
    return collect(model, ensemble, runner, work, fields, coords, attrs)


def _iterate(
    intercepts: np.ndarray, matrix: np.ndarray, linear: np.ndarray, iterations: int, tolerance: float
) -> dict[str, np.ndarray]:
    """The scheme for the rates intercepts + matrix @ (x, y), with members on the first axis."""
    a = intercepts[:, :-1]
    alpha = -intercepts[:, -1]
    B = -matrix[:, :-1, :-1]
    d = -matrix[:, :-1, -1]
    beta = matrix[:, -1, :-1]
    gamma = -matrix[:, -1, -1]
    diagonal = np.eye(a.shape[1], dtype=bool)
    solvable = (linear & np.isfinite(np.linalg.slogdet(B).logabsdet))[:, None, None]
    inverse = np.where(solvable, np.linalg.inv(np.where(solvable, B, diagonal)), np.nan)
    alone, loss = np.einsum("mij,kmj->kmi", inverse, [a, d])  # x = alone - loss y
    surplus = (beta * alone).sum(1) - alpha
    feedback = (beta * loss).sum(1)

    iterates = np.empty((len(a), iterations, a.shape[1] + 1))
    y = np.zeros(len(a))
    for row in iterates.swapaxes(0, 1):
        row[:, :-1] = alone - loss * y[:, None]
        y = (surplus - feedback * y) / gamma
        row[:, -1] = y
    y = surplus / (gamma + feedback)

    least_gamma = np.maximum(feedback, (surplus[:, None] * loss / alone).max(1))
    # With no positive entry off the diagonal, positive row sums of the inverse show that it has no negative entry.
    cooperative = (diagonal | (B <= 0)).all((1, 2)) & (inverse.sum(2) > 0).all(1)
    signs = cooperative & (d >= 0).all(1) & (beta >= 0).all(1) & (gamma > 0)
    conditions = np.stack([linear, signs, (alone > 0).all(1) & (surplus > 0), gamma > least_gamma], axis=1)
    valid = np.asarray(conditions.all(1))
    upper, lower = (np.where(valid[:, None], iterates[:, parity::2][:, -1], np.nan) for parity in (0, 1))
    gap = (np.abs(upper - lower) / iterates[:, 0]).max(1)
    return {
        "lower": lower,
        "upper": upper,
        "iterates": iterates,
        "limit": np.column_stack([alone - loss * y[:, None], y]),
        "contraction": np.abs(feedback / gamma),
        "least_gamma": least_gamma,
        "conditions": conditions,
        "valid": valid,
        "gap": gap,
        "closed": gap <= tolerance,
    }
