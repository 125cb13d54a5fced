"""The observers behind the names in `keep=`."""

from collections.abc import Iterable

from jaxpop.errors import unknown_name
from jaxpop.integration.observers.base import Observer, Several
from jaxpop.integration.observers.extrema import Extrema
from jaxpop.integration.observers.moments import Moments

KEEP = {
    "final": "the state at the end",
    "mean": "the mean over the observed time",
    "std": "the standard deviation over the observed time",
    "min": "the least value in the observed time",
    "max": "the greatest value in the observed time",
    "trajectory": "the state at each time",
}


def checked_keep(keep: str | Iterable[str]) -> tuple[str, ...]:
    kept = tuple(dict.fromkeys((keep,) if isinstance(keep, str) else keep))
    for name in kept:
        if name not in KEEP:
            raise unknown_name(name, KEEP, "name in keep=")
    return kept


def summary_observer(kept: Iterable[str]) -> Several | None:
    """Its result is a dict of dicts, which between them hold the statistics in `kept`."""
    parts: dict[str, Observer] = {}
    if {"mean", "std"}.intersection(kept):
        parts["moments"] = Moments()
    if {"min", "max"}.intersection(kept):
        parts["extrema"] = Extrema()
    return Several(parts) if parts else None
