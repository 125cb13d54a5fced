"""Functions about which the compiler knows more than JAX's own primitive says.

A traced rule holds them as one primitive, whose name and parameters are part of the digest that stores keep of the
rule. The emitter gives each its fastest form, and XLA the standard one.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# Powers that products and one square root give within 2 ulp.
CHEAP_POWERS = (-1.0, -0.5, 0.5, 1.0, 1.5, 2.0, 3.0)

_function_p = Primitive("jaxpop_function")


def log(x: Array) -> Array:
    return _function_p.bind(x, name="log", exponent=0.0)


def exp_of_normal(x: Array) -> Array:
    """exp(x) for x above -708, where the result is a normal number. From 709 on it may be infinite."""
    return _function_p.bind(x, name="exp", exponent=0.0)


def sin(x: Array) -> Array:
    return _function_p.bind(x, name="sin", exponent=0.0)


def cos(x: Array) -> Array:
    return _function_p.bind(x, name="cos", exponent=0.0)


def power(x: Array, exponent: float) -> Array:
    """For an exponent that is a multiple of 1/2."""
    return _function_p.bind(x, name="pow", exponent=exponent) if exponent else jnp.ones_like(x)


def _standard_form(x: Array, *, name: str, exponent: float) -> Array:
    return lax.pow(x, jnp.full_like(x, exponent)) if name == "pow" else getattr(lax, name)(x)


def _derivative(tangent: Array, x: Array, *, name: str, exponent: float) -> Array:
    if name == "log":
        return tangent / x
    if name == "exp":
        return tangent * exp_of_normal(x)
    if name == "pow":
        return tangent * (exponent * power(x, exponent - 1))
    return tangent * (cos(x) if name == "sin" else -sin(x))


_function_p.def_impl(_standard_form)
_function_p.def_abstract_eval(lambda x, **_: x)
ad.defjvp(_function_p, _derivative)
batching.defvectorized(_function_p)
mlir.register_lowering(_function_p, mlir.lower_fun(_standard_form, multiple_results=False))
