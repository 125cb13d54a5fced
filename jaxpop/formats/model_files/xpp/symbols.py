"""What each name of a file stands for."""

import math
from collections.abc import Collection, Mapping, Sequence

from jaxpop.errors import unknown_name
from jaxpop.formats.model_files.xpp import terms
from jaxpop.formats.model_files.xpp.lines import Fault
from jaxpop.formats.model_files.xpp.options import Options
from jaxpop.formats.model_files.xpp.statements import Definition, Statements
from jaxpop.formats.model_files.xpp.terms import Term
from jaxpop.formats.model_files.xpp.vocabulary import Spellings

_ENTRIES = ("variable", "parameter", "wiener", "table")


class Symbols:
    """The terms of the names that are known so far, by their lower-case keys.

    Args:
        switched: the parameters that a flag sets.
    """

    def __init__(self, statements: Statements, options: Options, is_map: bool, switched: Collection[str]) -> None:
        self.definitions = statements.definitions
        self.remarks = statements.remarks
        self.options = options
        self.is_map = is_map
        self.functions = {function.key: function for function in statements.with_role("function", "table")}
        named = [definition for definition in self.definitions.values() if definition.role != "function"]
        self.spellings = Spellings([item.name for item in (*named, *statements.auxiliaries)], self.remarks)
        self.spelled = {item.key: self.spellings.claim(item.name, item.role in _ENTRIES) for item in named}
        self.moving = {"t", *switched, *(item.key for item in statements.with_role("variable", "wiener"))}
        self.with_history = {initial.name.lower() for initial in statements.initials if initial.formula is not None}
        self.frozen: set[str] = set()
        self.computed: dict[str, Term] = {}  # the starts that were worked out from parameters
        self.known = {"pi": terms.PI, "t": self.time(options.number("t0"))}
        for definition in statements.with_role("parameter", "number", "variable"):
            self.set_value(definition.key, definition.value)
        for definition in statements.with_role("wiener"):
            self.known[definition.key] = self._white_noise(definition.key)
        # XPP keeps its names in two lists, along which shift moves.
        self.lists = [
            [item.key for item in (*statements.with_role("variable"), *statements.with_role("fixed"))],
            [item.key for item in statements.with_role("parameter", "number", "wiener", "derived")],
        ]
        self.places = {key: (keys, place) for keys in self.lists for place, key in enumerate(keys)}

    @staticmethod
    def time(offset: float) -> Term:
        """A run starts at 0, so XPP's time is ahead by its t0."""
        t = terms.name("t", "t", 0.0)
        return terms.series([t, terms.number(offset)], "+") if offset else t

    def _white_noise(self, key: str) -> Term:
        draw = terms.name(key, self.spelled[key], math.nan)
        if self.is_map:
            return draw
        root = terms.call("sqrt", self.spellings.function("sqrt"), [terms.number(self.options.number("dt"))])
        return terms.series([draw, root], "/")

    def set_value(self, key: str, value: float) -> None:
        self.known[key] = terms.name(key, self.spelled[key], value)

    def set_formula(self, key: str, formula: Term) -> None:
        self.known[key] = terms.helper(key, self.spelled[key], formula)

    def term(self, name: str) -> Term:
        key = name.lower()
        if key in self.known:
            return self.known[key]
        if key in self.functions:
            raise Fault(f"{name} is a function. Give it its arguments, as in {name}(x).")
        if key in self.definitions:
            raise Undefined(self.definitions[key])
        hint = "A formula cannot read an aux, and i' belongs inside a sum."
        raise Fault(f"{unknown_name(name, [item.name for item in self.definitions.values()])} {hint}")

    def is_constant(self, term: Term) -> bool:
        return term.reads.isdisjoint(self.moving)

    def having(self, role: str, term: Term) -> list[Definition]:
        """The names of this role that a term depends on."""
        read = [self.definitions[key] for key in sorted(term.reads) if key in self.definitions]
        return [definition for definition in read if definition.role == role]

    def freeze(self, term: Term, purpose: str) -> None:
        """Its value is written into the equations, so a sweep of its parameters would give wrong numbers."""
        for parameter in self.having("parameter", term):
            if parameter.key not in self.frozen:
                self.frozen.add(parameter.key)
                self.remarks.add(f"{parameter.name!r} is a constant here, not a parameter, since it sets {purpose}.")

    def shifted(self, name: str, offset: int) -> str:
        if name.lower() not in self.places:
            raise Fault(f"shift cannot start from {name!r}. Name a variable, a fixed quantity or a parameter.")
        keys, place = self.places[name.lower()]
        if not 0 <= place + offset < len(keys):
            raise Fault(f"shift({name},{offset}) is beyond the names that the file declares. Check its range.")
        return keys[place + offset]

    def bound(self, function: Definition, values: Sequence[Term]) -> Mapping[str, Term]:
        """A function's arguments by name. XPP misses one with a space beside it, and takes the file's own name."""
        arguments = {}
        for written, value in zip(function.arguments, values):
            key = written.strip()
            if key != written and (key in self.definitions or key == "t"):
                message = f"XPP takes {key} in {function.name} for the file's own {key}, since a space is beside the"
                self.remarks.doubt(function.line, f"{message} argument. To use the argument, remove the space.")
            else:
                arguments[key] = value
        return arguments

    def check_delay(self, name: str, length: Term) -> None:
        definition = self.definitions.get(name.lower())
        if not definition or definition.role != "variable":
            raise Fault(f"delay({name},...) is not supported: XPP keeps the past of variables only. Delay those.")
        if not self.is_constant(length):
            raise Fault("a delay whose length changes during a run is not supported. Use numbers and parameters.")
        if not 0 <= length.value < math.inf or (self.is_map and length.value % 1):
            raise Fault(f"the delay is {length.value:g}. Give 0 or more, and in a map a whole number of steps.")
        if self.options.number("delay") <= 0:
            raise Fault("XPP ignores delay(...) unless the file gives the longest one. Add a line such as @ delay=10.")


class Undefined(Exception):
    """A formula reads a fixed quantity or a derived parameter that has no term yet."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
