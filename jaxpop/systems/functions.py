"""The functions that a model is built from. Typed ones cannot change, and those in Python are recorded."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.layout import Layout
from jaxpop.compiler.recording import PRECISIONS, Recording
from jaxpop.hints import Entries, PyTree, Rule, Swept
from jaxpop.systems.delays import left_open
from jaxpop.systems.entries import called, value_per_entry

OfParameters = Callable[[Callable[[Entries], Array], Swept | None], np.ndarray]  # as a model's `of_parameters`


class Unchanging:
    """A function that reads nothing which could change later, and so need not be recorded."""


class Helpers(Protocol):
    """The named expressions of a typed model."""

    def refuse_setting(self, name: str) -> None:
        """Raise an `InputError` if this is the name of a helper."""


class Driver(Protocol):
    """A measured series that a typed model reads."""

    def check(self, of_parameters: OfParameters, params: Swept | None) -> None:
        """Refuse parameters for which its times do not rise."""

    def warn_beyond(self, of_parameters: OfParameters, stop: float) -> None:
        """Warn if a run up to `stop` lies outside the series."""


class TypedRule(Unchanging, ABC):
    """A rule made from text, which brings its helpers and drivers to the model."""

    drivers: Sequence[Driver] = ()

    @property
    @abstractmethod
    def helpers(self) -> Helpers: ...


class Signature(NamedTuple):
    """The arguments that a model gives its functions. Each method returns the function to call in place of a user's."""

    state: Layout
    params: Layout
    discrete: tuple[str, ...]
    counts_steps: bool  # whether the time is a whole number

    def rule(self, function: Rule, noise: Layout | None, title: str) -> Rule:
        """A rule, which may call `delay`. With `noise` it takes the draws too."""
        usage = "The rule must take three arguments, rule(s, p, t), unless the model declares noise="
        if noise:
            usage = "With noise=, the rule must take four arguments, rule(s, p, t, w)"
        checked = functools.partial(_per_entry, function, self.state, title, usage)
        if isinstance(function, Unchanging):
            return checked
        arguments = functools.partial(self._arguments, "sptw" if noise else "spt", noise)
        return Recording(functools.partial(left_open, checked), arguments, title, function)

    def skeleton(self, function: Rule, noise: Layout, title: str) -> Rule:
        """A noisy rule with every draw at 0."""
        quiet = _TypedSkeleton if isinstance(function, Unchanging) else _Skeleton
        return self.rule(quiet(function, noise), None, title)

    def per_entry(self, function: Rule, title: str, usage: str) -> Rule:
        """A function `(s, p, t)` that gives an array for each state entry."""
        checked = functools.partial(_per_entry, function, self.state, title, usage)
        if isinstance(function, Unchanging):
            return checked
        return Recording(checked, functools.partial(self._arguments, "spt", None), title, function)

    def single(self, function: Rule, letters: str, title: str, precisions: Sequence[np.dtype] = PRECISIONS) -> Rule:
        """A function that gives one array. It takes the arguments that have these `letters`, as in "spt"."""
        if isinstance(function, Unchanging):
            return function
        checked = functools.partial(_single, function, f"{title} must take ({', '.join(letters)})")
        return Recording(checked, functools.partial(self._arguments, letters, None), title, function, precisions)

    def _arguments(self, letters: str, noise: Layout | None, dtype: np.dtype) -> list[PyTree]:
        integer = np.int64 if dtype == np.float64 else np.int32

        def entries(layout: Layout, whole: Sequence[str] = ()) -> Entries:
            pairs = zip(layout.names, layout.shapes)
            return layout.record(jax.ShapeDtypeStruct(shape, integer if n in whole else dtype) for n, shape in pairs)

        given = {
            "s": entries(self.state),
            "p": entries(self.params, self.discrete),
            "t": jax.ShapeDtypeStruct((), integer if self.counts_steps else dtype),
            "w": noise and entries(noise),
        }
        return [given[letter] for letter in letters]


class _Skeleton:
    def __init__(self, rule: Rule, noise: Layout) -> None:
        self.rule = rule
        self.noise = noise

    def __call__(self, s: Entries, p: Entries, t: Array) -> object:
        return self.rule(s, p, t, self.noise.record(map(np.zeros, self.noise.shapes)))


class _TypedSkeleton(_Skeleton, Unchanging):
    pass


def _per_entry(function: Rule, layout: Layout, title: str, usage: str, *arguments: object) -> list[Array]:
    return value_per_entry(function, arguments, layout, title, usage)


def _single(function: Rule, usage: str, *arguments: object) -> Array:
    return jnp.asarray(called(function, arguments, usage))
