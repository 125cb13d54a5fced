"""The response of an ensemble's mean, where the gradient of one run explodes or is zero."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy import stats

from jaxpop.analyses.sensitivity.membership import basin_membership
from jaxpop.analyses.statistics.monte_carlo.schedule import Schedule
from jaxpop.analyses.statistics.monte_carlo.spread import Spread
from jaxpop.analyses.words import Statistic
from jaxpop.compiler.layout import namespace_of
from jaxpop.doubts import noted, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError, positive_number, unknown_name
from jaxpop.execution.columns import Column, fetched, over_runs, take
from jaxpop.execution.fields import Coords, Field, described
from jaxpop.execution.groups import kept_axes
from jaxpop.execution.kernel import call_on_device
from jaxpop.execution.members import MemberSource, Numbers, checked_seed
from jaxpop.execution.memory import require_room
from jaxpop.execution.results import collect, provenance, refuse_clashes
from jaxpop.execution.runner import Options, Runner
from jaxpop.gradients.outcome import OutcomeReading, checked_outcome, is_step_function, settings_of
from jaxpop.gradients.variables import IndependentVariables, Names, Selection, sizes_of
from jaxpop.hints import PyTree, Quantity
from jaxpop.integration.observers.base import pytree
from jaxpop.orbits.preparation import admitted, prepared
from jaxpop.systems.features import require_features
from jaxpop.systems.model import Model

_UPPER_LEVEL = 0.975  # of a 95% interval
_LEAST_ERROR = 1.5  # members. If none changes sides, up to three might have, and an interval spans two errors

_PER_MEMBER = {
    "value": Field("the member's own value"),
    "step slope": Field("its difference quotient", ("wrt",)),
    "step centre": Field("the input", ("wrt",)),
    "step width": Field("the distance between the two values of the input", ("wrt",)),
}
_DESCRIPTIONS = {
    "value": "the ensemble's mean",
    "value_error": "its standard error",
    "gradient": "the slope of the mean across the step",
    "error": "the slope's standard error",
    "gradient_low": "the lower end of its 95% interval",
    "gradient_high": "the upper end of its 95% interval",
    "elasticity": "the relative change of the mean per relative change of each input",
    "elasticity_error": "its standard error",
    "left_out": "members that failed, or were unresolved, at either end of the step",
}


@pytree
class _Shift:
    """Moves some of the inputs to one end of their steps."""

    selection: Selection
    steps: np.ndarray
    positive: np.ndarray
    is_relative: bool
    sides: np.ndarray  # for each input: 1 for the upper end, -1 for the lower, and 0 to leave it

    def ends(self, values: PyTree) -> tuple[PyTree, PyTree]:
        """The lower and the upper end of the step from each of these values."""
        xp = namespace_of(values)
        reach = xp.where(self.is_relative, self.steps * sizes_of(values), self.steps)
        return xp.where(self.positive, xp.maximum(values - reach, 0), values - reach), values + reach

    def applied_to(self, inputs: PyTree) -> Inputs:
        values = self.selection.read(inputs)
        low, high = self.ends(values)
        xp = namespace_of(values)
        return self.selection.write(inputs, xp.where(self.sides > 0, high, xp.where(self.sides < 0, low, values)))


@noting_doubts
def response(
    model: Model,
    ensemble: Ensemble,
    *,
    of: Quantity | None = None,
    attractor: int | None = None,
    wrt: Names = None,
    time: float | None = None,
    transient: float = 0,
    statistic: Statistic = "mean",
    step: float | Mapping[str, float] = 0.02,
    seed: int | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """How an ensemble's mean responds to each input: for chaos, noise, probabilities and basin stability.

    Every member is run with each input a step lower and a step higher, from the same initial condition and with the
    same noise, and the differences are averaged. The result is the mean slope across the step: a wider step has a
    smaller error, but smooths over more.

    Args:
        model: a `jp.Map` or `jp.Flow`, with or without noise.
        ensemble: the members to average over, from `jp.grid`, `jp.sample` or `jp.table`. Axes of a grid that set a
            parameter are kept, and the others are pooled.
        of: the quantity: a name, an expression or a function `(s, p)` that gives one number. A condition gives a
            probability.
        attractor: instead of `of`, a label of `jp.basins` for these initial conditions. Its basin stability is the
            value.
        wrt: a name or names of parameters, of state entries (for their initial conditions) or of elements such as
            "A[0,1]". An array stands for all its elements. By default, every parameter that is not discrete.
        time: the observed time, which `of` needs. With `attractor`, the longest that an initial condition is
            followed, as in `jp.basins`.
        transient: the time that is run and discarded first.
        statistic: "mean" averages the quantity over `time`, "final" takes it at the end, and "tapered" is a mean
            whose weights fade at both ends.
            "max" and "min" take its peak and its trough, and "time of max" and "time of min" their times, from 0.
        step: relative to each input, or absolute for an input of 0. A dict gives absolute steps by name.
        seed: of a noisy model's draws; by default the ensemble's.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`.

    Returns:
        `value` and `value_error`. Over `wrt`: `gradient` with its standard `error` and 95% interval, `gradient_low`
        to `gradient_high`; `elasticity` and `elasticity_error`; and the members `left_out`, since they failed or were
        unresolved. Leaving any out raises a `JaxpopWarning`, whose text is in `attrs["notes"]` and
        `attrs["warning"]`.
    """
    ensemble = admitted("response", model, ensemble)
    names = IndependentVariables.of(model, wrt, warn_of_stale_starts=True).names
    model = prepared("response", model, ensemble, names)
    variables = IndependentVariables(model, names)
    runner = Runner("response", **options)
    kept = Ensemble(tuple(ensemble.axes[axis] for axis in kept_axes(model, ensemble, None)))
    refuse_clashes(kept, _DESCRIPTIONS)
    if ensemble.size < 2 * kept.size:
        raise InputError(
            "jp.response averages over many members. Give it a range of starts, as in jp.sample(1000, x=(0, 1)), or "
            "jp.sample(1000) for a noisy model."
        )
    if (of is None) == (attractor is None):
        raise InputError("Give either of=, a quantity to average, or attractor=, the label of a basin.")
    steps = _checked_steps(variables, step)
    noise_seed = checked_seed(ensemble, seed)
    settings: dict[str, object] = {"step": dict(step) if isinstance(step, Mapping) else step}

    still = _Shift(variables.selection, steps, variables.positive, not isinstance(step, Mapping), np.zeros(len(steps)))
    sides = [np.zeros(len(steps)), *np.eye(len(steps)), *-np.eye(len(steps))]
    shifts = [dataclasses.replace(still, sides=own) for own in sides]
    source = MemberSource.of(model, ensemble, noise_seed)
    schedule = Schedule(ensemble.shape, kept_axes(model, ensemble, None))
    members_of: Callable[[Numbers], dict[str, Column]]

    if of is None:
        require_features("response with attractor=", model)
        require_room(64 * ensemble.size * (model.layout.size + len(variables)), "Use fewer starts.")
        settings |= {"of": f"the fraction with label {attractor}", "time": time, "transient": transient}
        membership = basin_membership(model, ensemble, attractor, time, transient, options)
        inputs = ensemble.inputs(model, range(ensemble.size))
        values = [membership(shift.applied_to(inputs)).astype(float) for shift in shifts]
        with runner.scope().entered():
            members_of = _looked_up(call_on_device(_differences, (inputs, values), (still,)))
        counted = True
    else:
        outcome = checked_outcome(model, of, time, transient, statistic, runner.dtype)
        settings |= settings_of(outcome, of)
        reading = OutcomeReading.of(model, outcome)
        sources = [source.changed(model, shift) for shift in shifts]
        job = ensemble.size * len(sources)

        def members_of(numbers: Numbers) -> dict[str, Column]:
            values = [reading.of_members(each, model, numbers, runner.dtype, job) for each in sources]
            return call_on_device(_differences, (source.inputs(model, numbers), values), (still,))

        if runner.claim_store():  # which keeps every member's own differences
            attrs = provenance("response", model, ensemble, runner, settings) | {"seed": noise_seed}
            coords: Coords = {"wrt": list(variables.names)}
            work = functools.partial(_fetched_members, members_of)
            table = collect(model, ensemble, runner, work, _PER_MEMBER, coords, attrs, [outcome.quantity])
            shapes = {name: (ensemble.size, *[len(steps)] * len(field.dims)) for name, field in _PER_MEMBER.items()}
            members_of = _looked_up({name: table[name].values.reshape(shape) for name, shape in shapes.items()})
        counted = is_step_function(model, outcome.quantity) and statistic in ("final", "max", "min")

    spread = _pooled(runner, schedule, members_of, len(steps), model.member_bytes + 64 * len(shifts))
    result = _summary(spread, kept, schedule.repeats, counted)
    result = result.assign_coords({**kept.coordinates(model), "wrt": list(variables.names)})
    result.attrs = provenance("response", model, ensemble, runner, settings) | {"seed": noise_seed}
    left_out = int(result["left_out"].max())
    doubt = (
        f"Up to {left_out:,} members are left out, since they failed, were unresolved or lost their attractor within "
        "the step. The response is that of the rest. A smaller step= may help."
    )
    return noted(result, [doubt] if left_out else [], also_as="warning")


def _checked_steps(variables: IndependentVariables, step: float | Mapping[str, float]) -> np.ndarray:
    if not isinstance(step, Mapping):
        return np.full(len(variables), positive_number("step", step))
    steps = {
        name: positive_number(f"The step of {key!r}", value)
        for key, value in step.items()
        for name in IndependentVariables.of(variables.model, key, "step").names
    }
    for name in steps.keys() - variables.names:
        raise unknown_name(name, variables.names, "name in step=")
    for name in set(variables.names) - steps.keys():
        raise InputError(f"step= has no step for {name!r}. Give one for every name in wrt, or one relative step.")
    return np.array([steps[name] for name in variables.names])


def _differences(inputs: Inputs, values: Sequence[Array], shift: _Shift) -> dict[str, Array]:
    """One member's entries of `_PER_MEMBER`, from its own value, those a step higher, and those a step lower."""
    centres = shift.selection.read(inputs)
    low, high = shift.ends(centres)
    above, below = jnp.stack(values[1:]).reshape(2, -1)
    return dict(zip(_PER_MEMBER, (values[0], (above - below) / (high - low), centres, high - low)))


def _fetched_members(members_of: Callable[[Numbers], dict[str, Column]], span: range) -> dict[str, np.ndarray]:
    return fetched(members_of(span))


def _looked_up(members: dict[str, Column]) -> Callable[[Numbers], dict[str, Column]]:
    """What gives some of these members, which have all been run."""
    known = fetched(members)
    return lambda numbers: take(known, np.asarray(numbers))


def _pooled(
    runner: Runner, schedule: Schedule, members_of: Callable[[Numbers], dict[str, Column]], count: int, size: int
) -> Spread:
    """The `_spreads` of each group, for `count` inputs and members of this `size` in bytes."""

    def work(span: range) -> tuple[int, list[Spread]]:
        numbers, first, width = schedule.members(span)
        lengths = schedule.blocks_in(width)
        blocks = over_runs(_spreads, members_of(numbers), lengths * (len(span) // width))
        return first, [Spread(*map(np.array, zip(*blocks[place :: len(lengths)]))) for place in range(len(lengths))]

    whole = Spread.empty(schedule.groups, 1 + 3 * count)
    chunks = schedule.whole_blocks(runner.spans(schedule.groups * schedule.repeats, size).size)
    for _, (first, parts) in runner.map(work, *chunks):
        for part in parts:
            whole.absorb(first, part)
    return whole


def _spreads(members: Mapping[str, PyTree], _: tuple[()]) -> Spread:
    """Summarise the value, and then for each input the slope, the slope times the input, and the step's width."""
    value, slope, centre, width = (members[name] for name in _PER_MEMBER)
    each = map(Spread.of, (value, *slope.T, *(slope * centre).T, *width.T))
    return Spread(*(namespace_of(value).stack(part) for part in zip(*each)))


@np.errstate(all="ignore")
def _summary(spread: Spread, kept: Ensemble, members: int, counted: bool) -> xr.Dataset:
    """The result, from groups of this many members. If the value is `counted`, no error is less than a few of them."""
    means = np.where(spread.size > 0, spread.mean, np.nan)
    errors = np.where(spread.size > 1, spread.std / np.sqrt(spread.size - 1), np.nan)
    value, value_error = means[:, :1], errors[:, :1]
    gradient, relative, width = np.split(means[:, 1:], 3, axis=1)
    error, relative_error, _ = np.split(errors[:, 1:], 3, axis=1)
    used = np.split(spread.size[:, 1:], 3, axis=1)[0]
    if counted:
        error = np.maximum(error, _LEAST_ERROR / (used * width))
    reach = error * stats.t.ppf(_UPPER_LEVEL, used - 1)
    unit = np.where(value != 0, value, np.nan)
    columns = (
        *(value[:, 0], value_error[:, 0], gradient, error, gradient - reach, gradient + reach),
        *(relative / unit, relative_error / np.abs(unit), members - used),
    )
    return xr.Dataset(
        {
            name: described(
                (*kept.dims, "wrt")[: len(kept.dims) + own.ndim - 1], own.reshape(kept.shape + own.shape[1:]), text
            )
            for (name, text), own in zip(_DESCRIPTIONS.items(), columns)
        }
    )
