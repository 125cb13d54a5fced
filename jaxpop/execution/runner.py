"""Cut work into chunks and run them on threads and devices."""

import collections
import contextlib
import dataclasses
import functools
import math
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, TypeVar, Unpack

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxpop.compiler.forks import note_xla_started
from jaxpop.doubts import warn
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.execution.cluster import Cards, Cluster, cards_of, checked_client
from jaxpop.execution.columns import FULL_CAPACITY, MOST_CAPACITY
from jaxpop.execution.progress import Progress, clock_of_run
from jaxpop.execution.scope import Cancelled, Scope
from jaxpop.execution.targets import PATHS, Target, default_devices
from jaxpop.execution.targets import Path as KernelPath

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

_CHUNK_BYTES = 2**25
_CARD_CHUNK_BYTES = 2**29
# Members are cheap if a core's chunk holds this many. A card would wait for the host, so it gets larger chunks of them.
_CHEAP_CHUNK = 2**17
_LARGE_CHUNK_SHARE = 1 / 64  # of a card's memory, which such a chunk may take
_FEWEST_IN_A_REMOTE_CARD_CHUNK = 2**15  # members that a card runs at once, roughly, so that fewer take as long
# Chunks in flight on one accelerator. With two, the host prepares one while the other runs.
_FEWEST_ON_A_CARD = 2
# A chunk holds the arrays of about two calls, each at most 1/64 of the memory, so these take a quarter of it. XLA's
# own kernels need several times as much for intermediates, and stay at the fewest.
_MOST_ON_A_CARD = 8


class Options(TypedDict, total=False):
    """How an analysis runs. Apart from `dtype`, none of these changes a result.

    Attributes:
        dtype: "float64", the default, or "float32".
        chunk_size: members per unit of work.
        threads: CPU threads; by default one per core.
        devices: JAX devices; by default that of `jax.default_device`, or else all local ones.
        path: "tuned" for the emitter's kernels, the default wherever it has them; "plain" for ordinary XLA; or
            "accelerator" for XLA in the layout that suits a GPU.
        progress: whether to show progress; by default on a terminal or in a notebook.
        store: a folder to write the result to, as Zarr. The same call again resumes it.
        client: a Dask client, or its scheduler's address, whose workers run the chunks.
    """

    dtype: DTypeLike
    chunk_size: int | None
    threads: int | None
    devices: Sequence[jax.Device] | None
    path: KernelPath | None
    progress: bool | None
    store: str | os.PathLike[str] | None
    client: "Client | str | None"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_targets(path: KernelPath | None) -> list[Target]:
    return [Target.for_device(device, path) for device in default_devices()]


