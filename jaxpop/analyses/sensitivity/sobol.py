"""Global sensitivity: the share of a quantity's variance that each uncertain input causes."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.statistics.monte_carlo.schedule import Schedule
from jaxpop.analyses.words import Statistic
from jaxpop.compiler.layout import Vectors, namespace_of
from jaxpop.doubts import noted, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.ensembles.sampled import Levels, Sampled
from jaxpop.errors import InputError
from jaxpop.execution.columns import over_runs
from jaxpop.execution.fields import described
from jaxpop.execution.members import MemberSource, start_from
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, Runner
from jaxpop.gradients.outcome import OutcomeReading, checked_outcome, settings_of
from jaxpop.gradients.variables import IndependentVariables
from jaxpop.hints import PyTree, Quantity
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.observers.outcome import Outcome
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.systems.kinds import Flow
from jaxpop.systems.model import Model

_Z = 1.959963984540054  # for 95% intervals
_FEWEST = 16  # samples; with fewer, the normal intervals mean nothing

_PILOTS = 512  # first runs, whose median is taken off every value so that the sums keep their digits
_CHECKED = 128  # runs that are repeated more exactly, which measures the solver's error to about a tenth
_LAST_DIGITS = 64  # from its fixed point, at which a slowly converging map may come to rest
_SHRUNK = 0.5  # of the spread, in those runs
_MOST_ERROR = 1000  # tolerances, beyond which the runs differ by chaos, and the spread is real
_SOME_NOISE = 0.02  # of the variance, which shows in an index
_ALL_NOISE = 0.25  # beyond which no index means anything


class _SolverError(NamedTuple):
    size: float
    share: float  # of the variance


@pytree
class _MixedLevels:
    """Two independent points in the unit cube, of which the second gives the `chosen` coordinates."""

    both: Levels
    chosen: np.ndarray

    def at(self, positions: Vectors) -> Vectors:
        xp = namespace_of(positions)
        first, second = xp.split(self.both.at(positions), 2, axis=-1)
        return xp.where(self.chosen, second, first)


class _MixedSample(Sampled):
    """A sample in which the `chosen` elements are those of a second, independent one."""

    def __init__(self, sample: Sampled, chosen: np.ndarray) -> None:
        super().__init__(sample.size, sample.distributions, sample.seed, sample.method)
        self.chosen = chosen

    def levels(self, streams: Sequence[str]) -> Levels:
        return _MixedLevels(super().levels([name + twin for twin in ("", "'") for name in streams]), self.chosen)


@noting_doubts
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
        model: with or without noise. Noise takes n more runs, and follows the sample's seed.
        ensemble: one `jp.sample` of parameters and initial conditions, with at least 16 members. Each element of an
            array is an input.
        of: the quantity: a name, an expression or a function `(s, p)` that gives one number.
        time: the observed time: steps of a map, or time units of a flow.
        transient: the time that is run and discarded first.
        statistic: "mean" averages the quantity over `time`, "final" takes it at the end, and "tapered" is a mean
            whose weights fade at both ends.
            "max" and "min" take its peak and its trough, and "time of max" and "time of min" their times, from 0.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `store` is refused.

    Returns:
        Over `input`: `first_order`, the share of the variance that it causes alone, and `total`, with its
        interactions. Their 95% intervals are `first_order_low` to `first_order_high` and `total_low` to `total_high`.
        With noise, `chance` is the share that would remain if every input were known.
        The quantity's `mean` and `variance`, and the number of samples `left_out` because a run failed. Variance within
        the solver's error is none, and the indices are then NaN. That, or leaving any sample out, raises a
        `JaxpopWarning`, whose text is in `attrs["notes"]` and `attrs["warning"]`.
    """
    runner = Runner("sobol_indices", **options)
    outcome = checked_outcome(model, of, time, transient, statistic, runner.dtype)
    ensemble = admitted("sobol_indices", model, ensemble)
    model = prepared("sobol_indices", model, ensemble)
    axis = ensemble.axes[0] if len(ensemble.axes) == 1 else None
    if not isinstance(axis, Sampled) or not axis.names or axis.size < _FEWEST:
        raise InputError(
            f"jp.sobol_indices needs the inputs' ranges as one sample of at least {_FEWEST}, such as "
            "jp.sample(4096, a=(1, 2), b=(0, 1))."
        )
    names = IndependentVariables.of(model, axis.names, "the sample").names
    sources = _sources(model, ensemble, axis, len(names))
    reading = OutcomeReading.of(model, outcome)
    job = axis.size * len(sources)
    with runner.scope().entered():
        pilots = np.asarray(reading.of_members(sources[0], model, range(min(axis.size, _PILOTS)), runner.dtype, job))
    checked = np.flatnonzero(np.isfinite(pilots))[:_CHECKED]
    centre = np.sort(pilots[checked])[len(checked) // 2] if len(checked) else 0.0

    schedule = Schedule(ensemble.shape, ())

    def work(span: range) -> list[np.ndarray]:
        values = [reading.of_members(source, model, span, runner.dtype, job) for source in sources]
        return over_runs(_products, values, schedule.blocks_in(len(span)), centre)

    chunks = schedule.whole_blocks(runner.spans(axis.size, model.member_bytes + 128 * len(sources)).size)
    sums = _Sums(np.asarray(sum(block for _, blocks in runner.map(work, *chunks) for block in blocks)), centre)
    noise = _SolverError(0, 0)
    if len(checked) and sums.variance > 0 and not model.noisy:
        with runner.scope().entered():
            inputs = sources[0].on_host(checked)
            noise = _solver_error(model, outcome, inputs, pilots[checked], sums.variance, runner.dtype)
    left_out = axis.size - int(sums.count)
    result = xr.Dataset(sums.indices(noise.share > _ALL_NOISE))
    if model.noisy:
        about = "the share of the variance that would remain if every input were known"
        result["chance"] = described((), result["total"].values[-1], about)
    result = result.isel(input=slice(len(names))).assign_coords(input=list(names))
    result["left_out"] = (), left_out, {"description": "samples in which a run failed"}
    result.attrs = provenance("sobol_indices", model, ensemble, runner, settings_of(outcome, of))
    doubts = {
        f"{left_out:,} of {axis.size:,} samples are left out because a run failed, which biases the "
        "indices. Narrow the ranges.": left_out > 0,
        f"The quantity is the same in every run, to within the solver's error of {noise.size:.1g}, so it has no "
        "variance to share out.": result["variance"] == 0,
        f"About {noise.share:.0%} of the variance is the solver's error, which inflates the total indices. Give the "
        "solver a smaller tolerance or step.": _SOME_NOISE < noise.share <= _ALL_NOISE,
    }
    return noted(result, [text for text, applies in doubts.items() if applies], also_as="warning")


def _sources(model: Model, ensemble: Ensemble, axis: Sampled, inputs: int) -> list[MemberSource]:
    """The members of each run: the first sample, the second, and then the first with one input of the second.

    Chance is one more input, the last.
    """
    sources = []
    for chosen in np.vstack([np.arange(2)[:, None] + np.zeros(inputs + model.noisy), np.eye(inputs + model.noisy)]) > 0:
        source = MemberSource.of(model, Ensemble((_MixedSample(axis, chosen[:inputs]),), ensemble.derived), axis.seed)
        noise = source.noise and source.noise._replace(stride=2, shift=int(chosen[-1]))
        sources.append(dataclasses.replace(source, noise=noise))
    return sources


@np.errstate(all="ignore")
def _solver_error(
    model: Model, outcome: Outcome, inputs: Inputs, first: np.ndarray, variance: float, dtype: np.dtype
) -> _SolverError:
    """Measure it by repeating the runs that gave the `first` values, with a finer solver and with other round-off."""
    nudged = inputs._replace(state=inputs.state * (1 + np.finfo(dtype).eps))
    finer = model.with_solver(model.solver.finer()) if isinstance(model, Flow) else model
    again = np.asarray(OutcomeReading.of(finer, outcome).of_batch(start_from(finer, nudged, dtype)))
    first = first[np.isfinite(again)]
    again = again[np.isfinite(again)]
    if not len(again):
        return _SolverError(0, 0)
    error = max(np.sqrt(np.mean((first - again) ** 2)), _LAST_DIGITS * np.finfo(dtype).eps * np.abs(first).max())
    tolerance = max(model.solver.adapted_to(None, dtype).tolerance, np.finfo(dtype).eps)
    is_small = error < _MOST_ERROR * tolerance * max(np.abs(first).max(), np.abs(inputs.state).max())
    # The time of a peak that has levelled off is anywhere on the plateau, however fine the solver.
    is_noise = is_small or again.std() < _SHRUNK * first.std() or outcome.statistic.startswith("time")
    return _SolverError(error, is_noise * error**2 / variance)


def _products(values: Sequence[PyTree], centre: PyTree) -> PyTree:
    """For each input, the sums over the samples of the products of six terms, from NumPy's arrays or JAX's.

    With a, b and m the values of the first, the second and the mixed sample, less the centre, the terms are 1, a + b,
    (a² + b²) / 2, m - a, b (m - a) and (m - a)² / 2. Every estimator and its error is a combination of these sums.
    """
    xp = namespace_of(*values)
    runs = xp.stack(values)
    usable = xp.isfinite(runs).all(axis=0)
    runs = xp.where(usable, runs - centre, 0)
    first, second = runs[:2]
    change = runs[2:] - first
    terms = (usable, first + second, 0.5 * (first**2 + second**2), change, second * change, 0.5 * change**2)
    stacked = xp.stack(xp.broadcast_arrays(*terms), axis=1)
    return stacked @ stacked.mT


@dataclasses.dataclass(frozen=True)
class _Sums:
    """The `_products` of all the samples."""

    products: np.ndarray
    centre: float

    @property
    def count(self) -> np.float64:
        return self.products[0, 0, 0]

    @property
    @np.errstate(all="ignore")
    def offset(self) -> np.float64:
        """The mean, less the centre."""
        return self.products[0, 0, 1] / (2 * self.count)

    @property
    @np.errstate(all="ignore")
    def variance(self) -> np.float64:
        return np.maximum(self.products[0, 0, 2] / self.count - self.offset**2, 0)

    @np.errstate(all="ignore")
    def indices(self, is_noise: bool) -> dict[str, xr.Variable]:
        count, offset = self.count, self.offset
        variance = np.float64(0) if is_noise else self.variance
        variables = {
            "mean": described((), self.centre + offset, "of the quantity"),
            "variance": described((), variance, "of the quantity"),
        }
        # One sample's share of the variance and of each index, as weights of the six terms.
        spread = np.array([offset**2, -offset, 1, 0, 0, 0])
        for name, text, weights in (
            ("first_order", "alone", np.array([0, 0, 0, -offset, 1, 0])),
            ("total", "with its interactions", np.array([0, 0, 0, 0, 0, 1])),
        ):
            index = self.products[:, 0] @ weights / (count * (variance or np.nan))
            residual = weights - index[:, None] * spread
            squares = np.maximum(np.einsum("ia,iab,ib->i", residual, self.products, residual), 0)
            error = np.sqrt(squares / (count * (count - 1))) / variance
            variables[name] = described("input", index, f"the share of the variance that each input causes {text}")
            for end, side, sign in (("low", "lower", -1), ("high", "upper", 1)):
                description = f"the {side} end of its 95% interval"
                variables[f"{name}_{end}"] = described("input", index + sign * _Z * error, description)
        return variables
