"""An emitted kernel for NVIDIA cards: one thread runs one member, from the first step to the last."""

from jaxpop.compiler.emitter.emission import Emission
from jaxpop.compiler.emitter.flushing import FLOAT32_ATTRIBUTE, FlushingPrinter
from jaxpop.compiler.emitter.ir import Unsupported
from jaxpop.compiler.emitter.liveness import ALIGNMENT
from jaxpop.compiler.emitter.machines import Machine

NAME = "jaxpop_kernel"
THREADS = 64  # in a block: few, so that a kernel may use all the registers that a thread can have
REGISTERS = {name: f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in ("ctaid", "ntid", "tid")}

# A card sets aside the workspace of every thread that it could run, which at this size comes to a few GiB.
_LARGEST_WORKSPACE = 2**14
_MOST_ARGUMENTS = 512  # pointers, of which a launch takes 4 KiB
_OLDEST = 70  # the architecture from which PTX of this LLVM loads
_NEWEST = 90  # later cards run its PTX too


def machine_for(architecture: str) -> Machine:
    """Such as "sm_80"."""
    number = int(architecture.removeprefix("sm_"))
    if number < _OLDEST:
        raise Unsupported(f"a card of architecture {architecture}")
    return Machine("nvptx64-nvidia-cuda", f"sm_{min(number, _NEWEST)}")


def kernel_text(emission: Emission) -> str:
    """LLVM text. A thread beyond the last member does nothing.

    The arguments are pointers: to the members' arrays, the shared ones, the number of members as an int64, and the
    results. Members are on the first axis, in row-major order.
    """
    offsets, workspace = emission.live.offsets(1, 0)
    arguments = (*emission.members, *emission.shared, *emission.results)
    if workspace > _LARGEST_WORKSPACE or len(arguments) >= _MOST_ARGUMENTS:
        raise Unsupported("a state too large for one thread of a card")
    declarations, body = FlushingPrinter(emission.live, offsets).text()
    pointers = [f"ptr {argument.buffer.address}.all" for argument in arguments]
    pointers.insert(len(emission.members) + len(emission.shared), "ptr %count.at")
    own = [
        f"{buffer.address} = getelementptr [{buffer.size * buffer.dtype.itemsize} x i8], ptr {buffer.address}.all, "
        f"i64 {'%member' if buffer.varying else 0}"
        for buffer, _ in arguments
    ]
    lines = [
        declarations,
        *(f"declare {call}" for call in REGISTERS.values()),
        f"define ptx_kernel void @{NAME}({', '.join(pointers)}) nounwind {FLOAT32_ATTRIBUTE} {{",
        f"find:\n%work = alloca [{workspace} x i8], align {ALIGNMENT}",
        *(f"%{name} = call {call}" for name, call in REGISTERS.items()),
        "%before = mul i32 %ctaid, %ntid\n%thread = add i32 %before, %tid\n%member = zext i32 %thread to i64",
        "%count = load i64, ptr %count.at\n%wanted = icmp slt i64 %member, %count",
        "br i1 %wanted, label %entry, label %idle\nidle:\nret void\nentry:",
    ]
    return "\n".join([*lines, *own, body, "ret void\n}"])
