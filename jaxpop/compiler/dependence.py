"""Which elements of the state each element of a rule's result depends on, read off the rule's operations.

Each value is carried as a sparse matrix of booleans, with a row for each of its elements and a column for each of the
state's. An operation that only moves elements is applied to their numbers, which shows where each one goes.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxpop.compiler import rewrite
from jaxpop.compiler.operations import Operation, run
from jaxpop.compiler.program import Structure, primitives_in
from jaxpop.compiler.switches import needed_for

_MOST_IN_A_ROW = 32  # entries on average, beyond which a Jacobian is as good as dense
_MOVES = frozenset(
    """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev slice split squeeze stack
    tile transpose unstack""".split()  # noqa: SIM905
)
_SCATTERS = ("scatter", "scatter-add", "scatter_add", "scatter-sub", "scatter_sub")
_ONE_BY_ONE = rewrite.ELEMENTWISE | rewrite.CALLS | {"jaxpop_function"}


class _Dense(Exception):
    """Too many elements depend on each other, or an operation does not show which."""


@functools.lru_cache(maxsize=16)
def pattern_of(structure: Structure) -> sparse.csr_array | None:
    """The entries of a rule's Jacobian that may not be 0, with the whole diagonal. None if it may be dense."""
    try:
        with jax.core.eval_context(), jax.enable_x64(True):
            return _Dependence(structure).pattern()
    except _Dense:
        return None


