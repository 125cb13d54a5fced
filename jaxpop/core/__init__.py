"""The layer below the analyses: pure functions from arrays to arrays, for your own `jit`, `vmap` and `grad`."""

from typing import Any

from jaxpop.lazy import resolve

_HOMES = dict.fromkeys(("step", "simulate", "trajectory", "average"), "functional")

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    return resolve(__name__, _HOMES, name)
