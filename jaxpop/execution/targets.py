"""The devices that kernels run on, and the path that is asked of each."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import jax

Path = Literal["tuned", "plain", "accelerator"]
PATHS: tuple[Path, ...] = get_args(Path)

_CPU_MEMORY = 2**26  # for the arrays of one call, so that they stay in the last-level cache
_UNKNOWN_MEMORY = 2**31  # of an accelerator that does not say
# Members that a card runs at once, roughly. Fewer take as long, so a CPU is faster well below this.
_CARD_WIDTH = 2**15
_FEWEST_FOR_A_CARD = 2**11
# Arithmetic operations that take a fraction of a second, after which the host looks for Ctrl-C. A card's is for the
# slowest ones, whose float64 is no faster than four cores. Later slices of a run go by the time that is measured.
_CPU_OPERATIONS = 2e9
_CARD_OPERATIONS = 2e10
_CPU_WIDTH = 32  # the most members in a tile


@dataclass(frozen=True)
class Target:
    device: jax.Device
    path: Path
    memory: int  # bytes that kernels may use on the device
    on_host: bool  # whether emitted kernels run on the CPU, which needs no device of JAX's
    architecture: str | None = None  # of an NVIDIA card, such as "sm_80"

    @classmethod
    def for_device(cls, device: jax.Device, path: Path | None = None) -> "Target":
        if device.platform == "cpu":
            return cls(device, path or "tuned", _CPU_MEMORY, True)
        memory = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
        major, _, minor = str(getattr(device, "compute_capability", "")).partition(".")
        architecture = f"sm_{major}{minor}" if major.isdigit() and minor.isdigit() else None
        return cls(device, path or ("tuned" if architecture else "accelerator"), memory, False, architecture)

    def host(self) -> "Target":
        """The CPU. If JAX was started without one, what the emitter lacks still runs on this target's device."""
        if self.on_host:
            return self
        with contextlib.suppress(RuntimeError):
            return Target.for_device(jax.local_devices(backend="cpu")[0])
        return Target(self.device, "tuned", self.memory, True)

    def for_members(self, count: int) -> "Target":
        """Where a call of this size runs best. Emitted kernels give the same bits on either."""
        return self.host() if self.path == "tuned" and count < _FEWEST_FOR_A_CARD else self

    def steps_per_call(self, step_cost: float, count: int) -> float:
        """How many steps `count` members may take in a call, before anything is known of the device's speed."""
        target = self.for_members(count)
        if target.on_host:
            return _CPU_OPERATIONS // (step_cost * max(count, _CPU_WIDTH))
        return _CARD_OPERATIONS // (step_cost * max(count, _CARD_WIDTH))


def placement_on(device: jax.Device) -> jax.sharding.Sharding:
    """JAX's way to say that an array lies whole on this device."""
    make = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
    return make(device)


def default_devices() -> Sequence[jax.Device]:
    """Those of `jax.default_device`, if one is set, and otherwise all the local ones."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]
