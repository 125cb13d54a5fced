"""Prove that formulas repeat in the time or in a variable, whatever the parameters are."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from jaxpop.formats.model_files.xpp import terms
from jaxpop.formats.model_files.xpp.symbols import Symbols
from jaxpop.formats.model_files.xpp.terms import Term

_LARGEST_DENOMINATOR = 1000  # beyond it, a common period is too long to be of use
_ROUND_OFF = 1e-13  # of a few products; far below the gap between such fractions
_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}


class Product(NamedTuple):
    """A number times powers of constants, each of which has a text and a value."""

    number: float
    powers: frozenset[tuple[tuple[str, float], int]] = frozenset()

    def times(self, other: "Product", power: int = 1) -> "Product":
        """`power` is 1 or -1."""
        powers = Counter(dict(self.powers))
        powers.update({constant: power * exponent for constant, exponent in other.powers})
        number = self.number * other.number if power == 1 else self.number / (other.number or math.nan)
        return Product(number, frozenset(item for item in powers.items() if item[1]))


class Dependence(NamedTuple):
    """A formula is `slope` times the variable, plus something that repeats after any multiple of all the `periods`."""

    slope: Product = Product(0.0)
    periods: frozenset[Product] = frozenset()


def as_fraction(value: float) -> Fraction | None:
    if not math.isfinite(value):
        return None
    fraction = Fraction(value).limit_denominator(_LARGEST_DENOMINATOR)
    return fraction if math.isclose(fraction, value, rel_tol=_ROUND_OFF) else None


def _product(constant: Term) -> Product:
    if not constant.reads:
        return Product(constant.value)
    if constant.head == "negative":
        return _product(constant.operands[0]).times(Product(-1.0))
    if constant.head != "product":
        return Product(1.0, frozenset([((constant.text, constant.value), 1)]))
    result = Product(1.0)
    for sign, operand in zip(constant.signs, constant.operands):
        result = result.times(_product(operand), -1 if sign == "/" else 1)
    return result


class Dependences:
    """How formulas depend on one variable, or on "t". None stands for any way that is not known to repeat."""

    def __init__(self, key: str, symbols: Symbols) -> None:
        self.key = key
        self.symbols = symbols
        self.found: dict[Term, Dependence | None] = {}

    def of(self, term: Term) -> Dependence | None:
        pending = [term]  # not by recursion, since helpers form long chains
        while pending:
            top = pending[-1]
            if self.key not in top.reads:
                self.found[pending.pop()] = Dependence()
            elif missing := [operand for operand in top.operands if operand not in self.found]:
                pending += missing
            else:
                parts = [part for operand in top.operands if (part := self.found[operand])]
                self.found[pending.pop()] = self._combined(top, parts) if len(parts) == len(top.operands) else None
        return self.found[term]

    def _combined(self, term: Term, parts: Sequence[Dependence]) -> Dependence | None:
        if term.head == "name":
            return Dependence(Product(1.0))
        periods = frozenset[Product]().union(*(part.periods for part in parts))
        if not any(part.slope.number for part in parts):
            return Dependence(periods=periods)
        if turn := self._turn(term):
            return Dependence(periods=periods | {turn.times(parts[0].slope, -1)})
        slope = self._slope(term, [part.slope for part in parts])
        return Dependence(slope, periods) if slope else None

    def _turn(self, term: Term) -> Product | None:
        """The period of a function in its first argument."""
        if term.head == "mod" and self.symbols.is_constant(term.operands[1]):
            return _product(term.operands[1])
        return Product(_TURNS[term.head]) if term.head in _TURNS else None

    def _slope(self, term: Term, slopes: Sequence[Product]) -> Product | None:
        if term.head in ("helper", "delay"):
            return slopes[0]
        if term.head == "negative":
            return slopes[0].times(Product(-1.0))
        if term.head == "sum":
            kinds = {slope.powers for slope in slopes if slope.number}
            total = sum(-slope.number if sign == "-" else slope.number for sign, slope in zip(term.signs, slopes))
            return Product(total, kinds.pop()) if len(kinds) == 1 else None
        if term.head != "product" or sum(not self.symbols.is_constant(operand) for operand in term.operands) > 1:
            return None
        result = Product(1.0)
        for sign, operand, slope in zip(term.signs, term.operands, slopes):
            if slope.number and sign == "/":
                return None
            result = result.times(slope if slope.number else _product(operand), -1 if sign == "/" else 1)
        return result


def is_angle(key: str, formulas: Iterable[tuple[Term, bool]], symbols: Symbols) -> bool:
    """Whether a turn of this variable changes nothing. With each formula comes whether it gives an angle itself."""
    dependences = Dependences(key, symbols)
    for formula, gives_angle in formulas:
        if key not in formula.reads:
            continue
        dependence = dependences.of(formula)
        if dependence is None or (dependence.slope.number and not gives_angle):
            return False
        for count in (dependence.slope, *(Product(2 * math.pi).times(period, -1) for period in dependence.periods)):
            fraction = as_fraction(count.number)
            if count.number and (count.powers or fraction is None or fraction.denominator > 1):
                return False
    return True


def forcing_period(formulas: Iterable[Term], symbols: Symbols) -> str | float | None:
    """A time after which all the formulas repeat, if there is one."""
    dependences = Dependences("t", symbols)
    periods: set[Product] = set()
    for formula in formulas:
        dependence = dependences.of(formula)
        if dependence is None or dependence.slope.number:
            return None
        periods |= dependence.periods
    if len({period.powers for period in periods}) != 1:
        return None
    shortest = min(periods, key=lambda period: abs(period.number))
    ratios = [as_fraction(abs(period.times(shortest, -1).number)) for period in periods]
    if not all(ratios):
        return None
    multiple = math.lcm(*(ratio.numerator for ratio in ratios if ratio))
    if multiple > _LARGEST_DENOMINATOR or not math.isfinite(shortest.number * multiple):
        return None
    return _written(Product(abs(shortest.number) * multiple, shortest.powers), symbols)


def _written(period: Product, symbols: Symbols) -> str | float | None:
    fraction = as_fraction(period.number)
    in_pi = as_fraction(period.number / math.pi)
    if symbols.is_map and not period.powers:
        return fraction.numerator if fraction else None
    factors = [terms.number(float(fraction or in_pi or period.number)), *[terms.PI] * bool(in_pi and not fraction)]
    signs = ["*"] * (len(factors) - 1)
    for (text, value), power in sorted(period.powers):
        size = terms.call("abs", symbols.spellings.function("abs"), [terms.name(text, text, value)])
        factors += [size] * abs(power)
        signs += ["*" if power > 0 else "/"] * abs(power)
    term = terms.series(factors, signs)
    if not 0 < term.value < math.inf or (symbols.is_map and term.value % 1):
        return None
    return term.text.removeprefix("1*") if period.powers else term.value
