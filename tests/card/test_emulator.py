"""The emulator, on PTX that is written by hand. The expected values follow from the PTX instruction set."""

import numpy as np
import pytest

from tests.card import EmulatedKernel, MemoryFault, UnknownPtx, garbage

ONES = 2**32 - 1
LONG_ONES = 2**64 - 1


def kernel(body):
    """In the body, %in and %out point to the two arrays."""
    return EmulatedKernel(f"""
        .version 7.8
        .target sm_90
        .address_size 64
        .global .align 8 .b8 table[16] = {{1, 2, 255}};
        .visible .entry test(.param .u64 .ptr .align 1 first, .param .u64 second)
        {{
            .local .align 8 .b8 depot[16];
            .reg .pred %p<3>;
            .reg .b16 %h;
            .reg .b32 %r<5>;
            .reg .b64 %d<3>, %in, %out;
            ld.param.u64 %in, [first];
            ld.param.u64 %out, [second];  // a comment; with a semicolon
            cvta.to.global.u64 %out, %out;
            {body}
            ret;
        }}""")


def result_of(body, inputs=(0, 0, 0, 0)):
    """The bits that the body leaves in %d0, or if it does not name that, in %r0."""
    widened = "" if "%d0" in body else "cvt.u64.u32 %d0, %r0;"
    code = kernel(f"{body}; {widened} st.global.b64 [%out], %d0;")
    return code.launch([np.array(inputs, np.uint32)], [garbage(1, np.uint64)])[0].item()


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("mul.lo.s64 %d0, 0x100000001, 0x100000001", 0x200000001),
        ("mul.hi.u64 %d0, -1, -1", LONG_ONES - 1),
        ("mul.hi.s64 %d0, -1, 5", LONG_ONES),
        ("mad.wide.s32 %d0, -2, 3, 0x100000000", 2**32 - 6),
        ("div.s64 %d0, -7, 2", 2**64 - 3),
        ("rem.s32 %r0, -7, 2", ONES),
        ("rem.u64 %d0, -1, 10", 5),
        ("div.u32 %r0, 7, 0", ONES),
        ("div.s32 %r0, 0x80000000, -1", 2**31),
        ("min.s32 %r1, -1, 1; max.u32 %r0, %r1, 1", ONES),
        ("abs.s32 %r1, -5; neg.s32 %r2, %r1; not.b32 %r0, %r2", 4),
        ("shl.b32 %r0, 1, 32", 0),
        ("shr.u64 %d0, -1, 200", 0),
        ("shr.s32 %r0, -8, 40", ONES),
        ("shf.l.wrap.b32 %r0, 0xF0000000, 1, 36", 0x1F),
        ("shf.r.clamp.b32 %r0, 5, 9, 36", 9),
        ("clz.b64 %r0, 0", 64),
        ("popc.b64 %r1, 0x700000001; brev.b32 %r0, %r1", 2**29),
        ("bfe.u32 %r0, 0xABCD, 4, 8", 0xBC),
        ("bfe.s32 %r0, 0xABCD, 4, 8", 0xFFFFFFBC),
        ("bfe.s32 %r0, 0x80000000, 28, 8", 0xFFFFFFF8),
        ("bfe.s64 %d0, -1, 3, 0", 0),
        ("bfi.b32 %r0, 0xFF, 0x12345678, 28, 8", 0xF2345678),
        ("szext.clamp.s32 %r0, 0x1A, 4", ONES - 5),
        ("prmt.b32 %r0, 0x33221100, 0x77665584, 0xC740U", 0xFF778400),
        ("mov.b64 %d1, {1, 2}; { .reg .b32 low; mov.b64 {low, %r0}, %d1; } mov.b32 %r1, 0", 2),
        ("cvt.s64.s8 %d0, 0x180", 2**64 - 128),
        ("cvt.rzi.s32.f64 %r0, 0d7FF0000000000000", 2**31 - 1),
        ("cvt.rzi.u32.f32 %r0, 0fBF800000", 0),
        ("cvt.rzi.s32.f32 %r0, 0f7FC00000", 0),
        ("cvt.rni.s32.f32 %r0, 0f40200000", 2),  # 2.5
        ("cvt.rmi.f32.f32 %r0, 0f80000001", 0xBF800000),
        ("cvt.rmi.ftz.f32.f32 %r0, 0f80000001", 0x80000000),
        ("cvt.rn.f32.u32 %r0, -1", 0x4F800000),
        ("mul.rn.f32 %r0, 0f80800000, 0f3F000000", 0x80400000),  # half of the least normal number
        ("mul.rn.ftz.f32 %r0, 0f80800000, 0f3F000000", 0x80000000),
        ("mul.rn.ftz.f32 %r0, 0f00400000, 0f7F000000", 0),
        ("add.rn.f64 %d0, 0d0000000000000001, 0d0000000000000002", 3),
        ("fma.rn.f32 %r0, 0f3F800001, 0f3F800001, 0fBF800002", 0x28800000),  # 2**-46, which a rounded product loses
        ("max.f32 %r0, 0f7FC00000, 0fBF800000", 0xBF800000),
        ("copysign.f32 %r0, 0f80000000, 0f3F800000", 0xBF800000),
        ("setp.lt.s32 %p0, -1, 1; selp.b32 %r0, 1, 2, %p0", 1),
        ("setp.lo.u32 %p0, -1, 1; selp.b32 %r0, 1, 2, %p0", 2),
        ("setp.ne.f32 %p0, 0f7FC00000, 0f00000000; selp.b32 %r0, 1, 2, %p0", 2),
        ("setp.neu.f32 %p0, 0f7FC00000, 0f00000000; selp.b32 %r0, 1, 2, %p0", 1),
        ("setp.gt.ftz.f32 %p0, 0f00000001, 0f00000000; selp.b32 %r0, 1, 2, %p0", 2),
        ("mov.pred %p2, 0; setp.eq.and.b32 %p0|%p1, 1, 2, !%p2; mov.b32 %r0, 0; @%p1 mov.b32 %r0, 7; @%p0 ret", 7),
        ("ld.global.nc.s8 %r0, [table+2]", ONES),
        ("mov.b64 %d1, table; ld.global.b64 %d0, [%d1+8]", 0),
        ("ld.local.b32 %r0, [depot+12]", 0xCDCDCDCD),
    ],
)
def test_an_instruction_gives_what_the_instruction_set_says(body, expected):
    assert result_of(body) == expected


