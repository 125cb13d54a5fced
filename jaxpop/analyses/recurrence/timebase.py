"""The times at which a model's states can be compared, and how fast a flow moves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.core.model import Model
from jaxpop.core.solvers import RK4
from jaxpop.core.status import OK
from jaxpop.errors import InputError
from jaxpop.execution.batch import Batch


def require_repeating_rule(model: Model, analysis: str) -> None:
    """Attractors and cycles only mean something if the rule is the same again later."""
    model.require_deterministic(analysis)
    if model.uses_time and model.forcing_period is None:
        raise InputError(
            f"The rule of {model.name!r} uses t, so {analysis} must know when it repeats. Give the model its "
            "forcing_period=, or make the forcing's phases state entries listed in angles=."
        )


def beat(model: Model, swept: Mapping[str, np.ndarray] | None = None) -> Any:
    """The forcing period; 1 for an unforced map; None for an autonomous flow, which may be seen at any time."""
    period = model.period(swept)
    return 1.0 if period is None and model.kind == "map" else period


def typical_step(model: Model, state: np.ndarray, swept: Mapping[str, np.ndarray] | None = None) -> float:
    """The length of the solver's early steps from these starts: the unit of time that costs one step."""
    if not model.solver.adaptive:
        return model.solver.dt if isinstance(model.solver, RK4) else 1.0
    batch, medians = Batch.start(model, state, swept), []
    for attempts in (48, 464, 512):
        batch = batch.attempt(attempts)
        steps = batch.members.memory.h[batch.members.status == OK]
        # From an exact equilibrium the step grows without bound, and says nothing.
        medians.append(np.median(steps[steps < 1e20]) if (steps < 1e20).any() else np.nan)
    early, middle, late = medians
    # Far starts may begin with a plunge much faster than anything that follows.
    step = late / 16 if 100 * early < late < 10 * middle else early
    return float(2 ** np.round(np.log2(step))) if np.isfinite(step) else 2.0**-4


def steps_taken(model: Model, batch: Batch) -> float:
    """How many steps a typical member of the batch has taken since time 0."""
    if model.solver.adaptive:
        return float(np.median(batch.members.memory.attempts))
    return float(np.median(batch.time)) / (model.solver.dt if isinstance(model.solver, RK4) else 1.0)
