"""Send jaxpop's runs down the path for NVIDIA cards: to a real one, or to the emulator in the place of XLA's launch."""

import contextlib
import functools
import os
import re
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import xarray as xr

from jaxpop.compiler.emitter import ptx
from jaxpop.execution import cluster, columns, kernel, runner
from jaxpop.execution.kernels import underflow
from jaxpop.execution.kernels.card import PtxKernel
from jaxpop.execution.kernels.padded import PaddedKernel
from jaxpop.execution.targets import Target
from tests.card.launcher import EmulatedKernel, garbage

ON_HARDWARE = os.environ.get("JAXPOP_TEST_CARD") == "1"  # whether tests take a real card where they can

_emulated = functools.lru_cache(maxsize=256)(EmulatedKernel)


class Launch(NamedTuple):
    kernel: PtxKernel
    capacity: int
    count: int  # of members


@contextlib.contextmanager
def emulated_card(fault=None, memory=2**32, architecture="sm_80"):
    """Within it the default device is a card, whose arrays are those of JAX's CPU. It gives the list of launches.

    A run with `devices=` still takes the CPU. `fault` is a function through which each kernel's PTX text passes before
    a launch, and which may change it or raise.
    """
    launches = []

    def targets(path):
        return [Target(jax.devices("cpu")[0], path or "tuned", memory, False, architecture)]

    def compiled(self, capacity, *table_lengths):
        def launch(members, sent):
            code = _emulated(fault(self.assembly) if fault else self.assembly)
            results = [garbage((capacity, *spec.shape), spec.dtype) for spec in self._specs]
            code.launch([*members, *sent], results, -(-capacity // ptx.THREADS), ptx.THREADS)
            launches.append(Launch(self, capacity, int(sent[-1][0])))
            with jax.enable_x64(True):
                return jax.device_put(results, self.target.device)

        return launch

    with _sending_to(targets, compiled), contextlib.ExitStack() as stack:
        if fault:  # kernels remember whether they passed their test on first use
            _forget_kernels()
            stack.callback(_forget_kernels)
        yield launches


@contextlib.contextmanager
def real_card():
    """As `emulated_card`, with this machine's first NVIDIA card."""
    launches = []
    device = jax.devices("cuda")[0]
    by_xla = PtxKernel.compiled

    def compiled(self, capacity, *table_lengths):
        def launch(members, sent):
            launches.append(Launch(self, capacity, int(sent[-1][0])))
            return by_xla(self, capacity, *table_lengths)(members, sent)

        return launch

    with _sending_to(lambda path: [Target.for_device(device, path)], compiled), jax.default_device(device):
        yield launches


@contextlib.contextmanager
def _sending_to(targets, compiled):
    with (
        mock.patch.object(runner, "local_targets", targets),
        mock.patch.object(cluster, "worker_targets", targets),
        mock.patch.object(PtxKernel, "compiled", compiled),
    ):
        yield


@contextlib.contextmanager
def counted_traffic():
    """Gives a list of the sizes in bytes of all that goes to a card within it, or comes from one."""
    sizes = []

    def counting(owner, name):
        function = getattr(owner, name)

        def counted(*arguments):
            arrays = jax.tree.leaves(arguments[0] if owner is columns else arguments)
            arrays = [x for x in arrays if owner is columns or type(x) is np.ndarray]
            sizes.extend(array.nbytes for array in arrays)
            return function(*arguments)

        return mock.patch.object(owner, name, counted)

    with counting(columns, "to_host"), counting(columns, "to_device"), counting(PaddedKernel, "_launch"):
        yield sizes


def assert_same_but_for_sums(result, expected):
    """To the bit, but for the analyses that add floats across members: a card adds them in another order."""
    if expected.attrs["analysis"] in ("monte_carlo", "sobol_indices", "response"):
        xr.testing.assert_allclose(result, expected, rtol=1e-11, atol=0)
    else:
        xr.testing.assert_equal(result, expected)


def keeping_subnormals(text):
    """A fault that takes out all flushing: `.ftz` for float32, and the test of the exponent's bits for float64."""
    return re.sub(r"and(\.b32\s.*, 2146435072;)", r"or\1", text.replace(".ftz", "").replace("0f00100000", "0f00000000"))


def _forget_kernels():
    kernel.kernels_of.cache_clear()
    underflow.flushes.cache_clear()
