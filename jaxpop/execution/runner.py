"""Cut work into chunks and run them on threads and devices."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import math
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypedDict, TypeVar, Unpack

import jax
import numpy as np

from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.execution.progress import Progress
from jaxpop.execution.scope import Scope
from jaxpop.execution.tuning import PATHS, Target

Result = TypeVar("Result")

_CHUNK_BYTES = 2**25


class Options(TypedDict, total=False):
    """How an analysis runs. Apart from `dtype`, none of these changes a result.

    Attributes:
        dtype: "float64", the default, or "float32".
        chunk_size: members per unit of work.
        threads: CPU threads; by default one per core.
        devices: JAX devices; by default all local ones.
        path: "tuned", "plain" or "accelerator"; by default it follows the device.
        progress: whether to show progress; by default on a terminal or in a notebook.
    """

    dtype: Any
    chunk_size: int | None
    threads: int | None
    devices: Sequence[Any] | None
    path: str | None
    progress: bool | None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runner:
    """The checked options of one analysis, and the means to run its work under them."""

    def __init__(self, title: str, **options: Unpack[Options]) -> None:
        for name in options:
            if name not in Options.__annotations__:
                raise unknown_name(name, Options.__annotations__, f"option of {title}")
        self.title, self.progress = title, options.get("progress")
        self.dtype = _checked_dtype(options.get("dtype", "float64"))
        chunk_size, threads, path = options.get("chunk_size"), options.get("threads"), options.get("path")
        self.chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
        self.threads = usable_cores() if threads is None else whole_number("threads", threads)
        if path is not None and path not in PATHS:
            raise unknown_name(path, PATHS, "path")
        devices = options.get("devices") or jax.local_devices()
        if not isinstance(devices, Sequence) or not all(isinstance(device, jax.Device) for device in devices):
            raise InputError(f"devices must be a list of JAX devices, such as jax.devices()[:2], not {devices!r}.")
        self.targets = [Target.for_device(device, path) for device in devices]
        self.on_cpu = devices[0].platform == "cpu"
        # Two workers to an accelerator: one prepares a chunk while the other's runs.
        self.workers = max(self.threads, len(devices)) if self.on_cpu else 2 * len(devices)

    def scope(self) -> Scope:
        """For work that the calling thread drives itself. Each kernel call then spreads over the cores."""
        return Scope(self.targets[0], self.dtype, self.threads if self.on_cpu else 1)

    def spans(self, count: int, member_bytes: int = 256) -> "Spans":
        """Chunks that fit in memory and keep every worker busy to the end."""
        if self.chunk_size is not None:
            return Spans(count, self.chunk_size)
        if self.on_cpu:
            share = 64 * math.ceil(count / (64 * self.workers))
            return Spans(count, max(min(share, _CHUNK_BYTES // member_bytes, 8192), 1))
        return Spans(count, max(min(math.ceil(count / len(self.targets)), 16 * _CHUNK_BYTES // member_bytes, 2**19), 1))

    def map(self, work: Callable[[range], Result], spans: "Spans | Sequence[range]") -> Iterator[tuple[range, Result]]:
        """Run `work` on each span, inside a scope, and yield the results in order.

        Only a few chunks are in flight at a time, so memory does not grow with their number.
        """
        with Progress(self.title, self.progress) as progress:
            if len(spans) == 1:
                (span,) = spans
                with dataclasses.replace(self.scope(), report=progress.update).entered():
                    result = work(span)
                yield span, result
            else:
                yield from self._map_on_threads(work, spans, lambda done: progress.update(done / len(spans)))

    def _map_on_threads(
        self, work: Callable[[range], Result], spans: Iterable[range], report: Callable[[float], None]
    ) -> Iterator[tuple[range, Result]]:
        stopped = threading.Event()
        free: queue.SimpleQueue[Target] = queue.SimpleQueue()
        for worker in range(self.workers):
            free.put(self.targets[worker % len(self.targets)])
        partial: dict[int, float] = {}

        def run(span: range) -> Result:
            target = free.get()
            try:
                scope = Scope(target, self.dtype, 1, stopped, lambda part: partial.__setitem__(span.start, part))
                with scope.entered():
                    return work(span)
            finally:
                partial[span.start] = 1.0
                free.put(target)

        pool = concurrent.futures.ThreadPoolExecutor(self.workers, thread_name_prefix="jaxpop")
        submissions = ((span, pool.submit(run, span)) for span in spans)
        flying: collections.deque[tuple[range, concurrent.futures.Future[Result]]] = collections.deque()
        finished = 0
        try:
            while True:
                with contextlib.suppress(StopIteration):
                    while len(flying) < 3 * self.workers:
                        flying.append(next(submissions))
                if not flying:
                    return
                span, future = flying[0]
                if concurrent.futures.wait([future], timeout=0.1).done:
                    flying.popleft()
                    del partial[span.start]
                    finished += 1
                    yield span, future.result()
                report(finished + sum(partial.copy().values()))
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)


@dataclasses.dataclass(frozen=True)
class Spans:
    """Consecutive ranges of `size` members that cover `count`, made as they are needed."""

    count: int
    size: int

    def __len__(self) -> int:
        return -(-self.count // self.size)

    def __iter__(self) -> Iterator[range]:
        return (range(first, min(first + self.size, self.count)) for first in range(0, self.count, self.size))


def _checked_dtype(dtype: Any) -> np.dtype:
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise InputError(f'dtype must be "float64" or "float32", not {dtype!r}.')
