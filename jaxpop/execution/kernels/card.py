"""An emitted kernel on an NVIDIA card, launched by XLA.

The call that launches PTX is internal to XLA, and cards and their compilers differ. So each kernel must prove itself on
first use.
"""

import functools
import threading
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxpop.compiler.emitter import ptx
from jaxpop.compiler.emitter.emission import Spec
from jaxpop.compiler.emitter.ir import Unsupported
from jaxpop.compiler.tables import TableColumn
from jaxpop.doubts import warn
from jaxpop.execution.columns import Column, fetched, take
from jaxpop.execution.kernels import underflow
from jaxpop.execution.kernels.base import Kernel, Request, Shared, emitted
from jaxpop.execution.kernels.host import HostKernel
from jaxpop.execution.kernels.padded import Launch, PaddedKernel
from jaxpop.execution.kernels.xla import XlaKernel
from jaxpop.execution.scope import Cancelled, Scope
from jaxpop.execution.targets import Target
from jaxpop.integration.solvers.adaptive import Control

_LAUNCHER = "__gpu$xla.gpu.ptx"
_PROOF_MEMBERS = 8  # of the first call, spread from its first member to its last
_PROOF_DIGITS = 64  # last digits of a float. The same arithmetic should give the very same bits
# XLA rounds differently, and a long run magnifies that.
_SHARE_OF_DIGITS_AGAINST_XLA = 1 / 3


class PtxKernel(PaddedKernel):
    path = "tuned"
    reason = "The emitter compiled it as one kernel for the card, which agreed with the CPU on first use."

    def __init__(self, request: Request, target: Target) -> None:
        emission, self.results = emitted(request)
        self._specs = [Spec(result.shape, result.buffer.dtype) for result in emission.results]
        self._parcel = ptx.Parcel.of(emission)
        assert target.architecture is not None
        self.text = ptx.kernel_text(emission, target.architecture)
        self._machine = ptx.machine_for(target.architecture)
        super().__init__(request, self._specs, target)

    @functools.cached_property
    def assembly(self) -> str:
        return self._machine.compiled(self.text).decode()

    def program(self, capacity: int) -> Launch:
        results = [Spec((capacity, *spec.shape), spec.dtype) for spec in self._specs]
        sizes = {"grid_x": -(-capacity // ptx.THREADS), "block_x": ptx.THREADS, "shared_mem_bytes": 0}
        sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
        attributes = {name: np.int32(size) for name, size in sizes.items()}
        code = {"name": ptx.NAME, "kernel_type": "ptx", "kernel_data": self.assembly}

        return lambda members, sent: jax.ffi.ffi_call(_LAUNCHER, results)(*members, *sent, **code, **attributes)

    def sent(self, shared: Sequence[np.ndarray | Array], count: int) -> list[np.ndarray | Array]:
        return self._parcel.arguments(shared, count)


class ProvenKernel(Kernel):
    """The emitted kernel if it agrees with the CPU's on a few members of its first call, and otherwise XLA's."""

    def __init__(self, request: Request, target: Target) -> None:
        self._request = request
        self._target = target
        self._proven = False
        self._proving = threading.Lock()
        self._use(PtxKernel(request, target))

    def _use(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self.path = kernel.path
        self.reason = kernel.reason
        self.results = kernel.results

    def place(self, members: Sequence[Column]) -> Sequence[Column]:
        return self._kernel.place(members)

    def run(self, members: Sequence[Column], shared: Sequence[Shared], scope: Scope) -> Sequence[Column]:
        if not self._proven:
            with self._proving:
                if not self._proven:
                    return self._first_run(members, shared, scope)
        return self._kernel.run(members, shared, scope)

    def _first_run(self, members: Sequence[Column], shared: Sequence[Shared], scope: Scope) -> Sequence[Column]:
        rows = np.unique(np.linspace(0, len(members[0]) - 1, _PROOF_MEMBERS).astype(int))
        some = fetched(take(members, rows))
        reference = self._reference()
        expected = fetched(reference.run(some, shared, scope))
        same_code = reference.path == "tuned"
        compared = range(len(expected)) if same_code else _outside_step_control(self.results)
        given_subnormals = any(map(_has_subnormals, (*some, *shared)))
        try:
            results = self._kernel.run(members, shared, scope)
            found = fetched(take(results, rows))
            if not underflow.flushes(PtxKernel, self._target):
                fault = "it keeps subnormal numbers"
            elif not all(_agree(found[n], expected[n], same_code, given_subnormals) for n in compared):
                fault = "its results differ from the CPU's"
            else:
                fault = ""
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

    def _reference(self) -> Kernel:
        try:
            return HostKernel(self._request, alone=False)
        except Unsupported as missing:
            return XlaKernel(self._request, self._target.host(), f"The emitter does not cover {missing}.")


def _outside_step_control(results: PyTreeDef) -> list[int]:
    """The numbers of the results other than a solver's plans for its next step.

    Those come from its estimate of the error, which is mostly round-off when the steps are easy.
    """
    numbers = results.unflatten(range(results.num_leaves))
    nodes = jax.tree.leaves(numbers, is_leaf=lambda node: isinstance(node, Control))
    return [node for node in nodes if not isinstance(node, Control)]


def _has_subnormals(given: Shared) -> bool:
    array = given.values if isinstance(given, TableColumn) else given
    return array.dtype.kind == "f" and bool(((array != 0) & (np.abs(array) < np.finfo(array.dtype).tiny)).any())


def _agree(found: np.ndarray, wanted: np.ndarray, same_code: bool, given_subnormals: bool) -> bool:
    """Whether the card's results are those of a reference, which ran the emitter's `same_code` or else XLA's.

    0 and a subnormal number differ, unless some were given: processors vary in whether a maximum passes one on.
    """
    if wanted.dtype.kind != "f":
        return np.array_equal(found, wanted)
    info = np.finfo(wanted.dtype)
    if same_code:
        return np.allclose(found, wanted, _PROOF_DIGITS * info.eps, given_subnormals * info.tiny, equal_nan=True)
    share = info.eps**_SHARE_OF_DIGITS_AGAINST_XLA
    largest = np.abs(wanted).max(where=np.isfinite(wanted), initial=0)
    return np.allclose(found, wanted, 0, max(share * largest, given_subnormals * info.tiny), equal_nan=True)
