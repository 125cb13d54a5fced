"""The emitter's own form of a kernel: scalar operations in nested loops, for a tile of members.

A value is *varying* if it has a lane for each member, and otherwise *uniform*. Equal operations are one value, and
each is placed in the outermost loop that has its operands, so LLVM needs no passes of its own before code generation.

A kernel for long arrays may run one member at a time instead. Its lanes then hold consecutive elements, and only the
values inside a loop over elements vary.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Union

import numpy as np

BOOL = np.dtype(bool)
INDEX = np.dtype(np.int64)

Operand = Union["Value", float]

_FOLDS: dict[str, Callable[[int, int], int]] = {
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "min": min, "max": max},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
}
COMPARISONS = frozenset(("lt", "le", "gt", "ge", "eq", "ne"))
_COMMUTATIVE = frozenset(("add", "mul", "and", "or", "xor", "eq", "ne"))


class Unsupported(Exception):
    """The function needs something that the emitter lacks. The message names it."""


class Region:
    """The kernel's body, that of a loop, or one side of a branch."""

    __slots__ = ("builder", "depth", "floor", "known", "owner", "parent", "statements")

    def __init__(self, builder: "Builder", parent: "Region | None", owner: "Loop | Branch | None") -> None:
        self.builder = builder
        self.parent = parent
        self.owner = owner
        self.depth: int = parent.depth + 1 if parent else 0
        # Work is not moved out of a branch, which may be there to skip it.
        self.floor: Region = parent.floor if parent and isinstance(owner, Loop) else self
        self.statements: list[Value | Loop | Branch] = []
        self.known: dict[tuple[object, ...], Value] = {}


class Buffer:
    """Memory for the elements of an array. `address` is LLVM text; without one it lies in the workspace."""

    __slots__ = ("address", "contents", "dtype", "read_only", "size", "stores", "varying")

    def __init__(
        self, size: int, dtype: np.dtype, varying: bool, address: str | None = None, read_only: bool = False
    ) -> None:
        self.size = size
        self.dtype = dtype
        self.varying = varying
        self.address = address
        self.read_only = read_only
        self.contents: np.ndarray | None = None  # of a table of constants
        self.stores: list[Value] = []


class Value:
    """One operation. Arithmetic on values is that of their type; Python numbers take that type."""

    __slots__ = ("args", "detail", "dtype", "number", "op", "region", "varying")

    def __init__(
        self, op: str, args: tuple["Value", ...], dtype: np.dtype, varying: bool, region: Region, detail: object = None
    ) -> None:
        self.op = op
        self.args = args
        self.dtype = dtype
        self.varying = varying
        self.region = region
        self.detail = detail  # a constant's number, the buffer of a load or store, or the loop or branch of a phi
        builder = region.builder
        self.number = builder.count = builder.count + 1

    @property
    def builder(self) -> "Builder":
        return self.region.builder

    @property
    def known(self) -> float | None:
        """The number, if this is a constant."""
        return self.detail if self.op == "constant" else None  # type: ignore[return-value]

    def like(self, other: Operand) -> "Value":
        return other if isinstance(other, Value) else self.builder.constant(other, self.dtype)

    def apply(self, op: str, *others: Operand) -> "Value":
        return self.builder.operation(op, self, *map(self.like, others))

    def __add__(self, other: Operand) -> "Value":
        return self.apply("add", other)

    def __sub__(self, other: Operand) -> "Value":
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: Operand) -> "Value":
        return self.apply("mul", other)

    def __truediv__(self, other: Operand) -> "Value":
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    def __mod__(self, other: Operand) -> "Value":
        """Of integers, with a divisor above 0."""
        return self.apply("rem", other)

    def __neg__(self) -> "Value":
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Value":
        return self.apply("abs") if self.dtype.kind == "f" else (self < 0).select(-self, self)

    def __and__(self, other: Operand) -> "Value":
        return self.apply("and", other)

    def __or__(self, other: Operand) -> "Value":
        return self.apply("or", other)

    def __xor__(self, other: Operand) -> "Value":
        return self.apply("xor", other)

    def __invert__(self) -> "Value":
        return self ^ (True if self.dtype == BOOL else -1)

    def __lshift__(self, other: Operand) -> "Value":
        return self.apply("shl", other)

    def __rshift__(self, other: Operand) -> "Value":
        return self.apply("ashr" if self.dtype.kind == "i" else "lshr", other)

    def __lt__(self, other: Operand) -> "Value":
        return self.apply("lt", other)

    def __le__(self, other: Operand) -> "Value":
        return self.apply("le", other)

    def __gt__(self, other: Operand) -> "Value":
        return self.apply("gt", other)

    def __ge__(self, other: Operand) -> "Value":
        return self.apply("ge", other)

    __radd__ = __add__
    __rmul__ = __mul__
    __floordiv__ = __truediv__

    def equals(self, other: Operand) -> "Value":
        return self.apply("eq", other)

    def is_nan(self) -> "Value":
        return self.apply("ne", self)

    def fma(self, factor: Operand, term: Operand) -> "Value":
        """self * factor + term, rounded once."""
        return self.apply("fma", factor, term)

    def select(self, yes: Operand, no: Operand) -> "Value":
        typed = yes if isinstance(yes, Value) else no
        assert isinstance(typed, Value)
        yes = typed.like(yes)
        no = typed.like(no)
        if self.known is not None or yes is no:
            return yes if self.known else no
        return self.builder.pure("select", (self, yes, no), yes.dtype)

    def cast(self, dtype: np.dtype | type) -> "Value":
        """The same number. A float that an integer type cannot hold gives an undefined value."""
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.apply("ne", 0)
        if self.known is not None and self.dtype.kind != "f":
            return self.builder.constant(self.known, dtype)
        return self.builder.pure("cast", (self,), dtype)

    def view(self, dtype: np.dtype | type) -> "Value":
        """The same bits."""
        return self if dtype == self.dtype else self.builder.pure("view", (self,), np.dtype(dtype))

    def rounded(self) -> "Value":
        """The same number, which will not fuse with a sum if it is a product."""
        return self.builder.pure("view", (self,), self.dtype) if self.op == "mul" and self.dtype.kind == "f" else self

    def in_lane(self, lane: int) -> "Value":
        return self.builder.pure("in_lane", (self,), self.dtype, lane, varying=False) if self.varying else self

    @property
    def first_of_run(self) -> "Value | None":
        """The first lane of an index whose lanes count up by 1; None for any other."""
        if self.op == "lanes":
            return self.builder.index(0)
        if self.op not in ("add", "sub") or self.args[0].varying == self.args[1].varying:
            return None
        run, offset = self.args if self.args[0].varying or self.op == "sub" else self.args[::-1]
        first = run.first_of_run
        return None if first is None else first.apply(self.op, offset)

    def any_lane(self) -> "Value":
        return self.builder.pure("any", (self,), BOOL, varying=False) if self.varying else self


