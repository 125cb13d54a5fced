"""pyBasin, with the solver, feature and templates of its own pendulum case study."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import torch
from pybasin import BasinStabilityEstimator
from pybasin.feature_extractors import TorchFeatureExtractor
from pybasin.sampler import UniformRandomSampler
from pybasin.solvers.jax_ode_system import JaxODESystem
from pybasin.solvers.jax_solver import JaxSolver
from pybasin.template_integrator import TemplateIntegrator
from sklearn.neighbors import KNeighborsClassifier

from experiments.benchmarks.works import PENDULUM_BOX, Work, pendulum_starts


class _Pendulum(JaxODESystem):
    def ode(self, t: Any, y: Any, p: Any) -> Any:
        return jnp.array([y[1], -0.1 * y[1] + p[0] - jnp.sin(y[0])])


class _SameStarts(UniformRandomSampler):
    def sample(self, n: int) -> torch.Tensor:
        return torch.tensor(pendulum_starts(n), dtype=torch.float32)  # pyBasin works in float32


def prepare(work: Work) -> Callable[[], np.ndarray]:
    def run() -> np.ndarray:
        params = {"torque": 0.5}
        steady = 0.95 * work.time
        estimator = BasinStabilityEstimator(
            _Pendulum(params),
            _SameStarts(*np.transpose(PENDULUM_BOX).tolist(), device="cpu"),
            n=work.members,
            solver=JaxSolver((0, work.time), 50, "cpu", cache_dir=None, t_eval=(steady, work.time)),
            feature_extractor=TorchFeatureExtractor(
                time_steady=steady, features=None, features_per_state={1: {"log_delta": None}}, normalize=False
            ),
            predictor=KNeighborsClassifier(n_neighbors=1),
            template_integrator=TemplateIntegrator([[0.4, 0.0], [2.7, 0.0]], ["point", "rotation"], params),
            feature_selector=None,
        )
        return np.asarray(estimator.run()["labels"]) == "rotation"

    return run
