import numpy as np
import pytest

import jaxpop as jp
from jaxpop.execution.runner import Runner
from jaxpop.orbits.cycles import first_returns
from jaxpop.orbits.solutions import polish_cycles, polish_equilibria
from tests import published


@pytest.fixture(autouse=True)
def scope():
    with Runner("test").scope().entered():
        yield


def test_the_logistic_maps_two_cycle_has_its_closed_form():
    r, model = np.array([3.1, 3.3]), published.logistic()
    orbits = polish_cycles(model, np.full((2, 1), 0.8), np.full(2, 2.0), np.ones(1), {"r": r})
    np.testing.assert_allclose(orbits.state[:, 0], (r + 1 + np.sqrt((r - 3) * (r + 1))) / (2 * r), rtol=1e-13)
    np.testing.assert_allclose(orbits.spectrum[:, 0], 4 + 2 * r - r**2, rtol=1e-11)
    assert (first_returns(model, orbits.state, np.ones(1), 10, {"r": r}) == 2).all()


def test_equilibria_on_the_boundary_are_exact():
    orbits = polish_equilibria(published.crawl(), np.array([[14, 1e-3], [1e-3, 1e-3], [0.5, 0.5]]), np.full(2, 10.0))
    prey = 0.4 / 0.85
    np.testing.assert_allclose(orbits.state, [[15, 0], [0, 0], [prey, 0.32 * (1 - prey / 15) * (prey + 1)]], rtol=1e-13)
    np.testing.assert_allclose(orbits.rates[:2], [[1.25 * 15 / 16 - 0.4, -0.8], [0.8, -0.4]], rtol=1e-12)


def test_van_der_pols_cycle_has_its_published_period():
    model = jp.Flow(lambda s, p, t: (s.v, (1 - s.x**2) * s.v - s.x), {"x": 0, "v": 0})
    orbits = polish_cycles(model, np.array([[2.0, 0.1]]), np.array([6.5]), np.full(2, 4.0))
    assert orbits.converged.all()
    assert orbits.period[0] == pytest.approx(6.6632868593, abs=1e-7)
    assert orbits.rates[0] == pytest.approx([-1.0593770], abs=1e-5)
    np.testing.assert_allclose(first_returns(model, orbits.state, np.full(2, 4.0), 20), 6.6632868593, atol=1e-5)
