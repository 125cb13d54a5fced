"""How a function of one member becomes a program for many, on each kind of device."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpop.compiler.fusion import OLD_EMITTER
from jaxpop.integration.dynamics import Pace

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # it is experimental, and only speed depends on it
    set_xla_metadata = None  # type: ignore[assignment]

PATHS = ("tuned", "plain", "accelerator")

# A matrix product is faster through a library. The old one-kernel emitter has no form for the others either, and
# logs an error when it meets them.
_OLD_LIBRARY_CALLS = "|sort|scatter|fft|custom_call|triangular_solve|cholesky|convolution" if OLD_EMITTER else ""
_LIBRARY_CALLS = re.compile(rf"stablehlo\.(dot{_OLD_LIBRARY_CALLS})")

# LLVM's level 2 gives loops as fast as its level 3 in little more than half the time.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 2}
# Otherwise large sums are handed to a library, which the one-kernel emitter cannot call.
_NO_LIBRARY_FUSION = {"xla_cpu_experimental_ynn_fusion_type": ""}
_CPU_BUFFER_BYTES = 2**21
_CACHE_BYTES = 2**18


@dataclass(frozen=True)
class Target:
    """A device, and the way programs are laid out for it."""

    device: Any
    path: str
    memory: int  # bytes that programs may use on an accelerator

    @classmethod
    def for_device(cls, device: Any, path: str | None = None) -> "Target":
        if device.platform == "cpu":
            return cls(device, path or "tuned", 32 * _CPU_BUFFER_BYTES)
        return cls(device, path or "accelerator", (device.memory_stats() or {}).get("bytes_limit", 2**31))

    def placement(self) -> jax.sharding.Sharding:
        make = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
        return make(self.device)

    @property
    def pace(self) -> Pace:
        return Pace(block=64, unroll=16) if self.path == "accelerator" else Pace(packed=True)

    @property
    def operations_per_call(self) -> float:
        """Work that takes a fraction of a second, after which the host looks for Ctrl-C."""
        return 2e9 if self.device.platform == "cpu" else 1e12

    def shape(self, member_bytes: int) -> tuple[int, int]:
        """Members per tile and per call. Neither depends on the ensemble, so its size compiles nothing."""
        if self.path == "accelerator":
            # Intermediates take several times the room of the inputs and outputs, and two calls may overlap.
            members = _power_of_two(self.memory // (64 * member_bytes), 1, 2**19)
            return members, members
        # Below 64 members LLVM unrolls the loop over a tile, and then fails to vectorise it.
        tile = _power_of_two(16 * _CACHE_BYTES // member_bytes, 1, 64)
        return tile, _power_of_two(_CPU_BUFFER_BYTES // member_bytes, tile, 2**14)


def _power_of_two(value: int, low: int, high: int) -> int:
    return min(max(1 << max(int(value).bit_length() - 1, 0), low), high)


def over_tiles(function: Callable[[Any, Any], Any], tile: int, capacity: int) -> Callable[[Any, Any, Any], Any]:
    """`function(member, shared)` as a function of (members, shared, the number of tiles in use)."""
    batched = jax.vmap(function, in_axes=(0, None))
    if tile == capacity:
        return lambda members, shared, _: batched(members, shared)
    batched = jax.jit(batched, inline=True)  # so that finding the shapes and looping share one trace

    def run(members: Any, shared: Any, tiles: Any) -> Any:
        def part(index: Any) -> Any:
            return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * tile, tile), members)

        def one_tile(index: Any, results: Any) -> Any:
            def store(whole: Any, new: Any) -> Any:
                return lax.dynamic_update_slice_in_dim(whole, new, index * tile, 0)

            return jax.tree.map(store, results, batched(part(index), shared))

        shapes = jax.eval_shape(batched, part(0), shared)
        empty = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape[1:]), x.dtype), shapes)
        return lax.fori_loop(0, tiles, one_tile, empty)

    return run


def compile_for(target: Target, function: Callable[..., Any], *arguments: Any) -> tuple[Any, bool]:
    """The compiled function, and whether it runs as one CPU kernel. It returns (results, a receipt to ignore)."""

    @jax.jit
    def with_receipt(*arguments: Any) -> Any:
        # On JAX 0.10 the one-kernel emitter aborts the process if an argument turns out to be unused.
        firsts = [x[(0,) * x.ndim].astype(jnp.float32) for x in jax.tree.leaves(arguments) if x.size]
        return function(*arguments), sum(firsts)

    if target.path != "tuned":
        return with_receipt.lower(*arguments).compile(), False
    if set_xla_metadata is not None:

        def one_kernel(*arguments: Any) -> Any:
            return set_xla_metadata(with_receipt(*arguments), xla_cpu_small_call="true", inlineable="false")

        lowered = jax.jit(one_kernel).lower(*arguments)
        if not _LIBRARY_CALLS.search(lowered.as_text()):
            # If this fails, the program below gives the same results or reports the real fault.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile({**_CPU_OPTIONS, **_NO_LIBRARY_FUSION}), True
    return with_receipt.lower(*arguments).compile(_CPU_OPTIONS), False
