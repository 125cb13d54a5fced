"""Run an emitted kernel on this machine's CPU, with members in the lanes of its vectors."""

import ctypes
import functools
import itertools
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from jaxpop.compiler.emitter import driver
from jaxpop.compiler.emitter.emission import Emission
from jaxpop.compiler.emitter.ir import Buffer
from jaxpop.compiler.emitter.liveness import ALIGNMENT, bytes_of
from jaxpop.compiler.emitter.machines import Machine, host
from jaxpop.compiler.emitter.printer import Printer, Registers, Tile
from jaxpop.compiler.tables import ANY_LENGTH, TableColumn

ONE_MEMBER = Tile(1)

# A short step waits on its own results, so several vectors fill the gaps. A long one has fewer gaps and would spill
# registers; its arrays would leave the first cache; and each copy takes time to compile.
_SHORT_STEP = 200  # operations, up to which a tile has four vectors and not two
_SMALL_WORKSPACE = 2**13  # bytes per vector, for the same
_MOST_COPIED = 1600  # operations in all loops, beyond which a tile is one vector
_MOST_COPIED_PATIENTLY = 4000  # the same for a large job, which takes a second or two to compile
_CHAINED_STEP = 300  # operations, up to which a step that is one long chain gets still more vectors:
_OVERLAP = 2  # this many times those that would fill its waits if they took turns perfectly,
_REGISTERS_PER_VECTOR = 5  # while each has this many registers
# Long code that runs once for a member is compiled in haste, which takes a fifth of the time and halves its speed.
_LONG_STRAIGHT = 1000  # operations
_SHARE_IN_LOOPS = 0.1
_LARGEST_WORKSPACE = 2**27  # bytes per thread, beyond which members run singly
_ADDRESS_BYTES = 8

_Run = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 5)


class Library:
    """Machine code in memory, which lives as long as this does."""

    def __init__(self, code: bytes, machine: Machine) -> None:
        empty = llvm.parse_assembly("", llvm.create_context())
        empty.triple = machine.triple
        self._engine = llvm.create_mcjit_compiler(empty, machine.target())
        # In a cycle of garbage, LLVM's context might otherwise be freed before the engine that uses it.
        weakref.finalize(self, self._engine.close).atexit = False
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        return self._engine.get_function_address(function)


@functools.cache
def _driver() -> tuple[Callable[..., None], Library]:
    library = Library(host().compiled(driver.source(host())), host())
    return _Run(library.address("run")), library


