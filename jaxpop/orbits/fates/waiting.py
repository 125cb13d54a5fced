"""Skip the time in which a member only waits at a saddle for a very rare population to come back.

Nothing moves but the logarithms of the rare, and those in straight lines, yet the solver's steps stay short. The skip
is a shift in time, so it changes no fate. It is for flows that do not use the time.
"""

import numpy as np

from jaxpop.integration.system import System
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.snapshots import Snapshots

_STRAIGHT = 1e-3  # by which a rate may differ between the two halves of the snapshots
_LONGEST_SKIP = 256  # times the snapshots' duration, within which a drift too slow to be seen stays harmless


@np.errstate(all="ignore")
def skipped_wait(system: System, seen: Snapshots, times: np.ndarray, size: np.ndarray) -> np.ndarray | None:
    """The change in each member's coordinates; None if no member waits.

    Args:
        times: of the snapshots.
        size: of each variable.
    """
    form = system.form
    if form.timed or system.switching or not any(form.logged):
        return None
    size = np.broadcast_to(size, seen.states[:, 0].shape)
    headroom = np.log(thresholds.EXTINCT * size) - seen.depths[:, -1]
    rare = form.layout.per_variable(form.logged) & (headroom > 0) & np.isfinite(headroom)
    rows = np.flatnonzero((rare & (seen.depths[:, -1] > seen.depths[:, 0])).any(axis=1))
    if not len(rows):
        return None
    looks = [0, times.shape[-1] // 2, -1]
    gaps = np.diff(np.broadcast_to(times, seen.depths.shape[:2])[rows][:, looks])
    early, late = np.moveaxis(np.diff(seen.depths[rows][:, looks], axis=1) / gaps[..., None], 1, 0)
    straight = np.abs(late - early) <= _STRAIGHT * np.abs(late)
    moved = np.ptp(
        np.where(form.layout.per_variable(form.logged), seen.depths[rows], seen.states[rows] / size[rows, None]), axis=1
    )
    waits = np.where(rare[rows], straight, ~(moved > thresholds.ON_IT)).all(axis=1)
    until = np.where(rare[rows] & (late > 0), headroom[rows] / late, np.inf).min(axis=1)
    skip = waits * np.minimum(until, _LONGEST_SKIP * seen.duration[rows])
    shift = np.zeros(size.shape)
    shift[rows] = np.where(rare[rows] & waits[:, None], late * skip[:, None], 0)
    return shift if waits.any() else None
