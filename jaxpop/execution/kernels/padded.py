"""Kernels that XLA launches. Their arrays have a few fixed lengths, so that a new ensemble compiles little."""

import functools
import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxpop.compiler.emitter.emission import Spec
from jaxpop.compiler.forks import require_xla, thread_pool
from jaxpop.compiler.tables import ANY_LENGTH, TableColumn
from jaxpop.execution import columns
from jaxpop.execution.columns import Column, OnDevice
from jaxpop.execution.kernels.base import Kernel, Request, Shared
from jaxpop.execution.scope import Cancelled, Scope
from jaxpop.execution.targets import Target, placement_on

Launch = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]  # of the members, and of what is `sent` for all

TILE = columns.LEAST_CAPACITY  # the fewest members in a call

_ROOM_PER_MEMBER = 64  # times its arrays: intermediates take several times as much, and two calls may overlap
_LEAST_TABLE = 2**12  # numbers to which a table's column is padded, so that small tables all share one compilation


def power_of_two(value: int, low: int, high: int) -> int:
    return min(max(1 << max(value.bit_length() - 1, 0), low), high)


class PaddedKernel(Kernel):
    def __init__(self, request: Request, results: Sequence[Spec], target: Target) -> None:
        self.request = request
        self.target = target
        self.member_bytes = max(sum(x.size * x.dtype.itemsize for x in (*request.specs()[0], *results)), 1)
        self.most = power_of_two(target.memory // (_ROOM_PER_MEMBER * self.member_bytes), 1, columns.MOST_CAPACITY)
        self._compiled: dict[tuple[int, ...], jax.stages.Compiled] = {}
        self._compiling = threading.Lock()

    @abstractmethod
    def program(self, capacity: int) -> Launch: ...

    def sent(self, shared: Sequence[np.ndarray | Array], count: int) -> list[np.ndarray | Array]:
        """The shared arrays and the number of members, as the program takes them."""
        return [*shared, np.array(count, np.int64)]

    def capacity_for(self, count: int) -> int:
        return min(columns.capacity_for(count), self.most)

    def compiled(self, capacity: int, *table_lengths: int) -> jax.stages.Compiled:
        """The program for arrays of this capacity, and for tables whose columns are padded to these lengths."""
        key = (capacity, *table_lengths)
        with self._compiling:
            if key not in self._compiled:
                placed = functools.partial(Spec, sharding=placement_on(self.target.device))
                members = [placed((capacity, *shape), dtype) for shape, dtype in self.request.members]
                lengths = iter(table_lengths)
                shared = [
                    np.broadcast_to(dtype.type(0), next(lengths, _LEAST_TABLE) if shape == (ANY_LENGTH,) else shape)
                    for shape, dtype in self.request.shared
                ]
                common = [placed(x.shape, x.dtype) for x in self.sent(shared, 0)]
                self._compiled[key] = jax.jit(self.program(capacity)).lower(members, common).compile()
            return self._compiled[key]

    def place(self, members: Sequence[Column]) -> Sequence[Column]:
        return members if self.target.on_host else [columns.on_device(x, self.target.device) for x in members]

    def run(self, members: Sequence[Column], shared: Sequence[Shared], scope: Scope) -> Sequence[Column]:
        require_xla()
        count = len(members[0])
        threads = scope.threads if self.target.on_host else 1
        size = min(self.most, TILE * max(-(-count // (TILE * threads)), 1))
        members = columns.fetched(members) if self.target.on_host else self.place(members)
        if count <= size:
            return self._launch(members, shared)

        def part(first: int) -> list[Column]:
            if scope.stopped.is_set():
                raise Cancelled
            rows = range(first, min(first + size, count))
            return self._launch(
                columns.take(members, np.array(rows) if threads > 1 else columns.numbered(rows)), shared
            )

        each = thread_pool("jaxpop-xla").map if threads > 1 else map
        return columns.joined(list(each(part, range(0, count, size))))

    def _launch(self, members: Sequence[Column], shared: Sequence[Shared]) -> list[Column]:
        count = len(members[0])
        capacity = self.capacity_for(count)
        with jax.enable_x64(True):
            own = [
                columns.resized(x, capacity) if isinstance(x, OnDevice) else columns.padded_on_host(x, capacity)
                for x in members
            ]
            common = [_copy_on(self.target.device, x) if isinstance(x, TableColumn) else x for x in shared]
            lengths = [len(copy) for copy, x in zip(common, shared) if isinstance(x, TableColumn)]
            results = self.compiled(capacity, *lengths)(own, self.sent(common, count))
        return [np.asarray(array)[:count] if self.target.on_host else OnDevice(array, count) for array in results]


def _copy_on(device: jax.Device, column: TableColumn) -> Array:
    with column.copying:  # the first chunks all ask at once
        if device not in column.copies:
            length = max(1 << (column.values.size - 1).bit_length(), _LEAST_TABLE)
            column.copies[device] = columns.to_device(columns.padded_on_host(column.values.ravel(), length), device)
    return column.copies[device]
