import numpy as np
import pytest

import jaxpop as jp
from tests import published


def test_every_cycle_of_the_full_logistic_map():
    result = jp.periodic_orbits(published.logistic().replace(r=4), longest=7)
    # The number of binary necklaces that do not repeat.
    assert np.bincount(result.period.astype(int)).tolist() == [0, 2, 1, 2, 3, 6, 9, 18]
    np.testing.assert_allclose(abs(result.multipliers[1:, 0]), 2 ** result.period[1:], rtol=1e-7)
    assert (result.orbit.count("phase")[:, 0] == result.period).all()


def test_henon_cycles_along_a_parameter():
    result = jp.periodic_orbits(published.henon(), jp.grid(a=[0.2, 0.5, 1.4]), period=2)
    assert result.found.values.tolist() == [0, 1, 1] and result.stable[1:, 0].values.tolist() == [True, False]
    np.testing.assert_allclose(result.orbit[2, 0, :, 0], np.roots([1.4**2, -1.4 * 0.7, 0.49 - 1.4]))
    np.testing.assert_allclose(result.multipliers[2, 0].values.prod(), 0.3**2)


def test_no_cycle_is_an_ordinary_result():
    assert jp.periodic_orbits(published.henon(), jp.grid(a=[-1.0])).sizes["cycle"] == 0


def test_the_shortest_lorenz_cycles():
    # Viswanath, "Symbolic dynamics and periodic orbits of the Lorenz attractor": AB, then AAB and its mirror image.
    result = jp.periodic_orbits(published.lorenz(), jp.grid(rho=[28]), longest=2.5).isel(rho=0)
    np.testing.assert_allclose(result.period, [1.558652, 2.305907, 2.305907], rtol=1e-6)
    assert (result.unstable_directions == 1).all() and result.sizes["index"] == 2
    np.testing.assert_allclose(result.orbit[1].mean("phase") * [-1, -1, 1], result.orbit[2].mean("phase"), atol=1e-4)


def test_nested_cycles_of_one_period_and_a_continuum():
    def rule(s, p, t):
        square = s.x**2 + s.y**2
        growth = -p.k * (square - 1) * (square - 4)
        return growth * s.x - s.y, growth * s.y + s.x

    result = jp.periodic_orbits(jp.Flow(rule, {"x": 1.5, "y": 0}, {"k": 0}), jp.grid(k=[0.02, 0]), longest=15)
    assert result.continuum.values.tolist() == [False, True] and result.found[0] == 2
    nested = result.isel(k=0, cycle=[0, 1])
    np.testing.assert_allclose(nested.period, 2 * np.pi, rtol=1e-6)
    np.testing.assert_allclose(np.hypot(*nested.state.values.T), [1, 2], rtol=1e-6)
    np.testing.assert_allclose(nested.multipliers[:, 0], np.exp(2 * np.pi * 0.02 * np.array([6, -24])), rtol=1e-5)


def test_duffing_has_five_stable_cycles_and_saddles_between():
    result = jp.periodic_orbits(published.duffing(), jp.sample(96, x=(-1, 1), v=(-0.5, 1)), longest=6 * np.pi)
    turns = np.round(result.period.values / (2 * np.pi))
    assert turns[result.stable].tolist() == [1, 1, 2, 2, 3]
    assert turns[~result.stable].tolist() == [1, 2, 2, 3]
    np.testing.assert_allclose(result.multipliers.values.prod(axis=1), np.exp(-0.08 * result.period), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"period": 5}, "multiple of the forcing"),
        ({"longest": 1}, "between"),
        ({"period": 1, "longest": 2}, "not both"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jp.InputError, match=message):
        jp.periodic_orbits(published.duffing(), **arguments)
