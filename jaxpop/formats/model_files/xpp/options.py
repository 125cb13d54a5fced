"""The options on a file's @ lines that bear on the model."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxpop.formats.model_files.xpp.lines import Line, Remarks
from jaxpop.formats.model_files.xpp.syntax import NUMBER, finite

# XPP knows an option by its first letters, and a method by its first one.
_OF_MODEL = re.compile(r"meth|dt(?!m)|t0|delay|fold|tor_per|dll_")
_OF_VIEW = re.compile(r"[xyz](?:p(?!\d)|lo|hi|min|max)|axes|poimap|poivar|poipln|total")
_METHODS = {
    "d": "discrete", "e": "euler", "m": "modeuler", "r": "rungekutta", "a": "adams", "g": "gear", "v": "volterra",
    "b": "backeul", "q": "qualrk", "s": "stiff", "c": "cvode", "5": "5dp", "8": "83dp", "2": "2rb", "y": "ymp",
}  # fmt: skip
_DEFAULTS = {"dt": 0.05, "tor_per": 2 * math.pi, "total": 20.0}


class Setting(NamedTuple):
    line: Line
    text: str  # in lower case


class Options:
    """The last value of each option, and every `fold`."""

    def __init__(self, lines: Iterable[Line], remarks: Remarks) -> None:
        self.remarks = remarks
        self.settings: dict[str, Setting] = {}
        self.folds: list[Setting] = []
        for line in lines:
            self._read(line)
        if library := self.settings.get("dll_"):
            raise library.line.error("dll_lib and dll_fun call compiled code, which is never run. Write its formulas.")

    def _read(self, line: Line) -> None:
        """XPP skips an indented line, the word that holds the @, and an option with spaces round its =."""
        items = re.split(r"[ ,]+", line.text.lower().replace("\t", ""))
        for place, item in enumerate(items):
            name, _, text = item.lstrip("@").partition("=")
            known = _OF_MODEL.match(name) or _OF_VIEW.match(name)
            if not known:
                continue
            if place and text and line.text.startswith("@"):
                self.settings[known[0]] = Setting(line, text)
                self.folds += [Setting(line, text)] * (known[0] == "fold")
            elif known.re is _OF_MODEL and "=" in "".join(items[place : place + 2]):
                self.remarks.doubt(line, f"XPP skips {name:.40} here. To set it, start a line with `@ {name:.40}=...`.")

    def text(self, name: str, default: str = "") -> str:
        return self.settings[name].text if name in self.settings else default

    def number(self, name: str) -> float:
        if name not in self.settings:
            return _DEFAULTS.get(name, 0.0)
        line, text = self.settings[name]
        leading = re.match(rf"[-+]?{NUMBER}", text)
        with line.blamed():
            value = finite(leading[0]) if leading else 0.0
        if _OF_MODEL.match(name) and (not leading or text[leading.end() :] not in ("", ";")):
            self.remarks.doubt(line, f"XPP reads {name}={text:.40} as {value:g}, since it takes no formula here.")
        return value

    @property
    def method(self) -> str:
        text = self.text("meth", "rungekutta")
        if text[0] not in _METHODS:
            raise self.settings["meth"].line.error(f"meth={text:.40} is unknown. Use: {', '.join(_METHODS.values())}.")
        return _METHODS[text[0]]

    def ranges(self, variables: Mapping[str, str]) -> dict[str, tuple[float, float]]:
        """The window of the first plot, for those of its axes that are variables. `variables` spells each key."""
        is_solid = self.text("axes").startswith("3")
        first = next(iter(variables))
        plotted = {"x": self.text("xp", "t"), "y": self.text("yp", first), "z": self.text("zp", first)}
        ranges: dict[str, tuple[float, float]] = {}
        for axis, key in plotted.items():
            ends = [axis + end for end in (("min", "max") if is_solid else ("lo", "hi"))]
            if key in variables and all(end in self.settings for end in ends):
                low, high = map(self.number, ends)
                if low < high:
                    ranges.setdefault(variables[key], (low, high))
        return ranges

    @property
    def stroboscope(self) -> float | None:
        """The period of a Poincaré section in time."""
        is_stated = self.text("poimap").startswith("s") and self.text("poivar") == "t"
        return self.number("poipln") if is_stated and self.number("poipln") > 0 else None
