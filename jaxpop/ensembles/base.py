"""Ensembles as products of axes, and the inputs they give a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.compiler.layout import element_name, field_name, parse_name
from jaxpop.ensembles.recipes import MOST_MEMBERS, AxisRecipe, ListedValues, Recipe, fits_a_table
from jaxpop.errors import InputError
from jaxpop.hints import Swept
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model

Shapes = Mapping[str, tuple[int, ...]]

Derivation: TypeAlias = Callable[[SimpleNamespace], ArrayLike]
"""A function of the state entries and parameters, each with members on the first axis."""

_Value = TypeVar("_Value", covariant=True)

_MEMBERS_TRIED = 64  # enough to show that a derivation is wrong, without making every member


class ByName(Protocol[_Value]):
    """Values by name, as a dict or a DataFrame holds them."""

    def items(self) -> Iterable[tuple[Hashable, _Value]]: ...


class Axis(ABC):
    """One dimension of an ensemble, which sets one or more names."""

    dimension: str
    names: tuple[str, ...]
    size: int
    seed: int | None = None

    @abstractmethod
    def values(self, positions: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
        """Each name's values at these positions. `shapes` holds the shape that the model gives each name."""

    def recipe(self, shapes: Shapes, alone: bool) -> AxisRecipe | None:
        """How a kernel finds the values; None if the host had better make them. An axis is `alone` in no product."""
        if alone or not fits_a_table(self.size, [shapes[name] for name in self.names]):
            return None
        return ListedValues.of(self.values(np.arange(self.size), shapes))

    @abstractmethod
    def check(self, model: Model, shapes: Shapes) -> None:
        """Refuse values that the model cannot take, without making every member."""

    @abstractmethod
    def describe(self) -> dict[str, object]:
        """Plain data that tells this axis from any other."""


class Inputs(NamedTuple):
    """What a chunk of members starts from."""

    state: np.ndarray  # (members, variables)
    swept: dict[str, np.ndarray]  # whole parameter entries, with members on the first axis

    def take(self, rows: np.ndarray | slice) -> "Inputs":
        return Inputs(self.state[rows], rows_of(self.swept, rows))


