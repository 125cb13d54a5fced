"""The layer below the analyses: pure functions from arrays to arrays, for your own `jit`, `vmap` and `grad`."""

from jaxpop.core.functional import average, simulate, step, trajectory

__all__ = ["average", "simulate", "step", "trajectory"]
