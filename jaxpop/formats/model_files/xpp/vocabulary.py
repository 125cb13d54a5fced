"""XPP's own words, and how a file's names and functions are spelled in typed equations."""

import re
from collections.abc import Iterable

from jaxpop.formats.equations.tokens import KEYWORDS
from jaxpop.formats.model_files.xpp.lines import Fault, Remarks
from jaxpop.systems.entries import RESERVED_NAMES

_SAME = (
    "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "atan2",
    "exp", "log", "log10", "sqrt", "abs", "sign", "min", "max", "erf", "erfc", "lgamma",
)  # fmt: skip

PLAIN_FUNCTIONS = {**{name: name for name in _SAME}, "ln": "log", "heav": "heaviside", "flr": "floor"}
ARGUMENT_COUNTS = {
    **dict.fromkeys(PLAIN_FUNCTIONS, 1),
    **dict.fromkeys(("atan2", "min", "max", "mod", "delay", "shift"), 2),
    **dict.fromkeys(("if", "sum", "del_shft"), 3),
}
UNSUPPORTED_FUNCTIONS = {
    **dict.fromkeys(("ran", "normal", "poisson"), "Use a `wiener` for noise."),
    **dict.fromkeys(("besselj", "bessely", "besseli", "hom_bcs", "ishift", "set"), "Write the formula without it."),
}
RESERVED = {*ARGUMENT_COUNTS, *UNSUPPORTED_FUNCTIONS, "t", "pi", "then", "else", "of", "not"}


class Spellings:
    """Gives each name a spelling that typed equations take: its own, wherever that is possible."""

    def __init__(self, names: Iterable[str], remarks: Remarks) -> None:
        self.remarks = remarks
        self.wanted = set(names)
        self.given: set[str] = set()

    def claim(self, name: str, is_entry: bool) -> str:
        """`is_entry` is for the state, the parameters and the noise, which have fewer names open to them."""
        barred = {*KEYWORDS, "t", "pi", *(RESERVED_NAMES if is_entry else ())}
        spelling = re.sub(r"[^A-Za-z0-9_]+", "_", name)
        if not spelling[:1].isalpha() and (is_entry or not spelling.startswith("_")):
            spelling = f"x{spelling}"
        while spelling in barred or spelling in self.given or (spelling != name and spelling in self.wanted):
            spelling += "_"
        if spelling != name:
            self.remarks.add(f"{name!r} is called {spelling!r} here, since that name is taken or cannot be typed.")
        self.given.add(spelling)
        return spelling

    def function(self, name: str) -> str:
        """Typed equations ignore the case of a function, but not of a name: so Floor(x) can stand beside floor."""
        free = [spelling for spelling in (name, name.title(), name.upper()) if spelling not in self.wanted]
        if not free:
            raise Fault(f"three names of the file are spelled like the function {name}. Rename one.")
        return free[0]
