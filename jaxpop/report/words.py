"""Numbers, lists and users' text, for people to read."""

import datetime
import json
import math
from collections.abc import Mapping, Sequence
from typing import SupportsFloat, SupportsInt


def shown(value: object, digits: int = 5) -> str:
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value + 0.0:.{digits}g}"
    return str(value)


def percent(share: SupportsFloat) -> str:
    """Never 0% or 100% for a share that is neither."""
    share = float(share)
    return "over 99.9%" if 0.9995 <= share < 1 else f"{100 * share:.3g}%"


def counted(count: SupportsInt, noun: str, plural: str = "") -> str:
    return f"{int(count):,} {noun if count == 1 else plural or noun + 's'}"


def printable(text: str) -> str:
    """With control characters spelled out, so that a file's text cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _plain(value: object) -> object:
    """As strict JSON can hold it: NaN and infinity become null, and a complex number a pair."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(summary: Mapping[str, object]) -> str:
    return json.dumps(_plain(summary), indent=2, allow_nan=False)
