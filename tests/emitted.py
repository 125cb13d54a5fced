"""Run a function of one member through the emitter and through XLA."""

import dataclasses

import jax
import numpy as np

from jaxpop.compiler.emitter import ptx
from jaxpop.compiler.emitter.cpu import Compiled, CpuKernel
from jaxpop.compiler.emitter.emission import emit, trace
from jaxpop.execution.columns import fetched
from jaxpop.execution.kernels.base import Request
from jaxpop.execution.kernels.card import PtxKernel
from jaxpop.execution.scope import Scope
from jaxpop.execution.targets import Target
from tests.card import ON_HARDWARE, EmulatedKernel, garbage


def flat(function):
    return lambda members, shared: jax.tree.leaves(function(*members, *shared))


def emission(function, members, shared=(), element_lanes=0):
    own = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in members]
    with jax.enable_x64(True):
        traced = trace(flat(function), own, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in shared])[0]
        return emit(traced, element_lanes)


def emitted(function, members, shared=(), **options):
    return CpuKernel(Compiled.of(emission(function, members, shared), **options))(members, shared)


def ptx_of(kernel, architecture="sm_80"):
    return ptx.machine_for(architecture).assembly(ptx.kernel_text(kernel, architecture))


def in_the_emulator(function, members, shared=(), count=None, fault=lambda text: text, architecture="sm_80"):
    """The results of the PTX text. Those of the members from `count` on stay garbage."""
    kernel = emission(function, members, shared)
    code = EmulatedKernel(fault(ptx_of(kernel, architecture)))
    size = len(members[0])
    results = [garbage((size, *result.shape), result.buffer.dtype) for result in kernel.results]
    inputs = [*members, *ptx.Parcel.of(kernel).arguments(shared, size if count is None else count)]
    return code.launch(inputs, results, -(-size // ptx.THREADS), ptx.THREADS)


def on_a_card(function, members, shared=(), architecture="sm_80"):
    """The results on the real card in `make test-card`, which runs older cards' code too, or else in the emulator."""
    if not ON_HARDWARE:
        return in_the_emulator(function, members, shared, architecture=architecture)
    signatures = tuple((x.shape[1:], x.dtype) for x in members), tuple((x.shape, x.dtype) for x in shared)
    request = Request(function, jax.tree.structure((tuple(members), tuple(shared))), *signatures)
    scope = Scope(dataclasses.replace(Target.for_device(jax.devices("cuda")[0]), architecture=architecture))
    with scope.entered():
        return fetched(PtxKernel(request, scope.target).run(members, shared, scope))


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
