"""Turn XPP's formulas into terms of typed equations, with functions and sums written out."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxpop.errors import unknown_name
from jaxpop.formats.model_files.xpp import terms
from jaxpop.formats.model_files.xpp.lines import Fault, Line
from jaxpop.formats.model_files.xpp.statements import Definition
from jaxpop.formats.model_files.xpp.symbols import Symbols
from jaxpop.formats.model_files.xpp.syntax import SUM_INDEX, Tree, finite, parse
from jaxpop.formats.model_files.xpp.terms import Term
from jaxpop.formats.model_files.xpp.vocabulary import ARGUMENT_COUNTS, PLAIN_FUNCTIONS, UNSUPPORTED_FUNCTIONS

MOST_STEPS = 100_000  # numbers, names and operations that are visited: about a second's work
MOST_TERMS = 2500  # of a sum: more would not fit in one typed expression
DEEPEST_CALLS = 100  # well inside Python's stack

_XPP_ZERO = 2.23e-15  # what XPP divides by in place of 0
_LOGICAL = {"&": "and", "|": "or"}
_SERIES = {"+": "sum", "-": "sum", "*": "product", "/": "product"}


class Context(NamedTuple):
    """Where a formula stands."""

    changed: Mapping[str, Term]  # names that stand for something else, also inside functions
    arguments: Mapping[str, Term] = {}
    callers: tuple[str, ...] = ()
    depth: int = 0


class Translator:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.steps = 0
        self.parse = functools.cache(parse)

    def formula(self, text: str, line: Line, changed: Mapping[str, Term] | None = None) -> Term:
        with line.blamed():
            return self._term(self.parse(text), Context(changed or {}))

    def _call(self, function: str, *arguments: Term, value: float | None = None) -> Term:
        return terms.call(function, self.symbols.spellings.function(function), arguments, value)

    def _term(self, tree: Tree, context: Context) -> Term:
        self.steps += 1
        if self.steps > MOST_STEPS or context.depth > DEEPEST_CALLS:
            raise Fault(
                f"writing out the functions and sums passes the limit of {MOST_STEPS:,} steps or {DEEPEST_CALLS} "
                "levels. Make the model smaller, or use fixed quantities."
            )
        context = context._replace(depth=context.depth + 1)
        if tree.form == "number":
            return terms.number(finite(tree.text))
        if tree.form == "name":
            return self._name(tree.text, context)
        if tree.form == "call":
            return self._function(tree, context)
        operands = [self._term(operand, context) for operand in tree.operands]
        if tree.form == "chain":
            return self._chain(operands, tree.signs)
        return terms.negative(operands[0]) if tree.text == "-" else terms.binary(operands[0], "==", terms.ZERO)

    def _name(self, name: str, context: Context) -> Term:
        key = name.lower()
        return context.arguments.get(key) or context.changed.get(key) or self.symbols.term(name)

    def _chain(self, operands: Sequence[Term], signs: Sequence[str]) -> Term:
        result = operands[0]
        for kind, run in itertools.groupby(zip(signs, operands[1:]), lambda link: _SERIES.get(link[0])):
            links = [(sign, self._divisor(operand) if sign == "/" else operand) for sign, operand in run]
            if kind:
                result = terms.series([result, *(operand for _, operand in links)], [sign for sign, _ in links])
            else:
                for sign, operand in links:
                    result = terms.binary(result, _LOGICAL.get(sign, sign), operand)
        return result

    def _divisor(self, term: Term) -> Term:
        """In XPP 0/0 is 0. A file relies on that if it starts there; any other divisor is left as it is written."""
        if term.value != 0:
            return term
        return self._call("where", terms.binary(term, "==", terms.ZERO), terms.number(_XPP_ZERO), term)

    def _function(self, tree: Tree, context: Context) -> Term:
        key = tree.text.lower()
        if key in UNSUPPORTED_FUNCTIONS:
            raise Fault(f"the function {key} is not supported. {UNSUPPORTED_FUNCTIONS[key]}")
        own = self.symbols.functions.get(key)
        if not own and key not in ARGUMENT_COUNTS:
            known = [*(function.name for function in self.symbols.functions.values()), *ARGUMENT_COUNTS]
            raise Fault(f"{unknown_name(tree.text, known, 'function')} To multiply, put * before the bracket.")
        count = max(len(own.arguments), 1) if own else ARGUMENT_COUNTS[key]
        if len(tree.operands) != count:
            raise Fault(f"{tree.text} has the wrong number of arguments. Separate them by commas, as it is defined.")
        special = {
            "if": self._if,
            "sum": self._sum,
            "shift": self._shift,
            "delay": self._delay,
            "del_shft": self._delay,
        }
        if key in special:
            return special[key](tree.operands, context)
        arguments = [self._term(operand, context) for operand in tree.operands]
        if own:
            return self._written_out(key, arguments, context)
        return self._mod(*arguments) if key == "mod" else self._call(PLAIN_FUNCTIONS[key], *arguments)

    def _written_out(self, key: str, arguments: Sequence[Term], context: Context) -> Term:
        function = self.symbols.functions[key]
        if key in context.callers:
            raise Fault(f"the function {function.name} calls itself, which is not supported. Write it as a sum.")
        if function.table:
            inner = context._replace(changed={}, arguments={}, callers=(*context.callers, key))
            return function.table.looked_up(arguments[0], functools.partial(self._entry, function, inner), self._call)
        bound = self.symbols.bound(function, arguments)
        with function.line.blamed():
            inner = context._replace(arguments=bound, callers=(*context.callers, key))
            return self._term(self.parse(function.formula), inner)

    def _entry(self, definition: Definition, context: Context, number: Term) -> Term:
        """A table's value at the point of this number. XPP works a formula out anew whenever a parameter changes."""
        table = definition.table
        assert table is not None
        if table.values:
            return terms.element(definition.key, self.symbols.spelled[definition.key], table.values, number)

        def at(point: Term) -> Term:
            return terms.folded(self._term(self.parse(table.formula), context._replace(changed={"t": point})))

        offset = terms.series([terms.number(table.spacing), number], "*")
        with definition.line.blamed():
            if not self.symbols.is_constant(at(terms.name("", "t", table.low))):
                raise Fault("a table's formula is worked out before the run. Use only t and parameters in it.")
            return at(terms.folded(terms.series([terms.number(table.low), offset], "+")))

    def _mod(self, value: Term, modulus: Term) -> Term:
        """XPP adds the modulus to a negative remainder, which differs from typed equations if that is negative too."""
        if self.symbols.is_constant(modulus) and modulus.value > 0:
            return self._call("mod", value, modulus)
        size = self._call("abs", modulus)
        remainder = terms.series([self._call("sign", value), self._call("mod", self._call("abs", value), size)], "*")
        raised = terms.series([remainder, modulus], "+")
        return self._call("where", terms.binary(remainder, "<", terms.ZERO), raised, remainder)

    def _if(self, operands: Sequence[Tree], context: Context) -> Term:
        condition = self._term(operands[0], context)
        if not condition.reads:  # such as [j]>0, whose other branch may reach outside an array
            return self._term(operands[1 if condition.value else 2], context)
        return self._call("where", condition, *(self._term(branch, context) for branch in operands[1:]))

    def _whole_number(self, tree: Tree, context: Context, purpose: str) -> int:
        term = self._term(tree, context)
        if not self.symbols.is_constant(term) or not math.isfinite(term.value):
            raise Fault(f"{purpose} that changes during a run is not supported. Use numbers and parameters in it.")
        self.symbols.freeze(term, purpose)
        return int(term.value)

    def _sum(self, operands: Sequence[Tree], context: Context) -> Term:
        low, high = (self._whole_number(end, context, "the end of a sum") for end in operands[:2])
        if high - low >= MOST_TERMS:
            raise Fault(f"this sum passes the limit of {MOST_TERMS:,} terms. Make it shorter.")
        parts = [
            self._term(operands[2], context._replace(changed={**context.changed, SUM_INDEX: terms.number(index)}))
            for index in range(low, high + 1)
        ]
        return terms.series(parts or [terms.ZERO], "+" * (len(parts) - 1))

    def _target(self, operands: Sequence[Tree], context: Context) -> str:
        """The name that is the first operand, or the one that is as many places after it as the second says."""
        first, *offset = operands
        if first.form != "name" or first.text.lower() in context.arguments:
            raise Fault("delay and shift take the name of a variable first, not a formula or a function's argument.")
        if not offset:
            return first.text
        return self.symbols.shifted(first.text, self._whole_number(offset[0], context, "a shift"))

    def _shift(self, operands: Sequence[Tree], context: Context) -> Term:
        return self._name(self._target(operands, context), context._replace(arguments={}))

    def _delay(self, operands: Sequence[Tree], context: Context) -> Term:
        name = self._target(operands[:-1], context)
        length = self._term(operands[-1], context)
        self.symbols.check_delay(name, length)
        # Without a history of its own, a variable was 0.
        value = math.nan if name.lower() in self.symbols.with_history else 0.0
        term = self._call("delay", self.symbols.term(name), length, value=value)
        return dataclasses.replace(term, delays=frozenset([name.lower()]))
