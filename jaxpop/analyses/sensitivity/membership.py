"""Whether each start is in a given basin, when the parameters are a little different."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpop.analyses.basins.maps import basins
from jaxpop.ensembles import Ensemble, table
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError, whole_number
from jaxpop.integration.status import OUTCOME_NAMES, UNRESOLVED
from jaxpop.systems.model import Model

_SCOUTS = 8  # points of each attractor


def basin_membership(
    model: Model, starts: Ensemble, attractor: Any, settings: dict[str, Any]
) -> Callable[[Inputs], np.ndarray]:
    """A function that gives 1 for the starts that reach what `attractor` has become, 0 for others, NaN if unknown.

    An attractor has become whatever its own points now lead to, if no other attractor's lead there too.
    """
    label = whole_number("attractor", attractor, min(OUTCOME_NAMES))
    census = basins(model, starts, **settings)
    known = census.sizes["attractor"]
    if label >= known:
        raise InputError(f"There is no attractor {label}: these starts have {known}, numbered from 0. See jp.basins.")
    points = census["points"].transpose("attractor", "point", "variable").values
    chosen = [own[np.isfinite(own).all(axis=1)] for own in points]
    scouts = [own[np.linspace(0, len(own) - 1, _SCOUTS).astype(int)] for own in chosen]

    def membership(inputs: Inputs) -> np.ndarray:
        changed = model.replace({name: values[0] for name, values in inputs.swept.items()})
        states = np.concatenate([inputs.state, *scouts])
        labels = basins(changed, table(dict(zip(model.layout.variables, states.T))), **settings)["label"].values
        fates = labels[: starts.size]
        heirs = labels[starts.size :].reshape(known, _SCOUTS)
        heir = label
        if label >= 0:
            successors = np.median(heirs, axis=1)
            heir = successors[label]
            if heir < 0 or (successors == heir).sum() > 1:
                return np.full(starts.size, np.nan)
        return np.where((fates == UNRESOLVED) & (label != UNRESOLVED), np.nan, fates == heir)

    return membership
