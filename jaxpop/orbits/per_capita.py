"""Newton's method on the populations' logarithms and per-capita rates.

On the rule itself, most guesses slide to an equilibrium where a species is absent. Here none can.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.hints import Entries
from jaxpop.integration.dynamics import wrap
from jaxpop.orbits.guesses import Guesses
from jaxpop.orbits.solutions import polish_equilibria
from jaxpop.orbits.space import Space
from jaxpop.systems.model import Flow, Model

_PATIENCE = 20  # long, since from far above a step lowers a logarithm by only about 1


class PerCapita:
    def __init__(self, model: Model) -> None:
        self.space = space = Space.of(model)
        layout = model.layout
        program = model.program(np.float64)
        self.logged = space.proportional
        self.names = {name: f"p{i}" for i, name in enumerate(model.params)}

        def rule(s: Entries, p: Entries, t: Array) -> Array:
            *params, sign = p
            x = jnp.where(self.logged, sign * jnp.exp(jnp.where(self.logged, s.y, 0)), s.y)
            change = layout.flatten(program.bind(params)(layout.unflatten(x), t))
            if model.kind == "map":
                change = jnp.where(space.angle, wrap(change - x), change - x)
            present = self.logged & (sign != 0)
            return jnp.where(self.logged & ~present, 1 - s.y, change / jnp.where(present, x, 1))

        params = {**{self.names[name]: value for name, value in model.params.items()}, "sign": np.ones(layout.size)}
        self.equations = Flow(rule, {"y": np.zeros(layout.size)}, params) if self.logged.any() else None

    @np.errstate(all="ignore")
    def improve(self, guesses: Guesses) -> Guesses:
        """The guesses that reach an equilibrium with the same species present, moved to it."""
        if self.equations is None:
            return guesses.take(np.arange(0))
        x = guesses.state
        sign = np.sign(guesses.state)
        y = np.where(self.logged, np.where(x == 0, 1, np.log(np.abs(x))), x)
        scale = np.where(self.logged, 1, np.maximum(np.abs(x), guesses.typical))
        swept = {**{self.names[name]: values for name, values in guesses.swept.items()}, "sign": sign}
        found = polish_equilibria(self.equations, y, scale, swept, _PATIENCE)
        state = np.where(self.logged, sign * np.exp(found.state), found.state)
        return guesses._replace(state=self.space.with_totals(state, x)).take(np.flatnonzero(found.converged))