def rows_of(swept: Swept, rows: np.ndarray | slice) -> dict[str, np.ndarray]:
    return {name: values[rows] for name, values in swept.items()}


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Initial conditions and parameter values, from `grid`, `sample` or `table`. `a * b` is every combination."""

    axes: tuple[Axis, ...] = ()
    derived: Mapping[str, Derivation] = field(default_factory=dict)

    def __post_init__(self) -> None:
        parsed = [parse_name(name) for name in self.names]
        for position, (entry, index) in enumerate(parsed):
            for other, other_index in parsed[:position]:
                if entry == other and all(a == b for a, b in zip(index, other_index)):
                    raise InputError(f"{element_name(entry, index)!r} is set twice in the ensemble. Keep one.")
        if self.size >= 2**63:
            raise InputError(f"The ensemble has {self.size:.3g} members, and the limit is 2**63. Use fewer.")

    def __mul__(self, other: "Ensemble") -> "Ensemble":
        if not isinstance(other, Ensemble):
            return NotImplemented
        return Ensemble((*self.axes, *other.axes), self.derived).derive(other.derived)

    def __len__(self) -> int:
        return self.size

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dimension}: {size}" for dimension, size in zip(self.dims, self.shape))
        return f"Ensemble({sizes}; sets {', '.join(self.names) or 'nothing'})"

    def derive(self, functions: Mapping[str, Derivation] | None = None, /, **more: Derivation) -> "Ensemble":
        """Set further names from the others: `starts.derive(R1=lambda v: v.P1)`.

        Each function gets every state entry and parameter as a NumPy array with members on the first axis.

        Args:
            functions: a function for each name to set, which may be that of one element, such as "N[0]".
            more: the same as keywords.

        Returns:
            An ensemble of the same shape that also sets these names.
        """
        added = named(functions, more)
        for name, function in added.items():
            if name in self.derived:
                raise InputError(f"{name!r} is set twice in the ensemble. Keep one.")
            if not callable(function):
                raise InputError(f"derive needs a function for {name!r}, such as lambda v: 2 * v.x.")
        return Ensemble(self.axes, {**self.derived, **added})

    @property
    def names(self) -> tuple[str, ...]:
        return (*(name for axis in self.axes for name in axis.names), *self.derived)

    @property
    def dims(self) -> tuple[str, ...]:
        """A second `member` dimension is called `member_2`, and so on."""
        plain = [axis.dimension for axis in self.axes]
        return tuple(f"{d}_{plain[: i + 1].count(d)}" if d in plain[:i] else d for i, d in enumerate(plain))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def seed(self) -> int | None:
        return next((axis.seed for axis in self.axes if axis.seed is not None), None)

    def describe(self) -> dict[str, object]:
        return {"axes": [axis.describe() for axis in self.axes], "derived": list(self.derived)}

    def swept_parameters(self, model: Model) -> tuple[str, ...]:
        """The names set here that are parameters of `model`, or elements of them."""
        return tuple(name for name in self.names if model.locate(name)[0] in model.params)

    def _shapes(self, model: Model) -> Shapes:
        entries = {**model.state, **model.params}
        places = {name: model.locate(name) for name in self.names}
        return {name: entries[entry].shape[len(index) :] for name, (entry, index) in places.items()}

    def check(self, model: Model) -> None:
        shapes = self._shapes(model)
        for axis in self.axes:
            axis.check(model, shapes)
        if self.derived:
            self.inputs(model, range(min(self.size, _MEMBERS_TRIED)))

    def inputs(self, model: Model, members: range | np.ndarray) -> Inputs:
        """The starts and parameters of these members, which are numbered in row-major order."""
        numbers = np.arange(members.start, members.stop, members.step) if isinstance(members, range) else members
        count = len(numbers)
        shapes = self._shapes(model)
        entries = {k: np.broadcast_to(v, (count, *v.shape)) for k, v in {**model.state, **model.params}.items()}
        changed: set[str] = set()

        def assign(name: str, values: np.ndarray) -> None:
            entry, index = model.locate(name)
            values = values.reshape(count, *[1] * len(shapes[name])) if values.ndim == 1 else values
            if index:
                entries[entry] = entries[entry] if entries[entry].flags.writeable else entries[entry].copy()
                np.moveaxis(entries[entry], 0, len(index))[index] = values
            else:
                entries[entry] = np.broadcast_to(values, entries[entry].shape)
            changed.add(entry)

        positions = np.unravel_index(numbers, self.shape) if len(self.axes) > 1 else (numbers,)
        for axis, position in zip(self.axes, positions):
            for name, values in axis.values(position, shapes).items():
                assign(name, values)
        for name, function in self.derived.items():
            values = as_numbers(name, function(SimpleNamespace(**{field_name(k): v for k, v in entries.items()})))
            values = np.full(count, values) if values.ndim == 0 else values
            check_column(model, name, values, shapes[name], count)
            assign(name, values)
        # Column-major, since the loop takes one variable at a time.
        state = np.concatenate([entries[name].reshape(count, -1).T for name in model.state]).T
        return Inputs(state, {name: entries[name] for name in model.params if name in changed})

    def recipe(self, model: Model) -> Recipe | None:
        """How a kernel makes `inputs` from a member's number; None if that takes the host, as derived values do."""
        if self.derived or not 1 < self.size <= MOST_MEMBERS:
            return None
        shapes = self._shapes(model)
        axes = [axis.recipe(shapes, len(self.axes) == 1) for axis in self.axes]
        made = tuple(axis for axis in axes if axis is not None)
        if len(made) < len(axes):
            return None
        places = {name: model.locate(name) for name in self.names}
        swept = {entry: model.params[entry] for entry, _ in places.values() if entry in model.params}
        shape = np.array(self.shape, np.int64)
        return Recipe(made, shape, {**model.state, **swept}, tuple(model.state), tuple(places.items()))

    def coordinates(self, model: Model) -> dict[str, tuple[str, np.ndarray]]:
        """Each scalar that an axis sets, as an xarray coordinate along that axis."""
        shapes = self._shapes(model)
        coordinates = {}
        for dimension, axis in zip(self.dims, self.axes):
            for name, values in axis.values(np.arange(axis.size), shapes).items():
                entry, index = parse_name(name)
                for element in np.ndindex(values.shape[1:]):
                    label = element_name(entry, (*index, *element))
                    coordinates[label] = (dimension, np.moveaxis(values, 0, -1)[element])
        return coordinates

    def coordinate_bytes(self, model: Model) -> int:
        shapes = self._shapes(model)
        return sum(8 * axis.size * math.prod(shapes[name]) for axis in self.axes for name in axis.names)


def check_column(model: Model, name: str, values: np.ndarray, shape: Sequence[int], count: int) -> None:
    """Refuse a column that is neither one number per member nor one whole value per member."""
    if values.shape not in ((count,), (count, *shape)):
        raise InputError(
            f"{name!r} has shape {tuple(shape)} in the model, so its {count} values need shape {(count, *shape)}, "
            f"not {values.shape}."
        )
    model.check_values(parse_name(name)[0], values)


def named(mapping: ByName[_Value] | None, more: Mapping[str, _Value]) -> dict[str, _Value]:
    """The names given as a dict and as keywords, with elements spelled one way."""
    if mapping is not None and not hasattr(mapping, "items"):
        raise InputError(f"Give values by name, as in x=[1, 2] or {{'N[0]': [1, 2]}}, not {mapping!r:.60}.")
    merged: dict[str, _Value] = {}
    for key, value in (*(() if mapping is None else mapping.items()), *more.items()):
        name = element_name(*parse_name(str(key)))
        if name in merged:
            raise InputError(f"{name!r} is set twice in the ensemble. Keep one.")
        merged[name] = value
    return merged


def checked_ensemble(model: Model, ensemble: Ensemble | None) -> Ensemble:
    """The ensemble that an analysis was given, checked against its model. None is the model's own start."""
    if ensemble is None:
        return Ensemble()
    if not isinstance(ensemble, Ensemble):
        raise InputError(f"The ensemble must come from jp.grid, jp.sample or jp.table, not be {ensemble!r:.60}.")
    ensemble.check(model)
    model.warn_of_stale_starts(ensemble.names, ensemble.names)
    return ensemble
