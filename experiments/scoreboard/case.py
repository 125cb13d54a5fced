"""A published model, the initial conditions to try, and what its source says of the attractors."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

import jaxpop as jp
from jaxpop.systems.model import Model

STARTS = 500


@dataclass(frozen=True)
class Case:
    """The expressions are typed equations and Python at once, so the oracle reads them without jaxpop.

    Attributes:
        box: the range of each state entry. A number is held fixed.
        kinds: of the attractors that these initial conditions reach, in any order. None if only the oracle knows.
        horizon: by which the oracle's trajectories have settled. It watches them for as long again.
        sensitive: the basins are so entangled that two solvers need not agree on any one initial condition.
        simplex: the entries are shares, drawn so that they add up to 1.
    """

    name: str
    source: str
    equations: Mapping[str, str]
    params: Mapping[str, ArrayLike]
    box: Mapping[str, tuple[ArrayLike, ArrayLike] | float]
    kinds: str | None
    horizon: float
    kind: str = "flow"
    helpers: Mapping[str, str] = field(default_factory=dict)
    forcing_period: float | None = None
    positive: bool = True
    sensitive: bool = False
    simplex: bool = False

    def starts(self) -> dict[str, np.ndarray]:
        random = np.random.default_rng(0)
        ranges = {name: ends if isinstance(ends, tuple) else (ends, ends) for name, ends in self.box.items()}
        starts = {
            name: random.uniform(low, high, (STARTS, *np.broadcast(low, high).shape))
            for name, (low, high) in ranges.items()
        }
        total = sum(values.reshape(STARTS, -1).sum(axis=1) for values in starts.values()) if self.simplex else 1
        return {name: (starts[name].T / total).T for name in self.equations}

    def model(self) -> Model:
        return jp.from_equations(
            self.equations,
            state={name: values[0] for name, values in self.starts().items()},
            params=self.params,
            kind=self.kind,
            helpers=self.helpers,
            forcing_period=self.forcing_period,
            positive=tuple(self.equations) * self.positive,
        )
