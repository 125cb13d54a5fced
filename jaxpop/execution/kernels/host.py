"""An emitted kernel on the CPU's cores."""

import math
from collections.abc import Sequence
from concurrent.futures import wait

import numpy as np
from jax.tree_util import PyTreeDef

from jaxpop.compiler.emitter import lanes
from jaxpop.compiler.emitter.cpu import ONE_MEMBER, Compiled, CpuKernel, tile_for
from jaxpop.compiler.emitter.machines import host
from jaxpop.compiler.emitter.requests import remembered
from jaxpop.compiler.forks import thread_pool
from jaxpop.execution.columns import Column
from jaxpop.execution.kernels.base import WORTH_COMPILING, Kernel, Request, Shared, emitted
from jaxpop.execution.scope import Scope

_FEWEST_WITHOUT_LOOPS = 2**14  # members for which a kernel of a few operations is worth waking a thread


class HostKernel(Kernel):
    path = "tuned"
    reason = "The emitter compiled it as one kernel for the CPU."

    def __init__(self, request: Request, alone: bool) -> None:
        """A kernel for a member that is `alone` has one lane. It gives the same bits, sooner."""
        patient = request.function in WORTH_COMPILING

        def build() -> tuple[Compiled, PyTreeDef]:
            emission, results = emitted(request)
            if lanes.has_long_arrays(emission):
                by_elements = emitted(request, lanes.ELEMENT_LANES)[0]
                if lanes.favours_elements(emission, by_elements, 1 if alone else tile_for(emission, host()).width):
                    return Compiled.of(by_elements), results
            return Compiled.of(emission, ONE_MEMBER if alone else None, patient), results

        compiled, self.results = remembered((request, alone), build)
        self._code = CpuKernel(compiled)

    def run(self, members: Sequence[Column], shared: Sequence[Shared], scope: Scope) -> list[np.ndarray]:
        compiled = self._code.compiled
        count = len(members[0])
        results, fill = self._code.prepare([np.asarray(column) for column in members], shared)
        threads = scope.threads if compiled.has_loops or count >= _FEWEST_WITHOUT_LOOPS else 1
        size = compiled.lanes * max(math.ceil(count / (compiled.lanes * threads)), 1)
        helpers = thread_pool("jaxpop-kernel")
        others = [helpers.submit(fill, first, min(first + size, count)) for first in range(size, count, size)]
        if count:
            fill(0, min(size, count))
        for done in wait(others).done if others else ():
            done.result()
        return results