class _Dependence:
    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._size = sum(map(self._size_of, structure.state))
        self._identity = sparse.eye_array(self._size, dtype=bool, format="csr")
        ends = np.cumsum([self._size_of(slot) for slot in structure.state])
        self._reads = {
            slot: self._identity[end - self._size_of(slot) : end] for slot, end in zip(structure.state, ends)
        }

    def pattern(self) -> sparse.csr_array:
        structure = self._structure
        for operation in structure.body:
            is_real = not all(map(self._is_index, operation.outputs))
            if is_real and operation.name != "stop_gradient" and not self._reads.keys().isdisjoint(operation.inputs):
                self._reads.update(zip(operation.outputs, self._after(operation)))
        results = [self._of(slot) for slot in structure.outputs[: len(structure.state)]]
        return sparse.vstack(results, format="csr") + self._identity

    def _shape_of(self, slot: int) -> tuple[int, ...]:
        return self._structure.types[slot].shape

    def _size_of(self, slot: int) -> int:
        return math.prod(self._shape_of(slot))

    def _numbers(self, slot: int) -> np.ndarray:
        return np.arange(self._size_of(slot)).reshape(self._shape_of(slot))

    def _of(self, slot: int) -> sparse.csr_array:
        return (
            self._reads[slot]
            if slot in self._reads
            else sparse.csr_array((self._size_of(slot), self._size), dtype=bool)
        )

    def _after(self, operation: Operation) -> Sequence[sparse.csr_array]:
        name = operation.name
        result = operation.outputs[0]
        moving = [slot for slot in operation.inputs if slot in self._reads]
        if name in _MOVES:
            return self._moved(operation)
        if name in _SCATTERS:
            return [self._scattered(operation)]
        if name.startswith("reduce_") and "axes" in operation.params:
            return [self._reduced(moving[0], operation.params["axes"])]
        if name == "dot_general":
            return [self._multiplied(operation)]
        if len(operation.outputs) == 1 and (
            name in _ONE_BY_ONE - rewrite.CALLS or primitives_in(operation.primitive, operation.params) <= _ONE_BY_ONE
        ):
            spread = (np.broadcast_to(self._numbers(slot), self._shape_of(result)) for slot in moving)
            return [_union([self._rows(self._reads[slot], numbers) for slot, numbers in zip(moving, spread)])]
        raise _Dense

    def _rows(self, reads: sparse.csr_array, numbers: np.ndarray) -> sparse.csr_array:
        if np.diff(reads.indptr)[numbers].sum() > _MOST_IN_A_ROW * max(numbers.size, self._size):
            raise _Dense
        return reads[numbers.ravel()]

    def _collected(self, slot: int, targets: np.ndarray, count: int) -> sparse.csr_array:
        """For each of `count` results, all that the elements read which have it as their target. -1 is none."""
        (kept,) = np.nonzero(targets.ravel() >= 0)
        links = (np.ones(len(kept), bool), (targets.ravel()[kept], kept))
        return sparse.csr_array(links, shape=(count, targets.size)) @ self._of(slot)

    def _reduced(self, slot: int, axes: Sequence[int]) -> sparse.csr_array:
        shape = self._shape_of(slot)
        kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
        return self._collected(slot, np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), shape), math.prod(kept))

    def _multiplied(self, operation: Operation) -> sparse.csr_array:
        """The result has the axes that are paired, then the first factor's free ones, and then the second's."""
        result = self._shape_of(operation.outputs[0])
        parts = []
        for side, (slot, summed, paired) in enumerate(zip(operation.inputs, *operation.params["dimension_numbers"])):
            left = [axis for axis in range(len(self._shape_of(slot))) if axis not in summed]
            lengths = [self._shape_of(slot)[axis] for axis in left]
            order = [*map(left.index, paired), *(place for place, axis in enumerate(left) if axis not in paired)]
            numbers = np.arange(math.prod(lengths)).reshape(lengths).transpose(order)
            first = len(paired) if side else len(left)
            numbers = np.expand_dims(numbers, tuple(range(first, first + len(result) - len(left))))
            parts.append(self._rows(self._reduced(slot, summed), np.broadcast_to(numbers, result)))
        return _union(parts)

    def _is_index(self, slot: int) -> bool:
        return not jnp.issubdtype(self._structure.types[slot].dtype, jnp.inexact)

    def _moved(self, operation: Operation) -> list[sparse.csr_array]:
        """The elements are numbered from 1, so that 0 is left for any that the operation fills in."""
        sources = [sparse.csr_array((1, self._size), dtype=bool)]
        inputs = []
        for slot in operation.inputs:
            if self._is_index(slot):
                inputs.append(self._fixed(slot))
            else:
                inputs.append(self._numbers(slot) + float(sum(source.shape[0] for source in sources)))
                sources.append(self._of(slot))
        stacked = sparse.vstack(sources, format="csr")
        return [self._rows(stacked, np.nan_to_num(moved).astype(int)) for moved in _applied(operation, inputs)]

    def _scattered(self, operation: Operation) -> sparse.csr_array:
        whole, indices, updates = operation.inputs
        numbers = self._numbers(whole) + 1.0
        scatter = functools.partial(operation.__call__, jnp.zeros(numbers.shape), self._fixed(indices))
        (targets,) = jax.vjp(scatter, np.zeros(self._shape_of(updates)))[1]([numbers])
        return self._of(whole) + self._collected(updates, np.abs(np.asarray(targets)).astype(int) - 1, numbers.size)

    def _fixed(self, slot: int) -> jax.Array:
        """The value of an index, which must follow from whole numbers in the rule alone."""
        known = dict(self._structure.fixed)
        try:
            run(needed_for(self._structure.setup, [slot]), known)
            return known[slot]
        except KeyError:
            raise _Dense from None


def _applied(operation: Operation, inputs: Sequence[np.ndarray | jax.Array]) -> list[np.ndarray]:
    """By NumPy for the moves that shifts are made of, since XLA would compile each."""
    params = operation.params
    if operation.name == "slice":
        strides = params["strides"] or [1] * inputs[0].ndim
        return [np.asarray(inputs[0])[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if operation.name == "concatenate":
        return [np.concatenate(inputs, params["dimension"])]
    if operation.name == "gather":
        operation = operation._replace(params={**params, "fill_value": 0.0})
    return [np.asarray(result) for result in operation(*map(jnp.asarray, inputs))]


def _union(parts: Sequence[sparse.csr_array]) -> sparse.csr_array:
    return sum(parts[1:], parts[0])
