"""From an .ode file to a transcript."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxpop.doubts import warn
from jaxpop.errors import InputError
from jaxpop.formats.equations.evaluation import MOST_OPERATIONS
from jaxpop.formats.equations.formula import Numbers
from jaxpop.formats.equations.parser import parse
from jaxpop.formats.equations.rule import MOST_CHARACTERS
from jaxpop.formats.equations.tokens import Source
from jaxpop.formats.equations.vocabulary import MOST_HELPERS
from jaxpop.formats.model_files.transcript import Transcript
from jaxpop.formats.model_files.xpp import initial_data, quantities, terms
from jaxpop.formats.model_files.xpp.declarations import declarations_of
from jaxpop.formats.model_files.xpp.flags import event_of, read_flag
from jaxpop.formats.model_files.xpp.lines import Line, Remarks, read_lines
from jaxpop.formats.model_files.xpp.options import Options
from jaxpop.formats.model_files.xpp.statements import Definition, Statements
from jaxpop.formats.model_files.xpp.stepping import doubt_steps
from jaxpop.formats.model_files.xpp.symbols import Symbols
from jaxpop.formats.model_files.xpp.terms import Term
from jaxpop.formats.model_files.xpp.translation import Translator

_MOST_DOUBTS_SHOWN = 5  # in the warning; the remarks have them all


def transcribe(path: str | os.PathLike[str], kind: str | None = None) -> Transcript:
    """The model in an XPPAUT .ode file, as typed equations.

    Where XPP reads a line otherwise than it seems to be meant, the model follows XPP, with a `JaxpopWarning`.

    Args:
        path: the file. It may `#include` others in its folder.
        kind: "map" or "flow", to check that the file holds one.
    """
    path = Path(path)
    remarks = Remarks()
    statements = Statements(read_lines(path, remarks), remarks)
    options = Options(statements.options, remarks)
    if not statements.with_role("variable"):
        raise InputError(f"{path} has no equation. Add one such as x'=-x, above `done`.")
    found = _kind(statements, options)
    if kind not in (None, found):
        raise InputError(f"{path} holds a {found}, so it cannot be read with kind={kind!r:.40}. Leave kind out.")
    transcript = _transcript(statements, options, found, path.stem)
    if doubts := list(remarks.doubts.values()):
        more = len(doubts) - _MOST_DOUBTS_SHOWN
        warn(" ".join(doubts[:_MOST_DOUBTS_SHOWN]) + f" There are {more} more such lines." * (more > 0))
    return transcript


def _kind(statements: Statements, options: Options) -> str:
    if options.method == "discrete" or statements.has_map_equation:
        return "map"
    if options.number("dt") <= 0:
        raise options.settings["dt"].line.error(
            "a dt of 0 or less is not supported. To run backwards, negate the rule."
        )
    return "flow"


def _transcript(statements: Statements, options: Options, kind: str, name: str) -> Transcript:
    remarks = statements.remarks
    _check_count(statements.auxiliaries)
    flags = [read_flag(line, text) for line, text in statements.flags]
    assigned = {key for flag in flags for key, _ in flag.assignments}
    parameters = statements.with_role("parameter")
    switched = [parameter.key for parameter in parameters if parameter.key in assigned]
    symbols = Symbols(statements, options, kind == "map", switched)
    translator = Translator(symbols)
    spelled = symbols.spelled

    # In this order, each stage finds the names and the starting values that it may read.
    formulas = quantities.derived_parameters(statements.with_role("derived"), translator)
    initial_data.set_starts(statements.initials, translator)
    initial_data.doubt_starts(statements.initials, translator)
    formulas |= quantities.define_in_order(statements.with_role("fixed"), translator)
    equations = {item.key: translator.formula(item.formula, item.line) for item in statements.with_role("variable")}
    auxiliaries = quantities.auxiliaries(statements.auxiliaries, translator)
    events = [event_of(flag, translator) for flag in flags]

    declarations = declarations_of(equations, events, symbols)
    declarations["name"] = name
    if delayed := {key for equation in equations.values() for key in equation.delays}:
        declarations["history"] = initial_data.histories(statements.initials, delayed, translator)

    constants = [*statements.with_role("number"), *(item for item in parameters if item.key in symbols.frozen)]
    formulas = {item.key: terms.number(item.value) for item in constants} | formulas
    helpers = [(statements.definitions[key]._replace(name=spelled[key]), term) for key, term in formulas.items()]
    helpers += auxiliaries
    _check_count([item for item, _ in helpers])
    _check_sizes(
        [(item.line, term) for item, term in helpers]
        + [(statements.definitions[key].line, term) for key, term in equations.items()]
        + [(event.line, term) for event in events for term in (event.condition, *event.values.values()) if term]
    )

    if kind == "flow" and "solver" not in declarations:
        doubt_steps(equations, formulas, events, symbols)
    for key in switched:
        equations[key] = terms.ZERO
        remarks.add(f"The parameter {spelled[key]!r} is a state entry here, since a global flag sets it.")
    if start := options.number("t0"):
        remarks.add(f"Time 0 here is the file's t0, {start:g}.")
    taken = {*switched, *symbols.frozen}
    tables: dict[str, Numbers] = {
        spelled[item.key]: list(item.table.values)
        for item in statements.with_role("table")
        if item.table and item.table.values
    }
    return Transcript(
        kind=kind,
        state={spelled[key]: symbols.known[key].value for key in equations},
        params={spelled[item.key]: item.value for item in parameters if item.key not in taken} | tables,
        equations={spelled[key]: term.text for key, term in equations.items()},
        helpers={item.name: term.text for item, term in helpers},
        declarations=declarations,
        computed={spelled[key]: term.text for key, term in symbols.computed.items()},
        remarks=[*remarks.facts, *remarks.doubts.values()],
    )


def _check_count(helpers: Sequence[Definition]) -> None:
    if len(helpers) > MOST_HELPERS:
        raise helpers[MOST_HELPERS].line.error(
            f"the file passes the limit of {MOST_HELPERS} numbers and derived, fixed and auxiliary quantities. "
            "Write some as functions."
        )


def _check_sizes(formulas: Iterable[tuple[Line, Term]]) -> None:
    """Typed equations have these limits too, but could not name the line."""
    characters = 0
    operations = 0
    for line, term in formulas:
        tree = parse(Source(term.text, line.about("its formula, written out")))
        characters += len(term.text)
        operations += tree.operations
        if characters > MOST_CHARACTERS or operations > MOST_OPERATIONS:
            raise line.error(
                f"with arrays, functions and sums written out, the model passes the limit of {MOST_CHARACTERS:,} "
                f"characters or {MOST_OPERATIONS:,} operations. Make it smaller, or compute shared parts once."
            )
