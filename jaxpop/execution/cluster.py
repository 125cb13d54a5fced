"""Run chunks on the workers of a Dask cluster. The driver keeps the order, the store and the progress."""

import asyncio
import contextlib
import functools
import io
import itertools
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpop.doubts import warn
from jaxpop.errors import InputError
from jaxpop.execution.scope import Cancelled, Scope
from jaxpop.execution.targets import Path, Target, default_devices
from jaxpop.systems.model import Model

if TYPE_CHECKING:
    from distributed import Client, Future

_LARGEST_SENT_WITH_EACH_TASK = 2**18
_MOST_TASKS = 1024
# New workers lost in a row under one chunk, while no chunk ends. Chance does not do that, and each costs a restart.
_MOST_LOSSES = 16
_SECONDS_TO_RESTART = 30  # a worker takes a few, and Dask stops counting on it after 15


def checked_client(client: object) -> "Client | str":
    try:
        from distributed import Client
    except ImportError:
        raise InputError("client= needs Dask. Install it with: pip install distributed") from None
    if not isinstance(client, Client) and not (isinstance(client, str) and client):
        raise InputError(
            f'client must be a distributed.Client or a scheduler\'s address, "tcp://HOST:8786", not {client!r:.60}.'
        )
    if isinstance(client, Client) and client.status != "running":
        raise InputError(f"The Dask client is {client.status}. Pass one that is connected to its scheduler.")
    return client


class Cards(NamedTuple):
    """The accelerators of a cluster's workers."""

    number: int
    fewest_members: int  # in a call that they take, and do not leave to the CPU


def cards_of(client: "Client | str", path: Path | None) -> Cards:
    """Ask the workers that have joined so far. One that cannot answer counts as having none."""
    with _connected(client) as connected:
        answers = connected.run(_own_cards, path, on_error="ignore").values()
    fewest = [members for answer in answers for members in answer]
    return Cards(len(fewest), max(fewest, default=0))


class Cluster:
    """One piece of work, ready to be run on any worker."""

    most_tasks = _MOST_TASKS

    def __init__(self, client: "Client", payload: bytes, title: str) -> None:
        self._client = client
        self._title = title
        self._payload = payload
        self._sent = self._send()
        self._suspect = threading.Lock()
        self._lost: set[range] = set()  # the chunks that Dask has given up, and that have not ended since
        self._failure: RuntimeError | None = None
        self._flying: set[Future] = set()
        self._ended = 0  # chunks
        self._threads = 1
        self._counted = -np.inf

    @classmethod
    @contextlib.contextmanager
    def running(
        cls, client: "Client | str", work: Callable[[range], object], title: str, path: Path | None
    ) -> Iterator["Cluster"]:
        payload = _packed(work, path)
        with _connected(client) as connected:
            yield cls(connected, payload, title)

    def _send(self) -> "bytes | Future":
        # A task's result, unlike scattered data, is made again when the worker that holds it is lost.
        large = len(self._payload) > _LARGEST_SENT_WITH_EACH_TASK
        return self._client.submit(bytes, self._payload, pure=False) if large else self._payload

    def room(self) -> int:
        """How many chunks to keep in flight."""
        return min(3 * max(self._count_threads(), 1), _MOST_TASKS)

    def _count_threads(self) -> int:
        """Workers come and go, so they are counted again and again."""
        if time.monotonic() - self._counted > 1:
            self._threads = sum(self._client.nthreads().values())
            self._counted = time.monotonic()
        return self._threads

    def run(self, span: range, stopped: threading.Event, paths: dict[str, Path]) -> Any:
        """What the work returns. The paths that its kernels took are added to `paths`."""
        from distributed import KilledWorker

        try:
            result, taken = self._attempt(span, stopped)
        except KilledWorker:
            self._lost.add(span)
            with self._suspect:  # one at a time, or a chunk would be blamed for the one that it shares workers with
                result, taken = self._persist(span, stopped)
            self._lost.discard(span)
        self._ended += 1
        paths.update(taken)
        return result

    def cancel(self) -> None:
        """End every wait for a chunk. One whose result was lost on its way here waits inside Dask."""
        for future in self._flying.copy():
            future.cancel()

    def _persist(self, span: range, stopped: threading.Event) -> tuple[Any, dict[str, Path]]:
        """Go on with a chunk that Dask has given up, as it does with any that was on a few lost workers."""
        from distributed import KilledWorker

        ended = None
        while True:
            if ended != self._ended:
                ended = self._ended
                # These may all be on their way out, as when a whole allocation ends.
                earlier_workers = set(self._client.nthreads())
                losses = 0
            if not isinstance(self._sent, bytes) and self._sent.status == "error":
                self._sent = self._send()
            try:
                return self._attempt(span, stopped, self._watch_for_workers())
            except KilledWorker as error:
                if error.last_worker.address in earlier_workers:
                    earlier_workers.remove(error.last_worker.address)  # a new one may get its port
                else:
                    losses += error.allowed_failures + 1
                if losses >= _MOST_LOSSES and ended == self._ended:
                    raise self._give_up(_suspicion([span], f"{losses} new Dask workers in a row")) from error

    def _watch_for_workers(self) -> Callable[[], None]:
        """A chunk may have killed every worker, and then no more losses come to tell which of the lost ones it was."""
        seen = time.monotonic()
        has_warned = False

        def watch() -> None:
            nonlocal seen, has_warned
            if self._count_threads():
                seen = time.monotonic()
            elif time.monotonic() - seen > _SECONDS_TO_RESTART:
                lost = sorted(self._lost.copy(), key=lambda span: span.start)
                # Those that the cluster has asked for, such as jobs in a queue. A bare scheduler does not say.
                if not getattr(self._client.cluster, "workers", True):
                    raise self._give_up(_suspicion(lost, "several Dask workers, and the cluster starts no more"))
                if not has_warned:
                    has_warned = True
                    warn(f"{_suspicion(lost, 'several Dask workers, and none is left')} The run waits for a new one.")

        return watch

    def _give_up(self, message: str) -> RuntimeError:
        """For the other chunks too, of which an earlier one may be waiting for a worker."""
        self._failure = RuntimeError(message)
        self.cancel()
        return self._failure

    def _attempt(
        self, span: range, stopped: threading.Event, watch: Callable[[], None] = lambda: None
    ) -> tuple[Any, dict[str, Path]]:
        def require_wanted() -> None:
            if self._failure or stopped.is_set():
                raise self._failure or Cancelled

        require_wanted()
        key = f"jaxpop-{self._title}-{uuid.uuid4().hex}"
        future = self._client.submit(_run_chunk, self._sent, span.start, span.stop, key=key)
        self._flying.add(future)
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        try:
            while not done.wait(0.1):
                require_wanted()
                watch()
            require_wanted()
            return future.result()
        except BaseException:
            if self._failure or stopped.is_set():
                future.cancel()
            require_wanted()
            raise
        finally:
            self._flying.discard(future)


