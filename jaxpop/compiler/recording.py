"""Read a user's function once, and keep what it did.

Python looks a function's globals and enclosing variables up at each call, so the same function may compute something
else later. A recording holds its jaxpr in each precision instead, with copies of every number, and replays that.
"""

import contextlib
import gc
import hashlib
import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprTypeError, check_jaxpr, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from jaxpop.compiler.constants import numbers_in, with_numbers, with_own_arrays
from jaxpop.compiler.program import primitives_in
from jaxpop.compiler.rewrite import Operand
from jaxpop.doubts import warn
from jaxpop.errors import InputError
from jaxpop.hints import PyTree

PRECISIONS = _DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)


class Traced(NamedTuple):
    closed: ClosedJaxpr
    results: PyTreeDef


class _Pickled(NamedTuple):
    """What a pickle keeps of a jaxpr, whose operations do not pickle."""

    operations: str  # their digest
    numbers: list[np.ndarray | None]  # with None for a random key
    jax_version: str


@contextlib.contextmanager
def in_precision(dtype: np.dtype) -> Iterator[None]:
    """JAX's settings for tracing a model's function, whatever the user's own are."""
    # A GPU would otherwise multiply float32 matrices with only three digits.
    products = jax.default_matmul_precision("highest" if dtype == np.float32 else None)
    with jax.enable_x64(dtype == np.float64), jax.numpy_dtype_promotion("standard"), products:
        yield


def traced_as_written(function: Callable[..., object], title: str, *arguments: object) -> Traced:
    """Trace a function, and say plainly what is wrong if it cannot be traced."""
    with contextlib.suppress(TypeError):
        traced = _traced(function, title, arguments)
        if not _has_other_precision(traced.closed):
            return traced
    # JAX 0.10 converts a NumPy array once, and hands that copy to either precision for as long as a cache holds it.
    jax.clear_caches()
    gc.collect()
    return _traced(function, title, arguments)


def _traced(function: Callable[..., object], title: str, arguments: Sequence[object]) -> Traced:
    errors = jax.errors
    try:
        # JAX would answer a function that it has seen before from its cache.
        closed, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    except errors.TracerBoolConversionError as error:
        raise InputError(
            f"{title} uses `if`, `and`, `or`, `min` or `max` on a traced value, which has no single answer for "
            "a whole ensemble. Use jnp.where(condition, a, b), &, |, jnp.minimum or jnp.maximum."
        ) from error
    except (errors.TracerArrayConversionError, errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{title} calls NumPy, `math` or `float` on a traced value. Use jax.numpy instead (jnp.exp, jnp.log, "
            "...), and wrap a NumPy array in jnp.asarray before indexing it with one."
        ) from error
    except errors.TracerIntegerConversionError as error:
        raise InputError(
            f"{title} uses a traced value as a list index or a loop count. Index a jnp.asarray with it, or make "
            "it an ordinary Python number outside the model's state and parameters."
        ) from error
    if any(isinstance(value, jax.core.Tracer) for value in closed.consts):
        raise InputError(f"{title} closes over a traced value. Make it a parameter, and pass it to jp.core.")
    _read_derivative_rules(closed)
    return Traced(with_own_arrays(closed), jax.tree.structure(results))


def _read_derivative_rules(closed: ClosedJaxpr) -> None:
    """JAX reads the rule of a `custom_jvp` when it first needs it, and keeps it. That must be now."""
    if any("custom_jvp_call" in primitives_in(equation.primitive, equation.params) for equation in closed.eqns):
        arguments = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]
        with contextlib.suppress(Exception):  # only an analysis that takes derivatives has cause to complain
            jax.eval_shape(lambda *given: jax.jvp(jaxpr_as_fun(closed), given, given), *arguments)


def _has_other_precision(closed: ClosedJaxpr) -> bool:
    """Whether one of its NumPy arrays may have been converted for the other precision."""
    types = {value.dtype.name for value in numbers_in(closed) if isinstance(value, np.ndarray) and value.ndim}
    if _present_precision() == _SINGLE:
        return not types.isdisjoint(("float64", "int64"))
    if "int32" in types:  # which indices often are
        try:
            check_jaxpr(closed.jaxpr)
        except JaxprTypeError:
            return True
    return "float32" in types


def _present_precision() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


