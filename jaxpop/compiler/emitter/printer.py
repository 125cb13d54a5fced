"""Write a kernel out as LLVM text, for a given number of lanes."""

import itertools
import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxpop.compiler.emitter.ir import BOOL, COMPARISONS, Branch, Buffer, Loop, Region, Value
from jaxpop.compiler.emitter.liveness import Liveness

_COPY = "\0"  # stands for the number of the copy in a line that is written once for each
# Operations of one copy that stand together. With fewer, all copies need their registers at once; with many more, the
# processor no longer sees the next copy while this one waits.
_RUN = 12
_TIED_EVERY = 64  # operations, about those of one stage, after which the copies must be level again
_TIED = frozenset(("add", "sub", "mul", "div", "fma"))
_INTRINSICS = {
    **{name: name for name in ("sqrt", "floor", "ceil", "trunc", "roundeven", "fma", "copysign", "ctpop")},
    "abs": "fabs",
}


class Tile(NamedTuple):
    """The members that run together: `copies` vectors of `width` lanes.

    The copies' operations are interleaved, so that one runs while another waits for its operands.
    """

    width: int
    copies: int = 1

    @property
    def lanes(self) -> int:
        return self.width * self.copies


class Registers(NamedTuple):
    """A processor's vector registers."""

    constraint: str  # their letter in inline assembly
    size: int  # in bytes


class Text(NamedTuple):
    declarations: str
    body: str  # of a function whose first block has begun, and which has yet to return


def element_type(dtype: np.dtype, in_memory: bool = False) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL and not in_memory else f"i{8 * dtype.itemsize}"


