"""The choices of words that several analyses take, as types."""

from typing import Literal, TypeAlias

Statistic: TypeAlias = Literal["mean", "final", "tapered", "max", "min", "time of max", "time of min"]
"""How a quantity along a run becomes one number."""
