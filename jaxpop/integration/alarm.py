"""A test for failure that costs about one operation per variable and step. It may ring in vain, but misses nothing."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.compiler.layout import Leaves
from jaxpop.integration.dynamics import Form


class Alarm(NamedTuple):
    least: Array  # of the variables that must be positive
    total: Array  # of products of the variables, which stays infinite or NaN once one of them was

    @classmethod
    def silent(cls, form: Form) -> "Alarm":
        return cls(jnp.zeros((), form.dtype), jnp.zeros((), form.dtype))

    def after(self, form: Form, x: Leaves) -> "Alarm":
        x = lax.stop_gradient(x)
        lows = [leaf.min() for leaf, positive in zip(x, form.positive) if positive]
        least = functools.reduce(lambda a, b: jnp.where(a < b, a, b), [*lows, self.least])
        sums = [leaf.sum() for leaf in x]
        products = [a * b for a, b in zip(sums[::2], sums[1::2])]
        return Alarm(least, functools.reduce(jnp.add, [*products, *sums[2 * len(products) :]], self.total))

    @property
    def rings(self) -> Array:
        return (self.least < 0) | ~jnp.isfinite(self.total)