def _suspicion(spans: Sequence[range], losses: str) -> str:
    members = " and that of ".join(f"members {span.start:,} to {span.stop - 1:,}" for span in spans)
    return (
        f"The chunk of {members} {'were' if spans[1:] else 'was'} lost with {losses}. A chunk may need more memory "
        "or time than they have: lower chunk_size, or give them more. Their logs say why they ended."
    )


def _connected(client: "Client | str") -> contextlib.AbstractContextManager["Client"]:
    return contextlib.closing(_connect(client)) if isinstance(client, str) else contextlib.nullcontext(client)


def _connect(address: str) -> "Client":
    from distributed import Client

    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address!r} ({error}). Check the address.") from error


def _packed(work: Callable[[range], object], path: Path | None) -> bytes:
    import cloudpickle

    models: list[tuple[Model, str]] = []

    class Packer(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> object:
            if isinstance(value, Model):
                models.append((value, value.program(np.float64).fingerprint()))
            return super().reducer_override(value)

    packer = Packer(stream := io.BytesIO())
    try:
        packer.dump((work, path))
        packer.dump(models)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The model or a function given with it cannot be sent to Dask's workers ({error}). Let it close over "
            "numbers and arrays only."
        ) from error
    return stream.getvalue()


@functools.lru_cache(maxsize=4)
def _unpacked(payload: bytes) -> tuple[Callable[[range], object], Path | None]:
    unpacker = pickle.Unpickler(io.BytesIO(payload))
    job = unpacker.load()
    for model, fingerprint in unpacker.load():
        if model.program(np.float64).fingerprint() != fingerprint:
            raise InputError(
                f"The rule of {model.name!r} is not the same on a Dask worker as here. Give the workers the same "
                "code and the same JAX."
            )
    return job


def worker_targets(path: Path | None) -> list[Target]:
    return [Target.for_device(device, path) for device in default_devices()]


async def _own_cards(path: Path | None) -> list[int]:
    """For each accelerator of this worker, the least power of two of members that it takes."""
    targets = await asyncio.to_thread(worker_targets, path)  # JAX is slow to start, and the worker must keep answering
    sizes = [2**power for power in range(64)]
    return [next(n for n in sizes if not own.for_members(n).on_host) for own in targets if not own.on_host]


_thread = threading.local()
_turns = itertools.count()


def _run_chunk(payload: bytes, first: int, stop: int) -> tuple[object, dict[str, Path]]:
    work, path = _unpacked(payload)
    if not hasattr(_thread, "turn"):
        _thread.turn = next(_turns)
    targets = worker_targets(path)
    scope = Scope(targets[_thread.turn % len(targets)])
    with scope.entered():
        return work(range(first, stop)), scope.paths
