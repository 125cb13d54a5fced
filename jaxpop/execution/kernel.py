"""Call a function of one member on any number of members. Everything compiled in bulk goes through here."""

import functools
import threading
from collections.abc import Callable

import jax
import numpy as np

from jaxpop.compiler.emitter.ir import Unsupported
from jaxpop.compiler.tables import TableColumn
from jaxpop.execution import scope as scopes
from jaxpop.execution.columns import Column, OnDevice, fetched
from jaxpop.execution.kernels.base import Arguments, Kernel, Request, Shared
from jaxpop.execution.kernels.card import ProvenKernel
from jaxpop.execution.kernels.host import HostKernel
from jaxpop.execution.kernels.xla import XlaKernel
from jaxpop.execution.targets import Target
from jaxpop.hints import PyTree

_MOST_REQUESTS = 256  # whose kernels are kept


class _Kernels:
    """Those of one request. Each has a lock of its own, so that different kernels compile side by side."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._made: dict[tuple[Target, bool], Kernel] = {}
        self._compiling = threading.Lock()

    def on(self, target: Target, alone: bool) -> Kernel:
        if (target, alone) not in self._made:
            with self._compiling:
                if (target, alone) not in self._made:
                    self._made[target, alone] = _compile(self._request, target, alone)
        return self._made[target, alone]


kernels_of = functools.lru_cache(maxsize=_MOST_REQUESTS)(_Kernels)


def _compile(request: Request, target: Target, alone: bool) -> Kernel:
    if not target.on_host and target.architecture is None:
        return XlaKernel(request, target, "The emitter has no kernels for this kind of device.")
    if target.path != "tuned":
        return XlaKernel(request, target, f'path="{target.path}" was asked for.')
    try:
        return HostKernel(request, alone) if target.on_host else ProvenKernel(request, target)
    except Unsupported as missing:
        return XlaKernel(request, target, f"The emitter does not cover {missing}, so XLA compiled it instead.")


def _array(leaf: object) -> Column:
    return leaf if isinstance(leaf, np.ndarray | OnDevice) else np.asarray(leaf)


def _prepared(
    function: Callable[..., PyTree], members: Arguments, shared: Arguments
) -> tuple[Kernel, list[Column], list[Shared]]:
    scope = scopes.current()
    leaves, structure = jax.tree.flatten((members, shared))
    split = len(jax.tree.leaves(members))
    own = [_array(leaf) for leaf in leaves[:split]]
    common = [leaf if type(leaf) is TableColumn else np.asarray(leaf) for leaf in leaves[split:]]
    signatures = tuple([(x.shape[1:], x.dtype) for x in own]), tuple([(x.shape, x.dtype) for x in common])
    count = len(own[0])
    target = scope.target.for_members(count)
    alone = scope.alone and count == 1 and target.path == "tuned"
    return kernels_of(Request(function, structure, *signatures)).on(target, alone), own, common


def call_on_device(function: Callable[..., PyTree], members: Arguments, shared: Arguments = ()) -> PyTree:
    """`call`, whose results are columns that stay on the device for the next such call."""
    scope = scopes.current()
    if scope.stopped.is_set():
        raise scopes.Cancelled
    kernel, own, common = _prepared(function, members, shared)
    results = kernel.run(own, common, scope)
    scope.paths[kernel.reason] = kernel.path
    return jax.tree.unflatten(kernel.results, results)


def placed(function: Callable[..., PyTree], members: Arguments, shared: Arguments) -> Arguments:
    """The members, moved once to where a series of calls will read them."""
    if scopes.current().target.on_host:
        return members
    kernel, own, _ = _prepared(function, members, shared)
    return jax.tree.unflatten(jax.tree.structure(members), kernel.place(own))


def call(function: Callable[..., PyTree], members: Arguments, shared: Arguments = ()) -> PyTree:
    """`function(*member, *shared)` for every member, as NumPy arrays with members on the first axis.

    `function` must be the same object from call to call, or it compiles again: define it at module level,
    and pass what varies in `shared`, whose arrays are traced and whose static fields are compared.
    """
    return fetched(call_on_device(function, members, shared))
