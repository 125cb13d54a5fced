"""The loop over tiles, which all CPU kernels share. It copies each tile's members in, runs the kernel, and copies out.

A kernel therefore sees only its own workspace, and takes arrays of any length and stride without padding.
"""

from jaxpop.compiler.emitter.machines import Machine

COLUMNS = ("address", "member_stride", "element_stride", "elements", "size", "offset")  # of a row per array, in bytes

_SIZES = (1, 2, 4, 8)

# Dying populations pass through subnormal numbers, on which some processors are very slow. XLA flushes them too.
_X86_FLUSH = (
    "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
    """%mode = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %mode)
%old = load i32, ptr %mode
%new = or i32 %old, 32832
store i32 %new, ptr %mode
call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
    "store i32 %old, ptr %mode\ncall void @llvm.x86.sse.ldmxcsr(ptr %mode)",
)
_ARM_FLUSH = (
    "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
    "%old = call i64 @llvm.aarch64.get.fpcr()\n%new = or i64 %old, 16777216\n"
    "call void @llvm.aarch64.set.fpcr(i64 %new)",
    "call void @llvm.aarch64.set.fpcr(i64 %old)",
)


def source(machine: Machine) -> str:
    """Of `run(kernel, workspace, rows, inputs, outputs, first, last, lanes)`, for the members first to last - 1."""
    declarations, flush, restore = _X86_FLUSH if machine.triple.startswith("x86") else _ARM_FLUSH
    return f"""
{declarations}
declare i64 @llvm.smin.i64(i64, i64)
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
{_copier(inwards=True)}
{_copier(inwards=False)}
define void @run(ptr %kernel, ptr %work, ptr %rows, i64 %inputs, i64 %outputs, i64 %first, i64 %last, i64 %lanes) {{
entry:
{flush}
%output_rows = getelementptr [{len(COLUMNS)} x i64], ptr %rows, i64 %inputs
br label %tile
tile:
%member = phi i64 [%first, %entry], [%next, %tile]
%left = sub i64 %last, %member
%used = call i64 @llvm.smin.i64(i64 %left, i64 %lanes)
call void @copy_in(ptr %work, ptr %rows, i64 %inputs, i64 %member, i64 %used, i64 %lanes)
call void %kernel(ptr %work)
call void @copy_out(ptr %work, ptr %output_rows, i64 %outputs, i64 %member, i64 %used, i64 %lanes)
%next = add i64 %member, %lanes
%more = icmp slt i64 %next, %last
br i1 %more, label %tile, label %end
end:
{restore}
ret void
}}"""


def _copier(inwards: bool) -> str:
    """Inwards, spare lanes repeat the last member, so that they finish when it does."""
    columns = "\n".join(
        f"%{name}.at = getelementptr [{len(COLUMNS)} x i64], ptr %rows, i64 %row, i64 {place}\n"
        f"%{name} = load i64, ptr %{name}.at"
        for place, name in enumerate(COLUMNS)
    )
    ends = "ptr %inner, ptr %outer" if inwards else "ptr %outer, ptr %inner"
    return f"""
define internal void @copy_{"in" if inwards else "out"}(
    ptr %work, ptr %rows, i64 %count, i64 %member, i64 %used, i64 %lanes) {{
entry:
%last_used = sub i64 %used, 1
%full = icmp eq i64 %used, %lanes
%alone = icmp eq i64 %lanes, 1
br label %array
array:
%row = phi i64 [0, %entry], [%next_row, %element]
%next_row = add i64 %row, 1
%more_rows = icmp slt i64 %row, %count
br i1 %more_rows, label %columns, label %end
columns:
{columns}
%skipped = mul i64 %member, %member_stride
%start = add i64 %address, %skipped
%bytes = mul i64 %lanes, %size
%adjacent = icmp eq i64 %member_stride, %size
%side_by_side = and i1 %adjacent, %full
%at_once = or i1 %side_by_side, %alone
br label %element
element:
%place = phi i64 [0, %columns], [%next_place, %copied]
%next_place = add i64 %place, 1
%more_places = icmp slt i64 %place, %elements
br i1 %more_places, label %locate, label %array
locate:
%along = mul i64 %place, %element_stride
%outer.number = add i64 %start, %along
%outer = inttoptr i64 %outer.number to ptr
%within = mul i64 %place, %bytes
%inner.number = add i64 %offset, %within
%inner = getelementptr i8, ptr %work, i64 %inner.number
br i1 %at_once, label %block, label %singly
block:
call void @llvm.memcpy.p0.p0.i64({ends}, i64 %bytes, i1 false)
br label %copied
singly:
switch i64 %size, label %copied [{" ".join(f"i64 {size}, label %size{size}" for size in _SIZES)}]
{"".join(_lane_by_lane(size, inwards) for size in _SIZES)}
copied:
br label %element
end:
ret void
}}"""


def _lane_by_lane(size: int, inwards: bool) -> str:
    kind = f"i{8 * size}"
    origin, target = ("outer", "inner") if inwards else ("inner", "outer")
    return f"""
size{size}:
%lane{size} = phi i64 [0, %singly], [%next{size}, %size{size}]
%own{size} = call i64 @llvm.smin.i64(i64 %lane{size}, i64 %last_used)
%shift{size} = mul i64 %own{size}, %member_stride
%outer{size} = getelementptr i8, ptr %outer, i64 %shift{size}
%inner{size} = getelementptr {kind}, ptr %inner, i64 %lane{size}
%value{size} = load {kind}, ptr %{origin}{size}, align 1
store {kind} %value{size}, ptr %{target}{size}, align 1
%next{size} = add i64 %lane{size}, 1
%more{size} = icmp slt i64 %next{size}, {"%lanes" if inwards else "%used"}
br i1 %more{size}, label %size{size}, label %copied"""
