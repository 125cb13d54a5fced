"""How an equilibrium or a cycle moves with the parameters."""

from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.doubts import noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.execution.fields import STATUS_FIELDS, Coords, Field
from jaxpop.execution.results import collect, count_values, provenance
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.formats.equations.quantities import scalar_quantity
from jaxpop.gradients.implicit import Movement, cycle_movement, equilibrium_movement, is_degenerate
from jaxpop.gradients.moving_jumps import SMOOTH_IT, jumps_alone
from jaxpop.gradients.outcome import name_of
from jaxpop.gradients.variables import IndependentVariables, Names, elasticity_of
from jaxpop.hints import Entries, Quantity
from jaxpop.integration.status import OK, UNRESOLVED
from jaxpop.orbits.fates.classification import classify
from jaxpop.orbits.fates.guessed import solutions_near
from jaxpop.orbits.fates.trajectories import Budget
from jaxpop.orbits.fates.verdicts import POINT
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.orbits.solutions import cycle_noise
from jaxpop.systems.model import Model, checked_span

# The budget, in steps. No exponents are measured, so chaos spends all of it.
_STEPS = 2**18
_FIRST_ROUND = 2**11
_LONGEST_CYCLE = 2**12
_LOST = 10  # times the error of a cycle: a smaller Floquet multiplier has no digits left

