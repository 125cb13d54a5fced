"""An emitted kernel on an NVIDIA card, launched by XLA.

The call that launches PTX is internal to XLA, and this path has not been run on any card. So each kernel must prove
itself on first use.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxpop.compiler.emitter import ptx
from jaxpop.compiler.emitter.emission import Spec
from jaxpop.doubts import warn
from jaxpop.execution.kernels.base import Column, Kernel, Request, emitted
from jaxpop.execution.kernels.host import HostKernel
from jaxpop.execution.kernels.padded import PaddedKernel, Program
from jaxpop.execution.kernels.xla import XlaKernel
from jaxpop.execution.scope import Cancelled, Scope
from jaxpop.execution.targets import Target

_LAUNCHER = "__gpu$xla.gpu.ptx"
_PROOF_MEMBERS = 8  # of the first call, spread from its first member to its last
# The same arithmetic gives the same bits, but a card keeps the subnormal numbers that a CPU flushes.
_PROOF_DIGITS = 64  # last digits of a float, and multiples of the least normal one


class PtxKernel(PaddedKernel):
    path = "tuned"
    reason = "The emitter compiled it as one kernel for the card, which agreed with the CPU on first use."

    def __init__(self, request: Request, target: Target) -> None:
        emission, self.results = emitted(request)
        self._specs = [Spec(result.shape, result.buffer.dtype) for result in emission.results]
        self.text = ptx.kernel_text(emission)
        assert target.architecture is not None
        self._machine = ptx.machine_for(target.architecture)
        super().__init__(request, self._specs, target)

    @functools.cached_property
    def assembly(self) -> str:
        return self._machine.compiled(self.text).decode()

    def program(self, capacity: int) -> Program:
        results = [Spec((capacity, *spec.shape), spec.dtype) for spec in self._specs]
        sizes = {"grid_x": -(-capacity // ptx.THREADS), "block_x": ptx.THREADS, "shared_mem_bytes": 0}
        sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
        attributes = {name: np.int32(size) for name, size in sizes.items()}
        code = {"name": ptx.NAME, "kernel_type": "ptx", "kernel_data": self.assembly}

        def launch(members: Sequence[Array], shared: Sequence[Array], count: Array) -> Sequence[Array]:
            return jax.ffi.ffi_call(_LAUNCHER, results)(*members, *shared, count, **code, **attributes)

        return launch


class ProvenKernel(Kernel):
    """The emitted kernel if it agrees with the CPU's on a few members of its first call, and otherwise XLA's."""

    def __init__(self, request: Request, target: Target) -> None:
        self._request = request
        self._target = target
        self._proven = False
        self._use(PtxKernel(request, target))

    def _use(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self.path = kernel.path
        self.reason = kernel.reason
        self.results = kernel.results

    def place(self, members: Sequence[Column]) -> Sequence[Column]:
        return self._kernel.place(members)

    def run(self, members: Sequence[Column], shared: Sequence[np.ndarray], scope: Scope) -> Sequence[Column]:
        if self._proven:
            return self._kernel.run(members, shared, scope)
        rows = np.unique(np.linspace(0, len(members[0]) - 1, _PROOF_MEMBERS).astype(int))
        some = [np.asarray(column)[rows] for column in members]
        expected = HostKernel(self._request, alone=False).run(some, shared, scope)
        try:
            results = self._kernel.run(members, shared, scope)
            agrees = all(
                _agree(np.asarray(found)[rows], wanted) for found, wanted in zip(results, expected, strict=True)
            )
            fault = "" if agrees else "its results differ from the CPU's"
        except Cancelled:
            raise
        except Exception as error:  # whatever the driver, ptxas or XLA may raise
            fault = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if fault:
            reason = f"The emitted kernel failed its check on the card ({fault}), so XLA compiled it instead."
            warn(f"{reason} The results are sound, but slower. `jaxpop check` tests the card.")
            self._use(XlaKernel(self._request, self._target, reason))
            results = self._kernel.run(members, shared, scope)
        self._proven = True
        return results


def _agree(found: np.ndarray, wanted: np.ndarray) -> bool:
    if wanted.dtype.kind != "f":
        return np.array_equal(found, wanted)
    info = np.finfo(wanted.dtype)
    return np.allclose(found, wanted, _PROOF_DIGITS * info.eps, _PROOF_DIGITS * info.tiny, equal_nan=True)