class Runner:
    """The checked options of one analysis, and the means to run its work under them."""

    def __init__(self, title: str, **options: Unpack[Options]) -> None:
        for name in options:
            if name not in Options.__annotations__:
                raise unknown_name(name, Options.__annotations__, f"option of {title}")
        self.title = title
        self.progress = options.get("progress")
        self.clock = clock_of_run()
        self.dtype = _checked_dtype(options.get("dtype", "float64"))
        chunk_size = options.get("chunk_size")
        threads = options.get("threads")
        path = options.get("path")
        self.chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
        self.threads = usable_cores() if threads is None else whole_number("threads", threads)
        if path is not None and path not in PATHS:
            raise unknown_name(path, PATHS, "path")
        devices = options.get("devices") or []
        if not isinstance(devices, Sequence) or not all(isinstance(device, jax.Device) for device in devices):
            raise InputError(f"devices must be a list of JAX devices, such as jax.devices()[:2], not {devices!r}.")
        self.targets = [Target.for_device(device, path) for device in devices] or local_targets(path)
        note_xla_started()
        self.on_cpu = self.targets[0].on_host
        # The cores run all calls, or those too small for a card. XLA's layout for an accelerator leaves them none.
        self._cores = 1 if self._is_for_a_card(1) else self.threads
        each = min(max(self._cores // len(self.targets), _FEWEST_ON_A_CARD), _MOST_ON_A_CARD)
        self._on_cards = 0 if self.on_cpu else each * len(self.targets)  # the most chunks at a time
        self.workers = max(self._cores, self._on_cards, len(self.targets))
        self.path = path
        self.client = options.get("client")
        if self.client is not None:
            checked_client(self.client)
            if options.get("devices"):
                raise InputError("With client=, each worker uses its own devices. Leave devices= out.")
        self._paths: dict[str, KernelPath] = {}
        self._store: Path | None = None
        self._store_claimed = False
        if options.get("store") is not None:
            from jaxpop.execution.store.reading import checked_path  # Zarr is slow to import

            self._store = checked_path(options["store"])

    def __getstate__(self) -> dict[str, object]:
        """Work that is sent to another machine may read the options, but not this machine's devices."""
        return {name: value for name, value in vars(self).items() if name not in ("targets", "client")}

    def path_attrs(self) -> dict[str, str]:
        """Which path the kernels have taken so far, and why, for a result's `attrs`."""
        taken = sorted(self._paths.items())
        paths = [path for path in PATHS if any(path == own for _, own in taken)]
        return {"path": ", ".join(paths), "path_reason": " ".join(reason for reason, _ in taken)}

    def claim_store(self) -> Path | None:
        """The folder given as `store=`. An analysis that starts work without asking for it cannot store."""
        self._store_claimed = True
        return self._store

    def _refuse_unclaimed_store(self) -> None:
        if self._store is not None and not self._store_claimed:
            raise InputError(
                f"{self.title} cannot write to a store. Leave store= out, and save its result with jp.save."
            )

    def scope(self) -> Scope:
        """For work that the calling thread drives itself. Each kernel call then spreads over the cores."""
        self._refuse_unclaimed_store()
        return Scope(self.targets[0], self._cores, paths=self._paths)

    def spans(self, count: int, member_bytes: int = 256, most: int = 8192) -> "Spans":
        """Chunks that fit in memory and keep every worker busy to the end. On a CPU they have at `most` members."""
        if self.chunk_size is not None:
            return Spans(count, self.chunk_size)
        most_on_a_card = max(min(_CARD_CHUNK_BYTES // member_bytes, FULL_CAPACITY), 1)
        if self.client is not None:
            cards = self._remote_cards
            if cards.number and min(count, most_on_a_card) >= cards.fewest_members:
                share = max(math.ceil(count / cards.number), _FEWEST_IN_A_REMOTE_CARD_CHUNK)
                return Spans(count, min(share, count, most_on_a_card))
            # A task costs milliseconds, and the number of workers is not known beforehand.
            share = 64 * math.ceil(count / (64 * 256))
            return Spans(count, max(min(share, 2 * _CHUNK_BYTES // member_bytes, 8 * most), 1))
        has_room = MOST_CAPACITY * member_bytes <= _LARGE_CHUNK_SHARE * min(target.memory for target in self.targets)
        if most >= _CHEAP_CHUNK and has_room and count >= _FEWEST_ON_A_CARD * MOST_CAPACITY * len(self.targets):
            most_on_a_card = MOST_CAPACITY
        size = max(min(math.ceil(count / len(self.targets)), most_on_a_card), 1)
        if self._is_for_a_card(size):
            return Spans(count, size)
        share = 64 * math.ceil(count / (64 * (self.workers if self.on_cpu else self.threads)))
        return Spans(count, max(min(share, _CHUNK_BYTES // member_bytes, most), 1))

    @functools.cached_property
    def _remote_cards(self) -> Cards:
        assert self.client is not None
        return cards_of(self.client, self.path)

    def _is_for_a_card(self, members: int) -> bool:
        return not self.targets[0].for_members(members).on_host

    def map(
        self,
        work: Callable[[range], Result],
        spans: Iterable[range],
        count: int | None = None,
        keep: Callable[[range, Result], None] | None = None,
    ) -> Generator[tuple[range, Result], None, None]:
        """Run `work` on each span, inside a scope, and yield the results in order.

        Only a few chunks are in flight at a time, so memory does not grow with their number. With a client,
        `work` runs on other machines: it must return what it finds, and not change what it closes over.

        Args:
            count: the number of spans, if they have no length.
            keep: called in this process the moment a chunk ends, from any thread, and not cut short by Ctrl-C.
        """
        self._refuse_unclaimed_store()
        total = len(spans) if count is None else count  # type: ignore[arg-type]
        stopped = threading.Event()
        partial: dict[int, float] = {}
        free_cards = self._places(self._on_cards)
        free_cores = self._places(self.workers if self.on_cpu else self.threads)

        def run_here(span: range) -> Result:
            on_card = self._is_for_a_card(len(span))
            # The chunks on cards share the cores, for those of their calls that fall to the CPU.
            threads = max(self._cores // min(total, self._on_cards), 1) if on_card else 1
            free = free_cards if on_card else free_cores
            target = free.get()
            try:
                if stopped.is_set():
                    raise Cancelled
                report = functools.partial(partial.__setitem__, span.start)
                with Scope(target, threads, stopped, report, len(span) == 1, self._paths).entered():
                    return work(span)
            finally:
                free.put(target)

        def run(span: range) -> Result:
            result = cluster.run(span, stopped, self._paths) if cluster else run_here(span)
            if keep:
                keep(span, result)
            partial[span.start] = 1.0
            return result

        with contextlib.ExitStack() as stack:
            progress = stack.enter_context(Progress(self.title, self.progress, self.clock))
            cluster = None
            if self.client is not None:
                cluster = stack.enter_context(Cluster.running(self.client, work, self.title, self.path))
            elif total == 1:
                (span,) = spans
                with dataclasses.replace(self.scope(), report=progress.update, alone=len(span) == 1).entered():
                    result = work(span)
                if keep:
                    keep(span, result)
                yield span, result
                return
            pool = ThreadPoolExecutor(cluster.most_tasks if cluster else self.workers, thread_name_prefix="jaxpop")
            stack.callback(pool.shutdown, cancel_futures=True)
            if cluster:
                stack.callback(cluster.cancel)
            stack.callback(stopped.set)
            submissions = ((span, pool.submit(run, span)) for span in spans)
            flying: collections.deque[tuple[range, Future[Result]]] = collections.deque()
            finished = 0
            while True:
                while len(flying) < (cluster.room() if cluster else self._room_after(flying)):
                    if (submitted := next(submissions, None)) is None:
                        break
                    flying.append(submitted)
                if not flying:
                    return
                span, future = flying[0]
                if wait([future], timeout=0.1).done:
                    flying.popleft()
                    partial.pop(span.start, None)
                    finished += 1
                    yield span, future.result()
                progress.update((finished + sum(partial.copy().values())) / total)

    def run_all(
        self,
        work: Callable[[range], Result],
        spans: Iterable[range],
        keep: Callable[[range, Result], None],
        count: int | None = None,
    ) -> None:
        """`map`, for results that `keep` puts away in any order, on the chunks' own threads."""
        for _ in self.map(work, spans, count, keep):
            pass

    def _places(self, count: int) -> queue.SimpleQueue[Target]:
        """Places for this many chunks at a time, shared out among the devices."""
        places: queue.SimpleQueue[Target] = queue.SimpleQueue()
        for place in range(count):
            places.put(self.targets[place % len(self.targets)])
        return places

    def _room_after(self, flying: Sequence[tuple[range, object]]) -> int:
        """How many chunks to keep in flight. A card's are large, so that few may wait with their results."""
        if flying and self._is_for_a_card(len(flying[-1][0])):
            return self._on_cards + _FEWEST_ON_A_CARD * len(self.targets)
        return 3 * self.workers


def exact_runner(title: str, **options: Unpack[Options]) -> Runner:
    """A runner for an analysis that solves equations to many digits."""
    runner = Runner(title, **options)
    if runner.dtype != np.float64:
        raise InputError(f"{title} solves equations to more digits than float32 has. Leave dtype= out.")
    return runner


def local_runner(title: str, **options: Unpack[Options]) -> Runner:
    """An exact runner for an analysis whose work is not cut into chunks."""
    runner = exact_runner(title, **options)
    if runner.client is not None:
        warn(f"{title} runs in this process, so client= has no effect. Leave it out.")
    return runner


@dataclasses.dataclass(frozen=True)
class Spans:
    """Consecutive ranges of `size` members that cover `count`, made as they are needed."""

    count: int
    size: int

    def __len__(self) -> int:
        return -(-self.count // self.size)

    def __iter__(self) -> Iterator[range]:
        return (range(first, min(first + self.size, self.count)) for first in range(0, self.count, self.size))


def _checked_dtype(dtype: DTypeLike) -> np.dtype:
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise InputError(f'dtype must be "float64" or "float32", not {dtype!r}.')
