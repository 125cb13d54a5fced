import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop import models
from tests.models.rules import applied

PAIRS = np.random.default_rng(1).dirichlet(np.ones(3), (2, 2000))


def composed(p, r, alpha, time):
    final = jp.simulate(models.conflict_composition(alpha=alpha), jp.table(p=p, r=r), time=time).final.values
    return np.split(final, 2, axis=1)


def test_one_step_of_the_coupled_model():
    expected = [5.458665886885665, 4.951334113114335, 11.407334584750476, 10.302665415249527]
    assert_allclose(applied(models.conflict_migration(alpha=0.01)), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        (False, [(4, 32), (4.04350697, 32.10062885), (4.08761546, 32.20086325)]),
        (True, [(4, 32), (4.22180235, 32.49513542), (4.45540930, 32.97159314)]),
    ],
)
def test_equal_regions_reach_the_shifted_equilibrium(printed, expected):
    model = models.conflict_migration(printed=printed, R1=3, R2=5)
    final = jp.simulate(model, jp.grid(alpha=[0, 0.005, 0.01]), time=60_000).final
    assert_allclose(final[:, :2], expected, rtol=3e-9)


def test_an_empty_region_leaves_the_other_alone():
    alone = applied(models.lotka_volterra_map())
    assert_allclose(applied(models.conflict_migration(R1=0, R2=0)), [*alone, 0, 0], rtol=1e-15)
    strong = jp.simulate(models.conflict_migration(P2=10, R1=5, R2=20), jp.grid(alpha=[0.6, 0.9]), time=50_000)
    assert_allclose(np.sort(strong.final), [[0, 0, 0, 100]] * 2, atol=1e-9)


def test_the_inner_equilibrium_of_both_lotka_volterra_models():
    a, b, c, d, e, f = rates = 0.9, 0.2, 0.05, 0.3, 0.1, 0.02
    prey, predator = np.array([a * f + b * d, a * e - c * d]) / (b * e + c * f)
    given = dict(zip("abcdef", rates))
    assert_allclose(applied(models.lotka_volterra(P=prey, R=predator, **given)), 0, atol=1e-14)
    assert_allclose(applied(models.lotka_volterra_map(P1=prey, P2=predator, **given)), [prey, predator])


def test_theorem_2():
    assert_allclose(composed(*PAIRS, 1, 20_000), models.conflict_repulsive_limit(*PAIRS), atol=1e-3)


def test_equal_distributions_become_uniform_under_repulsion():
    p = np.array([[0.5, 0.3, 0.2], [0.7, 0, 0.3], [1, 0, 0]])
    expected = [[1 / 3] * 3, [0.5, 0, 0.5], [1, 0, 0]]
    assert_allclose(composed(p, p, 1, 500), [expected] * 2, atol=1e-12)
    assert_allclose(models.conflict_repulsive_limit(p, p), [expected] * 2)


def test_the_printed_normalisation_amplifies_errors_in_the_sums():
    p = np.array([0.5, 0.3, 0.2]) * (1 + 1e-15)
    printed = models.conflict_composition(printed=True, alpha=1, p=p, r=p)
    assert_allclose(applied(printed), applied(models.conflict_composition(alpha=1, p=p, r=p)))
    # Each step doubles an error in the sums until it is of order 1, unless the run is kept on the simplex.
    assert jp.simulate(printed.replace(p=p * (1 + 1e-9), r=p * (1 + 1e-9)), time=150).status == -2
    assert_allclose(jp.simulate(printed, time=150).final, 1 / 3)


def test_theorem_3_and_the_propositions():
    p, r = composed(*PAIRS, -1, 2000)
    survives = p > 1e-9
    assert_allclose([p, r], [models.conflict_attractive_limit(survives)] * 2, atol=1e-9)
    first, second = (models.conflict_eliminated(*PAIRS, proposition) for proposition in (1, 2))
    assert first.mean() > 0.5 and (second & ~first).any()
    assert (models.conflict_eliminated(*PAIRS) == first | second).all()
    assert not (survives & (first | second)).any()


def test_nothing_is_eliminated_from_orthogonal_or_tied_positions():
    assert not models.conflict_eliminated([0.7, 0.3, 0], [0, 0, 1]).any()
    assert not models.conflict_eliminated([0.7, 0.3], [0.3, 0.7]).any()


@pytest.mark.parametrize(("p", "r"), [([1, 0], [1, 0, 0]), ([1, -1], [1, 0]), ([0, 0], [1, 0]), (1, 1)])
def test_only_distributions_have_limits(p, r):
    with pytest.raises(jp.InputError, match="p and r"):
        models.conflict_repulsive_limit(p, r)
