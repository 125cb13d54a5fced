"""`basins`, `regimes` and `attractor_sensitivity` give one verdict, which is the known one."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.orbits.fates.verdicts import FATE_NAMES
from tests import published

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.errors.JaxpopWarning")


def population(rule, start=0.3, **declared):
    return jp.Map(lambda s, p, t: p.r * rule(s.x), {"x": start}, {"r": 1.0}, **declared)


def circle_map():
    return jp.Map(lambda s, p, t: s.x + p.turn + 0.3 * jnp.sin(s.x), {"x": 0.3}, {"turn": 2.4}, angles="x")


def hopf(growth):
    def rule(s, p, t):
        rate = p.growth - s.x**2 - s.y**2
        return rate * s.x - 2 * s.y, rate * s.y + 2 * s.x

    return jp.Flow(rule, {"x": 0.3, "y": 0.1}, {"growth": growth})


# The model, the fate of its default initial condition, and the period of a cycle.
CASES = {
    "a fixed point": (lambda: published.logistic().replace(r=2.5), "point", None),
    "a doubled cycle": (lambda: published.logistic().replace(r=3.5), "cycle", 4),
    "a periodic window": (lambda: published.logistic().replace(r=3.83), "cycle", 3),
    "a chaotic map": (published.henon, "chaos", None),
    "escape": (lambda: published.henon().replace(x=3), "diverged", None),
    "quasiperiodic rotation": (circle_map, "torus", None),
    "below an Allee threshold": (lambda: population(lambda x: 3 * x**2 / (1 + x**2), positive="x"), "extinction", None),
    "cut to 0": (lambda: population(lambda x: jnp.maximum(4.5 * x * (1 - x), 0), positive="x"), "extinction", None),
    "cut to 0, undeclared": (lambda: population(lambda x: jnp.maximum(4.5 * x * (1 - x), 0)), "point", None),
    "overharvested": (lambda: population(lambda x: x - 0.07, positive="x"), "left the domain", None),
    "a focus": (lambda: hopf(-0.2), "point", None),
    "a limit cycle": (lambda: hopf(0.5), "cycle", np.pi),
    "neutral cycles": (published.lotka_volterra, "not attracting", None),
    "a chaotic flow": (published.lorenz, "chaos", None),
}


@pytest.mark.parametrize("case", CASES)
def test_every_analysis_gives_the_known_fate(case):
    build, fate, period = CASES[case]
    model = build()
    census = jp.basins(model, jp.table({name: [value] for name, value in model.state.items()}))
    regime = jp.regimes(model)
    exact = jp.attractor_sensitivity(model)

    label = census.label.item()
    kind = "point" if fate == "extinction" else fate
    assert (FATE_NAMES[label] if label < 0 else census.kind.values[label]) == kind
    assert FATE_NAMES[regime.regime.item()] == fate
    # It does not pay for exponents, and names a failure in its status.
    assert exact.kind.item() in ({"torus": "unresolved", "chaos": "unresolved"}.get(kind, kind), "failed")
    assert exact.status.item() == (label if exact.kind.item() == "failed" else 0)
    if period:
        assert [census.period.item(), regime.period.item(), exact.period.item()] == pytest.approx([period] * 3)
    if fate == "extinction":
        assert not census.survives.any() and regime.extinct.all() and exact.reliable
