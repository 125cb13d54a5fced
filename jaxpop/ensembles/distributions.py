"""The quantiles of a range or of a SciPy distribution, out to the furthest level that a sample can draw."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.errors import InputError
from jaxpop.systems.entries import as_numbers

_FURTHEST_TAIL = 2.0**-53  # of the levels that are drawn
# Tails that may be cut off where SciPy gives no number. The last holds one member in 10^12.
_NEGLIGIBLE_TAILS = (2.0**-50, 2.0**-45, 2.0**-40)


class FrozenDistribution(Protocol):
    """Such as `scipy.stats.norm(0, 1)`."""

    def ppf(self, levels: np.ndarray, /) -> ArrayLike: ...


class RandomVariable(Protocol):
    """Such as `scipy.stats.Normal()`."""

    def icdf(self, levels: np.ndarray, /) -> ArrayLike: ...


Distribution: TypeAlias = Sequence[ArrayLike] | np.ndarray | FrozenDistribution | RandomVariable
"""A uniform range `(low, high)`, or one of SciPy's distributions."""

CheckedDistribution: TypeAlias = tuple[np.ndarray, np.ndarray] | FrozenDistribution | RandomVariable


def _has_quantiles(given: object) -> TypeGuard[FrozenDistribution | RandomVariable]:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def checked_distribution(name: str, given: object) -> CheckedDistribution:
    if _has_quantiles(given):
        return given
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError(
            f"{name!r} needs a range (low, high) or a SciPy distribution, not {given!r:.60}. To fix its value, "
            "use model.replace."
        )
    low, high = (as_numbers(name, end) for end in given)
    if (low.ndim and high.ndim and low.shape != high.shape) or (low > high).any():
        raise InputError(f"The range of {name!r} must be (low, high) with low <= high, not {given!r:.60}.")
    return low, high


def telling_values(name: str, distribution: CheckedDistribution, dimensions: int) -> np.ndarray:
    """The least and greatest values that can be drawn, and two between, for an entry of that many dimensions."""
    levels = [_FURTHEST_TAIL, 0.3, 0.6]
    # SciPy may find a count's quantile by summing every term below it, which for a heavy tail never ends.
    if not (hasattr(distribution, "ppf") and hasattr(distribution, "pmf")):
        levels.append(1 - _FURTHEST_TAIL)
    values = quantiles(distribution, np.reshape(levels, (-1, *[1] * dimensions)))
    if not np.isfinite(values).all():
        raise InputError(
            f"The distribution of {name!r} gives NaN or infinity. Check its parameters, or truncate it if its tail "
            "is too heavy for floating-point numbers."
        )
    return values


def quantiles(distribution: CheckedDistribution, levels: np.ndarray) -> np.ndarray:
    """Each depends on its own level alone. It is SciPy's `ppf` or `icdf` wherever that is sound."""
    if isinstance(distribution, tuple):
        low, high = distribution
        return low + (high - low) * levels
    values = _from_either_end(distribution, levels)
    for tail in _NEGLIGIBLE_TAILS:
        if np.isfinite(values).all():
            break
        values = np.where(np.isfinite(values), values, _from_either_end(distribution, levels.clip(tail, 1 - tail)))
    if hasattr(distribution, "support"):  # rounding may put a value just below a bound of 0
        return np.asarray(np.clip(values, *distribution.support()))
    return values


def _from_either_end(distribution: FrozenDistribution | RandomVariable, levels: np.ndarray) -> np.ndarray:
    """A formula for the lower tail may round a level near 1 up to 1, and the one for the upper tail does not."""
    from_below = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    from_above = getattr(distribution, "isf", None) or getattr(distribution, "iccdf", None)
    values = _evaluated(from_below, levels)
    sound = np.isfinite(values)
    if hasattr(distribution, "iccdf"):
        # Truncated far out in its upper tail, `icdf` loses its digits at every level. It then fails this early.
        sound = sound & np.isfinite(_evaluated(from_below, np.array(1 - _NEGLIGIBLE_TAILS[-1])))
    if from_above is None or sound.all():
        return values
    return np.where(sound, values, _evaluated(from_above, 1 - levels))


def _evaluated(function: Callable[[np.ndarray], ArrayLike], levels: np.ndarray) -> np.ndarray:
    """With NaN where SciPy's search for a root fails, which it may far out in a tail."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(levels), float)
    except (ValueError, RuntimeError):
        if levels.ndim == 0:
            return np.array(np.nan)
        rows = [_evaluated(function, np.asarray(row)) for row in levels]
        return np.array(np.broadcast_arrays(*rows))
