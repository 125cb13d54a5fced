"""Call a function of one member on any number of members. Everything compiled in bulk goes through here."""

import functools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxpop.execution import scope as scopes
from jaxpop.execution.tuning import Target, compile_for, over_tiles
from jaxpop.hints import PyTree

Arguments = tuple[PyTree, ...]

_MOST_KERNELS = 256


def _apply(function: Callable[..., PyTree], member: Arguments, shared: Arguments) -> PyTree:
    return function(*member, *shared)


class Kernel:
    """One compiled program. It has room for `capacity` members, and skips the tiles that a call leaves empty."""

    def __init__(self, function: Callable[..., PyTree], members: Arguments, shared: Arguments, target: Target) -> None:
        def describe(shape: Sequence[int], dtype: DTypeLike) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(tuple(shape), dtype, sharding=placement)

        placement = target.placement()
        function = jax.jit(functools.partial(_apply, function), inline=True)
        shared = jax.tree.map(lambda x: describe(x.shape, x.dtype), shared)
        member = jax.tree.map(lambda x: describe(x.shape[1:], x.dtype), members)
        arrays = jax.tree.leaves((member, jax.eval_shape(function, member, shared)))
        self.member_bytes = max(sum(x.size * x.dtype.itemsize for x in arrays), 1)
        self.tile, self.capacity = target.shape(self.member_bytes)
        padded = jax.tree.map(lambda x: describe((self.capacity, *x.shape), x.dtype), member)
        program = over_tiles(function, self.tile, self.capacity)
        self.compiled, self.is_one_kernel = compile_for(target, program, padded, shared, describe((), np.int64))

    def launch(self, members: Arguments, shared: Arguments, count: int) -> PyTree:
        """Run on at most `capacity` members. The results stay on the device, padded to `capacity`."""
        tiles = math.ceil(count / self.tile)

        def pad(x: np.ndarray) -> np.ndarray:
            if count == self.capacity:
                return x
            padded = np.empty((self.capacity, *x.shape[1:]), x.dtype)
            padded[:count] = x
            padded[count : tiles * self.tile] = x[-1]  # spare lanes finish when this member does
            return padded

        return self.compiled(jax.tree.map(pad, members), shared, np.int64(tiles))[0]


_kernels: OrderedDict[object, Kernel] = OrderedDict()
_compiling = threading.RLock()
_helpers = ThreadPoolExecutor(thread_name_prefix="jaxpop-kernel")


def kernel_for(function: Callable[..., PyTree], members: Arguments, shared: Arguments) -> Kernel:
    """The cached kernel for these structures. `members` and `shared` are pytrees of NumPy arrays."""
    target = scopes.current().target
    member_leaves, member_tree = jax.tree.flatten(members)
    shared_leaves, shared_tree = jax.tree.flatten(shared)
    shapes = (*((x.shape[1:], x.dtype) for x in member_leaves), *((x.shape, x.dtype) for x in shared_leaves))
    key = (function, target, member_tree, shared_tree, shapes)
    kernel = _kernels.get(key)
    if kernel is None:
        with _compiling:
            kernel = _kernels.get(key) or Kernel(function, members, shared, target)
            _kernels[key] = kernel
            if len(_kernels) > _MOST_KERNELS:
                _kernels.popitem(last=False)
    return kernel


def call(function: Callable[..., PyTree], members: Arguments, shared: Arguments = ()) -> PyTree:
    """`function(*member, *shared)` for every member, as NumPy arrays with members on the first axis.

    `function` must be the same object from call to call, or it compiles again: define it at module level,
    and pass what varies in `shared`, whose arrays are traced and whose static fields are compared.
    """
    scope = scopes.current()
    members, shared = jax.tree.map(np.asarray, (members, shared))
    kernel = kernel_for(function, members, shared)
    count = len(jax.tree.leaves(members)[0])
    size = min(kernel.capacity, kernel.tile * max(math.ceil(count / (kernel.tile * scope.threads)), 1))

    def run(first: int) -> PyTree:
        if scope.stopped.is_set():
            raise scopes.Cancelled
        used = min(size, count - first)
        with jax.enable_x64(True):
            results = kernel.launch(jax.tree.map(lambda x: x[first : first + used], members), shared, used)
        return jax.tree.map(lambda x: np.asarray(x)[:used], results)

    if count <= size:
        return run(0)
    parts = list((_helpers.map if scope.threads > 1 else map)(run, range(0, count, size)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
