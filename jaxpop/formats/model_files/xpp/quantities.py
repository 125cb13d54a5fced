"""Derived parameters, and fixed and auxiliary quantities: the model's helpers."""

from collections.abc import Sequence

from jaxpop.formats.model_files.xpp.statements import Definition
from jaxpop.formats.model_files.xpp.symbols import Undefined
from jaxpop.formats.model_files.xpp.terms import Term
from jaxpop.formats.model_files.xpp.translation import Translator


def define_in_order(definitions: Sequence[Definition], translator: Translator) -> dict[str, Term]:
    """The formulas of all the derived parameters, or of all the fixed quantities, each after those that it reads.

    XPP computes them from the top down, so a name from further down has the value of the pass before. A second
    pass precedes the first step, except for a map's fixed quantities. So a constant from further down is right,
    unless it has to wait for a pass itself. For any other, the model takes the present value, with a doubt.
    """
    symbols = translator.symbols
    order = {definition.key: place for place, definition in enumerate(definitions)}
    formulas: dict[str, Term] = {}
    for definition in definitions:
        waiting = [definition] * (definition.key not in formulas)
        while waiting:
            own = waiting[-1]
            try:
                formulas[own.key] = translator.formula(own.formula, own.line)
                symbols.set_formula(own.key, formulas[waiting.pop().key])
            except Undefined as undefined:
                if undefined.definition.key not in order or undefined.definition in waiting:
                    raise _too_early(own, undefined.definition) from None
                waiting.append(undefined.definition)

    def from_below(definition: Definition) -> list[Definition]:
        read = symbols.having(definition.role, formulas[definition.key])
        return [other for other in read if order[other.key] > order[definition.key]]

    for definition in definitions:
        for other in from_below(definition):
            if (
                not symbols.is_constant(formulas[other.key])
                or (symbols.is_map and other.role == "fixed")
                or from_below(other)
            ):
                symbols.remarks.doubt(
                    definition.line,
                    f"{definition.name} uses {other.name} before line {other.line.number} computes it. XPP would take "
                    "a stale value, and the model takes the present one. Move that line up to make the two agree.",
                )
    return formulas


def _too_early(definition: Definition, other: Definition) -> Exception:
    if other.role == definition.role:
        return other.line.error(f"{other.name} needs {definition.name}, which needs it in turn. Make one a variable.")
    return definition.line.error(
        f"{definition.name} uses {other.name} before line {other.line.number} computes it, so XPP would take a stale "
        "value. Remove the !, and put it below that line."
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
