"""Parse tokens into a tree, with the precedence of mathematics."""

import math
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxpop.errors import InputError
from jaxpop.formats.equations.tokens import Source, Token, plain_signs, tokenize

DEEPEST_NESTING = 100

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_IF, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(9)
_LEVELS = {
    "if": _IF,
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(COMPARISONS, _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/%@", _PRODUCT),
    "^": _POWER,
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Node(NamedTuple):
    """One of the allowed forms.

    form       holds                        operands
    number     `number`
    name       `name`
    call       the function's `name`        its arguments
    prefix     "-", "+" or "not" as `name`  one
    chain      `signs` between operands     two or more, of one precedence; flat, so a long sum is not deep
    power                                   base, exponent
    choice                                  condition, if true, if false
    delay                                   value, length
    element                                 array, indices or slices
    slice                                   start, stop, step
    blank                                   none: it is a part of a slice that was left out
    list                                    the elements
    """

    form: str
    operands: tuple["Node", ...]
    position: int
    name: str = ""
    number: float = 0.0
    signs: tuple[Token, ...] = ()

    def walk(self) -> Iterator["Node"]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.operands))

    @property
    def operations(self) -> int:
        return sum(len(node.signs) or 1 for node in self.walk() if node.operands)


def parse(source: Source) -> Node:
    parser = _Parser(source)
    tree = parser.expression(_IF, 0)
    if parser.next.kind != "end":
        raise parser.unexpected()
    return tree


class _Parser:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.tokens = tokenize(source)
        self.place = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.place]

    def take(self) -> Token:
        self.place += 1
        return self.tokens[self.place - 1]

    def deeper(self, depth: int) -> int:
        if depth >= DEEPEST_NESTING:
            message = f"it is nested more than {DEEPEST_NESTING} levels deep. Split it into helper expressions."
            raise self.source.error(self.next.position, message)
        return depth + 1

    def expression(self, lowest: int, depth: int) -> Node:
        """As much as can be read with operators of at least this level."""
        depth = self.deeper(depth)
        left = self.operand(depth)
        while (level := _LEVELS.get(self.next.text, -1)) >= lowest:
            position = self.next.position
            depth = self.deeper(depth)
            if level == _IF:
                self.take()
                condition = self.expression(_OR, depth)
                if self.next.text != "else":
                    raise self.source.error(position, "this 'if' has no 'else'. Write: a if condition else b.")
                self.take()
                left = Node("choice", (condition, left, self.expression(_IF, depth)), position)
            elif level == _POWER:
                self.take()
                left = Node("power", (left, self.expression(_POWER, depth)), position)
            else:
                signs = []
                operands = [left]
                while _LEVELS.get(self.next.text) == level:
                    signs.append(self.take())
                    operands.append(self.expression(level + 1, depth))
                left = Node("chain", tuple(operands), position, signs=tuple(signs))
        return left

    def operand(self, depth: int) -> Node:
        token = self.next
        if token.text in ("-", "+", "not"):
            self.take()
            inner = self.expression(_NOT if token.text == "not" else _SIGN, depth)
            return Node("prefix", (inner,), token.position, token.text)
        if token.kind == "number":
            node = self.number(self.take())
        elif token.kind == "name" or (token.text == "if" and self.tokens[self.place + 1].text == "("):
            self.take()
            is_call = self.next.text == "("
            node = Node("call" if is_call else "name", self.group(depth) if is_call else (), token.position, token.text)
        elif token.text in _CLOSERS:
            items = self.group(depth)
            # Papers group with all three kinds of bracket, so one item is never a list.
            node = items[0] if len(items) == 1 else Node("list", items, token.position)
            if not items or (len(items) > 1 and token.text != "["):
                message = "these brackets must hold one value. Write decimals with a point, and lists as [a, b]."
                raise self.source.error(token.position, message)
        else:
            raise self.source.error(token.position, self.missing_value(token))
        while self.next.text == "[":
            position = self.next.position
            depth = self.deeper(depth)
            node = Node("element", (node, *self.group(depth, self.index)), position)
        if self.next.kind == "superscript":
            raised = self.take()
            digits = plain_signs(unicodedata.normalize("NFKC", raised.text))
            node = Node("power", (node, self.number(raised._replace(text=digits))), raised.position)
        return node

    def number(self, token: Token) -> Node:
        if math.isinf(float(token.text)):
            raise self.source.error(token.position, "this number is too large. The limit is about 1e308.")
        return Node("number", (), token.position, number=float(token.text))

    def item(self, depth: int) -> Node:
        return self.expression(_IF, depth)

    def index(self, depth: int) -> Node:
        """One index of an array, or a slice such as 1:, :-1 or ::2."""
        position = self.next.position
        blank = Node("blank", (), position)
        parts = [blank if self.next.text == ":" else self.item(depth)]
        while self.next.text == ":" and len(parts) < 3:
            self.take()
            parts.append(blank if self.next.text in (":", ",", "]") else self.item(depth))
        return parts[0] if len(parts) == 1 else Node("slice", (*parts, blank)[:3], position)

    def group(self, depth: int, read: Callable[[int], Node] | None = None) -> tuple[Node, ...]:
        """What stands between a pair of brackets, separated by commas. By default each is `read` as an expression."""
        read = read or self.item
        opener = self.take()
        closer = _CLOSERS[opener.text]
        items = [] if self.next.text == closer else [read(depth)]
        while self.next.text == ",":
            self.take()
            items.append(read(depth))
        if self.next.text != closer and (self.next.kind == "end" or self.next.text in _CLOSERS.values()):
            raise self.source.error(opener.position, f"this {opener.text!r} is never closed. Add a {closer!r}.")
        if self.next.text != closer:
            raise self.unexpected()
        self.take()
        return tuple(items)

    def missing_value(self, token: Token) -> str:
        if token.kind == "end":
            return "it ends too early. Add the value that should follow." if self.place else "it is empty. Fill it in."
        if self.source.text[token.position] == "|":
            return "a value is missing before '|'. For an absolute value write abs(x)."
        return f"a value is missing before {token.text!r}. Add a number or a name, or remove the sign."

    def unexpected(self) -> InputError:
        token = self.next
        before = self.tokens[self.place - 1]
        if token.text == ",":
            message = "a comma cannot stand here. Write decimals with a point, as in 0.5."
        elif token.text == ":":
            message = "':' belongs only in a slice, as in x[1:]. For a condition write where(condition, a, b)."
        elif token.text in _CLOSERS.values():
            message = f"this {token.text!r} was never opened. Remove it, or add the opening bracket."
        elif token.kind in ("number", "name") or token.text in _CLOSERS:
            message = (
                f"a sign is missing between {before.text!r} and {token.text!r}. Write every product with *, as in "
                "2*x, and every function with brackets, as in sin(x)."
            )
        else:
            message = f"{token.text!r} cannot stand here. Remove it, or add brackets."
        return self.source.error(token.position, message)
