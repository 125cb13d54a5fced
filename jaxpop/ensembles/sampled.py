"""Random and quasi-random ensembles, in which a member depends on its number and the seed alone."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Protocol, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.layout import Layout, Vectors, element_name, parse_name
from jaxpop.ensembles.base import Axis, Ensemble, Shapes, named
from jaxpop.ensembles.distributions import (
    CheckedDistribution,
    Distribution,
    checked_distribution,
    quantiles,
    telling_values,
)
from jaxpop.ensembles.recipes import AxisRecipe
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.integration.draws import hashed_numbers, stream_words
from jaxpop.integration.observers.base import pytree
from jaxpop.systems.model import Model

METHODS = ("random", "sobol")

_SOBOL_BITS = 30


def _level(bits: Vectors) -> Vectors:
    return ((bits >> 12).astype(np.int64).astype(float) + 0.5) * 2.0**-52


@functools.lru_cache(maxsize=8)
def _sobol_generators(dimensions: int, seed: int, bits: int) -> np.ndarray:
    """The first point and the scrambled direction numbers, read off SciPy's sequence where its Gray code carries."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, bits=_SOBOL_BITS, rng=seed)

    def next_point() -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # SciPy wants whole powers of two
            return (engine.random(1)[0] * 2**_SOBOL_BITS).astype(np.int64)

    rows = [previous := next_point()]
    for bit in range(bits):
        if bit > 1:
            engine.fast_forward(2**bit - 1 - engine.num_generated)
            previous = next_point()
        rows.append(previous ^ (previous := next_point()))
    return np.array(rows)


@pytree
class RandomLevels:
    """Independent numbers in (0, 1), each a function of the seed, its stream's name and the member's position."""

    offsets: np.ndarray
    masks: np.ndarray

    @classmethod
    def of(cls, seed: int, streams: Sequence[str]) -> "RandomLevels":
        return cls(*np.array([stream_words(f"{seed}/{stream}") for stream in streams], np.uint64).reshape(-1, 2).T)

    def at(self, positions: Vectors) -> Vectors:
        """The levels of these members, with the streams on a last axis."""
        words = cast(tuple[Vectors, Vectors], (self.offsets, self.masks))  # traced where the positions are
        return _level(hashed_numbers(positions[..., None], *words))


@pytree
class SobolLevels:
    """The points of a scrambled Sobol sequence in the unit cube."""

    first: np.ndarray
    directions: np.ndarray  # one row for each bit of a position

    @classmethod
    def of(cls, seed: int, dimensions: int, size: int) -> "SobolLevels":
        rows = _sobol_generators(dimensions, seed, (size - 1).bit_length())
        # Always as many, so that a larger sample compiles nothing.
        return cls(rows[0], np.pad(rows[1:], ((0, _SOBOL_BITS + 1 - len(rows)), (0, 0))))

    def at(self, positions: Vectors) -> Vectors:
        """The points of these members, with the dimensions on a last axis."""
        code = (positions ^ (positions >> 1))[..., None]
        points = self.first + 0 * code
        for bit, direction in enumerate(self.directions):
            if isinstance(direction, Array) or direction.any():
                points ^= -((code >> bit) & 1) & direction
        return (points.astype(float) + 0.5) * 2.0**-_SOBOL_BITS


class Levels(Protocol):
    def at(self, positions: Vectors) -> Vectors: ...


@pytree
class UniformValues:
    """An axis whose values a kernel draws, each from a uniform range."""

    levels: Levels
    lows: np.ndarray  # of every element, in the order of the levels
    widths: np.ndarray
    layout: Layout = dataclasses.field(metadata={"static": True})

    def values(self, position: Array) -> Mapping[str, Array]:
        if not self.layout.names:
            return {}
        # The maximum changes no value. It keeps the product from fusing with the sum, which NumPy does not do.
        values = self.lows + jnp.maximum(self.widths * self.levels.at(position), 0)
        return dict(zip(self.layout.names, self.layout.unflatten(values)))