@dataclass(eq=False)
class Loop:
    """`phis` take their first argument at the start, and their second after each pass. `exit` leaves the loop."""

    phis: list[Value] = field(default_factory=list)
    regions: list[Region] = field(default_factory=list)
    test: Value | None = None
    passes: int | None = None  # if their number is known


@dataclass(eq=False)
class Branch:
    """Runs the first region if the uniform `test` holds, and else the second. `phis` have one argument from each."""

    phis: list[Value] = field(default_factory=list)
    regions: list[Region] = field(default_factory=list)
    test: Value | None = None


class Builder:
    def __init__(self, element_lanes: int = 0) -> None:
        """With `element_lanes`, that many elements of one member run together, and no members do."""
        self.element_lanes = element_lanes
        self.count = 0
        self.root = self.region = Region(self, None, None)
        self._constants: dict[tuple[np.dtype, object], Value] = {}
        self._tables: dict[tuple[np.dtype, bytes], Buffer] = {}

    def constant(self, number: float, dtype: np.dtype) -> Value:
        key = (dtype, number if number else repr(number))  # -0.0 equals 0.0
        if key not in self._constants:
            with np.errstate(over="ignore"):
                if dtype.kind in "iu":
                    number = np.array(int(number) % 2**64, np.uint64).astype(dtype).item()
                else:
                    number = dtype.type(number).item()
            self._constants[key] = Value("constant", (), dtype, False, self.root, number)
        return self._constants[key]

    def index(self, number: Operand) -> Value:
        return number if isinstance(number, Value) else self.constant(number, INDEX)

    def run_from(self, first: Operand) -> Value:
        """The index of a run of elements, one in each lane."""
        return self.pure("lanes", (), INDEX, varying=True) + first

    def table(self, numbers: np.ndarray) -> Buffer:
        key = (numbers.dtype, numbers.tobytes())
        if key not in self._tables:
            self._tables[key] = Buffer(numbers.size, numbers.dtype, False, f"@table{len(self._tables)}", True)
            self._tables[key].contents = numbers.ravel()
        return self._tables[key]

    def operation(self, op: str, first: Value, *rest: Value) -> Value:
        dtype = BOOL if op in COMPARISONS else first.dtype
        if len(rest) == 1:
            (second,) = rest
            if op in _COMMUTATIVE and (
                first.op == "constant" or (second.op != "constant" and second.number < first.number)
            ):
                first, second = second, first
            if second.op == "constant" and (simpler := self._simplified(op, first, second, dtype)):
                return simpler
            return self.pure(op, (first, second), dtype)
        return self.pure(op, (first, *rest), dtype)

    def _simplified(self, op: str, first: Value, second: Value, dtype: np.dtype) -> Value | None:
        """Only what is exact for every value. `second` is a constant."""
        number = second.known
        if op in ("mul", "div") and number == 1:
            return first
        if first.dtype.kind == "f":
            return None
        if first.known is not None and number is not None and op in _FOLDS:
            return self.constant(_FOLDS[op](int(first.known), int(number)), dtype)
        if not number:
            return second if op in ("mul", "and") else first if op in ("add", "sub", "or", "xor") else None
        if first.dtype == BOOL:
            return first if op == "and" else second if op == "or" else None
        return None

    def pure(
        self, op: str, args: tuple[Value, ...], dtype: np.dtype, detail: object = None, varying: bool | None = None
    ) -> Value:
        """An operation that cannot trap and depends on its arguments alone."""
        region = self.region.floor
        lanes = False
        for arg in args:
            lanes = lanes or arg.varying
            if arg.region.depth > region.depth:
                region = arg.region
        key = (op, dtype, detail, varying, *args)
        outer: Region | None = region
        while outer is not None:
            if key in outer.known:
                return outer.known[key]
            outer = outer.parent if region.floor.depth else None
        value = region.known[key] = Value(op, args, dtype, lanes if varying is None else varying, region, detail)
        region.statements.append(value)
        return value

    def load(self, buffer: Buffer, place: Operand) -> Value:
        place = self.index(place)
        varying = buffer.varying or place.varying
        place = place.first_of_run or place
        if buffer.contents is not None and place.known is not None and not varying:
            return self.constant(buffer.contents[int(place.known)].item(), buffer.dtype)
        if buffer.read_only:
            return self.pure("load", (place,), buffer.dtype, buffer, varying)
        self.region.statements.append(value := Value("load", (place,), buffer.dtype, varying, self.region, buffer))
        return value

    def store(self, buffer: Buffer, place: Operand, value: Value, region: Region | None = None) -> None:
        """Here, or at the present end of a `region` that is still open."""
        place = self.index(place)
        varying = buffer.varying or place.varying
        assert value.dtype == buffer.dtype and (varying or not value.varying)
        assert buffer.varying == varying or self.element_lanes
        region = region or self.region
        store = Value("store", (place.first_of_run or place, value), buffer.dtype, varying, region, buffer)
        region.statements.append(store)
        buffer.stores.append(store)

    def loop(
        self,
        initial: Sequence[Value],
        varying: Sequence[bool],
        test: Callable[[list[Value]], Value],
        body: Callable[[list[Value]], Sequence[Value]],
        passes: int | None = None,
    ) -> list[Value]:
        """`while test(values): values = body(values)`, for a uniform test."""
        loop = Loop(passes=passes)
        with self._inside(loop) as region:
            loop.phis = [Value("phi", (v,), v.dtype, lanes, region, loop) for v, lanes in zip(initial, varying)]
            loop.test = test(loop.phis)
            region.statements.append(Value("exit", (loop.test,), BOOL, False, region))
            for phi, later in zip(loop.phis, body(loop.phis), strict=True):
                assert later.dtype == phi.dtype and (phi.varying or not later.varying)
                phi.args += (later,)
        self.region.statements.append(loop)
        return [Value("result", (phi,), phi.dtype, phi.varying, self.region) for phi in loop.phis]

    def repeat(
        self,
        count: int,
        body: Callable[[Value, list[Value]], Sequence[Value]],
        initial: Sequence[Value] = (),
        varying: Sequence[bool] = (),
    ) -> list[Value]:
        """`for index in range(count): values = body(index, values)`."""
        return self.loop(
            [self.index(0), *initial],
            [False, *varying],
            lambda values: values[0] < count,
            lambda values: [values[0] + 1, *body(values[0], values[1:])],
            count,
        )[1:]

    def branch(self, test: Value, yes: Callable[[], Sequence[Value]], no: Callable[[], Sequence[Value]]) -> list[Value]:
        branch = Branch(test=test)
        sides = []
        for side in (yes, no):
            with self._inside(branch):
                sides.append(side())
        branch.phis = [
            Value("phi", (a, b), a.dtype, a.varying or b.varying, self.region, branch)
            for a, b in zip(*sides, strict=True)
        ]
        self.region.statements.append(branch)
        return branch.phis

    def rarely(self, needed: Value, x: Value, function: Callable[[Value], Value]) -> Value:
        """`function(x)` in the lanes where it is `needed`, and x in the others. A tile that needs none skips it."""
        key = (function, needed, x)
        if key not in self.region.known:
            sides = (lambda: [needed.select(function(x), x)], lambda: [x])
            (self.region.known[key],) = self.branch(needed.any_lane(), *sides)
        return self.region.known[key]

    @contextlib.contextmanager
    def _inside(self, owner: Loop | Branch) -> Iterator[Region]:
        outer = self.region
        self.region = Region(self, outer, owner)
        owner.regions.append(self.region)
        yield self.region
        self.region = outer