def _literal(number: object, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return f"0x{struct.unpack('Q', struct.pack('d', number))[0]:016X}"
    return str(number).lower()


class Printer:
    def __init__(
        self, live: Liveness, tile: Tile, offsets: Mapping[Buffer, int], registers: Registers | None = None
    ) -> None:
        self.live = live
        self.tile = tile
        self.offsets = offsets
        self.registers = registers
        self.untied = 0  # operations since the copies were last tied together
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self.block = "entry"
        self.blocks = 0
        self.absorbed = {value.args[place] for value, place in live.fused.items()}
        self.spread: set[Value] = set()  # uniform values that a varying operation reads
        self.types: dict[tuple[np.dtype, bool], str] = {}

    def text(self) -> Text:
        if self.tile.width > 1:
            self.spread = {arg for value in self.live.uses if value.varying for arg in self._spread_args(value)}
        for buffer in self.live.buffers:
            if buffer.contents is not None:
                data = "".join(f"\\{byte:02X}" for byte in buffer.contents.tobytes())
                size = buffer.contents.nbytes
                self.declarations[f'{buffer.address} = private constant [{size} x i8] c"{data}", align 8'] = None
        for offset in sorted(set(self.offsets.values())):
            self.lines.append(f"%work{offset} = getelementptr i8, ptr %work, i64 {offset}")
        self._region(self.live.root)
        return Text("\n".join(self.declarations), "\n".join(self._with_copies()))

    def _with_copies(self) -> Iterator[str]:
        """A block's phis stay ahead of its other lines."""
        for (varying, _), group in itertools.groupby(self.lines, lambda line: (_COPY in line, "= phi " in line)):
            lines = list(group)
            for first in range(0, len(lines), _RUN):
                text = "\n".join(lines[first : first + _RUN])
                yield from (text.replace(_COPY, str(copy)) for copy in range(self.tile.copies if varying else 1))

    def _spread_args(self, value: Value) -> Iterator[Value]:
        if value.op in ("load", "store"):
            args = value.args[1:]
        elif value in self.live.fused:
            args = (*value.args[self.live.fused[value]].args, value.args[1 - self.live.fused[value]])
        else:
            args = () if value in self.absorbed else value.args
        return (source_of(arg) for arg in args if not arg.varying)

    def _type(self, dtype: np.dtype, varying: bool) -> str:
        if (dtype, varying) not in self.types:
            name = element_type(dtype)
            self.types[dtype, varying] = f"<{self.tile.width} x {name}>" if varying and self.tile.width > 1 else name
        return self.types[dtype, varying]

    def _name(self, value: Value, varying: bool) -> str:
        value = source_of(value)
        as_vector = varying and self.tile.width > 1
        if value.op == "constant":
            text = _literal(value.detail, value.dtype)
            return f"splat ({element_type(value.dtype)} {text})" if as_vector else text
        if value.varying:
            return f"%v{value.number}.{_COPY}"
        return f"%s{value.number}" if as_vector else f"%v{value.number}"

    def _typed(self, value: Value, varying: bool) -> str:
        return f"{self._type(value.dtype, varying)} {self._name(value, varying)}"

    def _begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def _defined(self, value: Value) -> None:
        if value in self.spread:
            vector = self._type(value.dtype, True)
            self.lines += [
                f"%f{value.number} = insertelement {vector} poison, {self._typed(value, False)}, i32 0",
                f"%s{value.number} = shufflevector {vector} %f{value.number}, {vector} poison, "
                f"<{self.tile.width} x i32> zeroinitializer",
            ]

    def _region(self, region: Region, after: str = "") -> None:
        for statement in self.live.statements(region):
            if isinstance(statement, Loop):
                self._loop(statement)
            elif isinstance(statement, Branch):
                self._branch(statement)
            elif statement.op == "exit":
                self.lines.append(f"br {self._typed(statement.args[0], False)}, label %{after}.not, label %{after}")
                self._begin(f"{after}.not")
            elif statement not in self.absorbed:
                self._value(statement)
                self._defined(statement)

    def _phis(self, owner: Loop | Branch, first: str, second: str) -> None:
        for phi in owner.phis:
            if phi in self.live.uses:
                a, b = (self._name(arg, phi.varying) for arg in phi.args)
                kind = self._type(phi.dtype, phi.varying)
                self.lines.append(f"{self._name(phi, False)} = phi {kind} [{a}, %{first}], [{b}, %{second}]")
        for phi in owner.phis:
            self._defined(phi)

    def _loop(self, loop: Loop) -> None:
        self.blocks += 1
        name = f"loop{self.blocks}"
        before = self.block
        self.lines.append(f"br label %{name}")
        self._begin(name)
        self._phis(loop, before, f"{name}.again")
        self._region(loop.regions[0], f"{name}.end")
        self.lines += [f"br label %{name}.again", f"{name}.again:", f"br label %{name}"]
        self._begin(f"{name}.end")

    def _branch(self, branch: Branch) -> None:
        assert branch.test is not None
        self.blocks += 1
        name = f"branch{self.blocks}"
        self.lines.append(f"br {self._typed(branch.test, False)}, label %{name}.0, label %{name}.1")
        ends = []
        for side, region in enumerate(branch.regions):
            self._begin(f"{name}.{side}")
            self._region(region)
            ends.append(self.block)
            self.lines.append(f"br label %{name}.end")
        self._begin(f"{name}.end")
        self._phis(branch, *ends)

    def _value(self, value: Value) -> None:
        name = self._name(value, False)
        if value.op in ("load", "store"):
            self._access(value, name)
        elif value.op == "any":
            self._any(value, name)
        else:
            expression = self._fused(value, name) if value in self.live.fused else self._expression(value)
            self.untied += value.varying
            if self.untied >= _TIED_EVERY and self._can_tie(value):
                self._tie(value, name, expression)
            else:
                self.lines.append(f"{name} = {expression}")

    def _can_tie(self, value: Value) -> bool:
        fills = self.registers is not None and self.tile.width * value.dtype.itemsize == self.registers.size
        return fills and self.tile.copies > 1 and value.varying and value.op in _TIED and value.dtype.kind == "f"

    def _tie(self, value: Value, name: str, expression: str) -> None:
        """Pass the value's copies through empty assembly, which costs nothing but needs them all at once.

        Otherwise LLVM may save registers by putting all of one copy before the next, and each then waits alone.
        """
        assert self.registers is not None
        self.untied = 0
        copies = range(self.tile.copies)
        kind = self._type(value.dtype, True)
        whole = "{" + ", ".join(kind for _ in copies) + "}"
        constraints = ",".join([*(f"={self.registers.constraint}" for _ in copies), *map(str, copies)])
        names = [name.replace(_COPY, str(copy)) for copy in copies]
        given = ", ".join(f"{kind} {own}.untied" for own in names)
        self.lines += [
            f"{name}.untied = {expression}",
            f'{names[0]}.all = call {whole} asm "", "{constraints}"({given})',
            *(f"{own} = extractvalue {whole} {names[0]}.all, {copy}" for copy, own in enumerate(names)),
        ]

    def _expression(self, value: Value) -> str:
        op = value.op
        varying = value.varying
        if op == "lanes":
            numbers = ", ".join(f"i64 {lane}" for lane in range(self.tile.width))
            return f"add {self._type(value.dtype, True)} <{numbers}>, zeroinitializer"
        first = value.args[0]
        kind = first.dtype.kind
        if op == "in_lane":
            return f"extractelement {self._typed(first, True).replace(_COPY, '0')}, i32 {value.detail}"
        if op == "select":
            # A test that is no vector would become a branch, across which LLVM moves one copy after the others.
            test = self._typed(first, varying)
            return f"select {test}, {self._typed(value.args[1], varying)}, {self._typed(value.args[2], varying)}"
        if op in ("cast", "view"):
            opcode = "bitcast" if op == "view" else _cast(first.dtype, value.dtype)
            return f"{opcode} {self._typed(first, varying)} to {self._type(value.dtype, varying)}"
        if op in _INTRINSICS or op in ("min", "max"):
            name = _INTRINSICS.get(op, ("s" if kind == "i" else "u") + op)
            return self._call(name, value, [self._name(arg, varying) for arg in value.args])
        if op == "neg":
            return f"fneg {self._typed(first, varying)}"
        sign = "s" if kind == "i" else "u"
        if op in COMPARISONS and kind == "f":
            op = "fcmp une" if op == "ne" else f"fcmp o{op}"
        elif op in COMPARISONS:
            op = f"icmp {op}" if op in ("eq", "ne") else f"icmp {sign}{op}"
        elif kind == "f":
            op = f"f{op}"
        elif op in ("div", "rem"):
            op = sign + op
        return f"{op} {self._typed(first, varying)}, {self._name(value.args[1], varying)}"

    def _call(self, intrinsic: str, value: Value, args: list[str]) -> str:
        kind = self._type(value.dtype, value.varying)
        scalar = f"f{8 * value.dtype.itemsize}" if value.dtype.kind == "f" else element_type(value.dtype)
        function = f"{kind} @llvm.{intrinsic}.{f'v{self.tile.width}' if kind[0] == '<' else ''}{scalar}"
        self.declarations[f"declare {function}({', '.join([kind] * len(args))})"] = None
        return f"call {function}({', '.join(f'{kind} {arg}' for arg in args)})"

    def _fused(self, value: Value, name: str) -> str:
        place = self.live.fused[value]
        args = [self._name(arg, value.varying) for arg in (*value.args[place].args, value.args[1 - place])]
        if value.op == "sub":
            negated = 0 if place == 1 else 2
            self.lines.append(f"{name}.minus = fneg {self._type(value.dtype, value.varying)} {args[negated]}")
            args[negated] = f"{name}.minus"
        return self._call("fma", value, args)

    def _any(self, value: Value, name: str) -> None:
        width, copies = self.tile
        kind = self._type(BOOL, True)
        flags = [self._name(value.args[0], True).replace(_COPY, str(copy)) for copy in range(copies)]
        for copy in range(1, copies):
            self.lines.append(f"{name}.{copy} = or {kind} {flags[copy - 1]}, {flags[copy]}")
            flags[copy] = f"{name}.{copy}"
        self.lines += [
            f"{name}.bits = bitcast {kind} {flags[-1]} to i{width}",
            f"{name} = icmp ne i{width} {name}.bits, 0",
        ]

    def _access(self, value: Value, name: str) -> None:
        """A load or a store. An element's lanes lie side by side, and a bool takes a byte."""
        buffer = value.detail
        assert isinstance(buffer, Buffer)
        width, copies = self.tile
        place = value.args[0]
        stored = element_type(buffer.dtype, in_memory=True)
        in_lanes = value.varying and width > 1
        held = f"<{width} x {stored}>" if in_lanes else stored
        lanes = self.tile.lanes if buffer.varying else 1
        base = f"getelementptr [{lanes} x {stored}], ptr {buffer.address or f'%work{self.offsets[buffer]}'}"
        align = f"align {buffer.dtype.itemsize}"
        is_bool = buffer.dtype == BOOL
        raw = f"{name}.raw" if is_bool else name
        if value.op == "store":
            raw = raw if is_bool else self._name(value.args[1], value.varying)
            if is_bool:
                self.lines.append(f"{raw} = zext {self._typed(value.args[1], value.varying)} to {held}")

        for copy in range(copies if value.varying else 1):
            own, data, index = (text.replace(_COPY, str(copy)) for text in (name, raw, self._name(place, False)))
            first = copy * width * buffer.varying
            if not (place.varying and in_lanes):
                self.lines.append(f"{own}.at = {base}, i64 {index}, i64 {first}")
                access = f"store {held} {data}" if value.op == "store" else f"{data} = load {held}"
                self.lines.append(f"{access}, ptr {own}.at, {align}")
                continue
            gathered = "poison"
            for lane in range(width):  # as fast as the processors' own gathers, which not all have
                part = f"{own}.{lane}"
                self.lines.append(f"{part}.index = extractelement <{width} x i64> {index}, i32 {lane}")
                self.lines.append(f"{part}.at = {base}, i64 {part}.index, i64 {first + lane * buffer.varying}")
                if value.op == "store":
                    self.lines.append(f"{part}.one = extractelement {held} {data}, i32 {lane}")
                    self.lines.append(f"store {stored} {part}.one, ptr {part}.at, {align}")
                else:
                    target = data if lane == width - 1 else part
                    self.lines.append(f"{part}.one = load {stored}, ptr {part}.at, {align}")
                    self.lines.append(f"{target} = insertelement {held} {gathered}, {stored} {part}.one, i32 {lane}")
                    gathered = target
        if is_bool and value.op == "load":
            self.lines.append(f"{name} = icmp ne {held} {raw}, zeroinitializer")


def source_of(value: Value) -> Value:
    """After a loop, its results are its phis."""
    return value.args[0] if value.op == "result" else value


def _cast(old: np.dtype, new: np.dtype) -> str:
    wider = old == BOOL or new.itemsize > old.itemsize
    if old.kind == "f":
        return ("fpext" if wider else "fptrunc") if new.kind == "f" else "fptosi" if new.kind == "i" else "fptoui"
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if not wider:
        return "bitcast" if new.itemsize == old.itemsize else "trunc"
    return "sext" if old.kind == "i" else "zext"
