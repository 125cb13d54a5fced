"""Words that analyses, figures and reports share."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

Statistic: TypeAlias = Literal["mean", "final", "tapered", "max", "min", "time of max", "time of min"]
"""How a quantity along a run becomes one number."""


def listed(items: Iterable[str], most: int = 6, conjunction: str = "and") -> str:
    """Join the items as in "a, b and c". Of more than `most`, the last are only counted."""
    items = list(items)
    items = items if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1} more"]
    return f" {conjunction} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
