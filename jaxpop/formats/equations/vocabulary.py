"""Tie the names in an expression to a model's entries, its helpers and the allowed functions."""

import graphlib
import math
import numbers
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxpop.errors import InputError, unknown_name
from jaxpop.formats.equations.functions import FUNCTIONS, SYNONYMS
from jaxpop.formats.equations.parser import Node, parse
from jaxpop.formats.equations.tokens import KEYWORDS, Source

MOST_HELPERS = 500

_LETTERS = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma tau upsilon phi chi psi omega"  # noqa: E501
_SMALL = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _LETTERS.split()))
_SPELLED = str.maketrans({**_SMALL, **{letter.upper(): name.title() for letter, name in _SMALL.items()}})


class Expression(NamedTuple):
    source: Source
    tree: Node
    reads: frozenset[str]  # the entries and helpers that it names itself, and t


class Vocabulary:
    """The names that expressions may use. Helpers are kept in an order in which they can be computed."""

    def __init__(self, names: Iterable[str], helpers: Mapping[str, object] | None = None) -> None:
        self.entries = tuple(names)
        helpers = {} if helpers is None else helpers
        if not isinstance(helpers, Mapping):
            raise InputError(f'helpers must be a dict such as {{"eaten": "a*N*P"}}, not {helpers!r:.60}.')
        if len(helpers) > MOST_HELPERS:
            raise InputError(f"There are {len(helpers)} helpers, and the limit is {MOST_HELPERS}. Use array entries.")
        self._names: dict[str, str] = {}
        for name in (*self.entries, *helpers):
            if not isinstance(name, str) or not name.isidentifier() or name in KEYWORDS:
                raise InputError(
                    f"{name!r} cannot be a name. Use letters, digits and _, starting with a letter, and none of: "
                    f"{', '.join(KEYWORDS)}."
                )
            normal = unicodedata.normalize("NFKC", name)
            if normal in self._names:
                reason = "is reserved for time" if name == "t" else "is used twice in the state, parameters and helpers"
                raise InputError(f"The name {name!r} {reason}. Rename it, for example to {name + '0'!r}.")
            self._names[normal] = name
        self._spelled: dict[str, list[str]] = {}
        for normal, name in self._names.items():
            self._spelled.setdefault(normal.translate(_SPELLED), []).append(name)
        parsed = {name: self.read(text, f"The helper {name!r}") for name, text in helpers.items()}
        graph = {name: sorted(expression.reads.intersection(parsed)) for name, expression in parsed.items()}
        try:
            self.helpers = {name: parsed[name] for name in graphlib.TopologicalSorter(graph).static_order()}
        except graphlib.CycleError as error:
            circle = " uses ".join(reversed(error.args[1]))
            raise InputError(f"The helpers are defined in a circle: {circle}. Write one without the others.") from None

    def read(self, given: object, title: str) -> Expression:
        """Parse text, a number, or a list of them for an array."""
        source = Source(as_text(given, title), title)
        tree = self._resolved(parse(source), source)
        return Expression(source, tree, frozenset(node.name for node in tree.walk() if node.form == "name"))

    def refuse_setting(self, name: str) -> None:
        """Raise an `InputError` if this is the name of a helper."""
        if name in self.helpers:
            sources = sorted(self.reach([name]).difference(self.helpers, ["t"]))
            fix = f"Set what it is computed from ({', '.join(sources):.200}), or make" if sources else "Make"
            raise InputError(
                f"{name!r} cannot be set, since the model computes it, as {self.helpers[name].source.text:.100}. {fix} "
                "it a parameter."
            )

    def reach(self, names: Iterable[str]) -> set[str]:
        """These names, and all that they read through helpers."""
        reached = set(names)
        for name, helper in reversed(self.helpers.items()):
            if name in reached:
                reached |= helper.reads
        return reached

    def readers(self, names: Iterable[str]) -> set[str]:
        """These names, and the helpers that depend on them."""
        found = set(names)
        for name, helper in self.helpers.items():
            if helper.reads & found:
                found.add(name)
        return found

    def _find(self, name: str) -> str | None:
        """α stands for an entry called alpha, and the reverse, unless the model has both."""
        alike = self._spelled.get(name.translate(_SPELLED), [])
        return self._names.get(name, alike[0] if len(alike) == 1 else None)

    def _resolved(self, node: Node, source: Source) -> Node:
        if node.form == "name":
            return self._name(node, source)
        if node.form == "call":
            node = self._call(node, source)
        # A bare e is more often a parameter that was forgotten than Euler's number, but e^x is plain.
        if node.form == "power" and _is_e(node.operands[0]) and not self._find("e"):
            node = Node("call", node.operands[1:], node.position, "exp")
        return node._replace(operands=tuple([self._resolved(operand, source) for operand in node.operands]))

    def _name(self, node: Node, source: Source) -> Node:
        if found := self._find(node.name):
            return node._replace(name=found)
        if node.name in ("pi", "π"):
            return Node("number", (), node.position, number=math.pi)
        if node.name in FUNCTIONS or node.name in SYNONYMS:
            message = f"{node.name} is a function. Give it round brackets, as in {node.name}(x)."
        elif not self._names:
            message = f"{node.name!r} is not a number. Use only numbers, pi and functions here."
        else:
            fix = "For Euler's number write exp(1)." if node.name == "e" else "Or add it to the parameters."
            message = f"{unknown_name(node.name, self._names.values())} {fix}"
        raise source.error(node.position, message)

    def _call(self, node: Node, source: Source) -> Node:
        written = node.name
        count = len(node.operands)
        if self._find(written):
            fix = "To multiply, put * before the bracket. For its present value, leave the brackets out."
            raise source.error(node.position, f"{written!r} is one of the model's names, not a function. {fix}")
        name = SYNONYMS.get(written.lower(), written.lower())
        if name not in FUNCTIONS:
            raise source.error(node.position, str(unknown_name(written, FUNCTIONS, "function")))
        function = FUNCTIONS[name]
        if not function.least <= count <= (count if function.most is None else function.most):
            further = "" if function.most == function.least else f" or {function.most or 'more'}"
            wanted = f"{function.least} argument{'s' * (function.least != 1)}{further}"
            message = f"{written} takes {wanted}, not {count}. Commas separate arguments; decimals take a point."
            raise source.error(node.position, message)
        if function.most is None and count > 2:
            for first, second in zip(node.operands, node.operands[1:]):
                if first.form == second.form == "number" and source.text[second.position - 1] == ",":
                    raise source.error(second.position - 1, "this looks like a decimal comma. Write 0.5, not 0,5.")
        return node._replace(form={"where": "choice", "pow": "power", "delay": "delay"}.get(name, "call"), name=name)


def _is_e(node: Node) -> bool:
    return node.form == "name" and node.name == "e"


def as_text(given: object, title: str) -> str:
    if isinstance(given, list | tuple) and not any(isinstance(item, list | tuple) for item in given):
        return f"[{', '.join(as_text(item, title) for item in given)}]"
    if isinstance(given, bool) or not isinstance(given, str | numbers.Real):
        raise InputError(f'{title} must be text in quotes, such as "r*x*(1 - x)", not {given!r:.60}.')
    return str(given)
