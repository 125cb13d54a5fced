"""What a model declares, under the names that typed equations will use."""

import collections
from collections.abc import Iterator

import libsbml

from jaxpop.doubts import warn
from jaxpop.errors import unknown_name
from jaxpop.formats.equations.tokens import KEYWORDS
from jaxpop.formats.equations.vocabulary import MOST_HELPERS
from jaxpop.formats.model_files.sbml.document import Document, has_math

MOST_IDENTIFIERS = 5_000  # more than a model within the limits of typed equations can use


class Inventory:
    """Compartments, species, parameters, reactions and named stoichiometries, with what sets each.

    Attributes:
        names: of the model's own identifiers.
        local_names: of the parameters of each reaction, by its name.
    """

    def __init__(self, document: Document) -> None:
        self.document = document
        self.remarks: list[str] = []
        declared = self._declared()
        self.taken = {"t", *KEYWORDS, *declared}
        self.names = {identifier: self._usable(identifier) for identifier in declared}
        self.elements = {self.names[identifier]: element for identifier, element in declared.items()}
        self.species = self._of_type(libsbml.Species)
        self.reactions = self._of_type(libsbml.Reaction)
        self.local_names = self._local_names()
        self.rules: dict[str, libsbml.Rule] = {}
        self.initial_assignments: dict[str, libsbml.InitialAssignment] = {}
        self._find_setters()

    def fresh(self, wanted: str) -> str:
        """A name that nothing else has."""
        while wanted in self.taken:
            wanted += "_"
        self.taken.add(wanted)
        return wanted

    def name_of(self, identifier: str, user: libsbml.SBase) -> str:
        if identifier not in self.names:
            raise self.document.error(user, str(unknown_name(identifier, self.names, "identifier")))
        return self.names[identifier]

    def target(self, identifier: str, setter: libsbml.SBase) -> str:
        """The name of what a rule or an assignment sets."""
        name = self.name_of(identifier, setter)
        if name in self.reactions:
            raise self.document.error(setter, f"{identifier!r} is a reaction, and cannot be set. Set a parameter.")
        if not isinstance(setter, libsbml.InitialAssignment) and self.elements[name].getConstant():
            raise self.document.error(setter, f'{identifier!r} is constant, yet set here. Give it constant="false".')
        return name

    def compartment_of(self, name: str) -> str:
        species = self.species[name]
        compartment = self.name_of(species.getCompartment(), species)
        if not isinstance(self.elements[compartment], libsbml.Compartment):
            raise self.document.error(species, f"{compartment!r} is not a compartment. Put {name!r} in one.")
        return compartment

    def is_concentration(self, name: str) -> bool:
        """A species is, unless it has only substance units or lives in a point, which has no size."""
        if name not in self.species or self.species[name].getHasOnlySubstanceUnits():
            return False
        place = self.compartment_of(name)
        compartment = self.elements[place]
        has_size = compartment.isSetSize() or place in self.rules or place in self.initial_assignments
        return has_size or compartment.getSpatialDimensionsAsDouble() != 0

    def _of_type(self, kind: type) -> dict[str, libsbml.SBase]:
        return {name: element for name, element in self.elements.items() if isinstance(element, kind)}

    def _declared(self) -> dict[str, libsbml.SBase]:
        model = self.document.model
        reactions = list(model.getListOfReactions())
        elements = [*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters(), *reactions]
        if model.getLevel() > 2:  # before which the identifier of a stoichiometry has no value
            elements += [part for reaction in reactions for _, part in participants(reaction) if part.isSetId()]
        if len(elements) + sum(len(_parameters_of(reaction)) for reaction in reactions) > MOST_IDENTIFIERS:
            raise self.document.error(model, f"it passes the limit of {MOST_IDENTIFIERS:,} identifiers. Use fewer.")
        if len(reactions) + sum(rule.isAssignment() for rule in model.getListOfRules()) > MOST_HELPERS:
            message = f"it passes the limit of {MOST_HELPERS} reactions and assignment rules. Use a smaller model."
            raise self.document.error(model, message)
        return self.by_identifier(elements)

    def by_identifier(self, elements: list[libsbml.SBase]) -> dict[str, libsbml.SBase]:
        found = {}
        for element in elements:
            identifier = element.getId()
            if not (identifier.isascii() and identifier.isidentifier()):
                raise self.document.error(element, f"{identifier!r:.60} cannot be an id. Use letters, digits and _.")
            if identifier in found:
                raise self.document.error(element, f"the id {identifier!r} is declared twice. Rename one.")
            found[identifier] = element
        return found

    def _usable(self, identifier: str) -> str:
        if identifier not in ("t", *KEYWORDS):
            return identifier
        name = self.fresh(identifier)
        self.remarks.append(f"The file's {identifier} is called {name}, since equations use that word themselves.")
        if identifier == "t":  # the others give an error when they are asked for
            warn(f"{self.document.title} has an identifier t, which is called {name} here. t itself is the time.")
        return name

    def _local_names(self) -> dict[str, dict[str, str]]:
        """A local parameter keeps its identifier if nothing else has it."""
        own = {name: self.by_identifier(_parameters_of(reaction)) for name, reaction in self.reactions.items()}
        uses = collections.Counter([*self.taken, *(identifier for found in own.values() for identifier in found)])
        self.taken.update(uses)
        names: dict[str, dict[str, str]] = {reaction: {} for reaction in own}
        renamed = []
        for reaction, parameters in own.items():
            for identifier, parameter in parameters.items():
                name = identifier if uses[identifier] == 1 else self.fresh(f"{reaction}_{identifier}")
                names[reaction][identifier] = name
                self.elements[name] = parameter
                renamed += [name] * (name != identifier)
        if renamed:
            self.remarks.append(f"Local parameters that share an id are named after their reaction, as {renamed[0]}.")
        return names

    def _find_setters(self) -> None:
        model = self.document.model
        for rule in filter(has_math, model.getListOfRules()):
            name = self.target(rule.getVariable(), rule)
            if name in self.rules:
                raise self.document.error(rule, f"{name!r} has two rules. Keep one.")
            self.rules[name] = rule
        for assignment in filter(has_math, model.getListOfInitialAssignments()):
            name = self.target(assignment.getSymbol(), assignment)
            if name in self.initial_assignments or self.is_assigned(name):
                raise self.document.error(assignment, f"the start of {name!r} is assigned twice. Keep one.")
            self.initial_assignments[name] = assignment

    def is_assigned(self, name: str) -> bool:
        """Whether a rule gives its value at all times."""
        return name in self.rules and self.rules[name].isAssignment()


def participants(reaction: libsbml.Reaction) -> Iterator[tuple[int, libsbml.SpeciesReference]]:
    """The reactants with the sign -1, and the products with 1."""
    yield from ((-1, reference) for reference in reaction.getListOfReactants())
    yield from ((1, reference) for reference in reaction.getListOfProducts())


def _parameters_of(reaction: libsbml.Reaction) -> list[libsbml.Parameter]:
    law = reaction.getKineticLaw()
    if law is None:
        return []
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())
