"""One equation of a jaxpr, as the rule that emits it sees it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxpop.compiler.emitter.ir import Builder, Unsupported
from jaxpop.compiler.emitter.tensors import Shape, Tensor

MEMBERS = 2**31 - 1
"""The length of the axis that `vmap` adds. It is a prime, and no array in memory has an axis so long."""

REAL_DTYPES = frozenset(np.dtype(code) for code in "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split())  # noqa: SIM905
_DTYPES = REAL_DTYPES | {np.dtype(np.complex64), np.dtype(np.complex128)}


class Type(NamedTuple):
    shape: Shape  # of one member
    dtype: np.dtype
    varying: bool

    @classmethod
    def of(cls, shape: Sequence[int], dtype: np.dtype) -> "Type":
        if dtype not in _DTYPES:
            raise Unsupported(f"numbers of type {dtype}")
        return cls(one_member(shape), dtype, MEMBERS in shape)

    def in_kernel_of(self, builder: Builder) -> "Type":
        """A kernel whose lanes hold elements runs one member, so that no whole array varies in it."""
        return self._replace(varying=False) if builder.element_lanes else self


def one_member(lengths: Sequence[int]) -> Shape:
    if any(length > MEMBERS for length in lengths):
        raise Unsupported("an operation that merges the members with another axis")
    return tuple(1 if length == MEMBERS else int(length) for length in lengths)


class Equation(NamedTuple):
    builder: Builder
    name: str
    params: Mapping[str, Any]
    inputs: list[Tensor]
    results: list[Type]

    @property
    def result(self) -> Type:
        return self.results[0]


Rule: TypeAlias = Callable[[Equation], Sequence[Tensor]]
