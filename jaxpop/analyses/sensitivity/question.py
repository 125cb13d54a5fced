"""What `of=`, `time=`, `transient=` and `statistic=` ask for."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpop.core import loop
from jaxpop.core.model import Model, checked_span
from jaxpop.core.observers.outcome import STATISTICS, Outcome, taper
from jaxpop.core.program import Program
from jaxpop.errors import InputError, unknown_name
from jaxpop.execution.batch import Batch
from jaxpop.execution.kernel import call

Quantity = Callable[[Any, Any], Any] | str

_STEPS = frozenset(
    ("eq", "ne", "lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "is_finite", "argmax", "argmin")
)


class Run(NamedTuple):
    """What one differentiated run gives for each member."""

    value: np.ndarray
    gradient: np.ndarray
    peak: np.ndarray  # of the quantity's size
    steps: np.ndarray
    status: np.ndarray
    failure_time: np.ndarray


def scalar_quantity(model: Model, of: Quantity, dtype: Any, title: str = "of=") -> Program:
    if not callable(of) and not isinstance(of, str):
        raise InputError(f"{title} must be a function such as lambda s, p: s.x, or a variable's name, not {of!r:.60}.")
    quantity = model.quantity(of, dtype, title)
    shape = quantity.structure.shapes[0]
    if math.prod(shape) != 1:
        raise InputError(f"{title} must give one number, but gives shape {shape}. Sum it, or pick one element.")
    return quantity


def checked_outcome(model: Model, of: Quantity, time: Any, transient: Any, statistic: str, dtype: Any) -> Outcome:
    begin, stop = checked_span(model, time, transient)
    if statistic not in STATISTICS:
        raise unknown_name(statistic, STATISTICS, "statistic")
    norm = stop - begin
    if statistic == "tapered" and model.kind == "map" and norm < 1000:  # beyond that the sum is the integral
        norm = taper((np.arange(norm) + 0.5) / norm).sum()
    return Outcome(scalar_quantity(model, of, dtype), begin, stop, norm, statistic)


def settings_of(outcome: Outcome, of: Quantity) -> dict[str, Any]:
    return {
        "of": name_of(of),
        "time": outcome.stop - outcome.begin,
        "transient": outcome.begin,
        "statistic": outcome.statistic,
    }


def name_of(of: Quantity | None) -> str:
    name = of if isinstance(of, str) else getattr(of, "__name__", "<lambda>")
    return "the quantity" if name == "<lambda>" else name


def _state_slots(model: Model) -> set[int]:
    return set(range(len(model.params), len(model.params) + len(model.layout.leaf_shapes)))


def may_switch(model: Model) -> bool:
    """Whether the rule compares or rounds anything that changes in time, and so may jump."""
    return any(operation.primitive.name in _STEPS for operation in model.program(np.float64).structure.body)


def is_step_function(model: Model, quantity: Program) -> bool:
    """Whether the quantity depends on the state, and only through comparisons and rounding."""
    structure, reached = quantity.structure, _state_slots(model)
    smooth = set(reached)
    for operation in structure.body:
        if reached.intersection(operation.inputs):
            reached.update(operation.outputs)
        if smooth.intersection(operation.inputs) and operation.primitive.name not in _STEPS:
            smooth.update(operation.outputs)
    return bool(reached.intersection(structure.outputs)) and not smooth.intersection(structure.outputs)


def measure(batch: Batch, outcome: Outcome) -> np.ndarray:
    """Run a batch from time 0, with no derivative, and give each member's outcome; NaN if it fails."""
    batch = batch.watch(outcome.watcher(batch.system.solver)).advance(outcome.begin).advance(outcome.stop)
    members = (batch.traits, batch.members.y, batch.members.seen["outcome"].total)
    return batch.or_nan(call(_value, members, (batch.system, outcome)))


def _value(member: Any, shared: Any) -> Any:
    (traits, y, total), (system, outcome) = member, shared
    return outcome.value(total, loop.dynamics_of(system, traits), y)
