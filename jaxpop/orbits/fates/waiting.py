"""Skip the time in which a member only waits at a saddle for a very rare population to come back.

Nothing moves but the logarithms of the rare, and those in straight lines, yet the solver's steps stay short. The skip
is a shift in time, so it changes no fate. It is for flows that do not use the time.
"""

import numpy as np

from jaxpop.compiler.layout import Vectors, namespace_of
from jaxpop.integration.system import System
from jaxpop.orbits.fates import thresholds

_STRAIGHT = 1e-3  # by which a rate may differ between the two halves of the looks
_LONGEST_SKIP = 256  # times the looks' duration, within which a drift too slow to be seen stays harmless


def may_wait(system: System) -> bool:
    """Whether members of this system can skip a wait at all."""
    return any(system.form.logged) and not (system.form.timed or system.switching)


@np.errstate(all="ignore")
def skipped_wait(logged: np.ndarray, coordinates: Vectors, times: Vectors, size: Vectors) -> Vectors:
    """The change in the coordinates, which is 0 unless the member waits. It serves the host and kernels alike.

    Args:
        logged: which variables are logarithms.
        coordinates: with the looks and the variables on the last two axes.
        times: of the looks, on the last axis.
        size: of each variable.
    """
    xp = namespace_of(coordinates)
    looks = (0, times.shape[-1] // 2, -1)
    first, middle, last = (coordinates[..., look, :] for look in looks)
    begin, between, end = (times[..., look, None] for look in looks)
    headroom = xp.log(thresholds.EXTINCT * size) - last
    rare = logged & (headroom > 0) & xp.isfinite(headroom)
    returning = (rare & (last > first)).any(axis=-1, keepdims=True)
    if xp is np and not returning.any():
        return xp.zeros_like(last)
    early = (middle - first) / (between - begin)
    late = (last - middle) / (end - between)
    straight = xp.abs(late - early) <= _STRAIGHT * xp.abs(late)
    moved = (coordinates.max(axis=-2) - coordinates.min(axis=-2)) / xp.where(logged, 1, size)
    waits = returning & xp.where(rare, straight, ~(moved > thresholds.ON_IT)).all(axis=-1, keepdims=True)
    until = xp.where(rare & (late > 0), headroom / late, np.inf).min(axis=-1, keepdims=True)
    return xp.where(rare & waits, late * xp.minimum(until, _LONGEST_SKIP * (end - begin)), 0)
