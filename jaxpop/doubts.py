"""The one way to raise a doubt: a `JaxpopWarning`, and an entry in the result's `attrs["notes"]`."""

import inspect
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from jaxpop.errors import JaxpopWarning

if TYPE_CHECKING:
    import xarray as xr


def warn(text: str) -> None:
    """At the user's own line, however deep the call. Use `noted` instead wherever there is a result."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(text, JaxpopWarning, stacklevel=level)


def notes_in(attrs: Mapping[str, str]) -> list[str]:
    """The doubts that a result carries. Results of jaxpop 0.1.0 have some of theirs in `warning` alone."""
    notes: list[str] = json.loads(attrs.get("notes", "[]"))
    older = attrs.get("warning", "")
    return notes if not older or any(note in older for note in notes) else [*notes, older]


def noted(result: "xr.Dataset", doubts: Iterable[str] = (), *, also_as: str | None = None) -> "xr.Dataset":
    """The result with these doubts among its notes, after one warning that states them all. Empty texts are none.

    Args:
        also_as: a further attribute to hold them, for the analyses that have always had one.
    """
    texts = [text for text in doubts if text]
    if texts:
        warn(" ".join(texts))
    return result.assign_attrs(notes_for(texts, also_as, json.loads(result.attrs.get("notes", "[]"))))


def notes_for(doubts: Sequence[str], also_as: str | None = None, earlier: Sequence[str] = ()) -> dict[str, str]:
    """The attributes that hold these doubts."""
    attrs = {"notes": json.dumps(list(dict.fromkeys([*earlier, *doubts])))}
    return attrs | {also_as: " ".join(doubts)} if doubts and also_as else attrs
