"""The work that every tool is given, and how close their answers must be."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

PENDULUM_BOX = ((math.pi / 6 - math.pi, math.pi / 6 + math.pi), (-10.0, 10.0))
_STARTS = {
    "conflict": (math.nan, 5.0, 7.0, 10.0),  # the first is swept
    "shares": (3.0, 5.0, 7.0, 10.0),
    "defense": (10.0, 0.6),
    "reduced": (0.03, 2.5, 0.15, 0.075, 0.0045, 0.375, 0.0225),
    "food_chain": (0.8, 0.2, 9.0),
    "parasitoid": (10.0, 2.0),
}
PLANE_STARTS = 256  # at each point
QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
COLD_KINDS = ("basins", "census")  # judged from end to end, with an empty cache


class Work(NamedTuple):
    """`members` values of the entry `swept`, spread over `span`, each run for `time`.

    The other kinds spread `span` otherwise: a "basin map" over both variables, a "plane" over both parameters, and
    "monte carlo" and "gradient" over factors of the model's own start.
    """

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
    by_hand: str = ""  # the name of its function in the tools whose equations are written out

    def values(self) -> np.ndarray:
        return np.linspace(*self.span, self.members)

    def side(self) -> np.ndarray:
        """The values along each side of a square grid with this many members."""
        return np.linspace(*self.span, math.isqrt(self.members))

    def kernel(self) -> tuple[str, tuple[float, ...], int]:
        """For the tools whose equations are written out by hand: the function's name, its start and its steps."""
        step = self.dt if self.by_hand in ("reduced", "food_chain") else 1
        return self.by_hand, _STARTS[self.by_hand], round(self.time / step)

    def disagreement(self, ours: np.ndarray, theirs: np.ndarray) -> float:
        if self.kind in (*COLD_KINDS, "basin map", "plane"):
            return float(np.mean(ours != theirs))
        if self.kind == "lyapunov":  # chaos parts the two orbits, so only the averages can agree
            return float(np.nanmedian(np.abs(ours - theirs)))
        return float(np.max(np.abs(ours - theirs) / (np.abs(ours).max(axis=0) + 1e-300)))


