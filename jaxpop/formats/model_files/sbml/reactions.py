"""What each reaction does to the amounts of the species."""

import libsbml

from jaxpop.formats.model_files.sbml import terms
from jaxpop.formats.model_files.sbml.document import has_math
from jaxpop.formats.model_files.sbml.inventory import Inventory, participants
from jaxpop.formats.model_files.sbml.mathematics import Mathematics
from jaxpop.formats.model_files.sbml.terms import Term

Change = tuple[str, int, Term]
"""A reaction, the sign of what it does to a species, and the stoichiometry."""


def changes_by_species(mathematics: Mathematics) -> dict[str, list[Change]]:
    """Of the species that reactions change."""
    inventory = mathematics.inventory
    changes: dict[str, list[Change]] = {}
    for name, reaction in inventory.reactions.items():
        for sign, reference in participants(reaction):
            species = inventory.name_of(reference.getSpecies(), reference)
            if _reacts(inventory, species, reference):
                changes.setdefault(species, []).append((name, sign, _stoichiometry(mathematics, reference)))
    return changes


def conversion_factor(inventory: Inventory, name: str) -> Term:
    """From the extent of a reaction to the amount of this species."""
    for owner in (inventory.species[name], inventory.document.model):
        if owner.isSetConversionFactor():
            return Term(inventory.name_of(owner.getConversionFactor(), owner))
    return terms.ONE


def _reacts(inventory: Inventory, name: str, reference: libsbml.SpeciesReference) -> bool:
    if name not in inventory.species:
        raise inventory.document.error(reference, f"{name!r} is not a species, and cannot react. Name a species.")
    species = inventory.species[name]
    if species.getBoundaryCondition():
        return False
    if species.getConstant() or name in inventory.rules:
        message = f'{name!r} reacts, but is constant or has a rule. Give it boundaryCondition="true".'
        raise inventory.document.error(reference, message)
    return True


def _stoichiometry(mathematics: Mathematics, reference: libsbml.SpeciesReference) -> Term:
    if reference.getLevel() == 2:
        if has_math(reference.getStoichiometryMath()):
            return mathematics.term(reference.getStoichiometryMath())
        # libsbml keeps a stoichiometryMath that is a fraction in these two.
        return terms.quotient(terms.number(reference.getStoichiometry()), terms.number(reference.getDenominator()))
    if reference.isSetId():
        return Term(mathematics.inventory.names[reference.getId()])
    if not reference.isSetStoichiometry():
        message = f'{reference.getSpecies()!r} has no stoichiometry here. Give it one, as in stoichiometry="1".'
        raise mathematics.document.error(reference, message)
    return terms.number(reference.getStoichiometry())
