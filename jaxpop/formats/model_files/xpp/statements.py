"""Sort a file's lines into what they declare."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxpop.formats.model_files.xpp.lines import Fault, Line, Remarks
from jaxpop.formats.model_files.xpp.syntax import NAME, NUMBER, finite
from jaxpop.formats.model_files.xpp.tables import Table, read_table
from jaxpop.formats.model_files.xpp.vocabulary import RESERVED

MOST_NAMES = 5000  # XPP has room for as many variables

_EQUATION = re.compile(rf"d({NAME})/dt\s*=(.*)|({NAME})'\s*=(.*)", re.IGNORECASE)
_CALL = re.compile(rf"({NAME})\(([^()]*)\)\s*=(.*)")
_QUANTITY = re.compile(rf"(!?)({NAME})\s*=(.*)")
_COMMAND = re.compile(r"([A-Za-z]\w*)\t* \s*(.*)")

# A command is known by its first letters.
_UNSUPPORTED = {
    "ma": "markov, a Markov variable, is not supported. Write its transitions as reactions.",
    "sp": "special, a network sum such as conv, is not supported. Write it with sum(...)of(...) and shift.",
    "so": "solve, an algebraic variable, is not supported. Solve for it, and make it a fixed quantity.",
    "ex": "export calls compiled code, which is never run. Write its formulas in the file.",
    "v": "volterra, an integral equation, is not supported. Write it as differential equations.",
    "gr": "group is not supported. Remove it.",
    "op": "options, a separate file of options, is not supported. Write them on @ lines.",
}
_UNUSED = {
    "b": "Boundary conditions are left out: the model is the initial value problem.",
    "se": "Named sets are left out: the model has the file's default values.",
    "on": "`only` is left out: every variable is recorded.",
}
_VALUES = {"p": "parameter", "n": "number", "w": "wiener"}


class Definition(NamedTuple):
    """`role` is "variable", "parameter", "number", "wiener", "derived", "fixed", "function", "table" or "aux"."""

    role: str
    name: str
    line: Line
    formula: str = ""
    value: float = 0.0
    arguments: tuple[str, ...] = ()  # with the spaces round them
    table: Table | None = None

    @property
    def key(self) -> str:
        return self.name.lower()


class Initial(NamedTuple):
    """`init name=value`, or else `name(0)=formula`."""

    name: str
    line: Line
    value: float = 0.0
    formula: str | None = None


class Statements:
    """What a file declares, in its order. Auxiliary quantities stand apart, since they may repeat other names."""

    def __init__(self, lines: Iterable[Line], remarks: Remarks) -> None:
        self.remarks = remarks
        self.definitions: dict[str, Definition] = {}
        self.auxiliaries: list[Definition] = []
        self.initials: list[Initial] = []
        self.flags: list[tuple[Line, str]] = []
        self.options: list[Line] = []
        self.has_map_equation = False
        for line in lines:
            with line.blamed():
                self._read(line)

    def with_role(self, *roles: str) -> list[Definition]:
        return [definition for definition in self.definitions.values() if definition.role in roles]

    def _define(self, definition: Definition) -> None:
        if not re.fullmatch(NAME, definition.name):
            raise Fault(f"{definition.name!r:.40} cannot be a name. Use letters, digits and _, as in: par a=1, b_2=3.")
        if definition.key in RESERVED:
            raise Fault(f"{definition.name!r} is one of XPP's own words. Rename it.")
        if earlier := self.definitions.get(definition.key):
            raise Fault(
                f"{definition.name!r} is already declared on line {earlier.line.number}, and names ignore case. "
                "Rename one."
            )
        if len(self.definitions) >= MOST_NAMES:
            raise Fault(f"the file passes the limit of {MOST_NAMES:,} names. Make the model smaller.")
        self.definitions[definition.key] = definition

    def _read(self, line: Line) -> None:
        text = line.text.partition("#")[0].strip()
        if text.startswith("@"):
            self.options.append(line)
        elif found := _EQUATION.fullmatch(text):
            self._define(Definition("variable", found[1] or found[3], line, found[2] or found[4] or ""))
        elif found := _CALL.fullmatch(text):
            self._call(line, *found.groups())
        elif found := _QUANTITY.fullmatch(text):
            self._define(Definition("derived" if found[1] else "fixed", found[2], line, found[3]))
        elif re.match(r"0\s*=", text):
            raise Fault("0=, an algebraic equation, is not supported. Solve it, and write a fixed quantity.")
        elif found := _COMMAND.fullmatch(text):
            self._command(line, *found.groups())
        elif text.isdecimal():
            raise Fault("the old format, which opens with a number, is not supported. Use: xppaut FILE -convert.")
        elif text.lower() == "end":
            self.remarks.doubt(line, "XPP skips `end` and reads on. To stop here, write `done`.")
        else:
            raise Fault(
                f"{text!r:.60} cannot be read. Write x'=..., f(x)=..., a=... or a command and a space, as in par a=1. "
                "Start a comment with #."
            )

    def _call(self, line: Line, name: str, inside: str, formula: str) -> None:
        squeezed = "".join(inside.split()).lower()
        if squeezed == "t+1":
            self.has_map_equation = True
            self._define(Definition("variable", name, line, formula))
        elif squeezed == "0":
            self.initials.append(Initial(name, line, formula=formula))
        elif all(re.fullmatch(NAME, argument.strip()) for argument in inside.split(",")):
            if len(set(squeezed.split(","))) <= inside.count(","):
                raise Fault(f"two arguments of {name} have the same name. Rename one.")
            self._define(Definition("function", name, line, formula, arguments=tuple(inside.lower().split(","))))
        else:
            raise Fault(f"{name}({inside:.40}) cannot be defined. Write {name}(0), {name}(t+1) or {name}(x,y).")

    def _command(self, line: Line, word: str, rest: str) -> None:
        key = word.lower()
        for start, message in _UNSUPPORTED.items():
            if key.startswith(start):
                raise Fault(message)
        if unused := [remark for start, remark in _UNUSED.items() if key.startswith(start)]:
            self.remarks.add(unused[0])
        elif key[0] in _VALUES:
            for name, value in self._values(line, rest):
                self._define(Definition(_VALUES[key[0]], name, line, value=value))
        elif key.startswith("ta"):
            name, description = [*rest.split(maxsplit=1), "", ""][:2]
            self._define(Definition("table", name, line, table=read_table(description, line.file.parent)))
        elif key[0] == "i":
            self.initials += [Initial(name, line, value) for name, value in self._values(line, rest)]
        elif key[0] == "g":
            self.flags.append((line, rest))
        elif key.startswith("au"):
            name, _, formula = rest.partition("=")
            self.auxiliaries.append(Definition("aux", "".join(name.split()), line, formula))
        else:
            raise Fault(f"the command {word!r:.40} is not supported. Remove the line, or start a comment with #.")

    def _values(self, line: Line, text: str) -> list[tuple[str, float]]:
        """Names with their numbers, which are 0 if they are left out."""
        text = re.sub(r"=\s+(?=[-+]?\.?\d)", "=", text)
        values = []
        for item in re.findall(r"[^ ,]+", re.sub(r" +=\s*", "=", text)):
            name, _, written = item.strip().partition("=")
            leading = re.match(rf"\s*[-+]?{NUMBER}", written)
            value = finite(leading[0]) if leading else 0.0
            if written[leading.end() if leading else 0 :] not in ("", ";"):
                self.remarks.doubt(
                    line, f"XPP reads {item!r:.60} as {name:.40}={value:g}, since it takes no formula here."
                )
            if item.strip():
                values.append((name, value))
        return values
