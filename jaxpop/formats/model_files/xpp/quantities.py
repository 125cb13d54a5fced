"""Derived parameters, and fixed and auxiliary quantities: the model's helpers."""

from collections.abc import Sequence

from jaxpop.formats.model_files.xpp.statements import Definition
from jaxpop.formats.model_files.xpp.symbols import Undefined
from jaxpop.formats.model_files.xpp.terms import Term
from jaxpop.formats.model_files.xpp.translation import Translator


def define_in_order(definitions: Sequence[Definition], translator: Translator) -> dict[str, Term]:
    """The formulas of all the derived parameters, or of all the fixed quantities, by key.

    XPP computes them from the top down, so a name from further down has the value of the pass before. A second
    pass precedes the first step, except for a map's fixed quantities. So a constant from further down is right,
    unless it has to wait for a pass itself.
    """
    symbols = translator.symbols
    formulas: dict[str, Term] = {}
    waiting = []
    for definition in definitions:
        try:
            formulas[definition.key] = translator.formula(definition.formula, definition.line)
            symbols.set_formula(definition.key, formulas[definition.key])
        except Undefined:
            waiting.append(definition.key)
    order = {definition.key: place for place, definition in enumerate(definitions)}
    for key in waiting:
        definition = symbols.definitions[key]
        try:
            formulas[key] = translator.formula(definition.formula, definition.line)
        except Undefined as undefined:
            raise _too_early(definition, undefined.definition) from None
        for other in symbols.having(definition.role, formulas[key]):
            is_stale = not symbols.is_constant(formulas[other.key]) or (symbols.is_map and other.role == "fixed")
            if order[other.key] > order[key] and is_stale:
                raise _too_early(definition, other)
        symbols.set_formula(key, formulas[key])
    return {key: formulas[key] for key in order}


def _too_early(definition: Definition, other: Definition) -> Exception:
    fix = "Move that line up." if other.role == definition.role else "Remove the !, and put it below that line."
    return definition.line.error(
        f"{definition.name} uses {other.name} before line {other.line.number} computes it, so XPP would take a stale "
        f"value. {fix}"
    )


def derived_parameters(definitions: Sequence[Definition], translator: Translator) -> dict[str, Term]:
    formulas = define_in_order(definitions, translator)
    symbols = translator.symbols
    for definition in definitions:
        formula = formulas[definition.key]
        if "t" in formula.reads or symbols.having("variable", formula) or symbols.having("wiener", formula):
            raise definition.line.error(
                f"the derived parameter {definition.name} depends on more than parameters, and XPP does not update it "
                "during a run. Remove the ! to make it a fixed quantity."
            )
    return formulas


def auxiliaries(definitions: Sequence[Definition], translator: Translator) -> list[tuple[Definition, Term]]:
    """Each under the name that it gets. One that only shows the quantity of its own name needs no second helper."""
    symbols = translator.symbols
    found = []
    for definition in definitions:
        formula = translator.formula(definition.formula, definition.line)
        if formula.text != definition.name or definition.name not in symbols.spelled.values():
            found.append((definition._replace(name=symbols.spellings.claim(definition.name, False)), formula))
    return found
