"""Look at moving members a few times, and sum up what they do in between."""

import math
from typing import NamedTuple

import numpy as np

from jaxpop.compiler.layout import Vectors, namespace_of
from jaxpop.execution.batch import Batch
from jaxpop.execution.coordinates import to_state
from jaxpop.hints import PyTree, Times
from jaxpop.integration.observers import Observer, Several
from jaxpop.integration.observers.cutoff import Cutoff
from jaxpop.integration.observers.extrema import Extrema
from jaxpop.integration.observers.moments import Moments
from jaxpop.orbits.fates import thresholds
from jaxpop.orbits.fates.verdicts import Summary
from jaxpop.systems.model import Model


class Snapshots(NamedTuple):
    """Arrays are (members, times, variables)."""

    states: np.ndarray
    depths: np.ndarray  # the logarithm of each variable's size, which does not underflow
    duration: np.ndarray  # from each member's first to its last
    origins: np.ndarray  # (members, variables): the initial conditions, whose zeros are not underflow

    @classmethod
    def of(cls, batch: Batch, coordinates: np.ndarray, times: np.ndarray, origins: np.ndarray) -> "Snapshots":
        form = batch.system.form
        depths = depths_of(coordinates, form.layout.per_variable(form.logged))
        duration = np.broadcast_to(times[..., -1] - times[..., 0], len(batch))
        return cls(to_state(batch.system, coordinates), depths, duration, origins)

    def take(self, rows: np.ndarray) -> "Snapshots":
        """`rows` are rising numbers, so as many as there are members are all of them."""
        return self if len(rows) == len(self.states) else Snapshots(*(part[rows] for part in self))


@np.errstate(all="ignore")
def depths_of(coordinates: Vectors, logged: PyTree) -> Vectors:
    """The logarithm of each variable's size."""
    xp = namespace_of(coordinates)
    return xp.where(logged, coordinates, xp.log(xp.abs(coordinates)))


def stay_absent(depths: Vectors, absent: PyTree, proportional: PyTree, depth: float = np.inf) -> Vectors:
    """Whether the `absent` variables are gone for good, or past a `depth`, and will not carry the member away.

    The last two axes of `depths` are the looks and the variables.
    """
    last = depths[..., -1, :]
    falling = last <= depths[..., :-1, :].max(axis=-2) + thresholds.REBOUND
    gone = last < max(thresholds.GONE_FOR_GOOD * math.log(np.finfo(depths.dtype).tiny), -depth)
    return (~absent | (falling & (gone | ~proportional))).all(axis=-1)


def look(batch: Batch, times: np.ndarray, origins: np.ndarray | None = None) -> tuple[Batch, Snapshots]:
    """By default the members' `origins` are where they are now."""
    origins = batch.state if origins is None else origins
    batch, coordinates = batch.sample(times)
    return batch, Snapshots.of(batch, coordinates, times, origins)


def uneven_times(begin: Times, end: Times, count: int, period: Times | None) -> np.ndarray:
    """`count` times after `begin` on a last axis, the last at `end`. They keep step with no cycle.

    With a sampling period they are multiples of it, and may repeat.
    """
    jitter = np.random.default_rng(0).random(count) * (np.arange(count) < count - 1)
    last = np.asarray(end)[..., None]
    offsets = (last - np.asarray(begin)[..., None]) * (count - 1 - np.arange(count) + jitter) / count
    if period is None:
        return last - offsets
    unit = np.asarray(period)[..., None]
    return (np.round(last / unit) - np.floor(offsets / unit)) * unit


def may_cut(model: Model) -> bool:
    """Whether the rule could take a whole region of states to exactly 0."""
    return model.kind == "map" and not model.program(np.float64).structure.is_smooth


def summarising(batch: Batch, model: Model, cut: np.ndarray | None = None) -> Batch:
    """The batch under the one observer that all verdicts use, so that it is compiled once."""
    parts: dict[str, Observer] = {"extrema": Extrema(), "moments": Moments()}
    if not may_cut(model):
        return batch.watch(Several(parts))
    earlier = np.zeros((len(batch), model.layout.size), bool) if cut is None else cut
    return batch.watch(Several({**parts, "cutoff": Cutoff()}), earlier)


def summary_in(report: PyTree) -> Summary:
    return Summary(report["extrema"]["min"], report["moments"]["mean"], report["extrema"]["max"])
