"""The inputs that a derivative is taken to."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxpop.compiler.layout import Layout, Vectors, element_name, namespace_of
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError
from jaxpop.hints import PyTree
from jaxpop.integration.observers.base import pytree
from jaxpop.systems.model import Model

Names = str | Iterable[str] | None

_AS_GOOD_AS_ZERO = 1e-300  # a relative change of anything smaller would underflow
_GOLDEN_RATIO = 0.6180339887498949  # its multiples, modulo 1, spread most evenly


@dataclass(frozen=True)
class IndependentVariables:
    """Scalar elements of a model's parameters and initial condition. Arrays here have members on the first axis."""

    model: Model
    names: tuple[str, ...]

    @classmethod
    def of(
        cls, model: Model, given: Names, title: str = "wrt", *, starts: bool = True, warn_of_stale_starts: bool = False
    ) -> "IndependentVariables":
        """An array entry stands for all its elements, and None for every parameter that is not discrete.

        `warn_of_stale_starts` is for a caller that moves them: a start that was computed from one does not follow.
        """
        discrete = (*model.discrete, *model.lags)
        if given is None:
            given = [name for name in model.params if name not in discrete]
        if not isinstance(given, Iterable):
            raise InputError(f'{title} must be a name or a list of names, such as ["a", "N[0]"], not {given!r:.60}.')
        names: list[str] = []
        for key in [given] if isinstance(given, str) else given:
            entry, index = model.locate(key)
            if entry in discrete:
                raise InputError(
                    f"{entry!r} is a discrete parameter, so nothing has a gradient to it. Remove it from {title}, "
                    f"and compare its values with jp.grid({entry}=[...])."
                )
            if not starts and entry in model.state:
                raise InputError(f"{key!r} is a start, which does not move an attractor. Give parameters in {title}.")
            shape = {**model.state, **model.params}[entry].shape[len(index) :]
            names.extend(element_name(entry, (*index, *rest)) for rest in np.ndindex(shape))
        if not names:
            raise InputError(f"{title} is empty. Name at least one parameter{' or start' if starts else ''}.")
        if len(set(names)) < len(names):
            twice = next(name for place, name in enumerate(names) if name in names[:place])
            raise InputError(f"{twice!r} is in {title} twice. Keep one.")
        if warn_of_stale_starts:
            model.warn_of_stale_starts(names, names)
        return cls(model, tuple(names))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameter entries that hold one of the variables."""
        entries = {self.model.locate(name)[0] for name in self.names}
        return tuple(name for name in self.model.params if name in entries)

    @property
    def positive(self) -> np.ndarray:
        return np.array([self.model.locate(name)[0] in self.model.positive for name in self.names])

    @functools.cached_property
    def selection(self) -> "Selection":
        """The variables in the form that a kernel takes."""
        model = self.model
        defaults = {name: model.params[name] for name in self.parameters}
        layout = Layout("Inputs", tuple(sorted(defaults)), tuple(defaults[name].shape for name in sorted(defaults)))
        elements = {name: place for place, name in enumerate((*model.layout.variables, *layout.variables))}
        places = np.array([elements[name] for name in self.names])
        ranks = np.full(len(elements), -1)
        ranks[places] = np.arange(len(places))
        return Selection(defaults, places, ranks, layout)

    def spread(self, inputs: Inputs) -> Inputs:
        return self.selection.spread(inputs)

    def read(self, inputs: Inputs) -> np.ndarray:
        return self.selection.read(inputs)

    def write(self, inputs: Inputs, values: np.ndarray) -> Inputs:
        return self.selection.write(inputs, values)

    def direction(self, changes: np.ndarray) -> Inputs:
        return self.selection.direction(changes)


@pytree
class Selection:
    """Reads and writes the variables among one member's inputs in a kernel, or among many members' NumPy arrays.

    The inputs are taken as one vector: the state, and then the parameter entries that hold a variable.
    """

    defaults: dict[str, np.ndarray]  # the model's own values of those entries
    places: np.ndarray  # of each variable in the vector
    ranks: np.ndarray  # of each element of the vector among the variables, or -1
    layout: Layout = field(metadata={"static": True})  # of those entries

    def spread(self, inputs: PyTree) -> Inputs:
        """The same inputs, in which every member has its own copy of the parameters among them."""
        state, swept = inputs
        xp = namespace_of(state)
        shared = {name: xp.broadcast_to(value, state.shape[:-1] + value.shape) for name, value in self.defaults.items()}
        return Inputs(state, {**shared, **swept})

    def _vector(self, inputs: PyTree) -> PyTree:
        state, swept = self.spread(inputs)
        entries = [swept[name].reshape(*state.shape[:-1], math.prod(shape)) for name, shape in self._entries]
        return namespace_of(state).concatenate([state, *entries], axis=-1)

    @property
    def _entries(self) -> Iterable[tuple[str, tuple[int, ...]]]:
        return zip(self.layout.names, self.layout.shapes)

    def _inputs(self, vector: PyTree, values: PyTree, others: Mapping[str, PyTree]) -> Inputs:
        xp = namespace_of(values)
        vector = xp.where(self.ranks >= 0, values[..., self.ranks], vector)
        size = len(self.ranks) - self.layout.size
        entries = zip(self.layout.names, self.layout.unflatten(vector[..., size:]))
        return Inputs(vector[..., :size], {**others, **dict(entries)})

    def read(self, inputs: PyTree) -> PyTree:
        """The variables, on a last axis."""
        return self._vector(inputs)[..., self.places]

    def write(self, inputs: PyTree, values: PyTree) -> Inputs:
        """The inputs with these values of the variables."""
        return self._inputs(self._vector(inputs), values, inputs[1])

    def direction(self, changes: PyTree) -> Inputs:
        """Changes of the variables, as changes of the start and of the parameter entries that hold them."""
        return self._inputs(np.float64(0), changes, {})


def sizes_of(values: Vectors) -> Vectors:
    """What a change in each input is relative to."""
    xp = namespace_of(values)
    return xp.where(xp.abs(values) < _AS_GOOD_AS_ZERO, 1, xp.abs(values))


def uneven(count: int) -> np.ndarray:
    """Weights between 0.5 and 1 with no simple ratio, so that a sum over them cancels only by chance."""
    return 1 - 0.5 * (np.arange(count) * _GOLDEN_RATIO % 1)


def elasticity_of(gradient: Vectors, inputs: Vectors, value: Vectors) -> Vectors:
    """The relative change of `value` per relative change of each input, which is on the last axis."""
    with np.errstate(all="ignore"):
        return gradient * inputs / namespace_of(value).where(value == 0, np.nan, value)[..., None]