def pendulum_starts(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(*np.transpose(PENDULUM_BOX), (count, 2))


def starts_around(model: Any, work: Work, jp: Any) -> Any:
    """Random starts, each variable within the work's `span` times the model's own."""
    return jp.sample(work.members, {name: tuple(value * np.array(work.span)) for name, value in model.state.items()})


def plane_and_starts(work: Work, jp: Any) -> tuple[Any, Any]:
    return jp.grid(a=work.side(), b=work.side()), jp.sample(PLANE_STARTS, x=(0.01, 1), y=(0.01, 1))


def _reduced(jp: Any) -> Any:
    return jp.models.adaptive_competition_reduced().with_solver(jp.RK4(0.1))


def without_logarithms(build: Callable[[Any], Any], jp: Any) -> Any:
    """The model without `positive=`, so that jaxpop does the same arithmetic as its peers."""
    model = build(jp)
    return jp.Flow(model.rule, model.state, model.params, solver=model.solver)


def _lorenz(jp: Any) -> Any:
    def rule(s: Any, p: Any, t: Any) -> Any:
        return 10 * (s.y - s.x), s.x * (p.rho - s.z) - s.y, s.x * s.y - 8 / 3 * s.z

    return jp.Flow(rule, {"x": 1, "y": 1, "z": 1}, {"rho": 28})


def _henon(jp: Any) -> Any:
    return jp.Map(lambda s, p, t: (1 - p.a * s.x**2 + s.y, 0.3 * s.x), {"x": 0.1, "y": 0.1}, {"a": 1.4})


def _competitors(jp: Any) -> Any:
    def rule(s: Any, p: Any, t: Any) -> Any:
        return 3 * s.x / (1 + s.x + p.a * s.y), 3 * s.y / (1 + s.y + p.b * s.x)

    return jp.Map(rule, {"x": 0.1, "y": 0.1}, {"a": 2, "b": 2.2})


def _competing_flow(jp: Any) -> Any:
    equations = {"x": "x*(1 - x - a*y)", "y": "y*(1 - y - b*x)"}
    return jp.from_equations(equations, {"x": 1, "y": 1}, {"a": 1, "b": 1}, kind="flow", positive=["x", "y"])


def _allee_prey(jp: Any) -> Any:
    equations = {"N": "N*(N/0.2 - 1)*(1 - N) - N*P", "P": "N*P - 0.59*P"}
    return jp.from_equations(equations, {"N": 1, "P": 0.1}, kind="flow", positive=["N", "P"])


def _pendulum(jp: Any) -> Any:
    import jax.numpy as jnp

    return jp.Flow(lambda s, p, t: (s.v, -0.1 * s.v + 0.5 - jnp.sin(s.x)), {"x": 0, "v": 0}, angles="x")


def _conflict(jp: Any) -> Any:
    return jp.models.conflict_migration(alpha=0.01)


def shares_step(P1: Any, P2: Any, R1: Any, R2: Any, alpha: Any) -> Any:
    """The conflict map as a user would copy it from its paper. Numba compiles this same function."""
    P1, P2 = P1 + P1 * (1 - 0.03 * P2 - 0.01 * P1), P2 + P2 * (-0.04 + 0.01 * P1)
    R1, R2 = R1 + R1 * (1 - 0.03 * R2 - 0.01 * R1), R2 + R2 * (-0.04 + 0.01 * R1)
    per_P, per_R = 1 / (P1 + P2), 1 / (R1 + R2)
    p1, p2, r1, r2 = P1 * per_P, P2 * per_P, R1 * per_R, R2 * per_R
    s = 1 / (1 - alpha * (p1 * r1 + p2 * r2))
    return P1 * (1 - alpha * r1) * s, P2 * (1 - alpha * r2) * s, R1 * (1 - alpha * p1) * s, R2 * (1 - alpha * p2) * s


def _shares(jp: Any) -> Any:
    state = dict(zip(("P1", "P2", "R1", "R2"), _STARTS["shares"]))
    return jp.Map(lambda s, p, t: shares_step(*s, p.alpha), state, {"alpha": 0.01})


def _defense(jp: Any) -> Any:
    return jp.models.defense()


def _reflexive(jp: Any) -> Any:
    return jp.models.reflexive_migration(parameter_set=5, strategy=2)


def _food_chain(jp: Any, **declared: Any) -> Any:
    """Hastings and Powell, "Chaos in a three-species food chain"."""

    def rule(s: Any, p: Any, t: Any) -> Any:
        grazed = 5 * s.x * s.y / (1 + p.b * s.x)
        hunted = 0.1 * s.y * s.z / (1 + 2 * s.y)
        return s.x * (1 - s.x) - grazed, grazed - hunted - 0.4 * s.y, hunted - 0.01 * s.z

    return jp.Flow(rule, dict(zip("xyz", _STARTS["food_chain"])), {"b": 3.0}, **declared)


def _stepped_food_chain(jp: Any, **declared: Any) -> Any:
    return _food_chain(jp, solver=jp.RK4(0.1), **declared)


def _parasitoid(jp: Any) -> Any:
    """A Ricker host, whose parasitoids attack it in clumps."""
    import jax.numpy as jnp

    def rule(s: Any, p: Any, t: Any) -> Any:
        escape = (1 + 0.3 * s.P / p.k) ** -p.k
        return s.H * jnp.exp(1 - s.H / 20) * escape, s.H * (1 - escape)

    return jp.Map(rule, dict(zip("HP", _STARTS["parasitoid"])), {"k": 0.7})


def _species(count: int, jp: Any) -> Any:
    return jp.models.generalised_lotka_volterra(count).with_solver(jp.RK4(0.1))


def _ten_adaptive(jp: Any) -> Any:
    return jp.models.adaptive_competition(10).with_solver(jp.RK4(0.1))


_COMPILED = ("plain JAX", "Numba", "C")
_PLAIN = ("plain JAX",)
_CONFLICT = Work("Conflict map", _conflict, "P1", (3, 4), 65_536, 2_000, _COMPILED, by_hand="conflict")
_RK4 = Work(
    "Adaptive reduced, RK4",
    partial(without_logarithms, _reduced),
    *("T", (26, 33), 16_384, 100, (*_COMPILED, "diffrax")),
    by_hand="reduced",
)
_CHAIN = Work("Food chain, RK4", _stepped_food_chain, "b", (2, 3), 16_384, 100, _COMPILED, by_hand="food_chain")


def _lotka_volterra(count: int) -> Work:
    model = partial(without_logarithms, partial(_species, count))
    return Work(f"{count} species, RK4", model, "x[0]", (0.1, 1), 4_096, 20, _PLAIN)


def _positive(work: Work, model: Callable[[Any], Any]) -> Work:
    """The same steps in other coordinates, so the answers differ by the method's error."""
    peers = ("without positive=", "plain JAX")
    return work._replace(title=f"{work.title}, with `positive=`", model=model, peers=peers, tolerance=1e-3)


def _basin_map(title: str, model: Callable[[Any], Any], span: tuple[float, float], name: str) -> dict[str, Work]:
    """With a million starts and with nine. The peer takes 64 steps, and leaves the slowest starts without a label."""
    work = Work(
        f"{title}, 1e6", model, "", span, 10**6, 64, ("Numba, told the attractors",), "basin map", 1, 2e-3, name
    )
    return {f"{name}-basins": work, f"{name}-basins-9": work._replace(title=f"{title}, 9e6", members=9 * 10**6)}


_BY_HAND = ("JAX and NumPy",)
WORKS = {
    **_basin_map("Hénon basins", _henon, (-2, 2), "henon"),
    **_basin_map("Competitors' basins", _competitors, (0.01, 3), "competitors"),
    "flow-basins": Work("Basins of a cycle, 1e5", _allee_prey, "", (0.01, 1.3), 10**5, 0, (), "basin map", 1, 1e-4),
    "plane": Work("Plane of two competitors", _competing_flow, "", (0.22, 2), 1600, 0, ("regimes",), "plane", 1, 0),
    # The peer draws other random numbers, so the two differ by the sampling error.
    "monte-carlo": Work("Monte Carlo, 1e7", _defense, "", (0.9, 1.1), 10**7, 10, _BY_HAND, "monte carlo", 1, 2e-3),
    "gradient": Work("Gradients, 1e6", _defense, "", (0.9, 1.1), 10**6, 200, _BY_HAND, "gradient"),
    "conflict": _CONFLICT,
    "own-map": Work("A user's map", _shares, "alpha", (0.005, 0.015), 65_536, 2_000, ("Numba",), by_hand="shares"),
    "defense": Work("Defense map", _defense, "g", (0.01, 7), 65_536, 2_000, _COMPILED, by_hand="defense"),
    "powers": Work("Parasitoid map", _parasitoid, "k", (0.4, 0.9), 16_384, 1_000, _COMPILED, by_hand="parasitoid"),
    "rk4": _RK4,
    "rk4-positive": _positive(_RK4, _reduced),
    "divisions": _CHAIN,
    "divisions-positive": _positive(_CHAIN, partial(_stepped_food_chain, positive=("x", "y", "z"))),
    "lorenz": Work("Lorenz, adaptive", _lorenz, "rho", (10, 40), 16_384, 5, ("diffrax",), tolerance=1e-4),
    "lyapunov": Work("Hénon spectra", _henon, "a", (1, 1.4), 10_000, 10_000, ("pynamicalsys",), "lyapunov", 1, 0.01),
    "pendulum": Work(
        "Pendulum basins", _pendulum, "", (0, 0), 100_000, 1_000, ("pyBasin", "pynamicalsys"), "basins", 1, 2e-3
    ),
    "reflexive": Work("Reflexive map", _reflexive, "N", (1000, 1001), 65_536, 500, _PLAIN),
    "census": Work(
        "Food chain census", partial(_food_chain, positive=("x", "y", "z")), "", (0, 0), 500, 0, (), "census"
    ),
    **{f"species-{count}": _lotka_volterra(count) for count in (10, 30, 50)},
    "species-50-positive": _positive(_lotka_volterra(50), partial(_species, 50)),
    "adaptive": Work("Adaptive, n = 10, RK4", _ten_adaptive, "T", (26, 33), 4_096, 10, _PLAIN, tolerance=1e-3),
    "members": _CONFLICT._replace(title="Conflict, 10x the members", members=655_360, peers=()),
    "steps": _CONFLICT._replace(title="Conflict, 10x the steps", time=20_000, peers=()),
    "one": _CONFLICT._replace(title="Conflict, 1 member, 1e6 steps", members=1, time=10**6, peers=_PLAIN),
    "hundred": _CONFLICT._replace(title="Conflict, 100 members", members=100, peers=_PLAIN),
}


def _on_a_card(name: str, members: int, *peers: str, **changes: Any) -> dict[str, Work]:
    work = WORKS[name]._replace(**changes)
    title = f"{work.title.partition(', 1e')[0]}, {members:,} members"
    return {name: work._replace(title=title, members=members, peers=("jaxpop on the CPU", *peers))}


CARD_WORKS = {
    **_on_a_card("conflict", 2**22, "CUDA", "plain JAX"),
    **_on_a_card("defense", 2**22, "CUDA", "plain JAX"),
    **_on_a_card("rk4", 2**20, "CUDA", "plain JAX"),
    **_on_a_card("divisions", 2**20, "CUDA", "plain JAX"),
    **_on_a_card("species-30", 2**17, "plain JAX"),
    # At a larger rho, some of so many members graze the saddle, and then no two solvers agree.
    **_on_a_card("lorenz", 2**20, "diffrax", span=(10, 13)),
    **_on_a_card("lyapunov", 2**20),
    **_on_a_card("henon-basins", 10**8),
    **_on_a_card("flow-basins", 4 * 10**6),
    **_on_a_card("monte-carlo", 10**9),
    **_on_a_card("gradient", 4 * 10**6),
}
