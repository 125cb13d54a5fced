"""What the time loop carries for one member."""

from typing import NamedTuple

from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.hints import PyTree
from jaxpop.integration.past import Past
from jaxpop.integration.solvers.adaptive import Control
from jaxpop.integration.switching.modes import Modes


class Member(NamedTuple):
    """What changes as a member moves. After a failure, `t` is its time and `y` means nothing."""

    y: Leaves
    t: Array
    status: Array
    memory: PyTree  # what the solver's last step handed on
    control: Control | None  # of an adaptive solver's steps
    seen: PyTree = ()  # the observer's running state
    modes: Modes | None = None  # of a flow's switches
    past: Past | None = None  # of a model with delays
    lost: Leaves = ()  # of `y` to round-off, in a flow in float32
