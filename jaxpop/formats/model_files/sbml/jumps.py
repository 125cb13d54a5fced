"""Events as jumps.

Jumps that are due together happen in turn, and each sees what the one before has done. Events may instead take their
values from before them all. So those with one trigger become one jump, and the others are put in an order in which the
difference cannot show. SBML leaves the order of events without a priority open.
"""

import graphlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from jaxpop.formats.model_files.sbml import terms
from jaxpop.formats.model_files.sbml.events import Event, combined, entangled
from jaxpop.formats.model_files.sbml.network import Network
from jaxpop.formats.model_files.sbml.start import Start
from jaxpop.formats.model_files.sbml.terms import TIME, ZERO, Term

MOST_EVENTS = 200  # each is compiled, and compared with every other

_MIRRORED = {"<": ">", "<=": ">=", "==": "=="}
# For t > T, which is still false at T. It is more than the last digits by which a jump comes early.
_JUST_AFTER = terms.number(1 + 1e-12)
_JUST_AFTER_ZERO = terms.number(1e-300)


class Jump(NamedTuple):
    trigger: Literal["at", "when"]
    term: Term
    values: Mapping[str, Term]


class _Moment(NamedTuple):
    """A trigger that compares the time with a constant, and turns true there."""

    sign: str
    time: Term


class _Group(NamedTuple):
    """Events with one trigger."""

    first: Event
    jump: Jump
    watched: set[str]  # what its trigger reads
    exposed: set[str]  # what no other jump of the same moment may change before it
    thresholds: set[frozenset[str | float]]


def jumps_of(events: Sequence[Event], start: Start, stochastic: bool) -> list[Jump]:
    network = start.network
    if len(events) > MOST_EVENTS:
        raise network.document.error(events[-1].element, f"it passes the limit of {MOST_EVENTS} events. Use fewer.")
    # `at` comes a few last digits early, so it would part an event from one that has the same time in its condition.
    timed = stochastic or all(_has_plain_time(network, event) for event in events)
    by_trigger: dict[tuple[Literal["at", "when"], Term], list[Event]] = {}
    for event in events:
        moment = _moment(network, event)
        if moment and timed:
            if (time := _time_of(moment, start)) is not None:
                by_trigger.setdefault(("at", time), []).append(event)
        elif network.moves(event.trigger):
            _refuse_unwatchable(network, event, stochastic)
            by_trigger.setdefault(("when", event.trigger), []).append(event)
    groups = [_group(start, Jump(*key, combined(network, alike)), alike) for key, alike in by_trigger.items()]
    opening = combined(network, [event for event in events if _may_open(network, event)], opening=True)
    first = [Jump("at", ZERO, opening)] if opening else []
    return [*first, *_in_order(network, groups, [*first, *(group.jump for group in groups)])]


def _moment(network: Network, event: Event) -> _Moment | None:
    if len(event.comparisons) != 1 or event.comparisons[0].as_switches() != event.trigger:
        return None
    left, sign, right = event.comparisons[0]
    if left == TIME and sign in _MIRRORED.values() and not network.moves(right):
        return _Moment(sign, right)
    if right == TIME and sign in _MIRRORED and not network.moves(left):
        return _Moment(_MIRRORED[sign], left)
    return None


def _has_plain_time(network: Network, event: Event) -> bool:
    moment = _moment(network, event)
    return moment is not None and moment.sign != ">" and not moment.time.reads


def _time_of(moment: _Moment, start: Start) -> Term | None:
    """None if the trigger does not turn true after the start."""
    value = start.value(moment.time)
    is_strict = moment.sign == ">"
    if value < 0 or (value == 0 and not is_strict):
        for name in sorted(moment.time.reads):
            start.network.inventory.remarks.append(f"An event whose time is not after 0 does not follow {name}.")
        return None
    if is_strict:
        return terms.call("max", terms.product(moment.time, _JUST_AFTER), _JUST_AFTER_ZERO)
    return moment.time


def _may_open(network: Network, event: Event) -> bool:
    """A time that is a plain number above 0 rules it out, whatever is swept."""
    moment = _moment(network, event)
    is_later = moment is not None and moment.time != ZERO and moment.time.text.replace(".", "").isdecimal()
    return event.may_open and not is_later


def _refuse_unwatchable(network: Network, event: Event, stochastic: bool) -> None:
    document = network.document
    watched = network.reach(event.trigger.reads)
    if stochastic:
        if "t" in watched:
            what = "in a stochastic model, a trigger that does more with the time than to wait for a constant"
            raise document.unsupported(event.element, what, "Write it as time >= T, or read the model as a flow.")
        return
    equalities = [terms.comparison(*each) for each in event.comparisons if each.sign == "=="]
    flowing = set(network.derivatives)
    conditions = [network.helpers[name] for name in watched if network.helpers.get(name, ZERO).is_condition]
    if any(network.reach(each.reads) & flowing for each in equalities) or any(
        "==" in each.text and network.reach(each.reads) & {"t", *flowing} for each in conditions
    ):
        what = "a trigger that waits for a continuous quantity to equal a value"
        raise document.unsupported(event.element, what, "Compare with geq or leq.")


def _group(start: Start, jump: Jump, events: Sequence[Event]) -> _Group:
    network = start.network
    watched = network.reach(jump.term.reads)
    early = [value for event in events if event.reads_before for value in event.values.values()]
    exposed = network.reach(name for value in early for name in value.reads)
    if not all(event.persistent for event in events):
        exposed |= watched
    thresholds = {
        frozenset(side.text if network.moves(side) else start.value(side) for side in (each.left, each.right))
        for each in events[0].comparisons
        if network.moves(terms.comparison(*each))
    }
    return _Group(events[0], jump, watched, exposed, thresholds)


def _in_order(network: Network, groups: Sequence[_Group], jumps: Sequence[Jump]) -> list[Jump]:
    earlier: dict[int, list[int]] = {place: [] for place in range(len(groups))}
    for (place, group), (other_place, other) in itertools.permutations(enumerate(groups), 2):
        if not other.exposed.isdisjoint(group.jump.values) and _can_coincide(group, other, jumps):
            earlier[place].append(other_place)
    try:
        return [groups[place].jump for place in graphlib.TopologicalSorter(earlier).static_order()]
    except graphlib.CycleError as error:
        raise entangled(network, groups[error.args[1][0]].first) from None


def _can_coincide(one: _Group, other: _Group, jumps: Sequence[Jump]) -> bool:
    """They have a threshold in common, or a third jump can set off both."""
    third = [jump.values for jump in jumps if jump is not one.jump and jump is not other.jump]
    return bool(one.thresholds & other.thresholds) or any(
        one.watched.intersection(values) and other.watched.intersection(values) for values in third
    )
