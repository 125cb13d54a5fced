"""The gradient of each member's own run."""

from typing import Literal, Unpack, get_args

import numpy as np
import xarray as xr
from jax import Array

from jaxpop.analyses.words import Statistic
from jaxpop.doubts import noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError, unknown_name
from jaxpop.execution.batch import LEAST_TILE
from jaxpop.execution.columns import fetched, put, take
from jaxpop.execution.fields import STATUS_FIELDS, Coords, Field
from jaxpop.execution.kernel import call
from jaxpop.execution.members import MemberSource
from jaxpop.execution.results import collect, count_values, provenance
from jaxpop.execution.runner import Options, Runner
from jaxpop.gradients.forward import Forward
from jaxpop.gradients.outcome import Gradients, checked_outcome, settings_of
from jaxpop.gradients.reliability import REASON_TYPE, REASONS, doubted, explanations, reasons
from jaxpop.gradients.reverse import BLOCK, Reverse
from jaxpop.gradients.variables import IndependentVariables, Names, Selection, elasticity_of
from jaxpop.hints import Quantity
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.systems.features import require_features
from jaxpop.systems.model import Model

Mode = Literal["auto", "forward", "reverse"]
MODES = get_args(Mode)

_REVERSE_COST = 2  # in forward runs of a whole block, which it pays for however few the steps
_RECORD_BYTES = 512  # for each variable, of the checkpoints that one call of reverse mode leaves

_FIELDS = {
    "value": Field("the quantity"),
    "gradient": Field("the derivative of the value to each input", ("wrt",)),
    "elasticity": Field("the relative change of the value per relative change of each input", ("wrt",)),
    "reliable": Field("whether the gradient predicts the effect of a small change", dtype=bool),
    "reason": Field(" ".join(f"{name}: {text}" for name, text in REASONS.items()), dtype=REASON_TYPE),
}


