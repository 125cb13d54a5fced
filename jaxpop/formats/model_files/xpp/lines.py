"""A file's lines: joined where they continue, with its includes put in and its arrays written out."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from jaxpop.errors import InputError
from jaxpop.formats.text import decode, read_bytes

LARGEST_FILE = 2**20  # bytes, with its includes
MOST_INCLUDES = 10  # which also ends a circle of them
LONGEST_LINE = 4096  # four times what XPP reads
MOST_LINES = 5000  # with the arrays written out; XPP has room for as many variables
MOST_CHARACTERS = 200_000  # likewise; twice what typed equations take

_INCLUDE = re.compile(r"#include +(\S.*)")
_RANGE = re.compile(r"\[\s*(-?\d{1,9})\s*\.\.\s*(-?\d{1,9})\s*\]")
_SUBSCRIPT = re.compile(r"\[([^\[\]]*)\]")
_INDEX = re.compile(r"j\s*(?:([-+*])\s*(\d{1,9})\s*)?|\s*(-?\d{1,9})\s*")
_INTEGRAL = re.compile(r"\bint\s*[\[{]", re.IGNORECASE)
_DONE = re.compile(r"\s*d[^\s=/'(]*(\s+[^=\s].*)?", re.IGNORECASE)


class Fault(Exception):
    """A cause and its fix, from code that does not know which line it is working on."""


@dataclass(frozen=True)
class Line:
    file: Path
    number: int
    text: str
    from_range: bool = False  # whether it stands for one element of a line with [i..j] in it

    def about(self, message: str) -> str:
        return f"{self.file}, line {self.number}: {message}"

    def error(self, message: str) -> InputError:
        return InputError(self.about(message))

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except Fault as fault:
            raise self.error(str(fault)) from None


class Remarks:
    """What a reader of the model should know. Its doubts are where XPP reads other than what seems to be written."""

    def __init__(self) -> None:
        self.facts: dict[str, None] = {}  # in order, and each once
        self.doubts: dict[tuple[Path, int], str] = {}  # one for a line, however long its array

    def add(self, text: str) -> None:
        self.facts[text] = None

    def doubt(self, line: Line, text: str) -> None:
        self.doubts.setdefault((line.file, line.number), replace(line, file=Path(line.file.name)).about(text))


def read_lines(path: Path, remarks: Remarks) -> Iterator[Line]:
    """The lines that say something, up to `done`."""
    characters = 0
    for count, line in enumerate(_written_out(_Files(path.parent, remarks).lines(path)), start=1):
        characters += len(line.text)
        if count > MOST_LINES or characters > MOST_CHARACTERS:
            raise line.error(
                f"with its arrays written out, the file passes the limit of {MOST_LINES:,} lines or "
                f"{MOST_CHARACTERS:,} characters. Make the arrays smaller."
            )
        yield line


class _Files:
    def __init__(self, folder: Path, remarks: Remarks) -> None:
        self.folder = folder
        self.remarks = remarks
        self.includes = 0
        self.size = 0

    def lines(self, path: Path, is_included: bool = False) -> Iterator[Line]:
        data = read_bytes(path, LARGEST_FILE, "An .ode file is far smaller: check that this is one.")
        self.size += len(data)
        if self.size > LARGEST_FILE:
            raise InputError(
                f"With {path}, the included files pass the limit of {LARGEST_FILE / 2**20:g} MiB. Use fewer."
            )
        for line in self._joined(path, decode(data, str(path)).content):
            if line.text.startswith("#done") and is_included:
                return
            included = _INCLUDE.match(line.text)
            if _is_comment(line.text) and not included:
                continue
            if len(line.text) > LONGEST_LINE:
                raise line.error(f"it is longer than the limit of {LONGEST_LINE:,} characters. Split the formula.")
            if included:
                yield from self.lines(self._included(line, included[1]), is_included=True)
            elif _DONE.fullmatch(line.text):
                if not "done".startswith(line.text.split()[0].lower()):
                    self.remarks.doubt(line, "XPP takes any command that starts with d for `done`, and stops here.")
                return
            else:
                yield line

    def _joined(self, path: Path, content: str) -> Iterator[Line]:
        """A backslash drops the rest of its line and joins the next one, even in a comment."""
        pieces: list[str] = []
        for number, text in enumerate([*content.split("\n"), ""], start=1):
            if not pieces and not text.strip():
                continue
            piece, backslash, _ = text.partition("\\")
            if pieces and pieces[0].startswith("#") and not _is_comment(text):
                self.remarks.doubt(
                    Line(path, number, text), "XPP skips this line, since a comment with \\ is above it."
                )
            pieces.append(piece)
            if not backslash:
                yield Line(path, number - len(pieces) + 1, "".join(pieces).rstrip())
                pieces = []

    def _included(self, line: Line, name: str) -> Path:
        self.includes += 1
        if self.includes > MOST_INCLUDES:
            raise line.error(f"#include passes the limit of {MOST_INCLUDES} files. Check that none includes itself.")
        with line.blamed():
            return in_folder(self.folder, name, "#include")


def in_folder(folder: Path, name: str, command: str) -> Path:
    """The file that a command names. A model may read none outside its own folder."""
    path = folder / name
    if "\0" not in name and not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise Fault(f"{command} names {name!r:.80}, which is outside the model's folder. Copy it there.")
    if not os.path.isfile(path):
        raise Fault(f"{command} names {name!r:.80}, which is not in the model's folder. Copy it there.")
    return path


def _is_comment(text: str) -> bool:
    text = text.strip()
    return not text or text[0] in '#"'


def _written_out(lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        if re.match(r"%\s*\[", line.text) and ".." in line.text:
            block = _block(line, lines)
            yield from (_element(inner, j) for j, inner in itertools.product(_indices(line) if block else (), block))
        elif line.text.lstrip().startswith("%"):  # XPP has no such comment, but skips it, and many files rely on that
            continue
        elif _INTEGRAL.search(_code(line)):
            raise line.error("int{...}, a Volterra integral, is not supported. Write its kernel as further equations.")
        elif _RANGE.search(_code(line)):
            template = replace(line, text=_RANGE.sub("[j]", line.text, count=1), from_range=True)
            yield from (_element(template, j) for j in _indices(line))
        else:
            yield _element(line, None)


def _code(line: Line) -> str:
    return line.text.partition("#")[0]


def _block(opening: Line, lines: Iterable[Line]) -> list[Line]:
    block: list[Line] = []
    for line in lines:
        if line.text.startswith("%"):
            return block
        block.append(line)
    raise opening.error("this %[i..j] block is never closed. End it with a line that holds only %.")


def _indices(line: Line) -> range:
    found = _RANGE.search(line.text)
    if not found:
        raise line.error("the ends of an array must be whole numbers, as in %[1..10].")
    first = int(found[1])
    last = int(found[2])
    if abs(last - first) >= MOST_LINES:
        raise line.error(f"the array {found[0]} passes the limit of {MOST_LINES:,} elements. Make it smaller.")
    step = 1 if first <= last else -1
    return range(first, last + step, step)


def _element(line: Line, j: int | None) -> Line:
    """As in XPP, the number is put in as text: so [j-3]^2 is -2^2 where j is 1."""

    def number(subscript: re.Match[str]) -> str:
        index = _INDEX.fullmatch(subscript[1])
        if index and index[3]:
            return str(int(index[3]))
        if not index or j is None:
            raise line.error(
                f"the subscript {subscript[0]:.40} cannot be read. Give the line one range of whole numbers, as in "
                "x[1..10], and write its subscripts as [j], [j+1], [j-1], [j*2] or [3]."
            )
        offset = int(index[2] or 0)
        return str({"*": j * offset, "-": j - offset}.get(index[1], j + offset))

    code, mark, comment = line.text.partition("#")
    return replace(line, text=_SUBSCRIPT.sub(number, code) + mark + comment)
