"""An SBML file, parsed, with errors that give the line of an element."""

import contextlib
import os
import re
from collections.abc import Iterator

import libsbml

from jaxpop.errors import InputError
from jaxpop.formats.model_files.sbml.screening import screen
from jaxpop.formats.text import decode, read_bytes

LARGEST_FILE = 2**24  # bytes, most of which are annotations in a curated model

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
_ENCODING = re.compile(rb"""\s*<\?xml\s[^>]*encoding\s*=\s*["']([\w-]+)""")
# libsbml's numbers for faults in annotations and notes, which many published files have and no equation depends on.
_HARMLESS = (*range(10401, 10405), *range(10801, 10806))
# Some editors declare a package of Level 3 in a Level 2 file. The screen has refused any that bears on the equations.
_UNUSED_PACKAGE = re.compile(r"The L3 package '\w+' cannot be used in this document")


class Document:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.title = os.fspath(path)
        text = _text_of(self.title)
        screen(text, self.title)
        self._parsed = libsbml.readSBMLFromString(text)  # owns the memory of every element
        self._refuse_faults()
        self.model = self._parsed.getModel()
        if self.model is None:
            raise self.error(self._parsed, "it holds no model. Export the model again.")
        self._refuse_unsupported()

    def error(self, element: libsbml.SBase, message: str) -> InputError:
        return InputError(f"{self.title}, line {element.getLine()}: {message}")

    def unsupported(self, element: libsbml.SBase, what: str, fix: str) -> InputError:
        return self.error(element, f"{what} is not supported. {fix}")

    @contextlib.contextmanager
    def at(self, element: libsbml.SBase) -> Iterator[None]:
        """Give the errors raised inside the line of this element, unless they have one."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.title}, line "):
                raise
            raise self.error(element, str(error)) from None

    def _refuse_faults(self) -> None:
        for fault in map(self._parsed.getError, range(self._parsed.getNumErrors())):
            is_harmless = fault.getErrorId() in _HARMLESS or _UNUSED_PACKAGE.search(fault.getMessage())
            if (fault.isError() or fault.isFatal()) and not is_harmless:
                detail = fault.getMessage().strip().rpartition("\n")[2].strip()
                raise InputError(
                    f"{self.title}, line {fault.getLine()}: this is not valid SBML: {fault.getShortMessage()}. "
                    f"{detail:.300} Correct it, or export the model again."
                )

    def _refuse_unsupported(self) -> None:
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic() and rule.isSetMath():
                raise self.unsupported(rule, "an algebraicRule", "Solve it for one variable, as an assignmentRule.")
        for constraint in self.model.getListOfConstraints():
            if constraint.isSetMath():
                raise self.unsupported(constraint, "a constraint", "Remove it, which changes no equation.")
        for reaction in self.model.getListOfReactions():
            if reaction.isSetFast() and reaction.getFast():
                what = f"the fast reaction {reaction.getId()!r}"
                raise self.unsupported(reaction, what, 'Give it fast="false" and a high rate.')
        for event in self.model.getListOfEvents():
            for part in (event.getDelay(), event.getPriority()):
                if has_math(part) and not _is_no_delay(part):
                    what = f"the {part.getElementName()} of an event"
                    raise self.unsupported(part, what, "Remove it, if the model can do without.")


def has_math(element: libsbml.SBase | None) -> bool:
    """Level 3 Version 2 lets an element go without, and it then has no effect."""
    return element is not None and element.isSetMath()


def _is_no_delay(part: libsbml.SBase) -> bool:
    """Editors write a delay of 0 for an event that has none. A parameter that is 0 does not count: it may be varied."""
    return isinstance(part, libsbml.Delay) and part.getMath().isNumber() and part.getMath().getValue() == 0


def _text_of(path: str) -> str:
    """With a declaration that fits the decoded text, and with every line where it was."""
    data = read_bytes(path, LARGEST_FILE, "Remove its annotations, or use a smaller model.")
    declared = _ENCODING.match(data)
    encoding = declared[1].decode() if declared else None
    # Editors save such a file in their own encoding, and leave the declaration. Identifiers are ASCII in all of them.
    text = decode(data, path, None if encoding and encoding.lower().startswith("utf") else encoding).content
    return '<?xml version="1.0" encoding="UTF-8"?>' + _DECLARATION.sub(lambda old: "\n" * old[0].count("\n"), text)
