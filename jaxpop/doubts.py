"""The one way to raise a doubt: a `JaxpopWarning`, and an entry in the result's `attrs["notes"]`."""

import contextlib
import contextvars
import functools
import inspect
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ParamSpec

from jaxpop.errors import JaxpopWarning

if TYPE_CHECKING:
    import xarray as xr

Arguments = ParamSpec("Arguments")

_gatherers: contextvars.ContextVar[tuple[list[str], ...]] = contextvars.ContextVar("jaxpop_doubts", default=())


def warn(text: str) -> None:
    """Raise a doubt before there is a result. The model or the result that is being made will carry it."""
    remember([text])
    _show(text)


def remember(doubts: Sequence[str]) -> None:
    """Add doubts to the notes of what is being made, without warning of them again."""
    for known in _gatherers.get():
        known += [text for text in dict.fromkeys(doubts) if text not in known]


def raised_so_far() -> list[str]:
    """The doubts of the analysis that is under way."""
    return [text for known in _gatherers.get()[-1:] for text in known]


@contextlib.contextmanager
def gathered() -> Iterator[list[str]]:
    """A list that receives each doubt which `warn` raises inside the block."""
    doubts: list[str] = []
    token = _gatherers.set((*_gatherers.get(), doubts))
    try:
        yield doubts
    finally:
        _gatherers.reset(token)


def noting_doubts(analysis: Callable[Arguments, "xr.Dataset"]) -> Callable[Arguments, "xr.Dataset"]:
    """Make an analysis note in its result every doubt that was raised on the way."""

    @functools.wraps(analysis)
    def noting(*args: Arguments.args, **kwargs: Arguments.kwargs) -> "xr.Dataset":
        with gathered() as doubts:
            result = analysis(*args, **kwargs)
        result.attrs.update(notes_for(json.loads(result.attrs.get("notes", "[]")), earlier=doubts))
        return result

    return noting


def _show(text: str) -> None:
    """Warn at the user's own line, however deep the call."""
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
        _show(" ".join(texts))
    return result.assign_attrs(notes_for(texts, also_as, json.loads(result.attrs.get("notes", "[]"))))


def notes_for(doubts: Sequence[str], also_as: str | None = None, earlier: Sequence[str] = ()) -> dict[str, str]:
    """The attributes that hold these doubts."""
    attrs = {"notes": json.dumps(list(dict.fromkeys([*earlier, *doubts])))}
    return attrs | {also_as: " ".join(doubts)} if doubts and also_as else attrs
