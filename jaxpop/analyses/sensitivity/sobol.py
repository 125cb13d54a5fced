"""Global sensitivity: the share of a quantity's variance that each uncertain input causes."""

from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.words import Statistic
from jaxpop.doubts import noted
from jaxpop.ensembles import Ensemble, table
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.ensembles.sampled import Sampled, quantiles, sobol, uniform
from jaxpop.errors import InputError
from jaxpop.execution.batch import Batch
from jaxpop.execution.fields import described
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, Runner
from jaxpop.gradients.outcome import checked_outcome, measure, settings_of
from jaxpop.gradients.variables import IndependentVariables
from jaxpop.hints import Quantity
from jaxpop.orbits.conserved import held_on_planes
from jaxpop.systems.model import Model

_Z = 1.959963984540054  # for 95% intervals
_FEWEST = 16  # samples; with fewer, the normal intervals mean nothing


def sobol_indices(
    model: Model,
    ensemble: Ensemble,
    *,
    of: Quantity,
    time: float,
    transient: float = 0,
    statistic: Statistic = "mean",
    **options: Unpack[Options],
) -> xr.Dataset:
    """First-order and total Sobol indices of a quantity, over the ranges or distributions of a sample.

    `jp.sample(n, ...)` with d inputs takes n (d + 2) runs. The estimators are those recommended by Saltelli and
    others, "Variance based sensitivity analysis of model output". The intervals come from the delta method, and
    are too wide for `method="sobol"`, whose points are better than independent ones. No derivative is taken, so
    chaos and jumps do no harm.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise.
        ensemble: one `jp.sample` of parameters and initial conditions, with at least 16 members. Each element of an
            array is an input.
        of: the quantity: a variable's name, or a function `(s, p)` that gives one number.
        time: the observed time: steps of a map, or time units of a flow.
        transient: the time that is run and discarded first.
        statistic: "mean" averages the quantity over `time`, "final" takes it at the end, and "tapered" is a mean
            whose weights fade at both ends.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `store` is refused.

    Returns:
        Over `input`: `first_order`, the share of the variance that it causes alone, and `total`, with its
        interactions. Their 95% intervals are `first_order_low` to `first_order_high` and `total_low` to `total_high`.
        The quantity's `mean` and `variance`, and the number of samples `left_out` because a run failed. Leaving any
        out, or a quantity that never varies, raises a `JaxpopWarning`, whose text is in `attrs["notes"]` and
        `attrs["warning"]`.
    """
    runner = Runner("sobol_indices", **options)
    outcome = checked_outcome(model, of, time, transient, statistic, runner.dtype)
    model.require_deterministic("jp.sobol_indices")
    ensemble = checked_ensemble(model, ensemble)
    model = held_on_planes(model, ensemble)
    axis = ensemble.axes[0] if len(ensemble.axes) == 1 else None
    if not isinstance(axis, Sampled) or not axis.names or axis.size < _FEWEST:
        raise InputError(
            f"jp.sobol_indices needs the inputs' ranges as one sample of at least {_FEWEST}, such as "
            "jp.sample(4096, a=(1, 2), b=(0, 1))."
        )
    elements = {name: IndependentVariables.of(model, name, "the sample").names for name in axis.names}
    names = [element for group in elements.values() for element in group]
    runs = len(names) + 2
    require_room(32 * axis.size * runs, "Use a smaller sample, or fewer inputs.")

    def work(span: range) -> np.ndarray:
        rows, block = np.divmod(np.arange(span.start, span.stop), runs)
        first, second = np.split(_levels(axis, names, rows), 2, axis=1)
        # Run 0 is the first sample and run 1 the second; each later one is the first with one input of the second.
        levels = np.where((block[:, None] == 1) | (block[:, None] - 2 == np.arange(len(names))), second, first)
        columns = {}
        for name, group in elements.items():
            entry, index = model.locate(name)
            shape = {**model.state, **model.params}[entry].shape[len(index) :]
            own = levels[:, names.index(group[0]) :][:, : len(group)]
            columns[name] = quantiles(axis.distributions[name], own.reshape(-1, *shape))
        inputs = table(columns).derive(ensemble.derived).inputs(model, range(len(span)))
        return measure(Batch.start(model, *inputs, dtype=runner.dtype, horizon=outcome.stop), outcome)

    spans = runner.spans(axis.size * runs, model.member_bytes + 128 * runs)
    values = np.concatenate([part for _, part in runner.map(work, spans)]).reshape(axis.size, runs)
    usable = np.isfinite(values).all(axis=1)
    result = xr.Dataset(_indices(values[usable]), {"input": names})
    result["left_out"] = (), (~usable).sum(), {"description": "samples in which a run failed"}
    result.attrs = provenance("sobol_indices", model, ensemble, runner, settings_of(outcome, of))
    doubt = ""
    if not usable.all():
        doubt = (
            f"{(~usable).sum():,} of {axis.size:,} samples are left out because a run failed, which biases the "
            "indices. Narrow the ranges."
        )
    elif result["variance"] == 0:
        doubt = "The quantity is the same in every run, so it has no variance to share out."
    return noted(result, [doubt], also_as="warning")


def _levels(axis: Sampled, names: list[str], rows: np.ndarray) -> np.ndarray:
    """Two independent samples in the unit cube, side by side."""
    if axis.method == "sobol":
        return sobol(2 * len(names), axis.seed, axis.size, rows)
    return np.stack([uniform(axis.seed, name + twin, rows) for twin in ("", "'") for name in names], axis=1)


@np.errstate(all="ignore")
def _indices(values: np.ndarray) -> dict[str, xr.Variable]:
    count = np.float64(len(values))
    mean = values[:, :2].sum() / (2 * count)
    first = values[:, :1] - mean
    second = values[:, 1:2] - mean
    mixed = values[:, 2:] - mean
    spread = 0.5 * (first**2 + second**2)
    variance = spread.sum() / count if not count or np.ptp(values) else np.float64(0)
    variables = {
        "mean": described((), mean, "of the quantity"),
        "variance": described((), variance, "of the quantity"),
    }
    for name, text, terms in (
        ("first_order", "alone", second * (mixed - first)),
        ("total", "with its interactions", 0.5 * (mixed - first) ** 2),
    ):
        index = terms.sum(axis=0) / (count * variance)
        error = np.sqrt(((terms - index * spread) ** 2).sum(axis=0) / (count * (count - 1))) / variance
        variables[name] = described("input", index, f"the share of the variance that each input causes {text}")
        for end, side, sign in (("low", "lower", -1), ("high", "upper", 1)):
            description = f"the {side} end of its 95% interval"
            variables[f"{name}_{end}"] = described("input", index + sign * _Z * error, description)
    return variables
