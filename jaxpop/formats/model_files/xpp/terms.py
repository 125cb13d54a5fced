"""Pieces of typed equations. Each has its text, its value at the start, and the names that it depends on."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.formats.equations.functions import FUNCTIONS, OPERATORS
from jaxpop.formats.equations.tokens import LONGEST_EXPRESSION
from jaxpop.formats.model_files.xpp.lines import Fault

DEEPEST_TERM = 60  # well inside Python's stack

_LOGIC, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_OPERATORS: dict[str, Callable[..., ArrayLike]] = {
    **OPERATORS,
    "^": np.power,
    "and": np.logical_and,
    "or": np.logical_or,
}


@dataclass(frozen=True, eq=False)
class Term:
    """A formula, or a part of one.

    Attributes:
        head: "number", "name", "helper", "sum", "product", "negative", "element", an operator or a function.
        value: at the start; NaN if that is not known.
        reads: the names in it and in its helpers, in lower case.
        delays: those of them whose past it reads.
        operands: of a helper, its definition.
        signs: in a sum or a product, the one before each operand.
        values: of the array that an element is taken from.
    """

    head: str
    text: str
    value: float
    reads: frozenset[str] = frozenset()
    operands: tuple["Term", ...] = field(default=(), repr=False)
    signs: tuple[str, ...] = ()
    level: int = _ATOM
    depth: int = 0
    delays: frozenset[str] = frozenset()
    values: tuple[float, ...] = field(default=(), repr=False)

    def within(self, level: int) -> str:
        """Its text as an operand of an operator of this level."""
        return self.text if self.level > level else f"({self.text})"


def number(value: float) -> Term:
    text = repr(float(value)).removesuffix(".0")
    return Term("number", text, value, level=_SUM if text.startswith("-") else _ATOM)


PI = Term("number", "pi", math.pi)
ZERO = number(0)


def name(key: str, spelling: str, value: float) -> Term:
    return Term("name", spelling, value, frozenset([key]))


def helper(key: str, spelling: str, definition: Term) -> Term:
    return Term("helper", spelling, definition.value, definition.reads | {key}, (definition,), delays=definition.delays)


def _made(head: str, pieces: Sequence[str], value: float, operands: Sequence[Term], level: int) -> Term:
    depth = 1 + max(operand.depth for operand in operands)
    if depth > DEEPEST_TERM or sum(map(len, pieces)) > LONGEST_EXPRESSION:
        raise Fault(
            f"with its functions and sums written out, a formula passes the limit of {LONGEST_EXPRESSION:,} "
            f"characters or {DEEPEST_TERM} levels. Split it into fixed quantities."
        )
    reads = frozenset[str]().union(*(operand.reads for operand in operands))
    delays = frozenset[str]().union(*(operand.delays for operand in operands))
    term = Term(head, "".join(pieces), value, reads, tuple(operands), level=level, depth=depth, delays=delays)
    if not reads and not math.isfinite(term.value):
        raise Fault(f"{term.text:.60} is {term.value}, not a finite number. Check the numbers in it.")
    return term


def _operated(sign: str, left: float, right: float) -> float:
    with np.errstate(all="ignore"):
        return float(np.asarray(_OPERATORS[sign](np.float64(left), np.float64(right))))


def series(operands: Sequence[Term], signs: Sequence[str]) -> Term:
    """A sum or a product. `signs` stand between the operands."""
    first, *rest = operands
    if not rest:
        return first
    is_sum = signs[0] in "+-"
    level = _SUM if is_sum else _PRODUCT
    pieces = [first.text if first.head == "negative" else first.within(level - 1)]
    value = first.value
    for sign, operand in zip(signs, rest):
        pieces += [f" {sign} " if is_sum else sign, operand.within(level)]
        value = _operated(sign, value, operand.value)
    # After a sign, a product that opens with a minus reads better in brackets.
    shown = _SUM if pieces[0].startswith("-") else level
    term = _made("sum" if is_sum else "product", pieces, value, operands, shown)
    return replace(term, signs=("+" if is_sum else "*", *signs))


def binary(left: Term, sign: str, right: Term) -> Term:
    """A power, a comparison, `and` or `or`. Typed equations chain these in ways of their own, hence the brackets."""
    value = _operated(sign, left.value, right.value)
    if sign == "^":
        return _made(sign, [left.within(_POWER), sign, right.within(_POWER)], value, [left, right], _POWER)
    return _made(sign, [left.within(_LOGIC), f" {sign} ", right.within(_LOGIC)], value, [left, right], _LOGIC)


def negative(term: Term) -> Term:
    return _made("negative", ["-", term.within(_PRODUCT)], -term.value, [term], _SUM)


def call(function: str, spelling: str, arguments: Sequence[Term], value: float | None = None) -> Term:
    if value is None:
        with np.errstate(all="ignore"):
            value = float(FUNCTIONS[function].apply(np, *(np.float64(argument.value) for argument in arguments)))
    listed = ", ".join(argument.text for argument in arguments)
    return _made(function, [spelling, "(", listed, ")"], value, arguments, _ATOM)


def folded(term: Term) -> Term:
    """The term as one number, if it reads nothing."""
    return term if term.reads else number(term.value)


def element(key: str, spelling: str, values: tuple[float, ...], index: Term) -> Term:
    """An element of a parameter that is an array."""
    term = _made("element", [spelling, "[", index.text, "]"], _picked(values, index.value), [index], _ATOM)
    return replace(term, reads=term.reads | {key}, values=values)


def _picked(values: tuple[float, ...], index: float) -> float:
    return values[int(index)] if math.isfinite(index) else math.nan


def value_of(term: Term, values: Mapping[str, np.float64]) -> np.float64:
    """With these values for some names and helpers, by their spelling. A delay reads the present."""
    if not term.reads or term.head in ("name", "helper"):
        return values[term.text] if term.text in values else np.float64(term.value)
    first, *rest = [value_of(operand, values) for operand in term.operands]
    if term.head == "delay":
        return first
    if term.head == "element":
        return np.float64(_picked(term.values, first))
    if term.head == "negative":
        return -first
    if term.head in FUNCTIONS and not term.signs:
        return np.float64(FUNCTIONS[term.head].apply(np, first, *rest))
    for sign, operand in zip(term.signs[1:] or [term.head], rest):
        first = np.float64(np.asarray(_OPERATORS[sign](first, operand)))
    return first
