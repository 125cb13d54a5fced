"""Parse a formula into a tree, with XPP's precedence, which is not that of mathematics."""

import math
import re
from typing import NamedTuple

from jaxpop.formats.model_files.xpp.lines import Fault

DEEPEST_NESTING = 50  # well inside Python's stack

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NAME = r"[A-Za-z_][A-Za-z0-9_.]*"
SUM_INDEX = "i'"

# Each level is read from left to right: 2^3^2 is 64, and a + b > c is a + (b > c).
_LEVELS = (("+", "-", "|"), ("*", "/", "&"), ("^", "<", ">", "<=", ">=", "==", "!="))
_PRODUCT = 1
_TOKEN = re.compile(rf"{NUMBER}|[iI]'|{NAME}|\*\*|[<>=!]=|\S")
_SEQUELS = {"if": ("then", "else"), "sum": ("of",)}


class Tree(NamedTuple):
    """A number, a name, a call, a prefix ("-" or "not"), or a chain of operands with `signs` between them."""

    form: str
    text: str = ""
    operands: tuple["Tree", ...] = ()
    signs: tuple[str, ...] = ()


def finite(text: str) -> float:
    if math.isinf(float(text)):
        raise Fault(f"the number {text:.40} is too large. The limit is about 1e308.")
    return float(text)


def parse(formula: str) -> Tree:
    parser = _Parser(formula)
    tree = parser.chain(0, 0)
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, formula: str) -> None:
        self.tokens = ["^" if token == "**" else token for token in _TOKEN.findall(formula)] + [""]
        self.place = 0

    @property
    def next(self) -> str:
        return self.tokens[self.place].lower()

    def take(self) -> str:
        self.place += 1
        return self.tokens[self.place - 1]

    def expect(self, token: str) -> None:
        if self.next != token:
            raise self.unexpected(repr(token) if token else "an operator, such as the * of 2*x,")
        self.take()

    def unexpected(self, wanted: str) -> Fault:
        found = f"before {self.tokens[self.place]!r:.40}" if self.next else "at the end of the formula"
        return Fault(f"{wanted} is missing {found}. Add it, or check the brackets.")

    def chain(self, level: int, depth: int) -> Tree:
        if level == len(_LEVELS):
            return self.operand(depth)
        operands = [self.prefixed(depth) if level == _PRODUCT else self.chain(level + 1, depth)]
        signs = []
        while self.next in _LEVELS[level]:
            signs.append(self.take())
            operands.append(self.chain(level + 1, depth))
        return Tree("chain", "", tuple(operands), tuple(signs)) if signs else operands[0]

    def prefixed(self, depth: int) -> Tree:
        """The first factor of a product. A minus sign may only open a formula, a bracket or an argument."""
        opens = self.place == 0 or self.tokens[self.place - 1] in ("(", ",")
        if self.next == "not" or (self.next == "-" and opens):
            return Tree("prefix", self.take().lower(), (self.chain(_PRODUCT + 1, depth),))
        return self.chain(_PRODUCT + 1, depth)

    def operand(self, depth: int) -> Tree:
        if self.next == "not":
            raise Fault("XPP miscomputes `not` straight after this operator. Put it in brackets, as in a&(not(b)).")
        if self.next in ("-", "+"):
            raise Fault(f"XPP allows no {self.next!r} here. Use brackets, as in 2*(-x), and leave out a leading +.")
        if self.next == "(":
            return self.bracketed(depth)
        if re.fullmatch(NUMBER, self.next):
            return Tree("number", self.take())
        if self.next != SUM_INDEX and not re.fullmatch(NAME, self.next):
            raise self.unexpected("a number or a name")
        name = self.take()
        if self.next != "(":
            return Tree("name", name)
        operands = self.arguments(depth)
        for word in _SEQUELS.get(name.lower(), ()):
            self.expect(word)
            operands.append(self.bracketed(depth))
        return Tree("call", name, tuple(operands))

    def bracketed(self, depth: int) -> Tree:
        inside = self.arguments(depth)
        if len(inside) > 1:
            raise Fault("these brackets must hold one value. Write decimals with a point, as in 0.5.")
        return inside[0]

    def arguments(self, depth: int) -> list[Tree]:
        if depth >= DEEPEST_NESTING:
            raise Fault(f"its brackets are nested more than {DEEPEST_NESTING} deep. Split it into fixed quantities.")
        self.expect("(")
        trees = [self.chain(0, depth + 1)]
        while self.next == ",":
            self.take()
            trees.append(self.chain(0, depth + 1))
        self.expect(")")
        return trees
