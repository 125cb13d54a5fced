"""Test a gradient against what really happens when the inputs move a little, and say why it fails."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.ensembles.base import Inputs
from jaxpop.execution import columns
from jaxpop.execution.batch import Batch, rows_with
from jaxpop.execution.columns import Column, fetched
from jaxpop.execution.kernel import call_on_device
from jaxpop.gradients.forward import Forward, Readout, TangentBatch
from jaxpop.gradients.outcome import Gradients, is_step_function
from jaxpop.gradients.reverse import Reverse
from jaxpop.gradients.variables import Selection, sizes_of, uneven
from jaxpop.integration.observers.stretch import Amplification, Stretch
from jaxpop.integration.status import OK

_RESPONSE = "Use jp.response, which compares ensembles."
REASONS = {
    "ok": "The gradient predicts the effect of a small change.",
    "chaos": "Nearby runs separate exponentially, as in chaos or on an unstable orbit, so the gradient of one run "
    f"explodes and says nothing of the long-run response. {_RESPONSE}",
    "transient": "The run passes through chaos or close to a basin boundary before it settles, and that passage "
    "swamps the gradient. Discard more with transient=, or use jp.attractor_sensitivity.",
    "not smooth": "The value has a jump or a kink here, as when a run just touches a threshold, and the "
    f"gradient misses it. {_RESPONSE}",
    "step function": f"The value only counts or compares, so its gradient along one run is 0. {_RESPONSE}",
    "undefined": "The quantity or its derivative is infinite or NaN on this run, as that of log(x) is at 0.",
    "failed": "The run did not reach the end: see status.",
}
REASON_TYPE = f"U{max(map(len, REASONS))}"

_MISMATCH = 0.05  # of the predicted change
_NEGLIGIBLE = 1e-3  # an elasticity, relative to the quantity's peak
_EXPONENTIAL = 2.5  # growth over half the run; drift along a cycle gives log 2
_AMPLIFIED = np.log(1e3)
_RUNGS = (30.0, 1e3, 3e4, 1e6)  # by which the change is made smaller, in turn
_FIXED_STEP_NOISE = {"float32": 1e-6, "float64": 1e-12}  # round-off, over a long run
_ERROR_PER_STEP_NOISE = 10  # the errors of the steps add up
_NUDGE_PER_NOISE = 300  # so that the error of a value is a few percent of the change
_LEAST_NUDGE = {"float32": 1e-3, "float64": 1e-6}
_LARGEST_NUDGE = 1e-2  # beyond which curvature would fail a sound gradient
_FINEST_NUDGE = 100  # last digits of an input
_STRETCHES = 16  # of a run with delays, in each of which a push is looked at
_LOOKS = 16  # this many times
_REPRESENTABLE = (1e-300, 1e300)


class Resolution(NamedTuple):
    nudge: float  # the relative change of the inputs
    noise: float  # the relative error of a value


def _resolution(method: Forward | Reverse) -> Resolution:
    dtype = np.dtype(method.dtype)
    noise = method.wrt.model.solver.adapted_to(None, dtype).tolerance or _FIXED_STEP_NOISE[dtype.name]
    nudge = np.clip(_NUDGE_PER_NOISE * noise, _LEAST_NUDGE[dtype.name], _LARGEST_NUDGE)
    return Resolution(float(nudge), _ERROR_PER_STEP_NOISE * noise)


def _predicts(method: Forward | Reverse, inputs: Inputs, run: Gradients, nudge: float, noise: float) -> Column:
    """Whether each member's gradient predicts the value after a relative change of its inputs by about `nudge`."""
    wrt = method.wrt
    shared = (wrt.selection, wrt.positive, np.array(nudge, method.dtype))
    moved, predicted = call_on_device(_nudged, (inputs, run.gradient, run.peak), shared)
    members = (method.values(moved), run.value, predicted, run.peak)
    return call_on_device(_agrees, members, (_NEGLIGIBLE * nudge + noise,))


def _nudged(
    inputs: Inputs, gradient: Array, peak: Array, selection: Selection, positive: Array, nudge: Array
) -> tuple[Inputs, Array]:
    """The moved inputs, in the precision of `nudge`, and the change in the value that the gradient predicts."""
    values = selection.read(inputs)
    # An absent population has no size of its own, and may invade: move it by what has a small effect.
    sizes = jnp.where(positive & (values == 0), jnp.fmin(peak / jnp.abs(gradient), 1), 1)
    sizes = jnp.where(sizes > 0, sizes, 1) * sizes_of(values)
    # Each the way that raises the value, so that their effects cannot cancel; but 0 may be a limit.
    sizes = jnp.where((gradient < 0) & (values != 0), -sizes, sizes)
    moved = (values + nudge * sizes * uneven(len(values))).astype(nudge.dtype)
    return selection.write(inputs, moved.astype(float)), (gradient * (moved - values.astype(nudge.dtype))).sum()


def _agrees(moved: Array, value: Array, predicted: Array, peak: Array, slack: Array) -> Array:
    return jnp.abs(moved - value - predicted) <= _MISMATCH * jnp.abs(predicted) + slack * peak


def _is_testable(value: Array, gradient: Array) -> Array:
    return jnp.isfinite(value) & jnp.isfinite(gradient).all()


