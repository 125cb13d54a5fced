"""The choices of words that several analyses take, as types."""

from typing import Literal, TypeAlias

Statistic: TypeAlias = Literal["mean", "final", "tapered"]
"""How a quantity along a run becomes one number."""
