"""Make a card count subnormal numbers as 0, so that a population dies out there at the same step as on a CPU.

A CPU has a mode in which arithmetic reads and gives zeros in their place, while moves pass their bits on. A card has
that mode for float32 only, so for float64 the kernel's text says it, by a test of the high word.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from jaxpop.compiler.emitter.ir import COMPARISONS, Buffer, Value
from jaxpop.compiler.emitter.liveness import Liveness
from jaxpop.compiler.emitter.printer import Printer, Tile, source_of

FLOAT32_ATTRIBUTE = '"denormal-fp-math-f32"="preserve-sign,preserve-sign"'  # which gives instructions their .ftz

_TINY = sys.float_info.min  # the least normal number
# A sum that is not 0 is at least this share of each term, since even an unrounded product has only 106 digits.
_CANCELLATION = 2.0**-110
_LARGE = _TINY / _CANCELLATION  # a term from this size on keeps its sum normal, and swallows a subnormal one
_EXPONENT = 0x7FF00000  # its bits in the high word
_FRACTION_BITS = 52
# NVIDIA's compiler makes two instructions of this, and four of a select, which it also makes of a guarded product
# without the branch. The high words of doubles are in the same order as float32s.
_TIMES_ZERO_IF_SMALL = (
    "{ .reg .pred small; .reg .b32 low, high; .reg .f32 size; mov.b64 {low, high}, $0; abs.f32 size, high; "
    "setp.lt.f32 small, size, 0f00100000; @!small bra kept${:uid}; mul.rn.f64 $0, $0, 0d0000000000000000; "
    "kept${:uid}: }"
)

_MOVES = frozenset(("select", "phi", "result", "neg", "abs", "copysign", "view", "store"))
_TO_WHOLE = frozenset(("floor", "ceil", "trunc", "roundeven"))


class FlushingPrinter(Printer):
    """Prints the kernel of one thread. Beside a value that may be subnormal it defines a flushed twin, where needed.

    A card with `fast_doubles` multiplies such a value by 0. Others select its bits, to spare their few float64 units.
    """

    def __init__(self, live: Liveness, offsets: Mapping[Buffer, int], fast_doubles: bool) -> None:
        super().__init__(live, Tile(1), offsets)
        self._fast_doubles = fast_doubles
        values = sorted((value for value in live.uses if value not in self.absorbed), key=lambda value: value.number)
        self._least: dict[Value, float] = {}  # a bound on each float64's size once it is flushed, unless it is 0
        self._underflowing: set[Value] = set()  # results that a CPU would have flushed
        for value in filter(_is_double, values):
            least = self._least_result(value)
            self._least[value] = max(least, _TINY)
            if least < _TINY:
                self._underflowing.add(value)
        self._given = _given_subnormals(values)  # which a CPU holds too, and only its arithmetic reads as 0
        self._flushed_by = {value: self._flushed_operands(value) for value in values}
        self._twinned = set().union(*self._flushed_by.values())
        self._flushed_now = self._underflowing  # between operations it is phis that read

    def _operands(self, value: Value) -> list[Value]:
        """Those of a fused sum are its two factors and then its other term."""
        place = self.live.fused.get(value)
        args = value.args if place is None else (*value.args[place].args, value.args[1 - place])
        return [source_of(arg) for arg in args]

    def _least_result(self, value: Value) -> float:
        """The least size, other than 0, that the card's operation gives for flushed operands."""
        operands = self._operands(value)
        sizes = [self._least.get(operand, _TINY) for operand in operands]
        if value.known is not None:
            return _size(value) if _size(value) >= _TINY else _TINY
        if value.op in ("add", "sub", "fma"):
            terms = [math.prod(sizes[:-1]), sizes[-1]]
            if constant := max(map(_size, operands[-1:] if len(operands) == 3 else operands)):
                return constant * _CANCELLATION
            return min(*terms, max(terms) * _CANCELLATION)
        if value.op == "mul":
            return math.prod(sizes)
        if value.op == "div":
            return sizes[0] / _size(operands[1]) if _size(operands[1]) >= _TINY else 0
        if value.op == "sqrt":
            return math.sqrt(sizes[0])
        if value.op == "cast":
            return float(np.finfo(np.float32).tiny) if operands[0].dtype.kind == "f" else 1
        if value.op in _TO_WHOLE:
            return 1
        if value.op in ("neg", "abs", "copysign"):
            return sizes[0]
        return _TINY if value.op in _MOVES or value.op == "load" else 0

    def _flushed_operands(self, value: Value) -> set[Value]:
        operands = self._operands(value)
        doubtful = {x for x in operands if x in self._underflowing or (x in self._given and value.op not in _MOVES)}
        return set() if not doubtful or _is_blind(value, operands) else doubtful

    def _name(self, value: Value, varying: bool) -> str:
        value = source_of(value)
        if value not in self._flushed_now:
            return super()._name(value, varying)
        if value.known is not None:
            return str(math.copysign(0, value.known))
        return f"{super()._name(value, varying)}.flushed"

    def _value(self, value: Value) -> None:
        self._flushed_now = self._flushed_by[value]
        super()._value(value)
        self._flushed_now = self._underflowing

    def _defined(self, value: Value) -> None:
        if value not in self._twinned:
            return
        x = super()._name(value, False)
        if self._fast_doubles:
            self.lines.append(
                f'{x}.flushed = call double asm "{_TIMES_ZERO_IF_SMALL}", "=d,0"(double {x}) memory(none)'
            )
        else:
            self.lines += [
                f"{x}.words = bitcast double {x} to <2 x i32>",
                f"{x}.high = extractelement <2 x i32> {x}.words, i32 1",
                f"{x}.exponent = and i32 {x}.high, {_EXPONENT}",
                f"{x}.small = icmp eq i32 {x}.exponent, 0",
                f"{x}.sign = and i32 {x}.high, {-(2**31)}",
                f"{x}.zero.words = insertelement <2 x i32> zeroinitializer, i32 {x}.sign, i32 1",
                f"{x}.zero = bitcast <2 x i32> {x}.zero.words to double",
                f"{x}.flushed = select i1 {x}.small, double {x}.zero, double {x}",
            ]


