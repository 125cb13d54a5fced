"""A study file as sections that know where they stand, so that every error gives its line."""

import contextlib
import copy
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxpop.doubts import warn
from jaxpop.errors import InputError, unknown_name
from jaxpop.execution.disk import folded
from jaxpop.formats.text import decode, match_name, read_bytes, tidy
from jaxpop.study import syntax
from jaxpop.study.syntax import Value

VERSION = 1
LARGEST_STUDY = 2**18

_PARTS = ("version", "title", "analysis", "model", "grid", "sample", "table", "derive", "options", "figures")


class StudyError(InputError):
    """An error that already says where in the study it is."""


class Document:
    """A study's data. With `path`, it came from that file, whose text is `text`."""

    def __init__(self, data: dict[str, Value], text: str = "", path: Path | None = None) -> None:
        self.text = text
        self.path = path
        self._original = copy.deepcopy(data)
        self.inputs: dict[str, Path] = {}  # the files that it reads, by their place in the output folder
        self.top = top = Section(self, (), data)
        version = next((value for key, value in data.items() if key.casefold() == "version"), VERSION)
        if str(version) not in (str(VERSION), str(float(VERSION))):
            fix = "Upgrade jaxpop" if isinstance(version, int) and version > VERSION else f"Write version = {VERSION}"
            raise top.error(f"this jaxpop reads studies of version {VERSION}, not {version!r}. {fix}.", "version")
        top.only(_PARTS, "Settings of the analysis, such as time, go under [options].")
        top.require("analysis", 'analysis = "basins", above the first [section]')
        top.require("model", '[model] with name = "ricker"')

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Document":
        title = os.fspath(path)
        text, guessed = decode(read_bytes(path, LARGEST_STUDY, "Move long lists of values to a [table] file."), title)
        data, text = syntax.parse(text, title)
        if not data:
            raise InputError(f"{title} is empty. `jaxpop new` writes a study to start from.")
        if guessed and not repr(data).isascii():
            message = f"{title} is not Unicode, and was read as Windows-1252. Check its letters, and save it as UTF-8."
            warn(message)
        return cls(data, text, Path(path))

    def as_run(self) -> str:
        """With its comments, unless flags or copied files have changed it."""
        data = self.top.data
        return self.text if self.text and data == self._original else syntax.dumps({"version": VERSION, **data})


