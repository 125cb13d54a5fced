"""The types that all layers share."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

PyTree: TypeAlias = Any
"""Arrays nested in tuples, dicts and dataclasses, in a structure that only the code that built it knows."""

Entries: TypeAlias = Any
"""The named tuple `s`, `p` or `w` that a rule receives. Its fields are the model's own names."""

Rule: TypeAlias = Callable[..., Any]
"""`rule(s, p, t)`, or `rule(s, p, t, w)` with noise. It returns one value per state entry."""

StateFunction: TypeAlias = Callable[[Entries, Entries], object]
"""A function `(s, p)` of the state and the parameters."""

Quantity: TypeAlias = str | StateFunction
"""The name of a state entry or of one of its elements, or a function `(s, p)`."""

Swept: TypeAlias = Mapping[str, np.ndarray]
"""The parameters that differ between members, with members on the first axis."""

Times: TypeAlias = float | np.ndarray
"""One time for all members, or one for each."""
