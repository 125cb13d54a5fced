"""Arrays with a row for each member, which stay on the device that computes them.

A *column* is a NumPy array on the CPU and an `OnDevice` on an accelerator. Kernels work on one member at a time, and
the functions here do the work across members: they number, select, pack and count them. Each is NumPy's operation on
the CPU and XLA's on an accelerator, so that only small answers reach the host.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.execution import scope as scopes
from jaxpop.execution.targets import placement_on
from jaxpop.hints import PyTree

LEAST_CAPACITY = 64
FULL_CAPACITY = 2**19  # enough to fill any card
MOST_CAPACITY = 2**22  # of one kernel call, for members so cheap that the host would not keep up with fewer

_GROWTH = 8  # between two capacities, since XLA compiles for each
_COUNTED_AT_ONCE = 2**16  # rows, which stay in the cache
_FEW_CODES = 12  # for which one vectorised pass each is faster than `bincount`
_TRANSFER_STEPS = 64  # lengths in which rows of one capacity are moved, since XLA compiles for each
_PINNED = "pinned_host"  # memory that a card writes to directly, up to 15 times as fast as to any other


class OnDevice:
    """A column on an accelerator. It is `padded` to one of a few capacities, with rows that mean nothing."""

    def __init__(self, padded: Array, count: int) -> None:
        self.padded = padded
        self.shape = (count, *padded.shape[1:])
        self.dtype = padded.dtype
        self.nbytes = padded.nbytes
        self._fetched: np.ndarray | None = None

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        if self._fetched is None:
            with jax.enable_x64(True):
                self._fetched = to_host(resized(self, _moved_rows(len(self), len(self.padded))))[: len(self)]
        return np.array(self._fetched, dtype, copy=copy)

    def __getitem__(self, rows: "Column") -> "OnDevice":
        places = on_device(rows, self.padded.device)
        return OnDevice(_gathered(self.padded, places.padded), len(rows))


Column: TypeAlias = np.ndarray | OnDevice


def to_host(arrays: PyTree) -> PyTree:
    """Fetch a structure of one device's arrays, all at once. All that comes from an accelerator passes through here."""
    device = jax.tree.leaves(arrays)[0].device
    if any(memory.kind == _PINNED for memory in device.addressable_memories()):
        arrays = jax.device_put(arrays, placement_on(device).with_memory_kind(_PINNED))
    return jax.tree.map(np.asarray, arrays)


def to_device(array: np.ndarray, device: jax.Device) -> Array:
    """Send an array. All columns and tables that go to an accelerator pass through here."""
    return jax.device_put(array, device)


def fetched(tree: PyTree) -> PyTree:
    """The same structure with every column as a NumPy array."""
    return jax.tree.map(np.asarray, tree)


def capacity_for(count: int) -> int:
    """The length to which a column of `count` rows is padded."""
    capacity = LEAST_CAPACITY
    while capacity < count:
        capacity = min(capacity * _GROWTH, FULL_CAPACITY) if capacity < FULL_CAPACITY else 2 * capacity
    return capacity


