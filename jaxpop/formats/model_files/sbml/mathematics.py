"""Translate MathML into typed expressions, with the file's functions written out."""

import decimal
import functools
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import libsbml

from jaxpop.errors import InputError, unknown_name
from jaxpop.formats.equations.parser import DEEPEST_NESTING, parse
from jaxpop.formats.equations.rule import MOST_CHARACTERS
from jaxpop.formats.equations.tokens import Source
from jaxpop.formats.model_files.sbml import terms
from jaxpop.formats.model_files.sbml.inventory import Inventory
from jaxpop.formats.model_files.sbml.logic import Logic
from jaxpop.formats.model_files.sbml.operators import OPERATORS
from jaxpop.formats.model_files.sbml.terms import Term
from jaxpop.formats.model_files.sbml.units import AVOGADRO

MOST_EXPANSION = 50_000  # elements of MathML, with those of a function counted at each call

# Some tools give a function its meaning in such an annotation, and leave a mean or NaN as its formula.
_STAND_INS = ("sbml.org/annotations/distribution", "sbml.org/annotations/symbols")
# COPASI marks its stand-in for rateOf in Level 2 with this.
_DERIVATIVE = re.compile(r"annotations/symbols[^>]*wikipedia\.org/wiki/Derivative")
_CONSTANTS = {
    libsbml.AST_NAME_TIME: terms.TIME,
    libsbml.AST_NAME_AVOGADRO: terms.number(AVOGADRO),
    libsbml.AST_CONSTANT_E: terms.call("exp", terms.ONE),
    libsbml.AST_CONSTANT_PI: terms.number(math.pi),
    libsbml.AST_CONSTANT_TRUE: terms.ONE,
    libsbml.AST_CONSTANT_FALSE: terms.ZERO,
}


class _Context(NamedTuple):
    element: libsbml.SBase  # that holds the formula
    bound: Mapping[str, Term]  # local parameters, or a function's arguments
    logic: Logic
    calls: tuple[str, ...] = ()


class Rate(NamedTuple):
    """A use of rateOf, which becomes a helper once the derivatives are known."""

    helper: str
    user: libsbml.SBase


class Mathematics:
    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self.document = inventory.document
        self.functions = inventory.by_identifier(list(self.document.model.getListOfFunctionDefinitions()))
        self.rates: dict[str, Rate] = {}  # by the name of what changes
        self._function = functools.cache(self._read_function)
        self._logic = Logic()
        self._visited = 0
        self._characters = 0

    def term(self, element: libsbml.SBase, local: Mapping[str, str] | None = None, logic: Logic | None = None) -> Term:
        """The formula of an element. `local` holds the names of identifiers that hide the model's."""
        bound = {identifier: Term(name) for identifier, name in (local or {}).items()}
        with self.document.at(element):
            term = self._translated(element.getMath(), _Context(element, bound, logic or self._logic), 0)
            self._characters += len(term.text)
            if self._characters > MOST_CHARACTERS:
                raise InputError(f"the formulas pass the limit of {MOST_CHARACTERS:,} characters in all. Use fewer.")
            parse(Source(term.text, "this formula"))  # for its limits, while the line is known
        return term

    def _translated(self, node: libsbml.ASTNode, context: _Context, depth: int) -> Term:
        self._visited += 1
        if self._visited > MOST_EXPANSION:
            raise InputError(f"the formulas expand beyond the limit of {MOST_EXPANSION:,} elements. Use fewer calls.")
        if depth > DEEPEST_NESTING:
            raise InputError(f"this formula is nested more than {DEEPEST_NESTING} levels deep. Split it into rules.")
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return _number(node)
        if kind == libsbml.AST_NAME:
            return self._name(node.getName(), context)
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise InputError("the csymbol delay is not supported. Type the model's equations, which may have delays.")
        arguments = [self._translated(child, context, depth + 1) for child in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._called(node.getName(), arguments, context, depth)
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            return self._rate_of(arguments, context)
        return _applied(node, arguments, context.logic)

    def _name(self, identifier: str, context: _Context) -> Term:
        if identifier in context.bound:
            return context.bound[identifier]
        if context.calls:
            raise InputError(f"the function {context.calls[-1]!r} reads {identifier!r}. Make that an argument.")
        return Term(self.inventory.name_of(identifier, context.element))

    def _called(self, name: str, arguments: list[Term], context: _Context, depth: int) -> Term:
        if name in self.functions and _DERIVATIVE.search(self.functions[name].getAnnotationString()):
            return self._rate_of(arguments, context)
        variables, body = self._function(name)
        if name in context.calls:
            raise self.document.error(self.functions[name], f"the function {name!r} calls itself. Write it without.")
        if len(variables) != len(arguments):
            raise InputError(f"{name!r} is given {len(arguments)} arguments, but takes {len(variables)}. Match them.")
        inner = context._replace(bound=dict(zip(variables, arguments)), calls=(*context.calls, name))
        return self._translated(body, inner, depth + 1)

    def _read_function(self, name: str) -> tuple[list[str], libsbml.ASTNode]:
        """The names of its arguments, and its formula."""
        if name not in self.functions:
            raise unknown_name(name, self.functions, "function")
        function = self.functions[name]
        if function.getBody() is None:
            raise self.document.error(function, f"the function {name!r} has no formula. Give it one.")
        if any(mark in function.getAnnotationString() for mark in _STAND_INS):
            what = f"the function {name!r}, whose annotation makes it a random draw or another symbol,"
            raise self.document.unsupported(function, what, "Use a parameter.")
        arguments = map(function.getArgument, range(function.getNumArguments()))
        return [argument.getName() for argument in arguments], function.getBody()

    def _rate_of(self, arguments: list[Term], context: _Context) -> Term:
        if len(arguments) != 1 or arguments[0].text not in self.inventory.elements:
            raise InputError("rateOf takes one identifier. Give it a species, a compartment or a parameter.")
        name = arguments[0].text
        if name not in self.rates:
            self.rates[name] = Rate(self.inventory.fresh(f"rate_of_{name}"), context.element)
        return Term(self.rates[name].helper)


def _number(node: libsbml.ASTNode) -> Term:
    if node.isRational():
        return terms.quotient(terms.number(node.getNumerator()), terms.number(node.getDenominator()))
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        # libsbml's own product is a last digit off, which an equality would notice.
        digits = format(decimal.Decimal(repr(node.getMantissa())), "f")
        return terms.number(float(f"{digits}e{node.getExponent()}"))
    return terms.number(node.getValue())


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """A long sum or product comes as pairs inside pairs, and is made flat again."""
    later = []
    while node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if node.getChild(0).getType() != node.getType():
            break
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


def _applied(node: libsbml.ASTNode, arguments: list[Term], logic: Logic) -> Term:
    name = node.getOperatorName() if node.isOperator() else node.getName()
    is_symbol = node.getType() == libsbml.AST_CSYMBOL_FUNCTION  # whose name is whatever the file calls it
    operator = None if is_symbol else OPERATORS.get(name) or logic.operators.get(name)
    if operator is None:
        raise InputError(f"{name or 'lambda'!r:.60} is not supported in a formula. Write it with SBML's own operators.")
    if not operator.least <= len(arguments) <= operator.most:
        raise InputError(f"{name} cannot take {len(arguments)} arguments. Correct the formula.")
    return operator.write(*arguments)
