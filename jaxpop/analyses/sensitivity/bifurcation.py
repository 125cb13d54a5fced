"""How the bifurcations of equilibria move with the other parameters."""

import json
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.dynamics.continuation import continuation
from jaxpop.compiler.program import Program
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs, checked_ensemble
from jaxpop.errors import InputError
from jaxpop.execution.groups import Groups
from jaxpop.execution.results import refuse_clashes
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.gradients.implicit import (
    Shift,
    along_state,
    each_parameter,
    equilibrium_movement,
    expand,
    solved,
)
from jaxpop.gradients.variables import IndependentVariables, Names, elasticity_of, sizes_of
from jaxpop.orbits.jacobian import linearise
from jaxpop.systems.model import Model, checked_span


def bifurcation_sensitivity(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    parameter: str,
    between: tuple[float, float],
    wrt: Names = None,
    steps: int = 100,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Find the bifurcations of equilibria along `parameter`, and the derivative of each one's position.

    They are found by `jp.continuation`, whose arguments these are. The condition that defines each kind is
    then differentiated exactly.

    Args:
        wrt: the other parameters, or their elements; by default all that are not discrete.

    Returns:
        Over `bifurcation`: `kind`, the `value` of `parameter` and the `state` there, and the value's `gradient` and
        `elasticity` over `wrt`. The gradient is NaN at a nonsmooth point, and to a parameter that destroys the
        bifurcation, as immigration does to an invasion threshold.

    Example:
        >>> import jaxpop as jp
        >>> fishery = jp.Flow(lambda s, p, t: p.r * s.N * (1 - s.N) - p.h, {"N": 1.0}, {"r": 1.0, "h": 0.1})
        >>> round(jp.bifurcation_sensitivity(fishery, parameter="h", between=(0, 1)).gradient.item(), 9)
        0.25
    """
    checked_span(model, 1)
    along = IndependentVariables.of(model, parameter, "parameter", starts=False).names
    others = [
        name for name in IndependentVariables.of(model, wrt, starts=False).names if wrt is not None or name not in along
    ]
    if not others or set(along) & set(others):
        raise InputError(f"wrt must name parameters other than {parameter!r}, along which the bifurcation lies.")
    groups = Groups(model, checked_ensemble(model, ensemble))
    refuse_clashes(groups.parameters, ("gradient", "elasticity"))
    found = continuation(model, ensemble, parameter=parameter, between=between, steps=steps, **options)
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
            gradient[rows] = _of_crossing(variables, quantity, inputs.take(rows), frequency)
        rows = np.flatnonzero(np.isin(kind, ("fold", "branch point")))
        if len(rows):
            gradient[rows] = _of_singularity(variables, quantity, inputs.take(rows), kind[rows] == "fold")

    result = found[["kind", "bifurcation_value", "bifurcation_state"]]
    result = result.rename(bifurcation_value="value", bifurcation_state="state").assign_coords(wrt=others)
    dims = (*result["kind"].dims, "wrt")
    shape = (*result["kind"].shape, len(others))
    elasticity = elasticity_of(gradient, values[:, 1:], position)
    result["gradient"] = dims, gradient.reshape(shape), {"description": "the derivative of the value to each parameter"}
    result["elasticity"] = dims, elasticity.reshape(shape), {"description": "the same, in relative terms"}
    settings = json.dumps({**json.loads(found.attrs["settings"]), "of": f"the critical {along[0]}"})
    return result.assign_attrs(analysis="bifurcation_sensitivity", settings=settings)


def _of_crossing(
    variables: IndependentVariables, quantity: Program, inputs: Inputs, frequency: np.ndarray
) -> np.ndarray:
    """The critical eigenvalue must stay neutral."""
    is_map = variables.model.kind == "map"
    critical = np.exp(1j * frequency) if is_map else 1j * frequency
    change = equilibrium_movement(variables, quantity, inputs, critical).eigenvalue_gradient
    growth = (change / critical[:, None] if is_map else change).real
    return -growth[:, 1:] / growth[:, :1]


def _of_singularity(
    variables: IndependentVariables, quantity: Program, inputs: Inputs, is_fold: np.ndarray
) -> np.ndarray:
    """Reduce to one equation g(a, p, q) = 0, with a along the null vector and p the parameter that is followed.

    At a fold g and g_a stay 0; at a branch point g_p does too (Golubitsky and Schaeffer, "Singularities and
    groups in bifurcation theory").
    """
    model = variables.model
    members, width = inputs.state.shape
    count = len(variables)
    largest = np.abs(inputs.state).max(axis=1, keepdims=True)
    typical = sizes_of(np.concatenate([value.ravel() for value in model.state.values()]))
    size = np.where(np.abs(inputs.state) > 1e-6 * np.minimum(typical, largest), np.abs(inputs.state), typical)
    size = np.maximum(size, 1e-3 * typical)
    matrix = linearise(model, *inputs)[1] - np.eye(width) * (model.kind == "map")
    left, strengths, right = np.linalg.svd(np.nan_to_num(matrix * size[:, None] / size[..., None]))
    left = left / size[..., None]
    right = right * size[:, None]
    parts = np.einsum(
        "mij,mki->mkj", left, expand(variables, quantity, inputs, each_parameter(variables, members)).slope
    )
    push = parts[..., -1]

    moved = -np.einsum("mkj,mji->mki", parts[..., :-1] / strengths[:, None, :-1], right[:, :-1])
    shift = each_parameter(variables, members, moved)
    null = along_state(variables, right[:, -1])
    # Second derivatives of g: by a and by p in the rows, by a, p and each q in the columns.
    columns = Shift(*(np.concatenate(pair, axis=1) for pair in zip(null, shift)))
    rows = [
        np.einsum(
            "mi,mki->mk", left[..., -1], expand(variables, quantity, inputs, columns, row.repeated(count + 1)).curvature
        )
        for row in (null, Shift(*(part[:, :1] for part in shift)))
    ]
    hessian = np.stack(rows, axis=1)
    sliding = -solved(hessian[..., :2], hessian[..., 2:])[:, 1]
    # A parameter that pushes along the null vector splits the crossing branches apart.
    scale = np.abs(hessian[:, 0, 1:2]) * np.maximum(np.abs(variables.read(inputs)[:, :1]), 1e-3)
    persists = np.abs(push[:, 1:]) * sizes_of(variables.read(inputs))[:, 1:] <= 1e-5 * scale
    gradient = np.where(is_fold[:, None], -push[:, 1:] / push[:, :1], np.where(persists, sliding, np.nan))
    simple = (strengths[:, -2:-1] > 1e-9 * strengths[:, :1]).all(axis=1)
    return np.where(simple[:, None], gradient, np.nan)
