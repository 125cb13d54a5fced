"""The errors and warnings that jaxpop raises, and the checks that most calls share."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import TypeGuard

_MOST_LISTED = 30  # names in a message; more would bury the rest of it
_LEAST_LIKENESS = 0.5  # of a suggestion; below difflib's 0.6, which suggests nothing for a slip in a two-letter name


class InputError(ValueError):
    """Something the caller gave cannot be used. The message names the cause and the fix."""


class ResultTooLarge(InputError, MemoryError):
    """The result asked for would not fit in memory."""


class JaxpopWarning(UserWarning):
    """A result needs care in reading."""


def unknown_name(name: object, known: Iterable[str], what: str = "name") -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    choices = list(known)
    text = str(name)
    nearest = [choice for choice in choices if choice.casefold() == text.casefold()]
    nearest = nearest or difflib.get_close_matches(text, choices, n=1, cutoff=_LEAST_LIKENESS)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(choices[:_MOST_LISTED]) + (", ..." if len(choices) > _MOST_LISTED else "")
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {listed or 'none'}.")


def _is_number(value: object) -> TypeGuard[float]:
    """Whether it is one finite real number. An array of no dimensions counts, and True does not."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    """`value` as an int. 1e6 is accepted, since that is how large counts are written."""
    if not _is_number(value) or value != int(value) or value < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    if not _is_number(value) or value < 0 or (value == 0 and not or_zero):
        bound = "of at least 0" if or_zero else "above 0"
        raise InputError(f"{name} must be a finite number {bound}, not {value!r}.")
    return float(value)
