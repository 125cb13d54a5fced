"""Run a function of one member through the emitter and through XLA."""

import ctypes

import jax
import numpy as np

from jaxpop.compiler.emitter import ptx
from jaxpop.compiler.emitter.cpu import CpuKernel, Library
from jaxpop.compiler.emitter.emission import emit, trace
from jaxpop.compiler.emitter.machines import host


def flat(function):
    return lambda members, shared: jax.tree.leaves(function(*members, *shared))


def emission(function, members, shared=()):
    own = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in members]
    with jax.enable_x64(True):
        return emit(trace(flat(function), own, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in shared])[0])


def emitted(function, members, shared=(), **options):
    return CpuKernel(emission(function, members, shared), **options)(members, shared)


def card_on_the_cpu(text):
    """A card's kernel as a function of its arrays, which runs the threads of its grid one after another."""
    for name, call in ptx.REGISTERS.items():
        text = text.replace(f"declare {call}", "").replace(f"call {call}", f"add i32 0, %{name}.given")
    given = "".join(f"i32 %{name}.given, " for name in ptx.REGISTERS)
    library = Library(text.replace(f"ptx_kernel void @{ptx.NAME}(", f"void @{ptx.NAME}({given}"), host())

    def launch(inputs, results):
        arrays = [*(np.array(array, order="C") for array in inputs), *results]
        thread = ctypes.CFUNCTYPE(None, *[ctypes.c_int32] * 3, *[ctypes.c_void_p] * len(arrays))
        run = thread(library.address(ptx.NAME))
        pointers = [array.ctypes.data for array in arrays]
        for block, number in np.ndindex(-(-len(results[0]) // ptx.THREADS), ptx.THREADS):
            run(block, ptx.THREADS, number, *pointers)
        return results

    return launch


def by_xla(function, members, shared=()):
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(flat(function), (0, None)))(list(members), list(shared)))


def assert_same_as_xla(function, members, shared=(), rtol=1e-13, atol=1e-13):
    ours = emitted(function, members, shared)
    theirs = by_xla(function, members, shared)
    assert len(ours) == len(theirs)
    for number, (a, b) in enumerate(zip(ours, theirs)):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if a.dtype.kind == "f":
            np.testing.assert_allclose(a, b, rtol=rtol, atol=atol, err_msg=f"result {number}")
        else:
            np.testing.assert_array_equal(a, b, err_msg=f"result {number}")
    return ours
