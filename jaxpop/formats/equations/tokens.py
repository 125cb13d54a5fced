"""Cut an expression into numbers, names and signs, as typed or as pasted from a PDF."""

import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from jaxpop.errors import InputError

LONGEST_EXPRESSION = 10_000

# One character for one, so that a column in a message is a column of what was typed.
_LOOKALIKES = {
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d",
    "*": "\u00d7\u00b7\u22c5\u2219\u2217\u2022\u2a2f\u2715\u2062\uff0a",
    "/": "\u00f7\u2215\u2044\uff0f",
    "+": "\uff0b",
    "^": "\u02c6\uff3e",
    "(": "\uff08",
    ")": "\uff09",
    " ": "\u200b\u2060\u2061\ufeff",
}
_PLAIN = str.maketrans({lookalike: plain for plain, lookalikes in _LOOKALIKES.items() for lookalike in lookalikes})
_SYNONYMS = {
    "**": "^", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=",
    "&&": "and", "&": "and", "||": "or", "|": "or", "!": "not",
}  # fmt: skip
KEYWORDS = ("if", "else", "and", "or", "not")

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<superscript>[⁺⁻]?[⁰¹²³⁴-⁹]+)"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^%@<>()\[\]{},:&|!≤⩽≥⩾≠])"
    r"|(?P<name>√)"
)
_HINTS = {
    "=": "Give only the right-hand side of the equation. To compare two values, write ==.",
    ".": "A point belongs only inside a number, as in 0.5.",
    ";": "Give one expression for each name, and separate arguments with commas.",
    "?": "For a condition write where(condition, a, b).",
    "\\": "Write names without LaTeX, as in alpha or α.",
    "#": "Put comments outside the quotes.",
}


class ExpressionError(InputError):
    """A fault at one place in an expression. `text` lets a study file find the line."""

    text = ""


@dataclass(frozen=True)
class Source:
    """An expression as it was typed, and what to call it in messages."""

    text: str
    title: str

    def error(self, position: int, message: str) -> InputError:
        first = max(position - 50, 0)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : position + 30])
        pointer = " " * (position - first) + "^"
        error = ExpressionError(f"{self.title}, column {position + 1}: {message}\n    {shown}\n    {pointer}")
        error.text = self.text
        return error


class Token(NamedTuple):
    kind: str  # "number", "superscript", "name", "sign" or "end"
    text: str
    position: int


def plain_signs(text: str) -> str:
    return text.translate(_PLAIN)


def _continues_name(character: str) -> bool:
    # A raised letter would be normalised into the name, and so turn x to the n into a name xn.
    is_raised = unicodedata.decomposition(character).startswith("<super>")
    return not is_raised and (f"a{character}".isidentifier() or character in "₀₁₂₃₄₅₆₇₈₉")


def tokenize(source: Source) -> list[Token]:
    if len(source.text) > LONGEST_EXPRESSION:
        raise InputError(
            f"{source.title} has {len(source.text):,} characters, and the limit is {LONGEST_EXPRESSION:,}. "
            "Split it into helper expressions."
        )
    text = plain_signs(source.text)
    position = 0
    tokens = []
    while position < len(text):
        character = text[position]
        end = position + 1
        if match := _TOKEN.match(text, position):
            end = match.end()
            tokens.append(Token(str(match.lastgroup), _SYNONYMS.get(match[0], match[0]), position))
        elif character.isidentifier() and _continues_name(character):
            while end < len(text) and _continues_name(text[end]):
                end += 1
            name = unicodedata.normalize("NFKC", text[position:end])
            tokens.append(Token("sign" if name in KEYWORDS else "name", name, position))
        elif not character.isspace():
            hint = _HINTS.get(character, "Use numbers, names, + - * / ^, brackets and functions such as exp(x).")
            raise source.error(position, f"{character!r} cannot be used here. {hint}")
        position = end
    return [*tokens, Token("end", "", len(text))]
