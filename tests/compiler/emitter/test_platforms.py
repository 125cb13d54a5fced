"""Kernels for other systems, which any machine can compile."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.compiler.emitter import driver, machines
from jaxpop.compiler.emitter.cpu import Source
from jaxpop.compiler.emitter.lanes import ELEMENT_LANES
from jaxpop.compiler.emitter.printer import Tile
from tests.emitted import emission

# What each system gives every process: from its C library, and on Windows from ntdll too.
WINDOWS = {"memcpy", "memset", "memmove", "__chkstk"}
APPLE = {"_memcpy", "_memset", "_memmove", "_bzero"}
SYSTEMS = {
    "Windows, AVX2": (machines.avx2("x86_64-pc-windows-msvc"), WINDOWS),
    "Windows, AVX-512": (machines.avx512("x86_64-pc-windows-msvc"), WINDOWS),
    "Apple": (machines.neon("arm64-apple-darwin", "apple-m1"), APPLE),
}


def outside_symbols(assembly):
    """The functions that the code calls, or takes the address of, and does not define."""
    calls = re.findall(
        r'^\s+(?:callq|jmp|bl|b)\s+"?([A-Za-z_][\w.$-]*(?:@(?!PAGE|GOTPAGE)\w+)?)', assembly, re.MULTILINE
    )
    addresses = re.findall(
        r'^\s+(?:movabsq\s+\$|adrp\s+\w+, )"?([A-Za-z_][\w.$-]*(?:@(?!PAGE|GOTPAGE)\w+)?)', assembly, re.MULTILINE
    )
    return {*calls, *addresses} - set(re.findall(r"^([\w.$@]+):", assembly, re.MULTILINE))


def many_live_values(x):
    terms = [jnp.exp(x)]
    for k in range(150):
        terms.append(terms[-1] * x + k)
    return sum(term / terms[-1] for term in terms)


@pytest.mark.parametrize(("machine", "provided"), SYSTEMS.values(), ids=SYSTEMS)
def test_a_kernel_with_pages_of_stack_needs_only_what_the_system_has(machine, provided):
    source = Source(emission(many_live_values, [np.ones(1)]), Tile(machine.vector_bytes // 8, 4))
    needed = outside_symbols(machine.assembly(source.text(machine)))
    assert needed | outside_symbols(machine.assembly(driver.source(machine))) <= provided
    assert ("__chkstk" in needed) == ("__chkstk" in provided)


@pytest.mark.parametrize(("machine", "provided"), SYSTEMS.values(), ids=SYSTEMS)
def test_so_does_a_kernel_with_elements_in_its_lanes(machine, provided):
    def spread(u):
        return jnp.exp(jp.laplacian(u)) / u.max() + (u > 0).any()

    kernel = emission(spread, [np.ones((1, 13, 21))], (), ELEMENT_LANES)
    assert outside_symbols(machine.assembly(Source(kernel, Tile(ELEMENT_LANES)).text(machine))) <= provided
