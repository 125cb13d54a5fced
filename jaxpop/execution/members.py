"""Put an ensemble's members at time 0, each with its own noise."""

import numpy as np

from jaxpop.ensembles import Ensemble
from jaxpop.errors import whole_number
from jaxpop.execution.batch import Batch
from jaxpop.integration.draws import member_keys
from jaxpop.systems.model import Model


def checked_seed(ensemble: Ensemble, seed: int | None) -> int:
    """The seed of the noise: the caller's, or else the ensemble's."""
    return (ensemble.seed or 0) if seed is None else whole_number("seed", seed, 0)


def start_members(
    model: Model, ensemble: Ensemble, members: range | np.ndarray, seed: int, horizon: float, dtype: np.dtype
) -> Batch:
    """These members of the ensemble at time 0, each with its own noise if the model has any."""
    keys = member_keys(seed, members) if model.noisy else None
    return Batch.start(model, *ensemble.inputs(model, members), dtype=dtype, horizon=horizon, keys=keys)
