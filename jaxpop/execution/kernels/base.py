"""What every kernel is made from, and what it offers."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxpop.compiler.emitter.emission import Emission, Spec, emit, trace
from jaxpop.compiler.tables import TableColumn
from jaxpop.execution.columns import Column
from jaxpop.execution.scope import Scope
from jaxpop.execution.targets import Path
from jaxpop.hints import PyTree

Arguments = tuple[PyTree, ...]
Signature = tuple[tuple[tuple[int, ...], np.dtype], ...]  # each array's shape and type
Shared = np.ndarray | TableColumn  # an argument that is the same for all members


Function = TypeVar("Function", bound=Callable[..., PyTree])

WORTH_COMPILING: set[Callable[..., PyTree]] = set()


def worth_compiling(function: Function) -> Function:
    """Mark a function that only large jobs call, so that a faster kernel is worth a longer time to compile."""
    WORTH_COMPILING.add(function)
    return function


@dataclass(frozen=True)
class Request:
    """A function, and the structure of its arguments. Equal requests share a kernel."""

    function: Callable[..., PyTree]
    structure: PyTreeDef  # of (the member's own arguments, the shared ones)
    members: Signature  # of one member
    shared: Signature

    def specs(self) -> tuple[list[Spec], list[Spec]]:
        return [Spec(*array) for array in self.members], [Spec(*array) for array in self.shared]

    def apply(self, member: Sequence[Array], shared: Sequence[Array]) -> PyTree:
        own, common = self.structure.unflatten([*member, *shared])
        return self.function(*own, *common)


@functools.lru_cache(maxsize=4)
def _traced(request: Request) -> tuple[ClosedJaxpr, PyTreeDef]:
    return trace(request.apply, *request.specs())


@functools.lru_cache(maxsize=4)
def emitted(request: Request, element_lanes: int = 0) -> tuple[Emission, PyTreeDef]:
    """The kernel in the emitter's form, and the structure of its results. Devices that ask in turn share it."""
    traced, results = _traced(request)
    return emit(traced, element_lanes), results


class Kernel(ABC):
    path: Path
    reason: str  # why it takes that path
    results: PyTreeDef

    @abstractmethod
    def run(self, members: Sequence[Column], shared: Sequence[Shared], scope: Scope) -> Sequence[Column]: ...

    def place(self, members: Sequence[Column]) -> Sequence[Column]:
        """The same members, where this kernel reads them fastest."""
        return members
