"""An emitted kernel for NVIDIA cards: one thread runs one member, from the first step to the last."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpop.compiler.emitter.emission import Emission
from jaxpop.compiler.emitter.flushing import FLOAT32_ATTRIBUTE, FlushingPrinter
from jaxpop.compiler.emitter.ir import Unsupported
from jaxpop.compiler.emitter.liveness import ALIGNMENT
from jaxpop.compiler.emitter.machines import Machine
from jaxpop.compiler.tables import ANY_LENGTH

NAME = "jaxpop_kernel"
THREADS = 64  # in a block: few, so that a kernel may use all the registers that a thread can have
REGISTERS = {name: f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in ("ctaid", "ntid", "tid")}

# A card sets aside the workspace of every thread that it could run, which at this size comes to a few GiB.
_LARGEST_WORKSPACE = 2**14
_MOST_ARGUMENTS = 512  # pointers, of which a launch takes 4 KiB
_WORD = 8  # bytes, to which each array in a parcel is aligned
_OLDEST = 70  # the architecture from which PTX of this LLVM loads
_NEWEST = 90  # later cards run its PTX too
_FAST_DOUBLES = ("sm_70", "sm_80", "sm_90", "sm_100")  # whose float64 has half the speed of float32, and not a 32nd


def machine_for(architecture: str) -> Machine:
    """Such as "sm_80"."""
    number = int(architecture.removeprefix("sm_"))
    if number < _OLDEST:
        raise Unsupported(f"a card of architecture {architecture}")
    return Machine("nvptx64-nvidia-cuda", f"sm_{min(number, _NEWEST)}")


class Parcel(NamedTuple):
    """The number of members and the shared arrays, in one block of memory, since each transfer to a card is slow.

    Tables are left out, as they stay on the card.
    """

    offsets: list[int | None]  # of each shared array, in bytes; None for a table
    size: int

    @classmethod
    def of(cls, emission: Emission) -> "Parcel":
        offsets: list[int | None] = []
        size = _WORD  # of the number of members
        for buffer, shape in emission.shared:
            is_table = shape == (ANY_LENGTH,)
            offsets.append(None if is_table else size)
            size += 0 if is_table else _WORD * -(-buffer.size * buffer.dtype.itemsize // _WORD)
        return cls(offsets, size)

    def arguments(self, shared: Sequence[np.ndarray | Array], count: int) -> list[np.ndarray | Array]:
        """The kernel's arguments between the members' arrays and the results: the tables, and then the block."""
        block = bytearray(self.size)
        block[:_WORD] = count.to_bytes(_WORD, "little")
        for array, offset in zip(shared, self.offsets):
            if offset is not None:
                block[offset : offset + array.nbytes] = array.tobytes()
        tables = [array for array, offset in zip(shared, self.offsets) if offset is None]
        return [*tables, np.frombuffer(block, np.int64)]


def kernel_text(emission: Emission, architecture: str) -> str:
    """LLVM text. A thread beyond the last member does nothing.

    The arguments are pointers: to the members' arrays, to those of the `Parcel`, and to the results. Members are on
    the first axis, in row-major order.
    """
    offsets, workspace = emission.live.offsets(1, 0)
    shared = [(argument.buffer.address, at) for argument, at in zip(emission.shared, Parcel.of(emission).offsets)]
    members, results = ([f"{x.buffer.address}.all" for x in side] for side in (emission.members, emission.results))
    tables = [address for address, at in shared if at is None]
    pointers = [f"ptr {address}" for address in (*members, *tables, "%parcel", *results)]
    if workspace > _LARGEST_WORKSPACE or len(pointers) > _MOST_ARGUMENTS:
        raise Unsupported("a state too large for one thread of a card")
    declarations, body = FlushingPrinter(emission.live, offsets, architecture in _FAST_DOUBLES).text()
    own = [
        f"{buffer.address} = getelementptr [{buffer.size * buffer.dtype.itemsize} x i8], ptr {buffer.address}.all, "
        f"i64 {'%member' if buffer.varying else 0}"
        for buffer, _ in (*emission.members, *emission.results)
    ]
    own += [f"{address} = getelementptr i8, ptr %parcel, i64 {at}" for address, at in shared if at is not None]
    lines = [
        declarations,
        *(f"declare {call}" for call in REGISTERS.values()),
        f"define ptx_kernel void @{NAME}({', '.join(pointers)}) nounwind {FLOAT32_ATTRIBUTE} {{",
        f"find:\n%work = alloca [{workspace} x i8], align {ALIGNMENT}",
        *(f"%{name} = call {call}" for name, call in REGISTERS.items()),
        "%before = mul i32 %ctaid, %ntid\n%thread = add i32 %before, %tid\n%member = zext i32 %thread to i64",
        "%count = load i64, ptr %parcel\n%wanted = icmp slt i64 %member, %count",
        "br i1 %wanted, label %entry, label %idle\nidle:\nret void\nentry:",
    ]
    return "\n".join([*lines, *own, body, "ret void\n}"])
