"""One population on its own."""

from typing import Any

import jax.numpy as jnp

from jaxpop.systems.model import Flow, Map


def _malthus(s: Any, p: Any, t: Any) -> Any:
    return (p.b - p.d) * s.P


def _verhulst(s: Any, p: Any, t: Any) -> Any:
    return s.P * (p.b - p.d - p.c * s.P)


def _ricker(s: Any, p: Any, t: Any) -> Any:
    return s.N * jnp.exp(p.r - (p.r / p.K) * s.N)


def malthus(**overrides: Any) -> Flow:
    """Exponential growth or decay, from a birth rate b and a death rate d.

        P' = (b - d) P

    Source: equation (2.1) of Albeverio, Koshmanenko and Samoilenko, "The conflict interaction between two
    complex systems: cyclic migration".
    """
    return Flow(
        _malthus, state={"P": 1.0}, params={"b": 0.3, "d": 0.1}, positive="P", ranges={"P": (0.1, 10)}, name="malthus"
    ).replace(**overrides)


def verhulst(**overrides: Any) -> Flow:
    """Logistic growth to the capacity (b - d) / c.

        P' = (b - d) P - c P²

    Source: equation (2.2) of Albeverio, Koshmanenko and Samoilenko, "The conflict interaction between two
    complex systems: cyclic migration".
    """
    return Flow(
        _verhulst,
        state={"P": 1.0},
        params={"b": 0.3, "d": 0.1, "c": 0.002},
        positive="P",
        ranges={"P": (1, 200)},
        name="verhulst",
    ).replace(**overrides)


def ricker(**overrides: Any) -> Map:
    """Ricker's map of one population with overcompensation.

        N <- N exp(r (1 - N / K))

    The capacity K is stable for 0 < r < 2; period doubling leads to chaos near r = 2.69.

    Source: Ricker, "Stock and recruitment".
    """
    return Map(
        _ricker, state={"N": 0.5}, params={"r": 2.3, "K": 1.0}, positive="N", ranges={"N": (0.01, 3)}, name="ricker"
    ).replace(**overrides)
