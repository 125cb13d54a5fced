"""Compile the programs of every analysis and stock model with XLA's GPU compiler, for an A100.

    python -m experiments.gpu_check [NAME ...] [--dtype float32]

It needs `jax[cuda13-local]` and `ptxas`, but no GPU, and runs nothing on one. Each call runs on the CPU, and every
program that it asks for is compiled again in the accelerator's layout. It fails if a stock model misses its target.
"""

import argparse
import contextlib
import dataclasses
import os
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import jaxpop as jp
from experiments.gpu_check.calls import analyses, stock_runs
from experiments.gpu_check.launches import busiest_block
from jaxpop.execution import kernel
from jaxpop.execution.targets import Target
from jaxpop.integration.system import System
from jaxpop.study.records.record import Example

MEMORY = 85_100_068_864
# XLA's figures for the A100-SXM4-80GB.
_FIGURES = {
    "core_count": 108, "fpus_per_core": 64, "clock_rate_ghz": 1.41, "l2_cache_size": 41_943_040,
    "device_memory_size": MEMORY, "memory_bandwidth": 2_039_040_000_000,
    "threads_per_warp": 32, "threads_per_block_limit": 1024, "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65_535, "block_dim_limit_z": 65_535,
    "registers_per_core_limit": 65_536, "registers_per_block_limit": 65_536,
    "shared_memory_per_block": 49_152, "shared_memory_per_block_optin": 166_912, "shared_memory_per_core": 167_936,
}  # fmt: skip


def a100() -> Target:
    figures = " ".join(f"{name}: {value}" for name, value in _FIGURES.items())
    card = f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {figures} }}"
    description = f'platform_name: "CUDA" device_description_str: "A100" {card}'
    jax.devices()  # registers the CUDA plugin
    try:
        topology = topologies.get_topology_desc("a100", "cuda", target_config=description, topology="1x1x1")
    except RuntimeError as error:
        raise SystemExit(f"XLA's GPU compiler is missing ({error}). Run `make gpu-check`.") from None
    return Target(topology.devices[0], "accelerator", MEMORY * 3 // 4)


@contextlib.contextmanager
def recording() -> Iterator[dict[kernel.Kernel, Any]]:
    """What each kernel that is used inside was asked for with."""
    requests = {}
    original = kernel.kernel_for

    def record(*request: Any) -> kernel.Kernel:
        found = original(*request)
        requests[found] = request
        return found

    with mock.patch.object(kernel, "kernel_for", record):
        yield requests


def compile_again(target: Target, function: Any, members: Any, shared: Any) -> tuple[kernel.Kernel, float]:
    def paced(node: Any) -> Any:
        if not isinstance(node, System):
            return node
        return dataclasses.replace(node, form=dataclasses.replace(node.form, pace=target.pace))

    began = time.perf_counter()
    with jax.enable_x64(True):
        shared = jax.tree.map(paced, shared, is_leaf=lambda node: isinstance(node, System))
        return kernel.Kernel(function, members, shared, target), time.perf_counter() - began


def check(name: str, call: Example, dtype: str, target: Target, compiled: dict[Any, Any]) -> float:
    """Print one row, and return the launches per step."""
    with recording() as requests:
        try:
            call(dtype=dtype, threads=1, progress=False)
        except jp.InputError as error:
            if dtype == "float64" or "float" not in str(error):
                raise
            print(f"| {name} | {dtype} | needs float64 | | | | |")
            return 0
    for own, request in requests.items():
        if own not in compiled:
            compiled[own] = compile_again(target, *request)
    programs, seconds = zip(*(compiled[own] for own in requests))
    blocks = [block for p in programs if (block := busiest_block(p.compiled.as_text(), target.pace.block))]
    launches, waits = (max((block[n] for block in blocks), default=0) for n in range(2))
    memory = max(_device_bytes(program) / program.capacity for program in programs)
    loop = f"{launches:.2f} | {waits}" if blocks else "no time loop |"
    print(f"| {name} | {dtype} | {len(programs)} | {loop} | {memory:,.0f} | {sum(seconds):.1f} |", flush=True)
    return np.inf if waits else launches


def _device_bytes(program: kernel.Kernel) -> int:
    use = program.compiled.memory_analysis()
    return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="only the rows that start with these")
    parser.add_argument("--dtype", choices=("float64", "float32"), help="by default both")
    options = parser.parse_args()
    target = a100()
    stock = stock_runs()
    compiled = {}
    missed = []
    print("| Call | Precision | Programs | Launches a step | Waits in a block | Bytes a member | Compiling, s |")
    print("|---" * 7 + "|")
    for name, call in {**stock, **analyses()}.items():
        for dtype in [options.dtype] if options.dtype else ("float64", "float32"):
            if name.startswith(tuple(options.names or [""])):
                limit = np.finfo(float).max if "adaptive" in name.split(", ") else 2 if "RK4" in name else 0.5
                if check(name, call, dtype, target, compiled) > limit and name in stock:
                    missed.append(f"{name} in {dtype}")
    if missed:
        raise SystemExit(f"Too many launches a step, or a wait inside a block: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
