"""How an equilibrium or a cycle moves with the parameters."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.recurrence.newton import cycle_noise
from jaxpop.analyses.recurrence.timebase import require_repeating_rule
from jaxpop.analyses.results import STATUS_FIELDS, Field, collect, provenance
from jaxpop.analyses.sensitivity.chosen import Chosen, Names, elasticity_of, take
from jaxpop.analyses.sensitivity.implicit import Movement, cycle_movement, equilibrium_movement, is_degenerate
from jaxpop.analyses.sensitivity.question import Quantity, name_of, scalar_quantity
from jaxpop.analyses.sensitivity.settling import Solutions
from jaxpop.analyses.solutions.guesses import exact_runner
from jaxpop.core.model import Model, checked_span
from jaxpop.core.status import OK
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.execution.runner import Options

_FIELDS = {
    "kind": Field("point, cycle, unresolved (a torus, chaos, or not yet settled) or failed", dtype="U10"),
    "reliable": Field("whether an isolated equilibrium or cycle was found and differentiated", dtype=bool),
    "value": Field("the quantity at the equilibrium, or its mean over the cycle"),
    "gradient": Field("the derivative of the value to each parameter", ("wrt",)),
    "elasticity": Field("the relative change of the value per relative change of each parameter", ("wrt",)),
    "state": Field("the equilibrium, or a point of the cycle", ("variable",)),
    "state_gradient": Field("its derivative; on a flow's cycle, at right angles to the flow", ("variable", "wrt")),
    "period": Field("of the cycle; 1 for a map's fixed point and NaN for a flow's"),
    "period_gradient": Field("its derivative", ("wrt",)),
    "eigenvalue": Field("the least stable eigenvalue of an equilibrium, or multiplier of a cycle", dtype=complex),
    "eigenvalue_gradient": Field("its derivative", ("wrt",), complex),
    "growth_rate": Field("the rate at which that mode grows, per unit time; negative if stable"),
    "growth_rate_gradient": Field("its derivative", ("wrt",)),
    "status": STATUS_FIELDS["status"],
}


def total(s: Any, p: Any) -> Any:
    return sum(entry.sum() for entry in s)


def attractor_sensitivity(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    of: Quantity = total,
    wrt: Names = None,
    transient: float | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The derivatives of the equilibrium or cycle that each start reaches, free of any transient.

    The solution is made exact by Newton's method, and its defining equations are differentiated.

    Args:
        of: a function `of(s, p)` or a variable's name; by default the sum of all variables.
        wrt: parameters or their elements; by default all that are not discrete.
        transient: how long to run first; by default until the start has settled, up to about 100,000 steps.
            With 0 the start is a guess, which may be of an unstable solution.

    Returns:
        `kind`, `reliable` and `status`. `value`, the quantity's mean, with its `gradient` and `elasticity` over
        `wrt`. `state`, `period`, the least stable `eigenvalue` and its `growth_rate`, each with a `..._gradient`.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: p.r * s.x * (1 - s.x), state={"x": 0.2}, params={"r": 2.5})
        >>> round(jp.attractor_sensitivity(logistic).gradient.item(), 12)
        0.16
    """
    checked_span(model, 1, 0 if transient is None else transient)
    require_repeating_rule(model, "jp.attractor_sensitivity")
    ensemble, chosen = checked_ensemble(model, ensemble), Chosen.of(model, wrt, starts=False)
    runner = exact_runner("attractor_sensitivity", **options)
    quantity, width, count = scalar_quantity(model, of, runner.dtype), model.layout.size, len(chosen)

    @np.errstate(all="ignore")
    def work(span: range) -> dict[str, np.ndarray]:
        inputs = ensemble.inputs(model, span)
        solutions = Solutions(model, inputs)
        solutions.settle(transient)
        orbits = solutions.orbits
        # Of a conjugate pair, always the upper one.
        leading = orbits.spectrum[:, 0].real + 1j * np.abs(orbits.spectrum[:, 0].imag)
        orbits.spectrum[:, 0] = leading
        resting = np.isnan(orbits.period) | ((orbits.period == 1) & (model.kind == "map"))
        moved = Movement.unknown(len(span), width, count)
        for at_rest in (True, False):
            rows = np.flatnonzero(orbits.converged & (resting == at_rest))
            there = take(inputs._replace(state=orbits.state), rows)
            if len(rows):
                part = (
                    equilibrium_movement(chosen, quantity, there, leading[rows])
                    if at_rest
                    else cycle_movement(chosen, quantity, there, orbits.take(rows), solutions.size[rows])
                )
                for whole, found in zip(moved, part):
                    whole[rows] = found
        degenerate = is_degenerate(chosen, orbits)
        for derivative in moved[1:]:
            derivative[degenerate] = np.nan
        # A multiplier that is lost in the solver's error has no logarithm to speak of.
        lost = ~resting & (model.kind == "flow") & (np.abs(leading) < 10 * cycle_noise(model))
        rate, period = np.where(lost, np.nan, orbits.rates[:, 0]), orbits.period[:, None]
        per_turn = (moved.eigenvalue_gradient / leading[:, None]).real - rate[:, None] * moved.period_gradient
        unsettled = np.where(solutions.status == OK, "unresolved", "failed")
        return {
            **moved._asdict(),
            "kind": np.where(orbits.converged, np.where(resting, "point", "cycle"), unsettled),
            "reliable": np.isfinite(moved.gradient).all(axis=1),
            "elasticity": elasticity_of(moved.gradient, chosen.read(inputs), moved.value),
            "state": orbits.state,
            "period": orbits.period,
            "eigenvalue": leading,
            "growth_rate": rate,
            "growth_rate_gradient": np.where(np.isnan(period), moved.eigenvalue_gradient.real, per_turn / period),
            "status": solutions.status,
        }

    attrs = provenance("attractor_sensitivity", model, ensemble, runner, {"of": name_of(of), "transient": transient})
    coords = {"wrt": list(chosen.names), "variable": list(model.layout.variables)}
    result = collect(model, ensemble, runner, work, _FIELDS, coords, attrs)
    if not options.get("store") and not result["reliable"].all():
        result.attrs["warning"] = (
            f"{int((~result['reliable']).sum()):,} of {ensemble.size:,} starts reached no isolated equilibrium or "
            'cycle. Give a longer transient=; on a torus use jp.sensitivity with statistic="tapered", and on chaos '
            "jp.response."
        )
    return result
