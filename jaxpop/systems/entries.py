"""Checks on what a model is given: its names and numbers, and what its functions return."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.layout import Layout
from jaxpop.compiler.matrices import taken_apart
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.hints import Rule

# Time, and the dimensions that results share with an ensemble's own.
RESERVED_NAMES = ("t", "time", "member", "variable", "attractor", "index", "wrt", "status", "seed")


def as_numbers(name: str, value: object) -> np.ndarray:
    """`value` as a read-only float64 array, or an error that names it."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name!r} must be a real number or an array of them, not {value!r:.60}.") from None
    if array.size == 0:
        raise InputError(f"{name!r} is empty. Give it at least one value.")
    if not np.isfinite(array).all():
        raise InputError(f"{name!r} holds NaN or infinity. Give it finite numbers only.")
    array.flags.writeable = False
    return array


def _check_identifier(name: object) -> None:
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise InputError(f"{name!r} cannot be a name. Use letters, digits and _, starting with a letter.")


def checked_entries(title: str, given: object) -> dict[str, np.ndarray]:
    if not isinstance(given, Mapping):
        raise InputError(f'{title} must be a dict of names and values, such as {{"x": 0.5}}, not {given!r:.60}.')
    for name in given:
        _check_identifier(name)
        if name in RESERVED_NAMES:
            raise InputError(f"The name {name!r} is reserved. Rename it, for example to {name + '0'!r}.")
    return {name: as_numbers(name, value) for name, value in given.items()}


def checked_parameters(given: object) -> tuple[dict[str, np.ndarray], Layout]:
    """Their values, which for a sparse matrix are its stored entries; and their layout."""
    parts = {name: taken_apart(value) for name, value in given.items()} if isinstance(given, Mapping) else {}
    params = checked_entries("params", {name: value for name, (value, _) in parts.items()} or given)
    sparse = tuple((name, sparsity) for name, (_, sparsity) in parts.items() if sparsity)
    return params, Layout("Parameter", tuple(params), tuple(value.shape for value in params.values()), sparse=sparse)


def checked_noise(given: object) -> dict[str, tuple[int, ...]]:
    """The shape of each named noise."""
    if not isinstance(given, Iterable):
        raise InputError(f'noise must name the draws, as in noise=("e",) or noise={{"e": 3}}, not be {given!r:.60}.')
    names = [given] if isinstance(given, str) else list(given)
    shapes = {}
    for name in names:
        _check_identifier(name)
        if name in shapes:
            raise InputError(f"The name {name!r} is used twice in noise=. Rename one.")
        shape = given[name] if isinstance(given, Mapping) else ()
        lengths = shape if isinstance(shape, tuple | list) else (shape,)
        shapes[name] = tuple(whole_number(f"The shape of the noise {name!r}", length) for length in lengths)
    return shapes


def subset(title: str, names: str | Iterable[str], known: Iterable[str]) -> tuple[str, ...]:
    chosen = (names,) if isinstance(names, str) else tuple(names)
    for name in chosen:
        if name not in known:
            raise unknown_name(name, known, title)
    return tuple(name for name in known if name in chosen)


def expected_values(layout: Layout) -> str:
    return f"Return one value per state entry, in order: {', '.join(layout.names)}."


def called(function: Rule, arguments: Sequence[object], usage: str) -> Any:
    """The result of a user's function. `usage` says what arguments it must take."""
    try:
        return function(*arguments)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next is None:
            raise InputError(f"{usage}: {error}.") from None
        raise


def value_per_entry(function: Rule, arguments: Sequence[object], layout: Layout, title: str, usage: str) -> list[Array]:
    """Call a user's function that returns one array per state entry. `usage` is as for `called`."""
    names = layout.names
    result = called(function, arguments, usage)
    if isinstance(result, Mapping) and set(result) == set(names):
        result = [result[name] for name in names]
    if result is None or isinstance(result, Mapping | str):
        raise InputError(f"{title} returns {result!r:.40}. {expected_values(layout)}")
    if not isinstance(result, tuple | list):
        result = list(result) if jnp.ndim(result) > len(layout.shapes[0]) else [result]
    if len(result) != len(names):
        raise InputError(f"{title} returns {len(result)} values for {len(names)} entries. {expected_values(layout)}")
    return [jnp.asarray(value) for value in result]