def test_a_vector_is_loaded_in_order():
    body = "ld.global.v4.b32 {%r1, %r2, %r3, %r4}, [%in]; mad.lo.s32 %r0, %r2, %r3, %r4"
    assert result_of(body, [2, 3, 5, 7]) == 22


def test_each_thread_of_the_grid_runs_its_own_loop_in_fresh_local_memory():
    code = kernel("""
        mad.lo.s32 %r0, %ctaid.x, %ntid.x, %tid.x;
        mad.wide.u32 %d0, %r0, 8, %out;
        ld.local.b32 %r2, [depot];
        st.local.b32 [depot], 0;
        mov.b32 %r1, 0;
    $again:
        add.s32 %r1, %r1, %r0;
        sub.s32 %r0, %r0, 1;
        setp.le.s32 %p0, %r0, 0;
        @!%p0 bra $again;
        st.global.v2.b32 [%d0], {%r1, %r2};""")
    (found,) = code.launch([np.zeros(1)], [garbage((7, 2), np.uint32)], blocks=2, threads=3)
    assert found.T.tolist() == [[0, 1, 3, 6, 10, 15, 0xCDCDCDCD], [0xCDCDCDCD] * 7]


@pytest.mark.parametrize(
    ("body", "place"),
    [
        ("ld.global.b32 %r0, [%in+16]", "byte 16 of argument 0"),
        ("ld.global.b32 %r0, [%in+-4]", "byte -4 of argument 0"),
        ("ld.global.b32 %r0, [%in+2]", "byte 2 of argument 0"),
        ("ld.global.v2.b32 {%r0, %r1}, [%in+4]", "byte 4 of argument 0"),
        ("st.global.b32 [%in], %r0", "read only"),
        ("st.local.b32 [depot+16], %r0", "byte 16 of depot"),
        ("ld.global.b32 %r0, [depot]", "byte 0 of depot"),
        ("ld.b32 %r0, [0]", "in no array"),
    ],
)
def test_a_bad_access_is_named(body, place):
    with pytest.raises(MemoryFault, match=place) as raised:
        result_of(body)
    assert body in str(raised.value)


@pytest.mark.parametrize(
    "body",
    ["sin.approx.f32 %r0, %r1", "div.approx.f32 %r0, %r1, %r2", "add.f32 %r0, %r1, %r2", "add.s32 %r0, %q, 1"],
)
def test_what_is_unknown_or_left_open_is_refused(body):
    with pytest.raises(UnknownPtx, match=body):
        result_of(body)
