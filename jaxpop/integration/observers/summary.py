"""The observers behind the names in `keep=`."""

from collections.abc import Iterable, Mapping

from jaxpop.compiler.program import Program
from jaxpop.errors import unknown_name
from jaxpop.hints import PyTree
from jaxpop.integration.observers.base import Observer, Several
from jaxpop.integration.observers.extrema import Extrema
from jaxpop.integration.observers.moments import Moments
from jaxpop.integration.observers.peak import Peak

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


def summary_observer(kept: Iterable[str], quantity: Program | None = None) -> Several | None:
    """Of the state, or of a quantity. `summary_of` reads its result."""
    parts: dict[str, Observer] = {}
    if {"mean", "std"}.intersection(kept):
        parts["moments"] = Moments(quantity)
    if extremes := sorted({"min", "max"}.intersection(kept)):
        parts |= {"extrema": Extrema()} if quantity is None else {name: Peak(quantity, name) for name in extremes}
    return Several(parts) if parts else None


def summary_of(report: Mapping[str, PyTree]) -> dict[str, PyTree]:
    """By the names in `keep=`."""
    parts = (part if isinstance(part, Mapping) else {name: part} for name, part in report.items())
    return {name: values for part in parts for name, values in part.items()}
