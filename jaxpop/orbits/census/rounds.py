"""The verdict on one member after each round, as kernels give it.

A round has three kernels: the time loop, the match to the catalogue, and the verdict. The last two do not depend on the
model's rule, so models of one size share them. Where steps are cheap, moving members between kernels would cost more
than the steps, so `first_rounds` does all of it at once, from a member's number to its label.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler.layout import Leaves, SomeLeaves
from jaxpop.compiler.rarely import any_member, rarely, select
from jaxpop.compiler.tables import Table
from jaxpop.ensembles.recipes import MemberInputs, quotient_and_remainder
from jaxpop.execution.kernels.base import worth_compiling
from jaxpop.execution.members import Opening
from jaxpop.hints import PyTree
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.loop import Integrator, StepBudget
from jaxpop.integration.member import Member
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.status import DIVERGED, NOT_ATTRACTING, OK, UNRESOLVED
from jaxpop.integration.system import System
from jaxpop.orbits.census.matching import Match, Matcher
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.invariant_set import LOOKS
from jaxpop.orbits.fates.snapshots import depths_of
from jaxpop.orbits.fates.waiting import skipped_wait


class Round(NamedTuple):
    """One round, which is the same for all members."""

    times: PyTree  # at which it begins, and then of the looks
    most_steps: PyTree  # of an adaptive solver, after which a member is given up
    leaves_resting: PyTree  # whether a member that rests at no known set is left to the scouts


class Group(NamedTuple):
    """What the members with one set of parameters have in common."""

    rows: PyTree  # the first of their sets in the matcher's table, and the one after their last
    reach: PyTree  # how far each variable typically ranges


class Evidence(NamedTuple):
    """What is known of one member at the end of a round."""

    status: PyTree
    y: PyTree
    coordinates: PyTree  # at the looks
    match: Match
    steps: PyTree = None  # of an adaptive solver
    origin: PyTree = None  # the initial condition, if a population that was lost since is in doubt
    ranges: PyTree = None  # the extrema in the last round and in this one, if a continuum is known


class Verdict(NamedTuple):
    label: PyTree  # unresolved, unless the member has settled or failed
    going: PyTree  # whether it is to run another round
    y: PyTree  # from which it does so


@pytree
class Judge:
    """The settings of a census that a verdict depends on. Members that follow one another form its `groups`."""

    groups: Table[Group]
    group_size: np.ndarray | None  # None if there is one group
    logged: np.ndarray | None  # None if no variable is
    proportional: np.ndarray
    escape: float | None
    may_wait: bool = dataclasses.field(metadata={"static": True})

    def group_of(self, number: Array) -> Group:
        place = jnp.zeros((), int) if self.group_size is None else quotient_and_remainder(number, self.group_size)[0]  # type: ignore[arg-type]
        return self.groups[place]

    def verdict(self, number: Array, evidence: Evidence, this: Round) -> Verdict:
        status, y, coordinates, match, steps, origin, ranges = evidence
        reach = self.group_of(number).reach
        logged = False if self.logged is None else self.logged
        states = coordinates if self.logged is None else jnp.where(logged, jnp.exp(coordinates), coordinates)

        def invading() -> Array:
            depths = depths_of(coordinates, logged)
            return depths[-1] > depths[:-1].max(axis=0) + thresholds.INVADING

        if self.escape is not None:
            status = jnp.where((status == OK) & (jnp.abs(states) > self.escape).any(), DIVERGED, status)
        label = jnp.where(status == OK, match.label, status)
        if ranges is not None:
            is_steady = _is_steady(ranges[0], ranges[1], reach, invading())
            label = jnp.where((label == UNRESOLVED) & is_steady, NOT_ATTRACTING, label)
        going = label == UNRESOLVED
        if steps is not None:
            going &= steps < this.most_steps
        rests = going & this.leaves_resting & match.rests_elsewhere
        going = rarely(rests, lambda: (invading() & self.proportional).any(), going)
        if origin is not None:
            emptied = ((states[-1] == 0) & (origin != 0)).any()
            label = jnp.where((label == NOT_ATTRACTING) & emptied, UNRESOLVED, label)
        if self.may_wait:
            assert self.logged is not None
            y = _shifted(y, skipped_wait(self.logged, coordinates, this.times[1:], reach))
        return Verdict(label.astype(np.int32), going, y)


def _is_steady(earlier: Array, later: Array, reach: Array, invading: Array) -> Array:
    """Whether a member has kept its range from one round to the next, and no absent population is coming back."""
    noise = max(thresholds.ROUND_OFF, thresholds.NOISE_DIGITS * float(np.finfo(later.dtype).eps))
    size = jnp.abs(later).max(axis=0)
    kept = jnp.abs(later - earlier).max(axis=0) <= thresholds.KEPT_RANGE * (later[1] - later[0]) + noise * size
    return jnp.where(size <= noise * reach, ~invading, kept).all()


def _shifted(y: Leaves, change: Array) -> Leaves:
    firsts = itertools.accumulate((leaf.size for leaf in y), initial=0)
    return tuple(
        leaf + change[at : at + leaf.size].reshape(leaf.shape).astype(leaf.dtype) for leaf, at in zip(y, firsts)
    )


def flat_coordinates(record: Leaves, absent: SomeLeaves) -> Array:
    """The coordinates at each time of a record that the time loop has made."""
    leaves = (leaf if gone is None else jnp.where(gone, jnp.log(leaf), leaf) for leaf, gone in zip(record, absent))
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)


def looked(record: Leaves, absent: SomeLeaves) -> Array:
    """The coordinates at the looks, which are the first times of a record."""
    return flat_coordinates(tuple(leaf[:LOOKS] for leaf in record), absent)


def group_of(number: Array, judge: Judge) -> Group:
    return judge.group_of(number)


def verdict(number: Array, evidence: Evidence, judge: Judge, this: Round) -> Verdict:
    return judge.verdict(number, evidence, this)


def ranges_seen(seen: tuple[Leaves, Leaves], constants: Constants, system: System, observer: PyTree) -> Array:
    """The least and the greatest value of each variable, from the state of an `Extrema` observer."""
    extrema = observer.finish(seen, system.dynamics(constants))
    return jnp.stack([extrema["min"], extrema["max"]])


@worth_compiling
def first_rounds(
    number: Array,
    given: MemberInputs | None,
    opening: Opening,
    system: System,
    matcher: Matcher,
    judge: Judge,
    rounds: Table[Round],
    doubts_zeros: Array | None,
) -> tuple[Array, Array, Constants, Member]:
    """Make a member, and run it with fixed steps until it and its neighbours have their verdicts, or the rounds end.

    Returns its label, whether it is to go on, and what it then goes on from.
    """
    constants, y = opening.leaves(number, given)
    origin = None if doubts_zeros is None else opening.inputs(number, given).state
    integrator = Integrator(system, constants)
    group = judge.group_of(number)

    def run(carry: tuple[Array, Array, Array, Member]) -> tuple[Array, Array, Array, Member]:
        place, label, going, member = carry
        this = rounds[place]
        member, record, _ = integrator.visit(member, this.times, StepBudget(0.0, np.inf))
        coordinates = looked(record, constants.absent)
        match = matcher.match(coordinates, this.times[-1] - this.times[1], group.rows, group.reach, going)
        found = judge.verdict(number, Evidence(member.status, member.y, coordinates, match, origin=origin), this)
        return place + 1, jnp.where(going, found.label, label), going & found.going, member._replace(y=found.y)

    start = (jnp.asarray(0), jnp.int32(UNRESOLVED), jnp.asarray(True), integrator.start(y, jnp.zeros(())))
    _, label, going, member = lax.while_loop(lambda at: (at[0] <= rounds.last) & any_member(at[2]), run, start)
    # How long a settled member was stepped on depends on its neighbours, and no result may.
    return label, going, constants, select(going, member, jax.tree.map(jnp.zeros_like, member))
