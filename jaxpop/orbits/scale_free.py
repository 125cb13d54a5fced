"""Populations without density dependence, such as a projection matrix's, which grow or shrink for ever.

Their rule has f(c x) = c f(x), so its Jacobian depends on the population's structure and not on its size. The state can
then be held at one size, where it neither overflows nor underflows, while tangent vectors grow as they would have.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.ensembles.base import Inputs
from jaxpop.execution.kernel import call
from jaxpop.hints import Entries, Times
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.system import System
from jaxpop.systems.assembly import system_of
from jaxpop.systems.functions import Unchanging
from jaxpop.systems.kinds import Flow, Map
from jaxpop.systems.model import Model

_FACTORS = (2.0**-300, 2.0**300)  # on the state, beyond which no model has a threshold or a carrying capacity
_ROUND_OFF = 1e-10  # of the rule's largest result. A power of a number near 2^300 loses three digits.
_TRIALS = 256  # times and structures at which the rule is tried, enough to meet any season


def is_scale_free(model: Model, inputs: Inputs, stop: Times) -> np.ndarray:
    """Whether each member's rule has f(c x) = c f(x), at states like its start and at times up to `stop`."""
    if model.angles or model.conserved or (model.jumps and model.kind == "flow"):
        return np.zeros(len(inputs.state), bool)
    random = np.random.default_rng(0)
    shares, structures = random.uniform(size=_TRIALS), random.lognormal(size=(_TRIALS, model.layout.size))
    own = (np.where(inputs.state < 0, -1.0, 1.0), inputs.swept, np.broadcast_to(stop, len(inputs.state)))
    return call(_scales, own, (system_of(model), shares, structures))


def _scales(
    signs: Array, swept: Mapping[str, Array], stop: Array, system: System, shares: Array, structures: Array
) -> Array:
    layout = system.form.layout
    dynamics = system.dynamics(Constants(swept))

    def holds(trial: tuple[Array, Array]) -> Array:
        share, structure = trial
        t = share * stop if system.solver.degree else jnp.floor(share * stop)

        def per_unit(factor: Array) -> Array:
            return layout.flatten(dynamics.rule(layout.unflatten(factor * signs * structure), t)) / factor

        results = lax.map(per_unit, jnp.array([1, *_FACTORS]))
        return (jnp.abs(results[1:] - results[0]) <= _ROUND_OFF * jnp.abs(results[0]).max()).all()

    return lax.map(holds, (shares, structures)).all()


def at_constant_size(model: Model) -> Model:
    """The model with a state that keeps its size, and with the derivatives of the rule as it was."""
    rule = _AtConstantSize(model)
    kind = Flow if isinstance(model, Flow) else Map
    held = kind(rule, model.state, model.params, discrete=model.discrete, forcing_period=model.forcing_period)
    return held.with_solver(model.solver) if isinstance(held, Flow) else held


@dataclass(frozen=True)
class _AtConstantSize(Unchanging):
    original: Model

    def __call__(self, s: Entries, p: Entries, t: Array) -> list[Array]:
        results = self.original.checked_rule(s, p, t)
        x, f = lax.stop_gradient((list(s), results))

        def dot(a: list[Array], b: list[Array]) -> Array:
            return sum(jax.tree.map(jnp.vdot, a, b), jnp.zeros((), s[0].dtype))

        if self.original.kind == "flow":
            growth = dot(x, f) / dot(x, x)
            return [result - growth * size for result, size in zip(results, x)]
        factor = jnp.sqrt(dot(x, x) / dot(f, f))
        return [(result - value) + factor * value for result, value in zip(results, f)]
