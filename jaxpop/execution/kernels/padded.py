"""Kernels that XLA launches. Their arrays have a few fixed lengths, so that a new ensemble compiles little."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array

from jaxpop.compiler.emitter.emission import Spec
from jaxpop.execution.kernels.base import Column, Kernel, OnDevice, Request
from jaxpop.execution.scope import Cancelled, Scope
from jaxpop.execution.targets import Target

Program = Callable[[Sequence[Array], Sequence[Array], Array], Sequence[Array]]  # of members, shared arrays and a count

TILE = 64  # the fewest members in a call

_GROWTH = 8  # between two lengths, so that at most that many times the work is done
_MOST_MEMBERS = 2**19  # enough to fill any card many times over
_ROOM_PER_MEMBER = 64  # times its arrays: intermediates take several times as much, and two calls may overlap

_helpers = ThreadPoolExecutor(thread_name_prefix="jaxpop-xla")


def power_of_two(value: int, low: int, high: int) -> int:
    return min(max(1 << max(value.bit_length() - 1, 0), low), high)


class PaddedKernel(Kernel):
    def __init__(self, request: Request, results: Sequence[Spec], target: Target) -> None:
        self.request = request
        self.target = target
        self.member_bytes = max(sum(x.size * x.dtype.itemsize for x in (*request.specs()[0], *results)), 1)
        self.most = power_of_two(target.memory // (_ROOM_PER_MEMBER * self.member_bytes), 1, _MOST_MEMBERS)
        self._compiled: dict[int, jax.stages.Compiled] = {}
        self._compiling = threading.Lock()

    @abstractmethod
    def program(self, capacity: int) -> Program: ...

    def capacity_for(self, count: int) -> int:
        capacity = TILE
        while capacity < count:
            capacity *= _GROWTH
        return min(capacity, self.most)

    def compiled(self, capacity: int) -> jax.stages.Compiled:
        with self._compiling:
            if capacity not in self._compiled:
                placement = self.target.placement()
                members, shared = self.request.specs()
                members = [Spec((capacity, *x.shape), x.dtype, sharding=placement) for x in members]
                shared = [Spec(x.shape, x.dtype, sharding=placement) for x in shared]
                count = Spec((), np.int64, sharding=placement)
                self._compiled[capacity] = jax.jit(self.program(capacity)).lower(members, shared, count).compile()
            return self._compiled[capacity]

    def place(self, members: Sequence[Column]) -> Sequence[Column]:
        count = len(members[0])
        if self.target.on_host or count > self.most:
            return members
        padded = [_padded(column, self.capacity_for(count)) for column in members]
        return [OnDevice(array, count) for array in jax.device_put(padded, self.target.device)]

    def run(self, members: Sequence[Column], shared: Sequence[np.ndarray], scope: Scope) -> Sequence[Column]:
        count = len(members[0])
        size = min(self.most, TILE * max(-(-count // (TILE * scope.threads)), 1))
        if count <= size:
            return self._launch(members, shared)
        whole = [np.asarray(column) for column in members]

        def part(first: int) -> list[np.ndarray]:
            if scope.stopped.is_set():
                raise Cancelled
            return [*map(np.asarray, self._launch([column[first : first + size] for column in whole], shared))]

        parts = (_helpers.map if scope.threads > 1 else map)(part, range(0, count, size))
        return [np.concatenate(pieces) for pieces in zip(*parts)]

    def _launch(self, members: Sequence[Column], shared: Sequence[np.ndarray]) -> list[OnDevice]:
        count = len(members[0])
        capacity = self.capacity_for(count)
        with jax.enable_x64(True):
            padded = [_padded(column, capacity) for column in members]
            return [OnDevice(array, count) for array in self.compiled(capacity)(padded, list(shared), np.int64(count))]


def _padded(column: Column, capacity: int) -> np.ndarray | Array:
    """Spare lanes repeat the last member, so that they finish when it does."""
    if isinstance(column, OnDevice) and len(column.padded) == capacity:
        return column.padded
    members = np.asarray(column)
    if len(members) == capacity:
        return members
    padded = np.empty((capacity, *members.shape[1:]), members.dtype)
    padded[: len(members)] = members
    padded[len(members) :] = members[-1] if len(members) else 0
    return padded
