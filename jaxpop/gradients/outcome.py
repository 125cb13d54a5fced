"""What `of=`, `time=`, `transient=` and `statistic=` ask for."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxpop.compiler.program import JUMPS, Program
from jaxpop.errors import unknown_name
from jaxpop.execution.readings import Reading
from jaxpop.formats.equations.quantities import scalar_quantity
from jaxpop.hints import PyTree, Quantity
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.member import Member
from jaxpop.integration.observers import Several
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.observers.outcome import STATISTICS, Outcome, taper
from jaxpop.integration.status import OK
from jaxpop.integration.system import System
from jaxpop.systems.model import Model, checked_span

_SUM_IS_INTEGRAL = 1000  # steps, over which the taper's sum differs from its integral by round-off


class Gradients(NamedTuple):
    """What one differentiated run gives for each member, as columns."""

    value: PyTree
    gradient: PyTree
    peak: PyTree  # of the quantity's size
    steps: PyTree
    status: PyTree
    failure_time: PyTree


def checked_outcome(
    model: Model, of: Quantity, time: object, transient: object, statistic: str, dtype: DTypeLike
) -> Outcome:
    begin, stop = checked_span(model, time, transient)
    model.warn_beyond_drivers(stop)
    if statistic not in STATISTICS:
        raise unknown_name(statistic, STATISTICS, "statistic")
    norm = stop - begin
    if statistic == "tapered" and model.kind == "map" and norm < _SUM_IS_INTEGRAL:
        norm = taper((np.arange(norm) + 0.5) / norm).sum()
    return Outcome(scalar_quantity(model, of, dtype), begin, stop, norm, statistic)


def settings_of(outcome: Outcome, of: Quantity) -> dict[str, object]:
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


def is_step_function(model: Model, quantity: Program) -> bool:
    """Whether the quantity depends on the state, and only through comparisons and rounding."""
    structure = quantity.structure
    reached = _state_slots(model)
    smooth = set(reached)
    for operation in structure.body:
        if reached.intersection(operation.inputs):
            reached.update(operation.outputs)
        if smooth.intersection(operation.inputs) and operation.primitive.name not in JUMPS:
            smooth.update(operation.outputs)
    return bool(reached.intersection(structure.outputs)) and not smooth.intersection(structure.outputs)


@pytree
class OutcomeReading(Reading):
    """Reads the outcome of a run without a derivative; NaN if the member fails."""

    observer: Several

    @classmethod
    def of(cls, model: Model, outcome: Outcome) -> "OutcomeReading":
        return cls(outcome.begin, outcome.stop, outcome.watcher(model.solver), True)

    def read(self, constants: Constants, member: Member, system: System) -> Array:
        outcome = self.observer.parts["outcome"]
        assert isinstance(outcome, Outcome)
        value = outcome.value(member.seen["outcome"].total, system.dynamics(constants), member.y)
        return jnp.where(member.status == OK, value, np.nan)