def _is_double(value: Value) -> bool:
    return value.dtype == np.float64


def _size(value: Value) -> float:
    """The size of a finite constant, and 0 for any other value."""
    return abs(value.known) if value.known is not None and math.isfinite(value.known) else 0


def _is_blind(value: Value, operands: list[Value]) -> bool:
    """Whether the operation gives for a subnormal operand what it gives for 0."""
    if value.op in COMPARISONS:
        return operands[0] is operands[1] or any(abs(x.known or 0) >= _TINY for x in operands)
    if value.op in ("add", "sub") and len(operands) == 2:
        return any(_size(x) >= _LARGE for x in operands)
    return value.op in ("cast", "trunc", "roundeven")


def _given_subnormals(values: list[Value]) -> set[Value]:
    """The float64 values that may be subnormal on a CPU too: inputs, constants, bits, and wherever those are moved."""
    moved_to: defaultdict[object, list[Value | Buffer]] = defaultdict(list)
    waiting: list[Value | Buffer] = []
    for value in filter(_is_double, values):
        if isinstance(buffer := value.detail, Buffer):
            if value.op == "store":
                moved_to[value.args[1]].append(buffer)
            else:
                moved_to[buffer].append(value)
                waiting += [buffer] * (buffer.address is not None)
        elif value.op == "view":
            bits = value.args[0]
            waiting += [value] * (bits.op != "shl" or (bits.args[1].known or 0) < _FRACTION_BITS)
        elif value.op in _MOVES:
            for arg in value.args[:1] if value.op == "copysign" else value.args:
                moved_to[arg].append(value)
        elif 0 < _size(value) < _TINY:
            waiting.append(value)
    reached: set[Value | Buffer] = set()
    while waiting:
        if (holder := waiting.pop()) not in reached:
            reached.add(holder)
            waiting += moved_to[holder]
    return {holder for holder in reached if isinstance(holder, Value)}
