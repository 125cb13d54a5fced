"""Read a file within a size limit, and decode text however it was saved."""

import codecs
import difflib
import functools
import os
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxpop.errors import InputError

# UTF-32 first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a Word, Excel or zip file",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
    b"\x1f\x8b": "compressed",
}


class Text(NamedTuple):
    content: str  # with \n for every kind of line end
    guessed: bool  # whether the encoding had to be assumed, so that letters outside ASCII may be wrong


def read_bytes(path: str | os.PathLike[str], most: int, instead: str) -> bytes:
    """At most `most` bytes. `instead` says what to do about a larger file."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except FileNotFoundError:
        others = os.listdir(path.parent) if path.parent.is_dir() else []
        nearest = difflib.get_close_matches(path.name, others, n=1, cutoff=0.8)
        hint = f"Did you mean {path.with_name(nearest[0])}?" if nearest else "Check its name and folder."
        raise InputError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Close it in other programs, or copy it.") from None
    if len(data) > most:
        raise InputError(f"{path} is larger than the limit of {most / 2**20:g} MiB. {instead}")
    return data


def _declared_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even = data[:2000:2].count(0)
    odd = data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4 > 4 * min(even, odd):  # ASCII in UTF-16 has a zero in every pair
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, title: str, encoding: str | None = None) -> Text:
    """By the file's byte-order mark; else as `encoding`; else as UTF-8 if it is valid; else as Windows-1252."""
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"{title} is {kind}, not plain text. Save it again as plain text in UTF-8.")
    chosen = _declared_encoding(data) or encoding
    guessed = False
    try:
        content = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f'Unknown encoding {chosen!r}. Use a name such as "utf-8", "cp1252" or "cp1251".') from None
    except UnicodeDecodeError as error:
        if chosen:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{title}, line {line}: this is not valid {chosen}. Save it again as UTF-8.") from None
        content = data.decode("cp1252", "replace")
        guessed = True
    if "\0" in content:
        raise InputError(f"{title} holds binary data, not plain text. Save it again as plain text in UTF-8.")
    return Text(content.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), guessed)


def tidy(text: str) -> str:
    """Without the spaces and invisible characters that copying leaves round a name or a number."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", "".join(c for c in text if unicodedata.category(c) != "Cf")).strip()


def match_name(written: str, known: Iterable[str]) -> str | None:
    """The known name that was meant. Letter case is forgiven only if no two known names differ by it."""
    known = list(known)
    if written in known:
        return written
    alike = {name for name in known if _folded(name) == _folded(written)}
    return alike.pop() if len(alike) == 1 else None


@functools.lru_cache(maxsize=4096)
def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", tidy(name)).casefold().split())
