"""MathML's comparisons and logical operators, in typed equations."""

import functools
import itertools
import math
from typing import NamedTuple

from jaxpop.formats.model_files.sbml import terms
from jaxpop.formats.model_files.sbml.operators import Operator
from jaxpop.formats.model_files.sbml.terms import ZERO, Term

_SIGNS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}


class Comparison(NamedTuple):
    left: Term
    sign: str
    right: Term

    def as_switches(self) -> Term:
        """The solver watches only inequalities."""
        if self.sign not in ("==", "!="):
            return terms.comparison(*self)
        word, *signs = ("and", ">=", "<=") if self.sign == "==" else ("or", ">", "<")
        return terms.joined(word, [terms.comparison(self.left, sign, self.right) for sign in signs])


class Logic:
    def __init__(self) -> None:
        self.operators = {
            **{name: Operator(functools.partial(self._chain, sign), 1, math.inf) for name, sign in _SIGNS.items()},
            "neq": Operator(functools.partial(self._chain, "!="), 2, 2),
            "and": Operator(lambda *parts: terms.joined("and", map(self.truth, parts)), 0, math.inf),
            "or": Operator(lambda *parts: terms.joined("or", map(self.truth, parts)), 0, math.inf),
            "xor": Operator(self._odd, 0, math.inf),
            "not": Operator(lambda part: terms.denial(self.truth(part))),
            "implies": Operator(self._implies, 2, 2),
        }

    def compare(self, comparison: Comparison) -> Term:
        return terms.comparison(*comparison)

    def truth(self, term: Term) -> Term:
        """Any number but 0 is true."""
        return term if term.is_condition else self.compare(Comparison(term, "!=", ZERO))

    def _chain(self, sign: str, *parts: Term) -> Term:
        pairs = itertools.pairwise(parts)
        return terms.joined("and", [self.compare(Comparison(left, sign, right)) for left, right in pairs])

    def _odd(self, *parts: Term) -> Term:
        if not parts:
            return ZERO
        return functools.reduce(lambda left, right: terms.comparison(left, "!=", right), map(self.truth, parts))

    def _implies(self, premise: Term, conclusion: Term) -> Term:
        return terms.joined("or", [terms.denial(self.truth(premise)), self.truth(conclusion)])


class TriggerLogic(Logic):
    """Writes conditions that the solver can watch, and keeps their comparisons."""

    def __init__(self) -> None:
        super().__init__()
        self.comparisons: list[Comparison] = []

    def compare(self, comparison: Comparison) -> Term:
        self.comparisons.append(comparison)
        return comparison.as_switches()
