"""Find out which kernels a call asks for."""

import contextlib
from collections.abc import Iterator
from unittest import mock

from jaxpop.execution import kernel
from jaxpop.execution.kernels.base import Request


@contextlib.contextmanager
def recording() -> Iterator[dict[Request, None]]:
    """Those that are asked for inside, in order."""
    requests: dict[Request, None] = {}
    original = kernel.kernels_of

    def record(request: Request) -> object:
        requests[request] = None
        return original(request)

    with mock.patch.object(kernel, "kernels_of", record):
        yield requests
