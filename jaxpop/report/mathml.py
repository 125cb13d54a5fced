"""A parsed expression as MathML, with the brackets that its meaning needs and no others."""

import collections
import enum
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

from jaxpop.formats.equations.parser import COMPARISONS, Node

# The letters that cannot be taken for Latin ones. Unicode spells lambda without its b.
_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {name.title(): letter.upper() for name, letter in _GREEK.items() if letter in "γδθλξπσφψω"}
_SUBSCRIPTED = re.compile(r"([^\W\d_]+)(?:_([^\W_]+(?:_[^\W_]+)*)|([0-9]+))")
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_TIMES = '<mo lspace="0" rspace="0.17em">&#x2062;</mo>'
_DOT = "<mo>⋅</mo>"


class Binding(enum.IntEnum):
    """How tightly a piece holds together. It needs brackets where a tighter one is expected."""

    CASES = enum.auto()
    OR = enum.auto()
    AND = enum.auto()
    NOT = enum.auto()
    COMPARISON = enum.auto()
    SUM = enum.auto()
    MATRIX_PRODUCT = enum.auto()
    PRODUCT = enum.auto()
    FRACTION = enum.auto()
    POWER = enum.auto()
    ATOM = enum.auto()


class Piece(NamedTuple):
    markup: str
    binding: Binding = Binding.ATOM
    is_signed: bool = False  # it begins with + or -, and so cannot follow another sign


def element(tag: str, *parts: str) -> str:
    """For the tags that count their children, such as `mfrac`."""
    return f"<{tag}>{''.join(f'<mrow>{part}</mrow>' for part in parts)}</{tag}>"


def sign(text: str) -> str:
    if text.isalpha():
        return f'<mo lspace="0.4em" rspace="0.4em">{text}</mo>'
    return f"<mo>{escape(_SIGNS.get(text, text))}</mo>"


def fenced(markup: str, fences: str = "()") -> str:
    # Browsers stretch brackets round a mere subscript too, which looks uneven.
    stretchy = str("<mfrac>" in markup or "<mtable>" in markup).lower()
    left, right = (f'<mo stretchy="{stretchy}" lspace="0" rspace="0">{fence}</mo>' for fence in fences)
    return f"<mrow>{left}{markup}{right}</mrow>"


def _held(piece: Piece, least: Binding, follows_sign: bool = False) -> Piece:
    return Piece(fenced(piece.markup)) if piece.binding < least or (follows_sign and piece.is_signed) else piece


def number(value: float) -> Piece:
    """With every digit that it has."""
    if value < 0:
        return _signed("-", number(-value))
    digits, _, exponent = repr(float(value)).partition("e")
    markup = f"<mn>{digits.removesuffix('.0')}</mn>"
    if not exponent:
        return Piece(markup)
    power = element("msup", "<mn>10</mn>", number(int(exponent)).markup)
    return Piece(power, Binding.POWER) if digits == "1" else Piece(markup + sign("×") + power, Binding.PRODUCT)


def _signed(text: str, piece: Piece) -> Piece:
    inner = _held(piece, Binding.PRODUCT, follows_sign=True)
    return Piece(f"<mrow>{sign(text)}{inner.markup}</mrow>", Binding.PRODUCT, is_signed=True)


def term(text: str, piece: Piece) -> str:
    """What follows the first term of a sum."""
    least = Binding.SUM if text == "+" else Binding.MATRIX_PRODUCT
    return f'<mo form="infix">{_SIGNS.get(text, text)}</mo>{_held(piece, least, follows_sign=True).markup}'


def product(factors: Sequence[Piece]) -> Piece:
    if len(factors) == 1:
        return factors[0]
    held = [_held(factor, Binding.PRODUCT, follows_sign=place > 0) for place, factor in enumerate(factors)]
    rest = (_times(left.markup, right.markup) + right.markup for left, right in itertools.pairwise(held))
    return Piece(held[0].markup + "".join(rest), Binding.PRODUCT, held[0].is_signed)


def _times(left: str, right: str) -> str:
    """Nothing, unless that could be misread: as one word or number, as an element, or as N at the time t - 1."""
    before, after = (re.findall(r">([^<]+)<", markup) for markup in (left, right))
    is_word = re.search(r"<mi>\w\w+</mi>$", left) or re.match(r"<mi>\w\w+</mi>(?!<mrow>)", right)
    is_numeral = after[0][0].isdigit() and (not right.startswith("<mfrac>") or left.endswith("</mn>"))
    is_argument = after[0] == "[" or (after[:2] == ["(", "t"] and before[-1] != ")")
    return _DOT if is_word or is_numeral or is_argument else _TIMES


def _fraction(above: Sequence[Piece], below: Sequence[Piece]) -> Piece:
    return Piece(element("mfrac", product(above).markup, product(below).markup), Binding.FRACTION)


def _listed(pieces: Iterable[Piece]) -> str:
    return sign(",").join(f"<mrow>{piece.markup}</mrow>" for piece in pieces)


def _applied(name: str, arguments: Iterable[Piece]) -> Piece:
    return Piece(f"<mi>{escape(name)}</mi>{fenced(_listed(arguments))}")


def _letters(text: str) -> str:
    return f"<mn>{escape(text)}</mn>" if text.isdigit() else f"<mi>{escape(_GREEK.get(text, text))}</mi>"


def _symbol(name: str) -> str:
    if parts := _SUBSCRIPTED.fullmatch(name):
        return element("msub", _letters(parts[1]), sign(",").join(map(_letters, (parts[2] or parts[3]).split("_"))))
    return _letters(name)


