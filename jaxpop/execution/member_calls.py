"""What a batch has compiled. Each function is written for one member, and takes what all share last."""

from typing import NamedTuple

from jax import Array

from jaxpop.compiler.layout import Leaves
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.loop import Integrator, StepBudget
from jaxpop.integration.member import Member
from jaxpop.integration.observers import Observer
from jaxpop.integration.system import System


class Slice(NamedTuple):
    """What one call of a kernel leaves."""

    members: Member
    record: PyTree  # NaN where this slice saw nothing
    over: Array


def start(constants: Constants, y: Leaves, system: System, t: Array) -> Member:
    return Integrator(system, constants).start(y, t)


def watch(constants: Constants, y: Leaves, t: Array, given: PyTree, system: System, observer: Observer) -> PyTree:
    dynamics = system.dynamics(constants)
    return observer.init(dynamics, dynamics.natural(y), t, given)


def report(constants: Constants, seen: PyTree, system: System, observer: Observer) -> PyTree:
    return observer.finish(seen, system.dynamics(constants))


def visit(
    constants: Constants,
    member: Member,
    own_times: Array,
    system: System,
    observer: Observer,
    common_times: Array | None,
    budget: StepBudget,
) -> Slice:
    times = own_times if common_times is None else common_times
    return Slice(*Integrator(system, constants, observer).visit(member, times, budget))


def advance(
    constants: Constants,
    member: Member,
    own_times: None,
    system: System,
    observer: Observer,
    times: Array,
    budget: StepBudget,
) -> Slice:
    begin, stop = times
    integrator = Integrator(system, constants, observer)
    moved, _, arrived = integrator.advance(member, begin, stop, budget)
    return Slice(moved, (), arrived | integrator.has_stopped(moved))
