"""Sort a model's quantities into state, parameters and helpers, and find the derivatives."""

import graphlib
from collections.abc import Collection, Iterable, Mapping

import libsbml

from jaxpop.errors import InputError
from jaxpop.formats.model_files.sbml import terms
from jaxpop.formats.model_files.sbml.document import has_math
from jaxpop.formats.model_files.sbml.mathematics import Mathematics
from jaxpop.formats.model_files.sbml.reactions import changes_by_species, conversion_factor
from jaxpop.formats.model_files.sbml.terms import Term


class Network:
    """Whatever is neither in `state` nor in `helpers` is a parameter.

    Attributes:
        starts: the values at time 0, in terms of other values at time 0.
        amounts: the entry that holds the amount of a concentration whose compartment changes size. Reactions and
            events conserve that amount, whatever the size does, and the concentration is a helper.
        derivatives: of the entries that change between events.
    """

    def __init__(self, mathematics: Mathematics, set_by_events: Collection[str]) -> None:
        self.inventory = inventory = mathematics.inventory
        self.document = inventory.document
        self.origins = dict(inventory.elements)  # the element to blame for each name
        rules = {name: mathematics.term(rule) for name, rule in inventory.rules.items()}
        self.helpers = {name: term for name, term in rules.items() if inventory.is_assigned(name)}
        self.derivatives = {name: term for name, term in rules.items() if name not in self.helpers}
        for name, reaction in inventory.reactions.items():
            if has_math(reaction.getKineticLaw()):
                self.helpers[name] = mathematics.term(reaction.getKineticLaw(), inventory.local_names[name])
        self.changes = changes_by_species(mathematics)
        self.starts = self._starts(mathematics)
        changing = {*self.derivatives, *self.changes, *set_by_events}
        self._moving = {"t", *changing, *(rate.helper for rate in mathematics.rates.values())}
        self.amounts: dict[str, str] = {}
        self._hold_amounts()
        self.state = [self.entry(name) for name in inventory.elements if name in changing]
        self._moving.update(self.state)
        for name in self.changes:
            with self.document.at(self.origins[name]):
                self.derivatives[self.entry(name)] = self._net_rate(name)
        for name, rate in mathematics.rates.items():
            self.origins[rate.helper] = rate.user
            with self.document.at(rate.user):
                self.helpers[rate.helper] = self._rate_of(name)
        self._follow_parameters()
        self.in_order(self.helpers)

    def entry(self, name: str) -> str:
        """Where the state holds it."""
        return self.amounts.get(name, name)

    def reach(self, names: Iterable[str]) -> set[str]:
        """These names, and all that they read through helpers."""
        return reach(names, self.helpers)

    def moves(self, term: Term) -> bool:
        return not self._moving.isdisjoint(self.reach(term.reads))

    def size_of(self, species: str) -> Term:
        return Term(self.inventory.compartment_of(species))

    def per_extent(self, species: str, change: Term) -> Term:
        """What a change in the extent of reactions does to the entry of a species."""
        amount = terms.product(conversion_factor(self.inventory, species), change)
        diluted = self.inventory.is_concentration(species) and species not in self.amounts
        return terms.quotient(amount, self.size_of(species)) if diluted else amount

    def in_order(self, formulas: Mapping[str, Term]) -> list[str]:
        """Each after those that it reads."""
        graph = {name: sorted(term.reads.intersection(formulas)) for name, term in formulas.items()}
        try:
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            message = f"values are defined in a circle: {' uses '.join(circle)}. Write one without the others."
            raise self.document.error(self.origins[circle[0]], message) from None

    def _starts(self, mathematics: Mathematics) -> dict[str, Term]:
        starts = {}
        for name, element in self.inventory.elements.items():
            if name in self.inventory.initial_assignments:
                starts[name] = mathematics.term(self.inventory.initial_assignments[name])
            elif name not in self.helpers and (given := self._given(name, element)):
                starts[name] = given
        return starts

    def _given(self, name: str, element: libsbml.SBase) -> Term | None:
        """The value in the element's own attributes."""
        if isinstance(element, libsbml.Compartment) and element.isSetSize():
            return terms.number(element.getSize())
        if isinstance(element, libsbml.Parameter) and element.isSetValue():
            return terms.number(element.getValue())
        if isinstance(element, libsbml.SpeciesReference) and element.isSetStoichiometry():
            return terms.number(element.getStoichiometry())
        if isinstance(element, libsbml.Species) and element.isSetInitialAmount():
            amount = terms.number(element.getInitialAmount())
            return terms.quotient(amount, self.size_of(name)) if self.inventory.is_concentration(name) else amount
        if isinstance(element, libsbml.Species) and element.isSetInitialConcentration():
            density = terms.number(element.getInitialConcentration())
            return density if self.inventory.is_concentration(name) else terms.product(density, self.size_of(name))
        return None

    def _hold_amounts(self) -> None:
        """Again and again, since one compartment's size may depend on a concentration in another."""
        inventory = self.inventory
        free = [name for name in inventory.species if inventory.is_concentration(name) and name not in inventory.rules]
        while diluted := [name for name in free if name not in self.amounts and self.moves(self.size_of(name))]:
            for name in diluted:
                self.amounts[name] = amount = inventory.fresh(f"{name}_amount")
                self.origins[amount] = self.origins[name]
                self.helpers[name] = terms.quotient(Term(amount), self.size_of(name))
                self.starts[amount] = self._initial_amount(name)

    def _initial_amount(self, name: str) -> Term:
        species = self.inventory.species[name]
        if name not in self.starts:
            raise self.undefined(name)
        if species.isSetInitialAmount() and name not in self.inventory.initial_assignments:
            return terms.number(species.getInitialAmount())
        return terms.product(Term(name), self.size_of(name))

    def undefined(self, name: str) -> InputError:
        lacks = "kinetic law" if name in self.inventory.reactions else "value"
        return self.document.error(self.origins[name], f"{name!r} has no {lacks}, and the model needs it. Give it one.")

    def _net_rate(self, species: str) -> Term:
        flows = [(sign, terms.product(count, Term(reaction))) for reaction, sign, count in self.changes[species]]
        return self.per_extent(species, terms.signed_sum(flows))

    def _rate_of(self, name: str) -> Term:
        if name in self.amounts:
            size = self.size_of(name)
            dilution = terms.product(Term(name), self._rate_of(size.text))
            return terms.quotient(terms.difference(self._rate_of(self.amounts[name]), dilution), size)
        if name in self.helpers and self.moves(Term(name)):
            raise InputError(f"rateOf needs the rate of {name!r}, which a formula sets. Give it a rateRule instead.")
        return self.derivatives.get(name, terms.ZERO)

    def _follow_parameters(self) -> None:
        """A constant that is assigned from constants is a helper, so that it follows them in a sweep."""
        for name in self.inventory.initial_assignments:
            start = self.starts[name]
            if start.reads and not self.moves(Term(name)) and not self.moves(start):
                self.helpers[name] = self.starts.pop(name)


def reach(names: Iterable[str], formulas: Mapping[str, Term]) -> set[str]:
    reached = set(names)
    pending = list(reached)
    while pending:
        further = formulas.get(pending.pop(), terms.ZERO).reads - reached
        reached |= further
        pending += further
    return reached
