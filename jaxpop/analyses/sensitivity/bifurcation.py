"""How the bifurcations of equilibria move with the other parameters."""

import json
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.dynamics.continuation import continuation
from jaxpop.doubts import noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError
from jaxpop.execution.groups import Groups
from jaxpop.execution.results import refuse_clashes
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.gradients.bifurcations import crossing_gradient, singularity_gradient
from jaxpop.gradients.variables import IndependentVariables, Names, elasticity_of
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.systems.model import Model


@noting_doubts
def bifurcation_sensitivity(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    parameter: str,
    between: Sequence[float] | np.ndarray,
    wrt: Names = None,
    steps: int = 100,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The bifurcations of equilibria along `parameter`, and how the other parameters move each one.

    They are found by `jp.continuation`. The condition that defines each kind is then differentiated exactly.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise, whose rule does not use `t`.
        ensemble: other parameters' values and initial guesses, from `jp.grid`, `jp.sample` or `jp.table`. Axes that
            set parameters are kept in the result. Any others give the initial guesses.
        parameter: the name of the parameter to follow, or of one element, as in "r[0]".
        between: its range, (low, high).
        wrt: the other parameters, or their elements; by default all that are not discrete.
        steps: the least number of steps across the range. Two crossings within a step that undo each other are
            missed.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64", and `store` is refused.

    Returns:
        Over `bifurcation`: `kind`, the `value` of `parameter` and the `state` there, and the value's `gradient` and
        `elasticity` over `wrt`. The gradient is NaN at a nonsmooth point, and to a parameter that destroys the
        bifurcation, as immigration does to an invasion threshold. Doubts raise a `JaxpopWarning`, and are listed in
        `attrs["notes"]`.

    Example:
        >>> import jaxpop as jp
        >>> fishery = jp.Flow(lambda s, p, t: p.r * s.N * (1 - s.N) - p.h, {"N": 1.0}, {"r": 1.0, "h": 0.1})
        >>> round(jp.bifurcation_sensitivity(fishery, parameter="h", between=(0, 1)).gradient.item(), 9)
        0.25
    """
    ensemble = admitted("bifurcation_sensitivity", model, ensemble)
    along = IndependentVariables.of(model, parameter, "parameter", starts=False).names
    others = [
        name for name in IndependentVariables.of(model, wrt, starts=False).names if wrt is not None or name not in along
    ]
    if not others or set(along) & set(others):
        raise InputError(f"wrt must name parameters other than {parameter!r}, along which the bifurcation lies.")
    groups = Groups(model, ensemble)
    refuse_clashes(groups.parameters, ("gradient", "elasticity"))
    found = continuation(model, ensemble, parameter=parameter, between=between, steps=steps, **options)
    model = prepared("bifurcation_sensitivity", model, groups.ensemble, (*along, *others))
    variables = IndependentVariables(model, (*along, *others))
    runner = exact_runner("bifurcation_sensitivity", **options)

    kind = found["kind"].values.ravel()
    position = found["bifurcation_value"].values.ravel()
    inputs = groups.inputs(range(groups.parameters.size))
    inputs = inputs.take(np.repeat(np.arange(0, len(inputs.state), groups.starts), found.sizes["bifurcation"]))
    values = variables.read(inputs)
    values[:, 0] = position
    inputs = variables.write(inputs, values)._replace(
        state=found["bifurcation_state"].values.reshape(inputs.state.shape)
    )
    gradient = np.full((len(kind), len(others)), np.nan)
    quantity = model.quantity(lambda s, p: 0.0, np.float64, "")
    with runner.scope().entered(), np.errstate(all="ignore"):
        rows = np.flatnonzero(np.isin(kind, ("flip", "Hopf", "Neimark-Sacker")))
        if len(rows):
            frequency = np.where(kind == "flip", np.pi, found["frequency"].values.ravel())[rows]
            gradient[rows] = crossing_gradient(variables, quantity, inputs.take(rows), frequency)
        rows = np.flatnonzero(np.isin(kind, ("fold", "branch point")))
        if len(rows):
            gradient[rows] = singularity_gradient(variables, quantity, inputs.take(rows), kind[rows] == "fold")

    result = found[["kind", "bifurcation_value", "bifurcation_state"]]
    result = result.rename(bifurcation_value="value", bifurcation_state="state").assign_coords(wrt=others)
    dims = (*result["kind"].dims, "wrt")
    shape = (*result["kind"].shape, len(others))
    elasticity = elasticity_of(gradient, values[:, 1:], position)
    result["gradient"] = dims, gradient.reshape(shape), {"description": "the derivative of the value to each parameter"}
    result["elasticity"] = dims, elasticity.reshape(shape), {"description": "the same, in relative terms"}
    settings = json.dumps({**json.loads(found.attrs["settings"]), "of": f"the critical {along[0]}"})
    return result.assign_attrs(analysis="bifurcation_sensitivity", settings=settings)
