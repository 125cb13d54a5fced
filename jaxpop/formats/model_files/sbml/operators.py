"""MathML's operators on numbers, in typed equations."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxpop.formats.model_files.sbml import terms
from jaxpop.formats.model_files.sbml.terms import ONE, Term, call, quotient


class Operator(NamedTuple):
    write: Callable[..., Term]
    least: int = 1
    most: float = 1


def _named(function: str, count: int = 1) -> Operator:
    return Operator(lambda *arguments: call(function, *arguments), count, count)


def _one_over(function: str) -> Operator:
    return Operator(lambda x: quotient(ONE, call(function, x)))


def _of_one_over(function: str) -> Operator:
    return Operator(lambda x: call(function, quotient(ONE, x)))


def _extreme(function: str) -> Operator:
    return Operator(lambda *arguments: call(function, *arguments) if arguments[1:] else arguments[0], most=math.inf)


def _minus(left: Term, right: Term | None = None) -> Term:
    return terms.negative(left) if right is None else terms.difference(left, right)


def _divide(above: Term, below: Term) -> Term:
    """Typed equations take 1/0 for a slip, and SBML for infinity."""
    return terms.product(above, terms.number(math.inf)) if below == terms.ZERO else quotient(above, below)


def _root(degree: Term, x: Term) -> Term:
    return call("sqrt", x) if degree.text == "2" else terms.power(x, quotient(ONE, degree))


def _logarithm(base: Term, x: Term) -> Term:
    return call(f"log{base.text}", x) if base.text in ("2", "10") else quotient(call("log", x), call("log", base))


def _piecewise(*parts: Term) -> Term:
    """Values and their conditions in turn, and then perhaps the value otherwise. Without that it is undefined."""
    result = parts[-1] if len(parts) % 2 else terms.number(math.nan)
    for value, condition in reversed(list(zip(parts[::2], parts[1::2]))):
        result = call("where", condition, value, result)
    return result


_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _CIRCULAR))

OPERATORS = {
    "plus": Operator(terms.total, 0, math.inf),
    "times": Operator(terms.product, 0, math.inf),
    "minus": Operator(_minus, 1, 2),
    "divide": Operator(_divide, 2, 2),
    "power": Operator(terms.power, 2, 2),
    # libsbml puts the degree or the base first, and fills in its default.
    "root": Operator(_root, 2, 2),
    "log": Operator(_logarithm, 2, 2),
    "ln": _named("log"),
    "ceiling": _named("ceil"),
    "quotient": Operator(lambda above, below: call("trunc", quotient(above, below)), 2, 2),
    "rem": _named("fmod", 2),
    "min": _extreme("min"),
    "max": _extreme("max"),
    "piecewise": Operator(_piecewise, 0, math.inf),
    **{name: _named(name) for name in ("abs", "exp", "floor", "factorial", *_CIRCULAR)},
    **{f"arc{name}": _named(f"a{name}") for name in _CIRCULAR},
    **{name: _one_over(function) for name, function in _RECIPROCALS.items()},
    **{f"arc{name}": _of_one_over(f"a{function}") for name, function in _RECIPROCALS.items()},
}