class Recording:
    """A function as it was when this was made. It can be called inside a trace of either precision.

    Args:
        function: what is recorded. It wraps the function that the user has `written`.
        arguments: gives the shapes and types of the arguments, for a precision.
    """

    def __init__(
        self,
        function: Callable[..., object],
        arguments: Callable[[np.dtype], Sequence[PyTree]],
        title: str,
        written: Callable[..., object],
        precisions: Sequence[np.dtype] = PRECISIONS,
    ) -> None:
        self._function = function
        self._arguments = arguments
        self._title = title
        self.__name__ = getattr(written, "__name__", "function")
        self._pickled: dict[np.dtype, _Pickled] = {}
        self._traces = {precisions[0]: self._read(precisions[0])}
        for dtype in precisions[1:]:
            # Most models never run in float32. One that cannot says why when it is asked to.
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                self._traces[dtype] = self._read(dtype)
        if _DOUBLE in self._traces and any(
            getattr(value, "dtype", None) == _SINGLE
            for value in (*self._traces[_DOUBLE].closed.consts, *_captured(written))
        ):
            warn(
                f"{title} closes over a float32 array, so its numbers have only 7 digits. Build it with NumPy "
                "(np.array) instead of jnp.array, or make it a parameter."
            )

    def __call__(self, *arguments: PyTree) -> PyTree:
        closed, results = self._in(_present_precision())
        given = [
            value if jnp.result_type(value) == wanted.dtype else jnp.asarray(value).astype(wanted.dtype)
            for value, wanted in zip(jax.tree.leaves(arguments), closed.in_avals, strict=True)
        ]
        return jax.tree.unflatten(results, map(jnp.asarray, jaxpr_as_fun(closed)(*given)))

    def _read(self, dtype: np.dtype) -> Traced:
        with in_precision(dtype):
            return traced_as_written(self._function, self._title, *self._arguments(dtype))

    def _in(self, dtype: np.dtype) -> Traced:
        if dtype not in self._traces:
            traced = self._read(dtype)
            self._traces[dtype] = self._restored(traced, self._pickled[dtype]) if dtype in self._pickled else traced
        return self._traces[dtype]

    def __getstate__(self) -> dict[str, object]:
        """The function is read again after a pickle, and is given the recorded numbers in place of its own."""
        pickled = {
            dtype: _Pickled(_digest_of_operations(closed), list(map(_plain, numbers_in(closed))), jax.__version__)
            for dtype, (closed, _) in self._traces.items()
        }
        return {**vars(self), "_traces": {}, "_pickled": pickled | self._pickled}

    def _restored(self, traced: Traced, pickled: _Pickled) -> Traced:
        if _digest_of_operations(traced.closed) == pickled.operations:
            numbers = iter(pickled.numbers)
            return traced._replace(closed=with_numbers(traced.closed, lambda value: _like(value, next(numbers))))
        if pickled.jax_version == jax.__version__:
            raise InputError(
                f"{self._title} does other operations now than when the model was built, and a pickle cannot hold the "
                "old ones. Something that it reads has changed since, such as an exponent in a loop. Bind that as a "
                "default argument, as in lambda s, p, t, n=n: ..., or make it a parameter."
            )
        warn(
            f"{self._title} was pickled under JAX {pickled.jax_version}, which traced it differently, so it was read "
            "again as it is now. Build the model anew to be sure of it."
        )
        return traced


def _digest_of_operations(closed: ClosedJaxpr) -> str:
    blank = with_numbers(closed, lambda value: _like(value, _plain(value), blank=True))
    return hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(blank)).encode()).hexdigest()


def _plain(value: Operand) -> np.ndarray | None:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return None if is_key else np.array(value)


def _like(old: Operand, number: np.ndarray | None, blank: bool = False) -> Operand:
    """The number in the form of the `old` one, whose type tells JAX how it is promoted."""
    if number is None:
        return old
    number = np.zeros_like(number) if blank else number
    if isinstance(old, np.ndarray):
        new = old.copy()
        new[...] = number
        return new
    if isinstance(old, jax.Array) or not hasattr(old, "dtype"):
        return number if isinstance(old, jax.Array) else number.item()
    return type(old)(number.item()) if isinstance(old, np.generic) else type(old)(number.item(), old.dtype)


def _captured(function: Callable[..., object]) -> list[object]:
    """What a function takes from around it. Tracing widens a float32 scalar at once, so only this shows one."""
    with contextlib.suppress(TypeError, ValueError):
        outer = inspect.getclosurevars(function)
        return [*outer.nonlocals.values(), *outer.globals.values()]
    return []
