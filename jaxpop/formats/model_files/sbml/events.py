"""Read events, and work out what several of them do at one moment."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import libsbml

from jaxpop.errors import InputError
from jaxpop.formats.model_files.sbml import terms
from jaxpop.formats.model_files.sbml.document import has_math
from jaxpop.formats.model_files.sbml.logic import Comparison, TriggerLogic
from jaxpop.formats.model_files.sbml.mathematics import Mathematics
from jaxpop.formats.model_files.sbml.network import Network
from jaxpop.formats.model_files.sbml.terms import Term


class Event(NamedTuple):
    element: libsbml.Event
    trigger: Term
    comparisons: Sequence[Comparison]  # in the trigger
    values: Mapping[str, Term]
    may_open: bool  # whether it fires if its trigger is true at time 0
    persistent: bool  # whether it still happens if an event of the same moment makes its trigger false
    reads_before: bool  # whether its values are from before all the events of that moment


def read_events(mathematics: Mathematics) -> list[Event]:
    """Those that have an effect."""
    events = []
    for element in mathematics.document.model.getListOfEvents():
        trigger = element.getTrigger()
        if has_math(trigger) and (values := _values(mathematics, element)):
            logic = TriggerLogic()
            event = Event(
                element=element,
                trigger=logic.truth(mathematics.term(trigger, logic=logic)),
                comparisons=logic.comparisons,
                values=values,
                may_open=not trigger.getInitialValue(),
                persistent=trigger.getPersistent(),
                reads_before=element.getUseValuesFromTriggerTime(),
            )
            events.append(event)
    return events


def _values(mathematics: Mathematics, event: libsbml.Event) -> dict[str, Term]:
    values = {}
    for assignment in filter(has_math, event.getListOfEventAssignments()):
        name = mathematics.inventory.target(assignment.getVariable(), assignment)
        if name in values or mathematics.inventory.is_assigned(name):
            raise mathematics.document.error(assignment, f"{name!r} is already set by this event or a rule. Keep one.")
        values[name] = mathematics.term(assignment)
    return values


def combined(network: Network, events: Sequence[Event], opening: bool = False) -> dict[str, Term]:
    """The entries after these events, one after the other, in terms of the entries before the first.

    When `opening`, each happens only if its trigger is true.
    """
    state: dict[str, Term] = {}
    for event in events:
        with network.document.at(event.element):
            conditions = [event.trigger] if opening and event.trigger != terms.ONE else []
            if not event.persistent and (still := _after(network, event.trigger, state)) != event.trigger:
                if len(event.comparisons) > 1 and not opening:  # one of which is on its threshold, on either side
                    raise entangled(network, event)
                conditions.append(still)
            for name, value in _effect(network, event, state).items():
                otherwise = state.get(name, Term(name))
                state[name] = (
                    terms.call("where", terms.joined("and", conditions), value, otherwise) if conditions else value
                )
    return state


def entangled(network: Network, event: Event) -> InputError:
    what = "an event that can fire together with another, while that changes its trigger or its values,"
    return network.document.unsupported(event.element, what, "Join the two into one event.")


def _effect(network: Network, event: Event, state: Mapping[str, Term]) -> dict[str, Term]:
    """Of one event, which comes after those that have made `state`."""
    effect = {}
    for name, value in event.values.items():
        value = value if event.reads_before else _after(network, value, state)
        if name in network.amounts:
            value = terms.product(value, _after(network, network.size_of(name), state))
        effect[network.entry(name)] = value
    assigned = {**state, **effect}
    for name in _diluted(network, effect):
        size = network.size_of(name)
        amount = terms.product(assigned.get(name, Term(name)), _after(network, size, state))
        effect[name] = terms.quotient(amount, _after(network, size, assigned))
    return effect


def _diluted(network: Network, changed: Collection[str]) -> list[str]:
    """The concentrations in the state whose compartment changes with these entries. They keep their amount."""
    concentrations = filter(network.inventory.is_concentration, network.state)
    return [name for name in concentrations if not network.reach(network.size_of(name).reads).isdisjoint(changed)]


def _after(network: Network, term: Term, state: Mapping[str, Term]) -> Term:
    """Its value once the entries are as in `state`. The helpers that read them are written out."""
    values = dict(state)
    helpers = {name: network.helpers[name] for name in network.reach(term.reads) if name in network.helpers}
    for name in network.in_order(helpers):
        if not helpers[name].reads.isdisjoint(values):
            values[name] = helpers[name].substituted(values)
    return term.substituted(values)
