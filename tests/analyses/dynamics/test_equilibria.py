import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from tests import published


def test_the_nine_equilibria_of_adaptive_competition():
    result = jp.equilibria(jp.models.adaptive_competition(T=20))
    inside = result.isel(equilibrium=(result.state[:, :4] > 0).all("variable").values)
    expected = [
        *[(0.03083729022, 0.1467768898, 2.537827272)] * 3,
        *[(0.1012957287, 0.4744868495, 1.233750937)] * 3,
        (0.1295304745, 0.7169468123, 0.7169468123),
        (2.373656438, 0.1655880350, 0.1655880350),
        (99.99850004, 9.999949990e-5, 9.999949990e-5),
    ]
    N = inside.state.values[:, :4]
    np.testing.assert_allclose(np.column_stack([N[:, 0], N[:, 1:].min(1), N[:, 1:].max(1)]), expected, rtol=1e-8)
    assert inside.stable.values.tolist() == [True] * 3 + [False] * 5 + [True]


def test_every_feasible_community_of_four_competitors():
    model, expected = published.four_competitors(), []
    for present in map(np.array, itertools.product([False, True], repeat=4)):
        x = np.zeros(4)
        x[present] = np.linalg.solve(model.params["a"][present][:, present], np.ones(present.sum()))
        if (x[present] > 0).all():
            expected.append(tuple(x.round(9)))
    np.testing.assert_allclose(jp.equilibria(model).state, sorted(expected), atol=1e-8)


def test_along_a_parameter_with_eigenvalues():
    result = jp.equilibria(
        published.lorenz(), jp.sample(40, x=(-9, 9), y=(-9, 9), z=(0, 30)) * jp.grid(rho=[0.5, 10, 28])
    )
    assert result.state.dims == ("rho", "equilibrium", "variable")
    assert result.found.values.tolist() == [1, 3, 3]
    assert result.unstable_directions.values.tolist() == [[0, -1, -1], [0, 1, 0], [2, 1, 2]]
    np.testing.assert_allclose(result.state[2, 2], [72**0.5, 72**0.5, 27])
    exact = np.roots([1, 10 + 8 / 3 + 1, 8 / 3 * 38, 2 * 10 * 8 / 3 * 27])
    np.testing.assert_allclose(np.sort_complex(result.eigenvalues[2, 2].values), np.sort_complex(exact))


def test_angles_are_counted_once():
    result = jp.equilibria(published.pendulum(), jp.grid(theta=np.linspace(-20, 20, 50)))
    np.testing.assert_allclose(result.state[:, 0], [np.pi / 6, 5 * np.pi / 6])
    assert result.stable.values.tolist() == [True, False]


CUBIC = jp.Flow(lambda s, p, t: -(s.x - p.a) * (s.x - p.b) * (s.x - p.c), {"x": 1}, {"a": 0, "b": 1, "c": 2})


@given(st.lists(st.integers(-30, 30), min_size=3, max_size=3, unique=True), st.sampled_from([1e-6, 1, 1e6]))
def test_roots_in_any_units(roots, unit):
    roots = np.sort(roots) * unit
    result = jp.equilibria(CUBIC.replace(x=unit, **dict(zip("abc", roots))))
    np.testing.assert_allclose(result.state[:, 0], roots, atol=1e-10 * unit)
    assert result.stable.values.tolist() == [True, False, True]


def test_a_multiple_root_is_one_and_not_stable():
    result = jp.equilibria(CUBIC, jp.table(a=[0.7, 0.7, 0], b=[0.7, 0.7, 0], c=[2, 0.7, 0]))
    assert result.found.values.tolist() == [2, 1, 1] and not result.continuum.any()
    assert result.neutral[:, 0].all() and not result.stable[:, 0].any()


def test_a_continuum_and_nothing_at_all():
    model = jp.Flow(lambda s, p, t: (s.y - s.x + p.inflow, s.x - s.y), {"x": 1, "y": 2}, {"inflow": 0})
    result = jp.equilibria(model, jp.grid(inflow=[0, 1]))
    assert result.continuum.values.tolist() == [True, False] and result.found.values.tolist() == [8, 0]
    assert jp.equilibria(model.replace(inflow=1)).sizes["equilibrium"] == 0


def test_fixed_points_of_a_map_whatever_the_chunks():
    values = jp.grid(a=[-1, 0.2, 1.4])
    result = jp.equilibria(published.henon(), values)
    np.testing.assert_allclose(result.state[2, :, 0], np.sort(np.roots([1.4, 0.7, -1])))
    assert result.found.values.tolist() == [0, 2, 2] and result.stable.sum("equilibrium").values.tolist() == [0, 1, 0]
    assert result.equals(jp.equilibria(published.henon(), values, chunk_size=1))


def test_bad_input():
    with pytest.raises(jp.InputError, match="periodic_orbits"):
        jp.equilibria(published.duffing())
    with pytest.raises(jp.InputError, match="float32"):
        jp.equilibria(published.henon(), dtype="float32")


def test_other_parameters_of_a_rule_with_a_guard_compile_nothing_new(compilations):
    model = jp.models.conflict_migration()
    rest = jp.table(P1=[4], P2=32, R1=4, R2=32)
    jp.equilibria(model.replace(alpha=0.005), rest)
    before = compilations()
    state = jp.equilibria(model.replace(alpha=0.01), rest).state.values[0]
    assert compilations() == before
    assert state[:2] == pytest.approx([4.087615, 32.200863], abs=2e-6)
