"""In float32 a slow variable keeps its digits, although each step changes it by less than the last of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp

RATES = np.array([-1e-3, 1e-6, 3e-5, 1e-3])
SHORT = jp.Tsit5(max_step=0.01)
CASES = {
    "RK4": ({}, {"solver": jp.RK4(0.01)}),
    "noise": ({"x": "-x"}, {"solver": jp.EulerMaruyama(0.01), "diffusion": {"x": "0.1"}}),
    "adaptive": ({}, {"solver": SHORT}),
    "stiff": ({"x": "1e6*(cos(t) - x)"}, {"solver": SHORT}),
    "switches": ({"x": "where(t % 10 < 5, 1, -x)"}, {"solver": SHORT}),
    "switches, RK4": ({"x": "where(t % 10 < 5, 1, -x)"}, {"solver": jp.RK4(0.01)}),
}


@pytest.mark.parametrize("positive", [["N"], []], ids=["logarithm", "plain"])
@pytest.mark.parametrize("case", CASES)
def test_slow_growth_does_not_drift(case, positive):
    others, options = CASES[case]
    state = {"N": 1e6} | dict.fromkeys(others, 1)
    model = jp.from_equations({"N": "r*N"} | others, state, {"r": 0}, kind="flow", positive=positive, **options)
    final = jp.simulate(model, jp.grid(r=RATES), time=500, dtype="float32").final.sel(variable="N")
    assert_allclose(final, 1e6 * np.exp(500 * RATES), rtol=5e-6)


def test_what_was_lost_does_not_revive_a_population_that_a_jump_has_emptied():
    emptying = [{"when": "t > 0.5", "set": {"N": "0"}}]
    model = jp.from_equations({"N": "r*N"}, {"N": 1e6}, {"r": 0}, kind="flow", jumps=emptying, solver=jp.RK4(0.01))
    assert not jp.simulate(model, jp.grid(r=np.linspace(-1, 1, 50)), time=1, dtype="float32").final.any()
