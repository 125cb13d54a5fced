"""The work that every tool is given, and how close their answers must be."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

PENDULUM_BOX = ((math.pi / 6 - math.pi, math.pi / 6 + math.pi), (-10.0, 10.0))


class Work(NamedTuple):
    """`members` values of the entry `swept`, spread over `span`, each run for `time`."""

    title: str
    model: Callable[[Any], Any]  # from the module jaxpop, which most peers must not pay for importing
    swept: str
    span: tuple[float, float]
    members: int
    time: float
    peers: tuple[str, ...]
    kind: str = "final"
    dt: float = 0.1
    tolerance: float = 1e-7

    def values(self) -> np.ndarray:
        return np.linspace(*self.span, self.members)

    def kernel(self) -> tuple[str, int, int]:
        """For the tools whose equations are written out by hand: the function's name, its variables and steps."""
        name, width, step = {"P1": ("conflict", 4, 1), "g": ("defense", 2, 1), "T": ("reduced", 7, self.dt)}[self.swept]
        return name, width, round(self.time / step)

    def disagreement(self, ours: np.ndarray, theirs: np.ndarray) -> float:
        if self.kind == "basins":
            return float(np.mean(ours != theirs))
        if self.kind == "lyapunov":  # chaos parts the two orbits, so only the averages can agree
            return float(np.nanmedian(np.abs(ours - theirs)))
        return float(np.max(np.abs(ours - theirs) / (np.abs(ours).max(axis=0) + 1e-300)))


def pendulum_starts(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(*np.transpose(PENDULUM_BOX), (count, 2))


def _reduced(jp: Any) -> Any:
    return jp.models.adaptive_competition_reduced().with_solver(jp.RK4(0.1))


def _without_logarithms(build: Callable[[Any], Any], jp: Any) -> Any:
    """The model without `positive=`, so that jaxpop does the same arithmetic as its peers."""
    model = build(jp)
    return jp.Flow(model.rule, model.state, model.params, solver=model.solver)


def _lorenz(jp: Any) -> Any:
    def rule(s: Any, p: Any, t: Any) -> Any:
        return 10 * (s.y - s.x), s.x * (p.rho - s.z) - s.y, s.x * s.y - 8 / 3 * s.z

    return jp.Flow(rule, {"x": 1, "y": 1, "z": 1}, {"rho": 28})


def _henon(jp: Any) -> Any:
    return jp.Map(lambda s, p, t: (1 - p.a * s.x**2 + s.y, 0.3 * s.x), {"x": 0.1, "y": 0.1}, {"a": 1.4})


def _pendulum(jp: Any) -> Any:
    import jax.numpy as jnp

    return jp.Flow(lambda s, p, t: (s.v, -0.1 * s.v + 0.5 - jnp.sin(s.x)), {"x": 0, "v": 0}, angles="x")


def _conflict(jp: Any) -> Any:
    return jp.models.conflict_migration(alpha=0.01)


def _defense(jp: Any) -> Any:
    return jp.models.defense()


def _reflexive(jp: Any) -> Any:
    return jp.models.reflexive_migration(parameter_set=5, strategy=2)


def _fifty_species(jp: Any) -> Any:
    return jp.models.generalised_lotka_volterra(50).with_solver(jp.RK4(0.1))


def _ten_adaptive(jp: Any) -> Any:
    return jp.models.adaptive_competition(10).with_solver(jp.RK4(0.1))


_COMPILED = ("plain JAX", "Numba", "C")
_PLAIN = ("plain JAX",)
_CONFLICT = Work("Conflict map", _conflict, "P1", (3, 4), 65_536, 2_000, _COMPILED)
_RK4 = Work(
    "Adaptive reduced, RK4", partial(_without_logarithms, _reduced), "T", (26, 33), 16_384, 100, (*_COMPILED, "diffrax")
)
_FIFTY = Work("50 species, RK4", partial(_without_logarithms, _fifty_species), "x[0]", (0.1, 1), 4_096, 20, _PLAIN)

WORKS = {
    "conflict": _CONFLICT,
    "defense": Work("Defense map", _defense, "g", (0.01, 7), 65_536, 2_000, _COMPILED),
    "rk4": _RK4,
    # The same steps in other coordinates, so the answers differ by the method's error.
    "rk4-positive": _RK4._replace(title="The same, with `positive=`", model=_reduced, tolerance=1e-5),
    "lorenz": Work("Lorenz, adaptive", _lorenz, "rho", (10, 40), 16_384, 5, ("diffrax",), tolerance=1e-4),
    "lyapunov": Work("Hénon spectra", _henon, "a", (1, 1.4), 10_000, 10_000, ("pynamicalsys",), "lyapunov", 1, 0.01),
    "pendulum": Work(
        "Pendulum basins", _pendulum, "", (0, 0), 100_000, 1_000, ("pyBasin", "pynamicalsys"), "basins", 1, 2e-3
    ),
    "reflexive": Work("Reflexive map", _reflexive, "N", (1000, 1001), 65_536, 500, _PLAIN),
    "lotka-volterra": _FIFTY,
    "lotka-volterra-positive": _FIFTY._replace(
        title="The same, with `positive=`", model=_fifty_species, tolerance=1e-5
    ),
    "adaptive": Work("Adaptive, n = 10, RK4", _ten_adaptive, "T", (26, 33), 4_096, 10, _PLAIN, tolerance=1e-3),
    "members": _CONFLICT._replace(title="Conflict, 10x the members", members=655_360, peers=()),
    "steps": _CONFLICT._replace(title="Conflict, 10x the steps", time=20_000, peers=()),
    "one": _CONFLICT._replace(title="Conflict, 1 member", members=1, peers=_PLAIN),
    "hundred": _CONFLICT._replace(title="Conflict, 100 members", members=100, peers=_PLAIN),
}