class Typesetter:
    """For one model. Those of its `names` that would look alike, such as N1 and N_1, stay as they were typed."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._uses = collections.Counter(map(_symbol, set(names)))

    def name(self, name: str) -> str:
        symbol = _symbol(name)
        return symbol if self._uses[symbol] <= 1 else f"<mi>{escape(name)}</mi>"

    def terms(self, node: Node, least: Binding = Binding.SUM) -> list[str]:
        """The terms of a sum, between which a line may break. Anything else is one term, held to `least`."""
        if node.form != "chain" or node.signs[0].text not in ("+", "-"):
            return [_held(self.piece(node), least).markup]
        first, *others = map(self.piece, node.operands)
        return [_held(first, Binding.SUM).markup, *(term(s.text, other) for s, other in zip(node.signs, others))]

    def piece(self, node: Node) -> Piece:
        return getattr(self, f"_{node.form}")(node)

    def _number(self, node: Node) -> Piece:
        pi = _symbol("pi")
        return Piece(pi) if node.number == math.pi and not self._uses[pi] else number(node.number)

    def _name(self, node: Node) -> Piece:
        return Piece(self.name(node.name))

    def _prefix(self, node: Node) -> Piece:
        inner = self.piece(node.operands[0])
        if node.name == "not":
            return Piece(sign("not") + _held(inner, Binding.NOT).markup, Binding.NOT)
        return _signed(node.name, inner)

    def _chain(self, node: Node) -> Piece:
        first = node.signs[0].text
        if first in ("+", "-"):
            markup = "".join(self.terms(node))
            return Piece(markup, Binding.SUM, markup.startswith((f"<mrow>{sign('-')}", f"<mrow>{sign('+')}")))
        if first not in (*COMPARISONS, "and", "or"):
            return self._product(node)
        binding = {"and": Binding.AND, "or": Binding.OR}.get(first, Binding.COMPARISON)
        head, *rest = (_held(self.piece(operand), Binding(binding + 1)).markup for operand in node.operands)
        return Piece(head + "".join(sign(s.text) + markup for s, markup in zip(node.signs, rest)), binding)

    def _product(self, node: Node) -> Piece:
        """a*b/c/d*e is the fraction ab over cd, times e."""
        done: list[Piece] = []
        above = [self.piece(node.operands[0])]
        below: list[Piece] = []
        for token, piece in zip(node.signs, map(self.piece, node.operands[1:])):
            if token.text == "/":
                below.append(piece)
                continue
            if below:
                done.append(_fraction(above, below))
                above = []
                below = []
            if token.text == "*":
                above.append(piece)
                continue
            pair = (product(done + above), piece)
            done = []
            if token.text == "%":
                above = [_applied("mod", pair)]
            else:  # side by side would be the product of elements
                markup = sign("@").join(_held(each, Binding.FRACTION).markup for each in pair)
                above = [Piece(markup, Binding.MATRIX_PRODUCT)]
        return product([*done, _fraction(above, below)] if below else done + above)

    def _power(self, node: Node) -> Piece:
        base, exponent = map(self.piece, node.operands)
        if node.operands[0].form == "name" and base.markup.startswith("<msub>"):
            scripts = base.markup.removeprefix("<msub>").removesuffix("</msub>")
            return Piece(f"<msubsup>{scripts}<mrow>{exponent.markup}</mrow></msubsup>", Binding.POWER)
        return Piece(element("msup", _held(base, Binding.ATOM).markup, exponent.markup), Binding.POWER)

    def _call(self, node: Node) -> Piece:
        arguments = [self.piece(operand) for operand in node.operands]
        inner = _listed(arguments)
        if node.name == "sqrt":
            return Piece(element("msqrt", inner), Binding.POWER)
        if node.name == "cbrt":
            return Piece(element("mroot", inner, "<mn>3</mn>"), Binding.POWER)
        if node.name in _FENCES and ">|<" not in inner:  # bars within bars can be paired in two ways
            return Piece(fenced(inner, _FENCES[node.name]))
        if node.name == "laplacian":
            return Piece(f'<mi mathvariant="normal">Δ</mi>{fenced(inner)}')
        if node.name == "inf":
            return Piece("<mn>∞</mn>")
        return _applied("ln" if node.name == "log" else node.name, arguments)

    def _choice(self, node: Node) -> Piece:
        rows = []
        while node.form == "choice":
            condition, value, node = node.operands
            rows.append(
                (self.piece(value), "<mtext>if&#xA0;</mtext>" + _held(self.piece(condition), Binding.OR).markup)
            )
        rows.append((self.piece(node), "<mtext>otherwise</mtext>"))
        table = "".join(f"<mtr>{element('mtd', value.markup)}{element('mtd', when)}</mtr>" for value, when in rows)
        return Piece(f"<mrow><mo>{{</mo><mtable>{table}</mtable></mrow>", Binding.CASES)

    def _delay(self, node: Node) -> Piece:
        value, length = map(self.piece, node.operands)
        if node.operands[0].form != "name":
            return _applied("delay", (value, length))
        return Piece(value.markup + fenced(self.name("t") + term("-", length)))

    def _element(self, node: Node) -> Piece:
        """As tables and legends name it. A subscript would make x[0] look like x0."""
        array, *indices = map(self.piece, node.operands)
        return Piece(_held(array, Binding.ATOM).markup + fenced(_listed(indices), "[]"))

    def _slice(self, node: Node) -> Piece:
        parts = ("" if part.form == "blank" else self.piece(part).markup for part in node.operands)
        return Piece(sign(":").join(parts).removesuffix(sign(":")))

    def _list(self, node: Node) -> Piece:
        return Piece(fenced(_listed(map(self.piece, node.operands)), "[]"))