def _amplification(method: Forward | Reverse, inputs: Inputs) -> Amplification:
    model = method.wrt.model
    outcome = method.outcome
    if not model.delays:
        batch = Batch.start(model, *inputs, dtype=method.dtype).watch(Stretch(outcome.begin, outcome.stop))
        return batch.advance(outcome.stop).report()
    # A push lives on in the past too, so its size is the largest over a stretch of time.
    sizes = sizes_of(inputs.state)
    push = Inputs(sizes * uneven(model.layout.size), {})
    batch = TangentBatch.along(model, inputs, push, Readout(state=True), dtype=method.dtype)
    times = np.linspace(0, outcome.stop, _STRETCHES * _LOOKS)
    changes = batch.read(np.round(times) if model.kind == "map" else times)[2]
    with np.errstate(all="ignore"):
        size = np.abs(changes / sizes[:, None]).reshape(len(sizes), _STRETCHES, -1).max(axis=2)
        growth = np.log(np.clip(np.nan_to_num(size, nan=np.inf), *_REPRESENTABLE))
    rise = growth - np.minimum.accumulate(growth, axis=1)
    ends = times[_LOOKS - 1 :: _LOOKS]
    parts = (ends <= 0.5 * outcome.stop, ends > 0.5 * outcome.stop, ends >= outcome.begin)
    return Amplification(*(rise[:, part].max(axis=1) for part in parts))


def reasons(method: Forward | Reverse, inputs: Inputs, run: Gradients) -> np.ndarray:
    """One of `REASONS` for each member."""
    verdict = np.full(len(run.value), "ok", REASON_TYPE)
    rows, doubts = doubted(method, inputs, run)
    verdict[rows] = doubts
    return verdict


def doubted(method: Forward | Reverse, inputs: Inputs, run: Gradients) -> tuple[np.ndarray, np.ndarray]:
    """The members whose gradient does not pass its first test, and one of `REASONS` for each of them."""
    model = method.wrt.model
    outcome = method.outcome
    if is_step_function(model, outcome.quantity) or (model.kind == "map" and outcome.statistic.startswith("time")):
        return np.arange(len(run.value)), _unless_undefined(fetched(run), "step function")
    passed = call_on_device(_is_testable, (run.value, run.gradient))
    rows = columns.rows_where(passed)
    if len(rows) == len(passed):
        passed = _predicts(method, inputs, run, *_resolution(method))
    elif len(rows):
        tested = _predicts(method, columns.take(inputs, rows), columns.take(run, rows), *_resolution(method))
        passed = columns.put(passed, rows, tested)
    rows = rows_with(passed, False)
    if not len(rows):
        return np.asarray(rows), np.empty(0, REASON_TYPE)
    return np.asarray(rows), _diagnosed(method, *fetched(columns.take((inputs, run), rows)))


def _unless_undefined(run: Gradients, reason: str) -> np.ndarray:
    return np.where(run.status != OK, "failed", np.where(np.isfinite(run.value), reason, "undefined")).astype(
        REASON_TYPE
    )


def _diagnosed(method: Forward | Reverse, inputs: Inputs, run: Gradients) -> np.ndarray:
    """One of `REASONS` for each of the members that did not pass the first test."""
    model = method.wrt.model
    outcome = method.outcome
    verdict = _unless_undefined(run, "")
    finite = np.isfinite(run.gradient).all(axis=1)
    nudge = _resolution(method).nudge

    def clear(candidates: np.ndarray, nudge: float, noise: float) -> None:
        rows = np.flatnonzero(candidates & finite & (verdict == ""))
        if len(rows):
            passed = _predicts(method, inputs.take(rows), columns.take(run, rows), nudge, noise)
            verdict[rows[np.asarray(passed)]] = "ok"

    doubtful = verdict == ""
    if not doubtful.any():
        return verdict
    early, late, observed = growth = np.zeros((3, len(verdict)))
    growth[:, doubtful] = _amplification(method, inputs.take(doubtful))
    # A jump that the gradient does not follow is seen by the first test alone: no step notices a smaller change.
    structures = (model.program(np.float64).structure, outcome.quantity.structure)
    quantity_jumps = outcome.statistic != "final" and outcome.quantity.structure.jumps_in_state
    may_retry = model.kind == "map" or not (quantity_jumps or any(structure.hides_jumps for structure in structures))
    amplified = np.maximum(early, late) > _AMPLIFIED
    # A chaotic transient that has been forgotten leaves the attractor's own gradient, though the moved run may
    # have landed on another phase of a cycle.
    verdict[doubtful & finite & amplified & (observed < _AMPLIFIED) & may_retry] = "ok"
    verdict[(verdict == "") & (late - early > _EXPONENTIAL)] = "chaos"
    verdict[(verdict == "") & amplified & (late - early < -_EXPONENTIAL)] = "transient"
    # On a cycle the phase drifts in proportion to the time, so a longer run needs a smaller change. The
    # solver's error gets no allowance here, or any gradient would pass.
    for rung in _RUNGS if may_retry else ():
        if nudge / rung > _FINEST_NUDGE * np.finfo(method.dtype).eps:
            clear((rung <= run.steps) | ~amplified & (rung <= _RUNGS[1]), nudge / rung, 0.0)
    rest = np.where(
        amplified & ((early > 3 * _AMPLIFIED) | ~finite), "transient", np.where(finite, "not smooth", "undefined")
    )
    return np.where(verdict == "", rest, verdict)


def explanations(counts: Mapping[str | int, int]) -> list[str]:
    """What went wrong and what to do, from the number of members with each reason."""
    total = sum(counts.values())
    wrong = [reason for reason in REASONS if reason != "ok" and counts.get(reason)]
    return [f"{counts[reason]:,} of {total:,} unreliable: {REASONS[reason]}" for reason in wrong]
