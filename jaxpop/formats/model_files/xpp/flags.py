"""XPP's global flags, as jumps."""

import re
from typing import NamedTuple

from jaxpop.formats.model_files.xpp import terms
from jaxpop.formats.model_files.xpp.lines import Line
from jaxpop.formats.model_files.xpp.terms import Term
from jaxpop.formats.model_files.xpp.translation import Translator
from jaxpop.systems.jumps import JumpSpec

_FLAG = re.compile(r"([-+]?[01]) +(?:\{([^{}]*)\}\s*|([^{}]*))\{([^{}]*)\}")
_NEVER_NEGATIVE = ("<", ">", "<=", ">=", "==", "!=", "and", "or", "heaviside", "abs", "mod")


class Flag(NamedTuple):
    line: Line
    sign: int
    condition: str
    assignments: list[tuple[str, str]]  # a key and a formula


class Event(NamedTuple):
    """A flag whose new values are all computed from the state before it."""

    line: Line
    condition: Term | None  # None for the start
    values: dict[str, Term]  # by key
    jump: JumpSpec


def read_flag(line: Line, text: str) -> Flag:
    found = _FLAG.fullmatch(text)
    parts = [part.partition("=") for part in found[4].split(";") if part.strip()] if found else []
    if not found or not parts:
        raise line.error(
            "a flag needs a sign of 1 or -1, a condition and its changes, as in: global 1 x-1 {x=0;y=y+1}."
        )
    assignments = [(name.strip().lower(), formula) for name, _, formula in parts]
    return Flag(line, int(found[1]), found[2] or found[3] or "", assignments)


def event_of(flag: Flag, translator: Translator) -> Event:
    symbols = translator.symbols
    if symbols.is_map:
        raise flag.line.error("global in a map is not supported: XPP fires it between steps. Use if(...)then(...).")
    condition = translator.formula(flag.condition, flag.line)
    values = _values(flag, translator)
    for term in (condition, *values.values()):
        if term.delays or symbols.having("wiener", term):
            raise flag.line.error("a global flag that reads a delay or a wiener is not supported. Leave that out.")
    changes = {symbols.spelled[key]: term.text for key, term in values.items()}
    if flag.sign == 0:
        _check_opening(flag, condition, values, translator)
        return Event(flag.line, None, values, {"at": 0, "set": changes})
    if _definition(condition).head in _NEVER_NEGATIVE:
        raise flag.line.error("the condition of this global flag never changes sign. For x>1, write: global 1 x-1.")
    # With the equality, a start on the threshold sets nothing off, as in XPP.
    with flag.line.blamed():
        when = terms.binary(condition, ">=" if flag.sign > 0 else "<=", terms.ZERO)
    return Event(flag.line, condition, values, {"when": when.text, "set": changes})


def _definition(term: Term) -> Term:
    while term.head == "helper":
        term = term.operands[0]
    return term


def _values(flag: Flag, translator: Translator) -> dict[str, Term]:
    """Each assignment sees the variables that earlier ones have set, but not their parameters or fixed quantities."""
    values: dict[str, Term] = {}
    variables: dict[str, Term] = {}
    for key, formula in flag.assignments:
        definition = translator.symbols.definitions.get(key)
        if not definition or definition.role not in ("variable", "parameter"):
            raise flag.line.error(f"a global flag that sets {key!r:.40} is not supported. Set variables or parameters.")
        values[key] = translator.formula(formula, flag.line, variables)
        if definition.role == "variable":
            variables[key] = values[key]
    return values


def _check_opening(flag: Flag, condition: Term, values: dict[str, Term], translator: Translator) -> None:
    """`global 0 t {...}` sets starts. XPP applies it more than once, and before it has any fixed quantity."""
    is_plain = all(
        term.reads.isdisjoint(values) and not translator.symbols.having("fixed", term) for term in values.values()
    )
    if condition.text != "t" or not is_plain:
        raise flag.line.error(
            "global 0 fires only if a step of XPP lands exactly on the condition, and is not supported, except to "
            "set starts from parameters, as in global 0 t {x=a}. Use the sign 1 or -1."
        )