@noting_doubts
def sensitivity(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    of: Quantity,
    wrt: Names = None,
    time: float,
    transient: float = 0,
    statistic: Statistic = "mean",
    mode: Mode = "auto",
    **options: Unpack[Options],
) -> xr.Dataset:
    """The gradient of a quantity to parameters and initial conditions, along each member's own run.

    It comes from automatic differentiation. Every gradient is tested against one more run, with the inputs moved by
    about a millionth.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise.
        ensemble: the initial conditions and parameter values, from `jp.grid`, `jp.sample` or `jp.table`. By default
            the model's own.
        of: the quantity: a name, an expression or a function `(s, p)` that gives one number.
        wrt: a name or names of parameters, of state entries (for their initial conditions) or of elements such as
            "A[0,1]". An array stands for all its elements. By default, every parameter that is not discrete.
        time: the observed time: steps of a map, or time units of a flow.
        transient: the time that is run and discarded first.
        statistic: "mean" averages `of` over `time`, after `transient`. "final" takes it at the end. "tapered" is a
            mean whose weights fade at both ends: on an oscillation, only its gradient tends to that of the long-run
            mean.
            "max" and "min" take its peak and its trough, and "time of max" and "time of min" their times, from 0.
        mode: "forward" costs a run per input, and "reverse" a few runs in all. "auto" picks the cheaper.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`.

    Returns:
        `value`; `gradient` and `elasticity` over `wrt`; `reliable`, with a `reason` ("ok", "chaos", "transient", "not
        smooth", "step function", "undefined" or "failed"); `status` and `failure_time`. An unreliable gradient raises
        a `JaxpopWarning`, whose text is in `attrs["notes"]` and `attrs["warning"]`.

    Example:
        >>> import jaxpop as jp
        >>> growth = jp.Map(lambda s, p, t: p.r * s.x, state={"x": 1.0}, params={"r": 2.0})
        >>> jp.sensitivity(growth, of="x", wrt=["r", "x"], time=3, statistic="final").gradient.values
        array([12.,  8.])
    """
    runner = Runner("sensitivity", **options)
    outcome = checked_outcome(model, of, time, transient, statistic, runner.dtype)
    ensemble = admitted("sensitivity", model, ensemble)
    names = IndependentVariables.of(model, wrt, warn_of_stale_starts=True).names
    model = prepared("sensitivity", model, ensemble, names)
    variables = IndependentVariables(model, names)
    if mode not in MODES:
        raise unknown_name(mode, MODES, "mode")
    structure = model.program(runner.dtype).structure
    if mode == "reverse":
        require_features('sensitivity(mode="reverse")', model, 'Reverse mode cannot hold it. Use mode="forward".')
    if model.delays:
        mode = "forward"
    if any(operation.primitive.name == "while" for operation in (*structure.setup, *structure.body)):
        if mode == "reverse":
            raise InputError('The rule has a while loop, which JAX cannot reverse. Use mode="forward".')
        mode = "forward"
    if mode == "auto":
        step = model.solver.fixed_step
        steps = BLOCK if step is None else min(outcome.stop / step, BLOCK)
        runs = max(len(variables) * ensemble.size, LEAST_TILE) / max(ensemble.size, LEAST_TILE)
        mode = "reverse" if runs * steps > _REVERSE_COST * BLOCK else "forward"
    method = (Reverse if mode == "reverse" else Forward)(variables, outcome, runner.dtype)
    source = MemberSource.of(model, ensemble)

    def work(span: range) -> dict[str, np.ndarray]:
        inputs = source.inputs(model, span)
        run = method.run(inputs)
        rows, doubts = doubted(method, inputs, run)
        if len(rows):
            run = _with_guarded_gradients(method, inputs, run, rows, doubts)
        elasticity = call(_elasticity, (inputs, run.gradient, run.value), (variables.selection,))
        reliable = np.ones(len(span), bool)
        reliable[rows] = doubts == "ok"
        reason = np.broadcast_to(np.array("ok", REASON_TYPE), len(span))
        reason = put(reason, rows, doubts) if len(rows) else reason
        own = {name: np.asarray(getattr(run, name)) for name in ("value", "gradient", *STATUS_FIELDS)}
        return {**own, "elasticity": elasticity, "reliable": reliable, "reason": reason}

    attrs = provenance("sensitivity", model, ensemble, runner, {**settings_of(outcome, of), "mode": mode})
    fields = {**_FIELDS, **STATUS_FIELDS}
    coords: Coords = {"wrt": list(variables.names)}
    scratch = _RECORD_BYTES * model.layout.size if mode == "reverse" else 0
    return collect(model, ensemble, runner, work, fields, coords, attrs, [outcome.quantity], _doubts, scratch)


def _with_guarded_gradients(
    method: Forward | Reverse, inputs: Inputs, run: Gradients, rows: np.ndarray, doubts: np.ndarray
) -> Gradients:
    """The run, with another try at the gradients in these rows that are NaN. Their `doubts` are changed to match.

    NaN may be 0 times infinity, from a branch that was not taken or from an absent population.
    """
    value, gradient = fetched(take((run.value, run.gradient), rows))
    again = np.isfinite(value) & np.isnan(gradient).any(axis=1) & ~np.isin(doubts, ("chaos", "transient"))
    if not again.any():
        return run
    careful = Forward(method.wrt, method.outcome, method.dtype, guard=True)
    some = take(inputs, rows[again])
    second = careful.run(some)
    doubts[again] = reasons(careful, some, second)
    return run._replace(gradient=put(run.gradient, rows[again], second.gradient))


def _elasticity(inputs: Inputs, gradient: Array, value: Array, selection: Selection) -> Array:
    return elasticity_of(gradient, selection.read(inputs), value)


def _doubts(result: xr.Dataset) -> list[str]:
    if not count_values(result["reliable"])[False]:  # which is far quicker than reading the texts
        return []
    return explanations(count_values(result["reason"]))
