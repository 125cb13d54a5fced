"""Compile a kernel's PTX text for the CPU, and run the threads of its grid one after another."""

import ctypes
import weakref

import llvmlite.binding as llvm
import numpy as np

from tests.card import instructions
from tests.card.memory import GARBAGE, LOCATE, Memory, address_of
from tests.card.parser import Label, Registers, UnknownPtx, bits_of, parse
from tests.card.writer import SPECIAL_REGISTERS, Writer

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()

# It gives 0, or the number of the statement at which a thread has failed.
_GRID = """
define i32 @grid(ptr %table, i32 %blocks, i32 %ntid) {
entry:
  %threads = mul i32 %blocks, %ntid
  br label %test
test:
  %number = phi i32 [0, %entry], [%next, %run]
  %outcome = phi i32 [0, %entry], [%failed_at, %run]
  %sound = icmp eq i32 %outcome, 0
  %more = icmp ult i32 %number, %threads
  %goes_on = and i1 %sound, %more
  br i1 %goes_on, label %run, label %end
run:
  %ctaid = udiv i32 %number, %ntid
  %tid = urem i32 %number, %ntid
  %failed_at = call i32 @thread(ptr %table, i32 %ctaid, i32 %ntid, i32 %tid)
  %next = add i32 %number, 1
  br label %test
end:
  ret i32 %outcome
}
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)"""
_Grid = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int32, ctypes.c_int32)


class MemoryFault(Exception):
    """An access was out of bounds, misaligned, in the wrong space, or a store to an input."""


def garbage(shape, dtype):
    """An array as a card would hand it to a kernel for its results."""
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = GARBAGE
    return array


class EmulatedKernel:
    """A kernel whose parameters are all pointers. Several threads may launch it at once."""

    def __init__(self, ptx):
        self._kernel = parse(ptx)
        module = llvm.parse_assembly(_llvm_text(self._kernel), llvm.create_context())
        module.triple = llvm.get_process_triple()
        module.verify()
        # Without optimisation, which would take far longer than the tests' launches do.
        machine = llvm.Target.from_triple(module.triple).create_target_machine(
            llvm.get_host_cpu_name(), opt=0, jit=True
        )
        engine = llvm.create_mcjit_compiler(module, machine)
        # As an attribute it could end up in a cycle of garbage, whose LLVM context would be freed before it.
        weakref.finalize(self, engine.close)
        engine.finalize_object()
        self._grid = _Grid(engine.get_function_address("grid"))

    def launch(self, inputs, results, blocks=1, threads=1):
        """Fill `results`, and return them. The kernel's parameters point to the `inputs` and then to those."""
        variables = self._kernel.variables
        arrays = [*(np.asarray(array, order="C") for array in inputs), *results]
        assert len(arrays) == sum(variable.space == "param" for variable in variables)
        assert all(result.flags.c_contiguous for result in results)
        regions = []
        for n, (name, space, contents) in enumerate(variables):
            pointer = address_of(len(variables) + n).to_bytes(8, "little")
            held = np.frombuffer(pointer if space == "param" else contents, np.uint8).copy()
            regions.append((name, space, held, space == "local"))
        regions += [(f"argument {n}", "global", array, n >= len(inputs)) for n, array in enumerate(arrays)]
        memory = Memory(regions)
        if failed_at := self._grid(memory.table.ctypes.data, blocks, threads):
            raise MemoryFault(f"`{self._kernel.statements[failed_at - 1].text}` at {memory.last_bad_access()}")
        return results


def _llvm_text(kernel):
    w = Writer({variable.name: address_of(n) for n, variable in enumerate(kernel.variables)})
    for name, space, contents in kernel.variables:
        if space == "local":  # so that no thread finds zeros there, or what the last one left
            place = w.assign("ptr", f"call ptr @locate(ptr %table, i64 {w.addresses[name]}, i64 1, i64 -1, i64 1)")
            w.lines.append(f"call void @llvm.memset.p0.i64({place}, i8 {GARBAGE}, i64 {len(contents)}, i1 false)")
    for number, statement in enumerate(kernel.statements, 1):
        if isinstance(statement, Label):
            w.begin(statement.name)
        elif isinstance(statement, Registers):
            w.widths |= dict.fromkeys(statement.names, bits_of(statement.type))
        else:
            _instruction(w, statement, number)
    arguments = ", ".join(f"i32 %{name}" for name in SPECIAL_REGISTERS)
    head = f"define internal i32 @thread(ptr %table, {arguments}) {{\n%statement = alloca i32"
    tail = "ret i32 0\nfault:\n%failed_at = load i32, ptr %statement\nret i32 %failed_at\n}"
    return "\n".join([LOCATE, _GRID, *w.declarations, head, *w.slots, *w.lines, tail])


def _instruction(w, instruction, number):
    try:
        if instruction.guard:
            w.only_if(w.read(instruction.guard, "pred"), f"skip{number}")
        if instruction.name in ("ld", "st"):
            w.lines.append(f"store i32 {number}, ptr %statement")
        instructions.translate(w, instruction)
        if instruction.guard:
            w.begin(f"skip{number}")
    except UnknownPtx as reason:
        raise UnknownPtx(f"The emulator refuses `{instruction.text}`: {reason}.") from None