class Section:
    def __init__(self, document: Document, path: tuple[str, ...], data: dict[str, Value]) -> None:
        self.document = document
        self.path = path
        self.data = data

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def error(self, message: str, *keys: str) -> StudyError:
        if self.document.path is None:
            return StudyError(message[0].upper() + message[1:])
        line = syntax.line_of(self.document.text, (*self.path, *keys))
        return StudyError(f"{self.document.path}{f', line {line}' if line else ''}: {message}")

    @contextlib.contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Give the errors raised inside the line of this key, or of the expression or name that they are about."""
        try:
            yield
        except StudyError:
            raise
        except InputError as error:
            raise self.error(str(error), *(keys or self._subject(error))) from None

    def _subject(self, error: InputError) -> tuple[str, ...]:
        """A message starts with the option at fault, or quotes the name."""
        if text := getattr(error, "text", None):
            return _find(self.data, text, None)
        data = self.data if self.path else dict(reversed(self.data.items()))  # the model last
        names = [*re.findall(r"^\w+", str(error)), *re.findall(r"'([^']+)'", str(error))[:1]]
        return next(filter(None, (_find(data, None, name) for name in names)), ())

    def rename(self, known: Iterable[str]) -> "Section":
        """Spell each key as the known name that it stands for, if there is one."""
        known = list(known)
        items = list(self.data.items())
        written = {key for key, _ in items}
        self.data.clear()
        for key, value in items:
            name = match_name(key, known) or tidy(key)
            name = key if name != key and name in written and name not in _PARTS else name
            if name in self.data:
                raise self.error(f"{name!r} is given twice. Keep one.", key)
            self.data[name] = value
        return self

    def only(self, known: Iterable[str], hint: str = "") -> "Section":
        known = list(known)
        for key in list(self.rename(known).data):
            if key not in known:
                if key in ("analysis", "title", "version"):
                    hint = f"Move {key} above the first [section]."
                where = f"key of [{'.'.join(self.path)}]" if self.path else "key"
                raise self.error(f"{unknown_name(key, known, where)} {hint}".strip(), key)
        return self

    def require(self, key: str, example: str) -> Value:
        if key not in self.data:
            misplaced = _find(self.data, None, key) if not self.path else ()
            raise self.error(f"{'.'.join((*self.path, key))} is missing. Add it, as in: {example}.", *misplaced)
        return self.data[key]

    def section(self, key: str) -> "Section":
        """The table at `key`, or an empty one."""
        value = self.data.get(key, {})
        if not isinstance(value, dict):
            name = ".".join((*self.path, key))
            raise self.error(f"{name} must be a section, [{name}], with name = value lines below it.", key)
        return Section(self.document, (*self.path, key), value)

    def sections(self, key: str) -> list["Section"]:
        """The list of tables at `key`. One table alone is a list of one."""
        value = self.data.get(key, [])
        items = value if isinstance(value, list) else [value]
        tables = [item for item in items if isinstance(item, dict)]
        if len(tables) < len(items):
            name = ".".join((*self.path, key))
            raise self.error(f"each of {name} must be a section, [[{name}]], with name = value lines below it.", key)
        return [Section(self.document, (*self.path, key), table) for table in tables]

    def ensure(self, key: str) -> "Section":
        """The table at `key`, which is added if it is missing, so that what is written in it stays in the study."""
        self.data.setdefault(key, {})
        return self.section(key)

    def text(self, key: str, default: str = "") -> str:
        value = self.data.get(key, default)
        if not isinstance(value, str):
            raise self.error(f"{key} must be text in quotes, not {value!r:.60}.", key)
        return tidy(value)

    def choice(self, key: str, choices: Iterable[str], what: str, default: str = "") -> str:
        with self.at(key):
            return choose(self.text(key, default), choices, what)

    def names(self, key: str, known: Iterable[str]) -> list[str]:
        """One name or a list of them, spelled as in `known` where they are there."""
        value = self.data.get(key, [])
        known = list(known)
        items = [value] if isinstance(value, str) else value
        if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
            raise self.error(f'{key} must be a list of names, such as ["N", "P"], not {value!r:.60}.', key)
        return [match_name(item, known) or item for item in map(str, items)]

    def file(self, key: str) -> Path:
        """A path from the study's own folder. The study as run points to a copy of the file instead."""
        written = self.text(key)
        document = self.document
        if not written.isprintable():
            raise self.error("in a path, write / instead of \\.", key)
        path = (document.path.parent if document.path else Path()) / os.path.expanduser(written.replace("\\", "/"))
        copied = f"inputs/{path.name}"
        while any(folded(place) == folded(copied) and other != path for place, other in document.inputs.items()):
            copied = copied.replace("/", "/other-")
        document.inputs[copied] = path
        self.data[key] = copied
        return path


def choose(written: str, choices: Iterable[str], what: str) -> str:
    """Hyphens, spaces and letter case are forgiven."""
    choices = list(choices)
    if (name := match_name(re.sub(r"[- ]", "_", written.strip()), choices)) is None:
        raise unknown_name(written, choices, what)
    return name


def _find(data: dict[str, Value], text: str | None, name: str | None) -> tuple[str, ...]:
    """The path of the value `text` if one is given, and otherwise of the key `name`."""
    for key, value in data.items():
        if (value == text) if text else (key == name):
            return (key,)
        if isinstance(value, dict) and (inner := _find(value, text, name)):
            return (key, *inner)
    return ()
