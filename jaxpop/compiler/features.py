"""Where a program's result may change abruptly: at its switches, and on the bumps that its exponentials make."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.compiler.operations import Operation, run
from jaxpop.compiler.program import BoundProgram, Structure
from jaxpop.compiler.switches import needed_for

_LINEAR = frozenset(
    "add add_any broadcast_in_dim concatenate copy cumsum neg reduce_sum reshape rev slice squeeze stack sub transpose "  # noqa: SIM905
    "unstack".split()
)
_EXPONENTIALS = ("exp", "exp2")


def is_linear(structure: Structure) -> bool:
    """In the state and the time, with an offset."""
    return all(map(_keeps_linear, structure.body))


def _keeps_linear(operation: Operation) -> bool:
    if operation.name in ("mul", "dot_general"):
        return any(operation.constant)
    if operation.name in ("div", "gather", "dynamic_slice"):
        return all(operation.constant[1:])
    if operation.name == "convert_element_type":
        return operation.result is not None and jnp.issubdtype(operation.result.dtype, jnp.floating)
    return operation.name in _LINEAR


def reads_a_clock(structure: Structure) -> bool:
    """Whether a flow's rule reads a variable that runs on by itself, and so may stand in for the time."""
    clocks = set(range(len(structure.state))) - {result for result, _ in structure.dependence}
    return any(leaf in clocks for _, leaf in structure.dependence)


def may_hide_a_pulse(structure: Structure) -> bool:
    """Whether the rule has an exponential of more than a linear term, which can be flat for long and then not."""
    exponents = [operation.inputs[0] for operation in structure.body if operation.name in _EXPONENTIALS]
    return not all(map(_keeps_linear, needed_for(structure.body, exponents)))


def margins(program: BoundProgram, state: Leaves, t: Array) -> Sequence[Array]:
    """Distances to its features, which fall on the way to one even where the result is still flat.

    A switch's is 0 on the switch. An exponential's is least where its exponent is near 0, as on top of a Gaussian.
    """
    structure = program.structure
    slots = {**program.known, **dict(enumerate((*state, t), start=structure.state.start))}
    free = {switch.slot: jnp.full(switch.shape, jnp.nan, t.dtype) for switch in structure.switches}
    readings = run(structure.body, slots, free)
    exponents = [slots[operation.inputs[0]] for operation in structure.body if operation.name in _EXPONENTIALS]
    return [
        *(reading.margin for reading in readings.values()),
        *(jnp.sqrt(1 + jnp.abs(exponent) ** 2).astype(t.dtype) for exponent in exponents),
    ]