class Sampled(Axis):
    dimension = "member"
    seed: int

    def __init__(self, size: int, distributions: Mapping[str, CheckedDistribution], seed: int, method: str) -> None:
        self.size = size
        self.distributions = distributions
        self.seed = seed
        self.method = method
        self.names = tuple(distributions)

    def streams(self, shapes: Shapes) -> list[str]:
        """The name of each element that is drawn."""
        return [
            element_name(entry, (*index, *element))
            for name, (entry, index) in zip(self.names, map(parse_name, self.names))
            for element in np.ndindex(shapes[name])
        ]

    def levels(self, streams: Sequence[str]) -> Levels:
        """What gives each member a point in the unit cube, with a dimension for each of these streams."""
        if self.method == "sobol" and streams:
            return SobolLevels.of(self.seed, len(streams), self.size)
        return RandomLevels.of(self.seed, streams)

    def _layout(self, shapes: Shapes) -> Layout:
        return Layout("Sample", self.names, tuple(shapes[name] for name in self.names))

    def _levels(self, shapes: Shapes) -> Levels:
        return self.levels(self.streams(shapes))

    def values(self, positions: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
        levels = self._layout(shapes).unflatten(self._levels(shapes).at(positions))
        return {name: quantiles(self.distributions[name], own) for name, own in zip(self.names, levels)}

    def recipe(self, shapes: Shapes, alone: bool) -> AxisRecipe | None:
        ranges = [given for given in self.distributions.values() if isinstance(given, tuple)]
        if len(ranges) < len(self.names):
            return super().recipe(shapes, alone)
        layout = self._layout(shapes)
        lows, highs = (
            np.concatenate(
                [[], *(np.broadcast_to(ends[end], shape).ravel() for ends, shape in zip(ranges, layout.shapes))]
            )
            for end in (0, 1)
        )
        return UniformValues(self._levels(shapes), lows, highs - lows, layout)

    def check(self, model: Model, shapes: Shapes) -> None:
        for name, distribution in self.distributions.items():
            entry = parse_name(name)[0]
            shape = shapes[name]
            given = np.shape(quantiles(distribution, np.array(0.5)))
            if given not in ((), shape):
                raise InputError(f"{name!r} has shape {shape} in the model, but its range has shape {given}.")
            model.check_values(entry, telling_values(name, distribution, len(shape)))

    def describe(self) -> dict[str, object]:
        levels = (0.01, 0.25, 0.5, 0.75, 0.99)
        values = {
            name: {"low": d[0].tolist(), "high": d[1].tolist()}
            if isinstance(d, tuple)
            else {"quantiles": {str(level): quantiles(d, np.array(level)).tolist() for level in levels}}
            for name, d in self.distributions.items()
        }
        return {
            "dimension": "member",
            "size": self.size,
            "seed": self.seed,
            "method": self.method,
            "values": values,
        }


def member_count(n: object) -> int:
    return whole_number("The number of members, n,", n)


def sample(
    n: float | None = None,
    distributions: Mapping[str, Distribution] | None = None,
    /,
    *,
    seed: int = 0,
    method: str = "random",
    **more: Distribution | float,
) -> Ensemble:
    """Random initial conditions or parameters. A larger `n` keeps the earlier members.

    Args:
        n: the number of members, such as 1000 or 1e6. It may also be given as `n=`.
        distributions: for each state entry or parameter, a uniform range `(low, high)` or a frozen SciPy distribution.
            The elements of an array entry are drawn independently.
        seed: fixes the members, and is the default seed of a model's noise.
        method: "random", or "sobol" to spread the members evenly.
        more: distributions as keywords.

    Returns:
        An ensemble with one dimension, `member`.

    Example:
        >>> sample(10**9, x=(0, 1), seed=3).size
        1000000000
    """
    size = member_count(more.pop("n", None) if n is None else n)
    if method not in METHODS:
        raise unknown_name(method, METHODS, "sampling method")
    if method == "sobol" and size > 2**_SOBOL_BITS:
        raise InputError(f'Sobol points are limited to 2**{_SOBOL_BITS} members. Use method="random" for more.')
    checked = {name: checked_distribution(name, given) for name, given in named(distributions, more).items()}
    return Ensemble((Sampled(size, checked, whole_number("seed", seed, 0), method),))
