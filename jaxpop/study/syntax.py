"""TOML as people type and paste it, and TOML written back."""

import datetime
import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxpop.errors import InputError

Value: TypeAlias = str | float | datetime.date | datetime.time | Sequence["Value"] | dict[str, "Value"]
"""Whatever TOML can hold."""

DEEPEST_NESTING = 20

# Comments and strings, in which nothing is repaired; then strings in a word processor's quotes.
_VERBATIM = re.compile(
    r"""(\#[^\n]*|"{3}(?:[^\\]|\\.)*?"{3,5}|'{3}.*?'{3,5}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'"""
    r"""|[“”„«][^“”»"\n]*[“”»"]|[‘’][^‘’\n]*[‘’])""",
    re.DOTALL,
)
_PLAIN = str.maketrans(
    {**dict.fromkeys("\u00a0\u2009\u202f\u3000", " "), **dict.fromkeys("\u200b\ufeff", ""), "−": "-", "–": "-"}
)
_REPAIRS = (
    # TOML wants quotes round a key such as α, N[0] or dx/dt.
    (re.compile(r"(?<![\w/])((?=\w*[^\x00-\x7f])\w+|\w+\[[\d, ]+\]|d\w+/dt)(?=[ \t]*=)"), r'"\1"'),
    (re.compile(r"(=[ \t]*)(true|false)\b", re.IGNORECASE), lambda match: match[1] + match[2].lower()),
    (re.compile(r"([=,\[][ \t]*[-+]?)(?=\.\d)"), r"\g<1>0"),
)
_DECIMAL_COMMAS = re.compile(r"\[(?=[^\]]*\d,\d)\s*-?\d+(,\d+)?(,\s+-?\d+(,\d+)?)+\s*\]")
_HINTS = (
    (r"^\s*```", "Remove this line: it belongs to the page that the study was copied from."),
    (r"=\s*-?\d+,\d", "Write decimals with a point, as in 0.5."),
    (r'"[^"]*\\', "In a path, write / instead of \\."),
    (r"\{[^}]*$", "Braces must close on the same line. For a long list, use a section such as [model.params]."),
    (r"^\s*[^\s=\[]+\s*:", "Write name = value, with = instead of a colon."),
    (r"^\s*(;|//|%)", "Start a comment with #."),
    (r"=\s*(#|$)", "Give it a value, or remove the line."),
    (r"""=\s*[^\s"'\[{][^"']*$""", 'Put text and expressions in double quotes, as in x = "1 - x", and no units.'),
)


def parse(text: str, title: str) -> tuple[dict[str, Value], str]:
    """The data, and the text as valid TOML with the same line numbers."""
    pieces = _VERBATIM.split(text)
    for place, piece in enumerate(pieces):
        if place % 2 == 0:
            pieces[place] = _repaired(piece)
        elif piece[0] not in "#\"'":
            pieces[place] = json.dumps(piece[1:-1], ensure_ascii=False)
    _check_structure("".join("\n" * p.count("\n") + "_" if n % 2 else p for n, p in enumerate(pieces)), title)
    text = "".join(pieces)
    try:
        return tomllib.loads(text), text
    except ValueError as error:
        raise InputError(_explained(str(error), text, title)) from None


def _repaired(piece: str) -> str:
    piece = piece.translate(_PLAIN)
    for pattern, replacement in _REPAIRS:
        piece = pattern.sub(replacement, piece)  # type: ignore[call-overload]
    return piece


def _check_structure(bare: str, title: str) -> None:
    """Refuse what TOML would misread, or take very long over. `bare` has no strings or comments."""
    depth = 0
    for number, line in enumerate(bare.split("\n"), start=1):
        for mark in re.findall(r"[\[\]{}]", line):
            depth += 1 if mark in "[{" else -1
            if depth > DEEPEST_NESTING:
                raise InputError(f"{title}, line {number}: it is nested more than {DEEPEST_NESTING} deep. Flatten it.")
        if any(key.count(".") > DEEPEST_NESTING for key in re.split(r"[=,]", line)):
            raise InputError(f"{title}, line {number}: it is nested more than {DEEPEST_NESTING} deep. Flatten it.")
        if found := _DECIMAL_COMMAS.search(line):
            raise InputError(
                f"{title}, line {number}: {found[0]:.40} seems to have decimal commas. Write decimals with a point, "
                "and put a space after every comma in a list."
            )


def _explained(message: str, text: str, title: str) -> str:
    lines = text.rstrip().split("\n")
    place = re.search(r" \(at line (\d+), column \d+\)", message)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].strip()[:200]
    cause = message.split(" (at ")[0]
    hint = next(
        (hint for pattern, hint in _HINTS if re.search(pattern, line)), "Check its quotes, commas and brackets."
    )
    if re.search("overwrite|twice|[Dd]uplicate", cause):
        cause = "this name is given twice"
        hint = "Keep one."
    return f"{title}, line {number}: {cause[0].lower()}{cause[1:]}. {hint}\n    {line:.100}"


def line_of(text: str, path: Sequence[str]) -> int | None:
    """The line of the key at `path`, or of the nearest thing round it."""
    wanted = [part.casefold() for part in path]
    section = []
    best = 0
    found = None
    for number, line in enumerate(text.casefold().split("\n"), start=1):
        if heading := re.match(r"\s*\[\[?([^\[\],]+)\]\]?\s*(#|$)", line):
            here = section = [part.strip(" \"'") for part in heading[1].split(".")]
        elif "=" in line and not line.lstrip().startswith("#"):
            here = section + [part.strip(" \t\"'") for part in line.split("=")[0].split(".")]
        else:
            continue
        shared = min(len(here), len(wanted))
        if shared > best and here[:shared] == wanted[:shared]:
            best = shared
            found = number
    return found


def dumps(data: Mapping[str, object], path: tuple[str, ...] = ()) -> str:
    """`data` as TOML, laid out as the manual's studies are."""
    sections = {k: v for k, v in data.items() if isinstance(v, dict) and (not path or path == ("model",))}
    lines = [f"\n[{'.'.join(map(_key, path))}]\n"] if path else []
    lines += [f"{_key(key)} = {_laid_out(key, value)}\n" for key, value in data.items() if key not in sections]
    return "".join(lines + [dumps(section, (*path, key)) for key, section in sections.items() if section])


def _laid_out(key: str, value: object) -> str:
    if key in ("jumps", "reactions") and isinstance(value, list):
        return "".join(["[\n", *(f"    {_value(item)},\n" for item in value), "]"])
    return _value(value)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(item)}' for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(value)
