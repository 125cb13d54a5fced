"""Write the LLVM text of one thread's work. A PTX register is a slot on the stack, which holds its bits."""

import re
import struct
from typing import NamedTuple

from tests.card.parser import UnknownPtx, bits_of

SPECIAL_REGISTERS = ("ctaid", "ntid", "tid")  # along x, which are the thread's arguments


class Value(NamedTuple):
    type: str  # LLVM's
    text: str

    def __str__(self):
        return f"{self.type} {self.text}"

    @property
    def bits(self):
        return {"float": 32, "double": 64}.get(self.type) or int(self.type[1:])

    def like(self, other):
        """A Python number as a constant of this value's type. A value stays as it is."""
        if isinstance(other, Value):
            return other
        return Value(self.type, str(other) if self.type[0] == "i" else f"0x{struct.pack('>d', other).hex()}")


def llvm_type(type_):
    return {"f32": "float", "f64": "double"}.get(type_) or f"i{bits_of(type_)}"


class Writer:
    def __init__(self, addresses):
        self.addresses = addresses  # of the variables, by name
        self.widths = {}  # of the registers that are declared so far
        self.slots = {}
        self.declarations = {}
        self.lines = []

    def assign(self, type_, expression):
        value = Value(type_, f"%v{len(self.lines)}")
        self.lines.append(f"{value.text} = {expression}")
        return value

    def op(self, opcode, a, b):
        return self.assign(a.type, f"{opcode} {a}, {a.like(b).text}")

    def test(self, comparison, a, b):
        return self.assign("i1", f"{'icmp' if a.type[0] == 'i' else 'fcmp'} {comparison} {a}, {a.like(b).text}")

    def select(self, test, yes, no):
        typed = yes if isinstance(yes, Value) else no
        return self.assign(typed.type, f"select {test}, {typed.like(yes)}, {typed.like(no)}")

    def cast(self, opcode, value, type_):
        return value if value.type == type_ else self.assign(type_, f"{opcode} {value} to {type_}")

    def resized(self, value, bits, signed=False):
        return self.cast("trunc" if bits < value.bits else "sext" if signed else "zext", value, f"i{bits}")

    def as_bits(self, value):
        return self.cast("bitcast", value, f"i{value.bits}")

    def intrinsic(self, name, first, *rest, result=None):
        """A call of one of LLVM's own functions, whose `result` has the first argument's type unless it is given."""
        args = [first, *map(first.like, rest)]
        suffix = first.type if first.type[0] == "i" else f"f{first.bits}"
        function = f"{result or first.type} @llvm.{name}{f'.{result}' if result else ''}.{suffix}"
        self.declarations[f"declare {function}({', '.join(arg.type for arg in args)})"] = None
        return self.assign(result or first.type, f"call {function}({', '.join(map(str, args))})")

    def begin(self, block):
        self.lines += [f'br label %"{block}"', f'"{block}":']

    def leave(self, terminator):
        """End the present block. What follows is reached only through a label."""
        self.lines += [terminator, f"after{len(self.lines)}:"]

    def only_if(self, test, otherwise):
        block = f"then{len(self.lines)}"
        self.lines += [f'br {test}, label %{block}, label %"{otherwise}"', f"{block}:"]

    def read(self, operand, type_):
        """A register, a number or a variable's address, as a value of this PTX type."""
        bits = bits_of(type_)
        if operand.startswith("!"):
            return self.op("xor", self.read(operand[1:], type_), 1)
        if operand[:2] in ("0f", "0d"):  # the bits of a float
            value = Value(f"i{4 * len(operand[2:])}", str(int(operand[2:], 16)))
            if value.bits != bits:
                raise UnknownPtx(f"{operand} does not have {bits} bits")
        elif operand[0] in "-0123456789":
            value = Value(f"i{bits}", str(int(operand.removesuffix("U"), 0) % 2**bits))
        elif operand in self.addresses:
            value = Value("i64", str(self.addresses[operand]))
        elif operand.removesuffix(".x")[1:] in SPECIAL_REGISTERS:
            value = Value("i32", operand.removesuffix(".x"))
        else:
            slot, width = self._slot(operand)
            value = self.assign(f"i{width}", f"load i{width}, ptr {slot}")
        if value.bits < bits:
            raise UnknownPtx(f"{operand} has fewer than {bits} bits")
        return self.cast("bitcast", self.resized(value, bits), llvm_type(type_))

    def write(self, operand, value, signed=False):
        """Put a value in a register, extended to its width. The operand `_` discards it."""
        if operand != "_":
            slot, width = self._slot(operand)
            if width < value.bits:
                raise UnknownPtx(f"{operand} has fewer than {value.bits} bits")
            self.lines.append(f"store {self.resized(self.as_bits(value), width, signed)}, ptr {slot}")

    def _slot(self, register):
        width = self.widths.get(register) or self.widths.get(re.sub(r"\d+$", "<>", register))
        if width is None:
            raise UnknownPtx(f"{register} is not declared")
        slot = f"%register.{register.lstrip('%')}.{width}"
        self.slots[f"{slot} = alloca i{width}"] = None
        return slot, width