def tile_for(emission: Emission, machine: Machine, patient: bool = False) -> Tile:
    """The tile that suits a kernel. One that is `patient` has short steps, and may take longer to compile."""
    live = emission.live
    if emission.element_lanes:
        return Tile(emission.element_lanes)
    floats = [value.dtype.itemsize for value in live.uses if value.varying and value.dtype.kind == "f"]
    single = 2 * floats.count(4) > len(floats)
    width = machine.vector_bytes // (4 if single else 8)
    workspace = Source(emission, Tile(width)).workspace
    if workspace > _LARGEST_WORKSPACE:
        return ONE_MEMBER
    work = live.work_in_loops()
    if _is_mostly_straight(emission) or not 0 < work.total() <= (_MOST_COPIED_PATIENTLY if patient else _MOST_COPIED):
        return Tile(width)
    if workspace > _SMALL_WORKSPACE:
        return Tile(width, 2)
    ((step, operations),) = work.most_common(1)
    least = 4 if patient or operations <= _SHORT_STEP else 2
    if operations > _CHAINED_STEP or work.total() > _MOST_COPIED:
        return Tile(width, least)
    filling = round(_OVERLAP * live.waiting_in(step))
    return Tile(width, max(least, min(filling, machine.registers // _REGISTERS_PER_VECTOR)))


def _is_mostly_straight(emission: Emission) -> bool:
    """Whether the kernel is long, and has hardly anything in loops, so that no time loop can be among them."""
    work = emission.live.work_in_loops().total()
    once = sum(value.varying for value in emission.live.uses) - work
    return once > _LONG_STRAIGHT and work < _SHARE_IN_LOOPS * once


def _is_table(buffer: Buffer) -> bool:
    return buffer.size == ANY_LENGTH and not buffer.varying


class Source:
    """A kernel laid out for a tile. Its workspace holds the shared inputs, then the members' own, then the rest.

    Of a table it holds only the address.
    """

    def __init__(self, emission: Emission, tile: Tile) -> None:
        self.emission = emission
        self.tile = tile
        buffers = [argument.buffer for argument in emission.shared]
        widths = [_ADDRESS_BYTES if _is_table(buffer) else buffer.dtype.itemsize for buffer in buffers]
        # The widest first, so that each lies on a multiple of its size with no gaps between them.
        needed = [n for n, buffer in enumerate(buffers) if buffer in emission.live.buffers]
        self.shared_order = sorted(needed, key=lambda n: -widths[n])
        sizes = (widths[n] * (1 if _is_table(buffers[n]) else buffers[n].size) for n in self.shared_order)
        *offsets, end = itertools.accumulate(sizes, initial=0)
        self.places: dict[Buffer, int] = {buffers[n]: offset for n, offset in zip(self.shared_order, offsets)}
        end = -(-end // ALIGNMENT) * ALIGNMENT
        for argument in (*emission.members, *emission.results):
            if argument.buffer in emission.live.buffers:
                self.places[argument.buffer] = end
                end += bytes_of(argument.buffer, tile.lanes)
        self.temporaries, self.workspace = emission.live.offsets(tile.lanes, end)

    def text(self, machine: Machine) -> str:
        registers = Registers("v" if machine.triple.startswith("x86") else "w", machine.vector_bytes)
        declarations, body = Printer(self.emission.live, self.tile, self.temporaries, registers).text()
        pointers = itertools.starmap(_pointer, self.places.items())
        # Without the attributes, LLVM halves the widest vectors on some processors.
        attributes = 'nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512"'
        if machine.cpu in ("znver4", "znver5"):  # for which LLVM's own order of instructions spills more
            attributes += ' "tune-cpu"="generic"'
        # A large frame must touch each page in turn. For Windows, LLVM has the system do that unasked, and would
        # take this value for the name of a function.
        if "windows" not in machine.triple:
            attributes += ' "probe-stack"="inline-asm"'
        # LLVM leaves spilled vectors unaligned, where each straddles two cache lines and some two pages.
        attributes += f" alignstack({ALIGNMENT})"
        head = f"define void @kernel(ptr noalias align {ALIGNMENT} %work) {attributes} {{\nentry:"
        return "\n".join([declarations, head, *pointers, body, "ret void\n}"])


def _pointer(buffer: Buffer, offset: int) -> str:
    place = f"getelementptr i8, ptr %work, i64 {offset}"
    if _is_table(buffer):
        return f"{buffer.address}.at = {place}\n{buffer.address} = load ptr, ptr {buffer.address}.at"
    return f"{buffer.address} = {place}"


def _in_workspace(shared: np.ndarray | TableColumn) -> bytes:
    if isinstance(shared, TableColumn):
        return shared.address.to_bytes(_ADDRESS_BYTES, sys.byteorder)
    return shared.tobytes()


class Compiled(NamedTuple):
    """A kernel's machine code, and where its arguments go. The cache keeps it as it is."""

    code: bytes
    lanes: int
    has_loops: bool
    workspace: int
    shared_order: list[int]
    needed: list[int]  # the members' arrays that it reads
    results: list[tuple[tuple[int, ...], np.dtype]]
    rows: np.ndarray  # for the driver, without the addresses and strides

    @classmethod
    def of(cls, emission: Emission, tile: Tile | None = None, patient: bool = False) -> "Compiled":
        machine = host()
        source = Source(emission, tile or tile_for(emission, machine, patient))
        if _is_mostly_straight(emission) and not patient:
            machine = machine._replace(optimisation=0)
        needed = [n for n, argument in enumerate(emission.members) if argument.buffer in source.places]
        buffers = [*(emission.members[n].buffer for n in needed), *(r.buffer for r in emission.results)]
        rows = [(0, 0, 0, buffer.size, buffer.dtype.itemsize, source.places[buffer]) for buffer in buffers]
        return cls(
            code=machine.compiled(source.text(machine)),
            lanes=1 if emission.element_lanes else source.tile.lanes,
            has_loops=bool(emission.live.owners),
            workspace=source.workspace,
            shared_order=source.shared_order,
            needed=needed,
            results=[(result.shape, result.buffer.dtype) for result in emission.results],
            rows=np.array(rows, np.int64).reshape(-1, len(driver.COLUMNS)),
        )


class CpuKernel:
    """Compiled code, loaded and ready to run."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self._library = Library(compiled.code, host())
        self._run, self._driver = _driver()  # kept, since threads that ask at once may each get their own
        self._entry = self._library.address("kernel")

    def prepare(
        self, members: Sequence[np.ndarray], shared: Sequence[np.ndarray | TableColumn]
    ) -> tuple[list[np.ndarray], Callable[[int, int], None]]:
        """Room for the results, and a function that fills it for a range of members, without holding the GIL.

        Members are on the first axis. The results lie as the next such kernel reads them fastest: with members side by
        side if they are in the lanes.
        """
        compiled = self.compiled
        count = len(members[0])
        inputs = [members[n] if members[n].ndim < 3 else members[n].reshape(count, -1) for n in compiled.needed]
        rows = compiled.rows.copy()
        given = len(inputs)
        if inputs:
            rows[:given, :3] = [(x.__array_interface__["data"][0], x.strides[0], x.strides[-1]) for x in inputs]
        elements, sizes = rows[given:, 3:5].T
        lengths = (elements * sizes * count + 7) // 8 * 8
        offsets = np.cumsum(lengths) - lengths
        room = np.empty(lengths.sum(), np.uint8)
        singly = compiled.lanes == 1
        strides = [sizes * elements, sizes] if singly else [sizes, sizes * count]
        rows[given:, :3] = np.transpose([room.ctypes.data + offsets, *strides])
        results = []
        for (shape, dtype), offset in zip(compiled.results, offsets.tolist()):
            order = None if singly else _members_adjacent(shape, dtype.itemsize, count)
            results.append(np.ndarray((count, *shape), dtype, room, offset, order))
        if singly:  # a member's array that lies in one piece is copied as one large element
            whole = rows[:, 2] == rows[:, 4]
            rows[whole, 4] *= rows[whole, 3]
            rows[whole, 3] = 1
        constants = b"".join([_in_workspace(shared[n]) for n in compiled.shared_order])

        def run(first: int, last: int, _alive: object = (inputs, shared, room)) -> None:
            workspace = np.empty(compiled.workspace + ALIGNMENT, np.uint8)
            address = -(-workspace.ctypes.data // ALIGNMENT) * ALIGNMENT
            ctypes.memmove(address, constants, len(constants))
            self._run(self._entry, address, rows.ctypes.data, given, len(results), first, last, compiled.lanes)

        return results, run

    def __call__(self, members: Sequence[np.ndarray], shared: Sequence[np.ndarray | TableColumn]) -> list[np.ndarray]:
        results, run = self.prepare(members, shared)
        run(0, len(members[0]))
        return results


@functools.lru_cache(maxsize=4096)
def _members_adjacent(shape: tuple[int, ...], size: int, count: int) -> tuple[int, ...]:
    """The strides of an array whose first axis varies fastest, and whose others are in row-major order."""
    strides = [size * count] if shape else []
    for length in reversed(shape[1:]):
        strides.append(strides[-1] * length)
    return (size, *reversed(strides))