_FIELDS = {
    "kind": Field(
        "point, cycle, not attracting, unresolved (a torus, chaos, or not yet settled) or failed", dtype="U14"
    ),
    "reliable": Field("whether the equilibrium or cycle was verified and differentiated", dtype=bool),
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


def total(s: Entries, p: Entries) -> object:
    return sum(entry.sum() for entry in s)


@noting_doubts
def attractor_sensitivity(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    of: Quantity = total,
    wrt: Names = None,
    transient: float | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The derivatives of the equilibrium or cycle that each initial condition reaches, free of any transient.

    The solution is made exact by Newton's method, and its defining equations are differentiated.

    The classifier is that of `jp.basins` and `jp.regimes`, but it measures no Lyapunov exponents here, so a torus or
    chaos is "unresolved". A population that a map's rule cuts to exactly 0 is extinct, and that counts as an
    attractor.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise. If its rule uses `t`, it needs a `forcing_period`.
        ensemble: the initial conditions and parameter values, from `jp.grid`, `jp.sample` or `jp.table`. By default
            the model's own.
        of: the quantity: a variable's name, or a function `(s, p)` that gives one number. By default the sum of all
            variables.
        wrt: parameters or their elements; by default all that are not discrete.
        transient: how long to run first; by default until the trajectory has settled, up to about 260,000 steps. With
            0 the initial condition is a guess, which may be of an unstable solution.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64".

    Returns:
        `kind`: "point", "cycle", "not attracting" (the trajectory stays on an unstable or neutral solution),
        "unresolved" or "failed". `reliable` and `status`. `value`, the quantity's mean, with its `gradient` and
        `elasticity` over `wrt`. `state`, `period`, the least stable `eigenvalue` (for a cycle, a Floquet multiplier)
        and its `growth_rate`, with `state_gradient`, `period_gradient`, `eigenvalue_gradient` and
        `growth_rate_gradient`.

        A member that is not reliable raises a `JaxpopWarning`, whose text is in `attrs["notes"]` and
        `attrs["warning"]`.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: p.r * s.x * (1 - s.x), state={"x": 0.2}, params={"r": 2.5})
        >>> round(jp.attractor_sensitivity(logistic).gradient.item(), 12)
        0.16
    """
    checked_span(model, 1, 0 if transient is None else transient)
    ensemble = admitted("attractor_sensitivity", model, ensemble)
    names = IndependentVariables.of(model, wrt, starts=False).names
    model = prepared("attractor_sensitivity", model, ensemble, names)
    variables = IndependentVariables(model, names)
    runner = exact_runner("attractor_sensitivity", **options)
    quantity = scalar_quantity(model, of, runner.dtype, timed=False)
    misses_jump = jumps_alone(model, quantity)
    width = model.layout.size
    count = len(variables)
    # After the caller's own transient, one round is enough to look at the motion.
    budget = Budget(
        _STEPS if transient is None else _FIRST_ROUND, _FIRST_ROUND, _LONGEST_CYCLE, transient=transient or 0.0
    )

    @np.errstate(all="ignore")
    def work(span: range) -> dict[str, np.ndarray]:
        inputs = ensemble.inputs(model, span)
        fates = (
            solutions_near(model, inputs, _LONGEST_CYCLE)
            if transient == 0
            else classify(model, inputs, budget, aperiodic=False)
        )
        orbits = fates.orbits
        # Of a conjugate pair, always the upper one.
        leading = orbits.spectrum[:, 0].real + 1j * np.abs(orbits.spectrum[:, 0].imag)
        orbits.spectrum[:, 0] = leading
        resting = np.isnan(orbits.period) | ((orbits.period == 1) & (model.kind == "map"))
        moved = Movement.unknown(len(span), width, count)
        for at_rest in (True, False):
            rows = np.flatnonzero(orbits.converged & (resting == at_rest))
            there = inputs._replace(state=orbits.state).take(rows)
            if len(rows):
                part = (
                    equilibrium_movement(variables, quantity, there, leading[rows])
                    if at_rest
                    else cycle_movement(variables, quantity, there, orbits.take(rows), fates.size[rows])
                )
                for whole, found in zip(moved, part):
                    whole[rows] = found
        degenerate = is_degenerate(variables, orbits)
        for derivative in moved[1:]:
            derivative[degenerate] = np.nan
        moved.gradient[misses_jump & ~resting] = np.nan
        # A multiplier that is lost in the solver's error has no logarithm to speak of.
        lost = ~resting & (model.kind == "flow") & (np.abs(leading) < _LOST * cycle_noise(model))
        rate = np.where(lost, np.nan, orbits.rates[:, 0])
        period = orbits.period[:, None]
        per_turn = (moved.eigenvalue_gradient / leading[:, None]).real - rate[:, None] * moved.period_gradient
        attracting = (fates.kind >= 0) | (transient == 0)
        kind = np.where(attracting, np.where(resting | (fates.kind == POINT), "point", "cycle"), "not attracting")
        failed = ~orbits.converged & (fates.kind != UNRESOLVED)
        return {
            **moved._asdict(),
            "kind": np.select([orbits.converged, failed], [kind, "failed"], "unresolved"),
            "reliable": attracting & np.isfinite(moved.gradient).all(axis=1),
            "elasticity": elasticity_of(moved.gradient, variables.read(inputs), moved.value),
            "state": orbits.state,
            "period": orbits.period,
            "eigenvalue": leading,
            "growth_rate": rate,
            "growth_rate_gradient": np.where(np.isnan(period), moved.eigenvalue_gradient.real, per_turn / period),
            "status": np.where(failed, fates.kind, OK),
        }

    attrs = provenance("attractor_sensitivity", model, ensemble, runner, {"of": name_of(of), "transient": transient})
    coords: Coords = {"wrt": list(variables.names), "variable": list(model.layout.variables)}
    return collect(model, ensemble, runner, work, _FIELDS, coords, attrs, [quantity], lambda r: _doubts(r, misses_jump))


def _doubts(result: xr.Dataset, misses_jump: bool) -> list[str]:
    count = result["reliable"].size
    repelled = count_values(result["kind"]).get("not attracting", 0)
    crossing = count_values(result["kind"]).get("cycle", 0) * misses_jump
    missed = count_values(result["reliable"]).get(False, 0) - repelled - crossing
    doubts = {
        "of= jumps at a threshold that a cycle may cross, so its gradient is NaN there. "
        f'{SMOOTH_IT} Or use jp.response with statistic="tapered".': crossing,
        f"{missed:,} of {count:,} initial conditions reached no isolated equilibrium or cycle. Give a longer "
        'transient=; on a torus use jp.sensitivity with statistic="tapered", and on chaos jp.response.': missed,
        f"{repelled:,} of {count:,} initial conditions stay on an equilibrium or cycle that is not attracting, as when "
        "a species that could invade is absent, or in a continuum. To study an unstable one on purpose, give "
        "transient=0.": repelled,
    }
    return [text for text, applies in doubts.items() if applies]
