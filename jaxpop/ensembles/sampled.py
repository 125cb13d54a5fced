"""Random and quasi-random ensembles, in which a member depends on its number and the seed alone."""

import functools
import hashlib
import math
import warnings
from collections.abc import Mapping

import numpy as np

from jaxpop.compiler.layout import element_name, parse_name
from jaxpop.ensembles.base import Axis, Ensemble, Shapes, named
from jaxpop.ensembles.distributions import (
    CheckedDistribution,
    Distribution,
    checked_distribution,
    quantiles,
    telling_values,
)
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.integration.draws import GOLDEN, scramble
from jaxpop.systems.model import Model

METHODS = ("random", "sobol")

_SOBOL_BITS = 30


def uniform(seed: int, stream: str, positions: np.ndarray) -> np.ndarray:
    """Numbers in (0, 1), each a function of the seed, the stream's name and its position."""
    offset, mask = np.frombuffer(hashlib.sha256(f"{seed}/{stream}".encode()).digest()[:16], "<u8")
    bits = scramble(scramble(positions.astype(np.uint64) * GOLDEN + offset) ^ mask)
    return ((bits >> 12).astype(np.int64) + 0.5) * 2.0**-52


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


def sobol(dimensions: int, seed: int, size: int, positions: np.ndarray) -> np.ndarray:
    """These points of a scrambled Sobol sequence of `size` points, in (0, 1) ** dimensions."""
    first, *directions = _sobol_generators(dimensions, seed, (size - 1).bit_length())
    code = positions ^ (positions >> 1)
    points = np.tile(first, (len(positions), 1))
    for bit, direction in enumerate(directions):
        points ^= ((code >> bit) & 1)[:, None] * direction
    return (points + 0.5) * 2.0**-_SOBOL_BITS


class Sampled(Axis):
    dimension = "member"
    seed: int

    def __init__(self, size: int, distributions: Mapping[str, CheckedDistribution], seed: int, method: str) -> None:
        self.size = size
        self.distributions = distributions
        self.seed = seed
        self.method = method
        self.names = tuple(distributions)

    def values(self, positions: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
        streams = [
            element_name(entry, (*index, *element))
            for name, (entry, index) in zip(self.names, map(parse_name, self.names))
            for element in np.ndindex(shapes[name])
        ]
        if self.method == "sobol":
            columns = iter(sobol(len(streams), self.seed, self.size, positions).T)
        else:
            columns = (uniform(self.seed, stream, positions) for stream in streams)
        values = {}
        for name, distribution in self.distributions.items():
            shape = shapes[name]
            levels = np.stack([next(columns) for _ in range(math.prod(shape))], axis=-1).reshape(-1, *shape)
            values[name] = quantiles(distribution, levels)
        return values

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