def _moved_rows(count: int, capacity: int) -> int:
    step = max(capacity // _TRANSFER_STEPS, LEAST_CAPACITY)
    return min(step * -(-count // step), capacity)


def padded_on_host(values: np.ndarray, capacity: int) -> np.ndarray:
    """Spare rows repeat the last member, so that they finish when it does."""
    if len(values) == capacity:
        return values
    padded = np.empty((capacity, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    padded[len(values) :] = values[-1] if len(values) else 0
    return padded


def resized(column: OnDevice, capacity: int) -> Array:
    """The column's array at another capacity."""
    return column.padded if len(column.padded) == capacity else _resized(column.padded, capacity)


def on_device(column: Column, device: jax.Device) -> OnDevice:
    """The column on the device, at its usual capacity. A row that NumPy only repeats is sent once."""
    capacity = capacity_for(len(column))
    if not isinstance(column, OnDevice):
        repeated = len(column) > 0 and column.strides[0] == 0
        sent = column[:1] if repeated else padded_on_host(column, _moved_rows(max(len(column), 1), capacity))
        column = OnDevice(to_device(sent, device), len(column))
    return column if len(column.padded) == capacity else OnDevice(resized(column, capacity), len(column))


def _device_of(tree: PyTree) -> jax.Device | None:
    return next((leaf.padded.device for leaf in jax.tree.leaves(tree) if isinstance(leaf, OnDevice)), None)


def _arrays(tree: PyTree, device: jax.Device) -> PyTree:
    return jax.tree.map(lambda column: on_device(column, device).padded, tree)


def numbered(numbers: range | Column) -> Column:
    """Members' numbers as a column. A range is counted out where the kernels for that many members run."""
    if not isinstance(numbers, range):
        return numbers
    target = scopes.current().target.for_members(len(numbers))
    if target.on_host:
        return np.arange(numbers.start, numbers.stop, numbers.step, dtype=np.int64)
    ends = to_device(np.array([numbers.start, numbers.step, len(numbers)], np.int64), target.device)
    return OnDevice(_counted_out(ends, capacity_for(len(numbers))), len(numbers))


def take(tree: PyTree, rows: Column) -> PyTree:
    """These rows of every column in a structure, packed together."""
    if (device := _device_of(tree)) is not None:
        rows = on_device(rows, device)

    def taken(column: Column) -> Column:
        if isinstance(column, OnDevice):
            return column[rows]
        if len(column) and column.strides[0] == 0 and rows.dtype != bool:
            return np.broadcast_to(column[0], (len(rows), *column.shape[1:]))
        return column[np.asarray(rows)]

    return jax.tree.map(taken, tree)


def put(tree: PyTree, rows: Column, part: PyTree) -> PyTree:
    """A copy of a structure of columns, with the members of `part` in these rows."""

    def replaced(whole: Column, new: Column) -> Column:
        if isinstance(whole, OnDevice):
            places, values = _arrays((rows, new), whole.padded.device)
            return OnDevice(_scattered(whole.padded, places, values, len(rows)), len(whole))
        whole = np.array(whole)
        whole[np.asarray(rows)] = new
        return whole

    return jax.tree.map(replaced, tree, part)


def joined(parts: Sequence[PyTree]) -> PyTree:
    """Structures of columns as one, with the members of each after those of the last."""

    def join(*pieces: Column) -> Column:
        device = _device_of(pieces)
        if device is None:
            return np.concatenate(pieces)
        count = sum(map(len, pieces))
        whole: Column = OnDevice(resized(on_device(pieces[0], device), capacity_for(count)), count)
        first = len(pieces[0])
        for piece in pieces[1:]:
            whole = put(whole, numbered(range(first, first + len(piece))), piece)
            first += len(piece)
        return whole

    return parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)


def mapped(function: Callable[..., PyTree], *columns: PyTree, settings: tuple[Hashable, ...] = ()) -> PyTree:
    """`function(*columns, *settings)`, for a few operations that do not pay for a kernel of their own.

    The function must take NumPy's arrays and JAX's, treat each row by itself, and be defined at module level.
    """
    device = _device_of(columns)
    if device is None:
        with np.errstate(all="ignore"):
            return function(*columns, *settings)
    count = len(jax.tree.leaves(columns)[0])
    return jax.tree.map(lambda array: OnDevice(array, count), _applied(function, _arrays(columns, device), settings))


def over_runs(
    function: Callable[..., PyTree],
    tree: PyTree,
    lengths: Sequence[int],
    shared: PyTree = (),
    settings: tuple[Hashable, ...] = (),
) -> list[PyTree]:
    """`function(run, shared, *settings)` for runs of rows with these lengths, one after another, as NumPy arrays.

    The function must take NumPy's arrays and JAX's. An accelerator pads each run with NaN or False.
    """
    runs = np.column_stack([np.cumsum(lengths) - lengths, lengths])
    device = _device_of(tree)
    if device is None:
        with np.errstate(all="ignore"):
            parts = (jax.tree.map(operator.itemgetter(slice(at, at + length)), tree) for at, length in runs)
            return [function(part, shared, *settings) for part in parts]
    count, longest = (1 << (int(size) - 1).bit_length() for size in (len(runs), max(lengths)))
    places = to_device(padded_on_host(runs, count), device)
    results = to_host(_over_runs(function, _arrays(tree, device), places, longest, shared, settings))
    return [jax.tree.map(operator.itemgetter(run), results) for run in range(len(runs))]


def regrouped(column: Column, width: int) -> Column:
    """Each run of `width` rows as one row, with a new axis for them."""
    if not isinstance(column, OnDevice):
        return column.reshape(-1, width, *column.shape[1:])
    count = len(column) // width
    return OnDevice(_regrouped(column.padded, width, capacity_for(count)), count)


def rows_where(flags: Column) -> Column:
    """The numbers of the rows whose flag is set."""
    if not isinstance(flags, OnDevice):
        return np.flatnonzero(flags)
    found = count_of(flags)
    return OnDevice(_nonzero(flags.padded, len(flags), capacity_for(found)), found) if found else np.zeros(0, np.int64)


def count_of(flags: Column) -> int:
    """How many flags are set."""
    return int(total_of(flags)) if isinstance(flags, OnDevice) else int(np.count_nonzero(flags))


def total_of(column: Column) -> np.ndarray:
    """The sum of the rows."""
    return to_host(_total(column.padded, len(column))) if isinstance(column, OnDevice) else column.sum(axis=0)


def counts_of(codes: Column, least: int, length: int) -> np.ndarray:
    """How many rows hold each of `length` whole numbers, from `least` on. No row may hold another."""
    if isinstance(codes, OnDevice):
        return to_host(_counts(codes.padded, len(codes), least, capacity_for(length)))[:length]
    counts = np.zeros(length, np.int64)
    for first in range(0, len(codes), _COUNTED_AT_ONCE):
        part = codes[first : first + _COUNTED_AT_ONCE]
        low, high = int(part.min()), int(part.max())
        if high - low < _FEW_CODES:
            counts[low - least : high - least + 1] += [np.count_nonzero(part == code) for code in range(low, high + 1)]
        else:
            counts += np.bincount(part - least, minlength=length)
    return counts


def _is_member(padded: Array, count: Array) -> Array:
    return (jnp.arange(len(padded)) < count).reshape(-1, *[1] * (padded.ndim - 1))


@functools.partial(jax.jit, static_argnums=1)
def _resized(padded: Array, capacity: int) -> Array:
    return padded[jnp.minimum(jnp.arange(capacity), len(padded) - 1)]


@functools.partial(jax.jit, static_argnums=1)
def _counted_out(ends: Array, capacity: int) -> Array:
    first, step, count = ends
    return first + step * jnp.minimum(jnp.arange(capacity), count - 1)


@jax.jit
def _gathered(padded: Array, rows: Array) -> Array:
    return jnp.take(padded, rows, axis=0, mode="clip")


@jax.jit
def _scattered(padded: Array, rows: Array, values: Array, count: Array) -> Array:
    return padded.at[jnp.where(_is_member(rows, count), rows, len(padded))].set(
        values.astype(padded.dtype), mode="drop"
    )


@functools.partial(jax.jit, static_argnums=(0, 2))
def _applied(function: Callable[..., PyTree], arrays: tuple[PyTree, ...], settings: tuple[Hashable, ...]) -> PyTree:
    return function(*arrays, *settings)


@functools.partial(jax.jit, static_argnums=(0, 3, 5))
def _over_runs(
    function: Callable[..., PyTree],
    arrays: PyTree,
    runs: Array,
    longest: int,
    shared: PyTree,
    settings: tuple[Hashable, ...],
) -> PyTree:
    def run(first: Array, length: Array) -> PyTree:
        def rows(padded: Array) -> Array:
            own = _gathered(padded, first + jnp.arange(longest))
            return jnp.where(_is_member(own, length), own, False if own.dtype == bool else np.nan)

        return function(jax.tree.map(rows, arrays), shared, *settings)

    return jax.vmap(run)(*runs.T)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _regrouped(padded: Array, width: int, capacity: int) -> Array:
    return _resized(padded, capacity * width).reshape(capacity, width, *padded.shape[1:])


@functools.partial(jax.jit, static_argnums=2)
def _nonzero(flags: Array, count: Array, capacity: int) -> Array:
    return jnp.flatnonzero(flags & _is_member(flags, count), size=capacity)


@jax.jit
def _total(padded: Array, count: Array) -> Array:
    return jnp.where(_is_member(padded, count), padded, jnp.zeros((), padded.dtype)).sum(axis=0)


@functools.partial(jax.jit, static_argnums=3)
def _counts(codes: Array, count: Array, least: Array, length: int) -> Array:
    return jnp.zeros(length, int).at[jnp.where(_is_member(codes, count), codes - least, length)].add(1, mode="drop")
