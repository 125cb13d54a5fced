"""NVIDIA's compiler and XLA's, for cards that this machine need not have."""

import importlib.util
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import topologies

from jaxpop.execution.targets import Target

ARCHITECTURES = ("sm_75", "sm_80", "sm_90")

_MEMORY = 85_100_068_864
# XLA's figures for the A100-SXM4-80GB. The other architectures are described with the same.
_FIGURES = {
    "core_count": 108, "fpus_per_core": 64, "clock_rate_ghz": 1.41, "l2_cache_size": 41_943_040,
    "device_memory_size": _MEMORY, "memory_bandwidth": 2_039_040_000_000,
    "threads_per_warp": 32, "threads_per_block_limit": 1024, "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65_535, "block_dim_limit_z": 65_535,
    "registers_per_core_limit": 65_536, "registers_per_block_limit": 65_536,
    "shared_memory_per_block": 49_152, "shared_memory_per_block_optin": 166_912, "shared_memory_per_core": 167_936,
}  # fmt: skip


class Resources(NamedTuple):
    """Of one thread."""

    registers: int
    spilled: int  # bytes


def described_card(architecture: str) -> Target:
    figures = " ".join(f"{name}: {value}" for name, value in _FIGURES.items())
    capability = f"cuda_compute_capability {{ major: {architecture[3:-1]} minor: {architecture[-1]} }}"
    text = (
        f'platform_name: "CUDA" device_description_str: "{architecture}" gpu_device_info {{ {capability} {figures} }}'
    )
    jax.devices()  # registers the CUDA plugin
    try:
        topology = topologies.get_topology_desc(architecture, "cuda", target_config=text, topology="1x1x1")
    except RuntimeError as error:
        raise SystemExit(f"XLA's GPU compiler is missing ({error}). Run `make gpu-check`.") from None
    return Target(topology.devices[0], "tuned", _MEMORY * 3 // 4, False, architecture)


def ptxas() -> str:
    """From the path, or from the package nvidia-cuda-nvcc."""
    package = importlib.util.find_spec("nvidia")
    folders = package.submodule_search_locations if package else None
    found = shutil.which("ptxas") or next((p for f in folders or () for p in Path(f).glob("*/bin/ptxas")), None)
    if found is None:
        raise SystemExit("ptxas is missing. Run `make gpu-check`.")
    return str(found)


def assembled(assembly: str, architecture: str) -> Resources:
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "kernel.ptx").write_text(assembly)
        command = [ptxas(), "--verbose", f"--gpu-name={architecture}", "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, check=True, stderr=subprocess.PIPE, text=True).stderr
    return Resources(*(int(re.findall(rf"(\d+) {words}", report)[0]) for words in ("registers", "bytes spill stores")))
