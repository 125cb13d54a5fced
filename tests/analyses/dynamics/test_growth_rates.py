"""The Lyapunov exponents of populations that nothing limits are their growth rates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp

LESLIE = np.array([[0, 1.2, 3], [0.5, 0, 0], [0, 0.7, 0.4]])
FACTORS = np.array([0.2, 0.7, 1.0, 30.0])


def rates(matrix):
    return np.sort(np.log(np.abs(np.linalg.eigvals(matrix))))[::-1]


def staged(text, kind="map", **options):
    return jp.from_equations({"n": text}, {"n": [5, 1, 0]}, {"A": LESLIE, "c": 1}, kind=kind, **options)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("positive", ["n", ()])
def test_a_projection_matrix_has_the_logarithms_of_its_eigenvalues(positive, dtype):
    found = jp.lyapunov(staged("c*A @ n", positive=positive), jp.grid(c=FACTORS), dtype=dtype)
    assert not found.status.any()
    assert_allclose(found.exponents, [rates(c * LESLIE) for c in FACTORS], atol=1e-4)


def test_a_flow_has_the_real_parts_of_its_eigenvalues():
    found = jp.lyapunov(staged("A @ n - c*n", "flow", positive="n"), jp.grid(c=[0, 1, 3]), time=3000)
    assert_allclose(found.exponents[:, 0], np.linalg.eigvals(LESLIE).real.max() - np.array([0, 1, 3]), atol=1e-5)


def test_seasons_have_the_rate_of_their_product():
    found = jp.lyapunov(staged("where(t % 2 == 0, A @ n, c*n*[1, 2, 3])"), jp.grid(c=[0.1, 2]))
    assert_allclose(found.exponents[:, 0], [rates(np.diag([c, 2 * c, 3 * c]) @ LESLIE)[0] / 2 for c in (0.1, 2)], 1e-4)


def test_two_sexes_with_a_harmonic_mean_of_matings():
    equations = {"F": "0.5*F + b*F*M/(F + M)", "M": "0.5*M + 3*b*F*M/(F + M)"}
    model = jp.from_equations(equations, {"F": 1, "M": 1}, {"b": 1}, kind="map", positive=["F", "M"])
    births = np.array([0.2, 2])
    assert_allclose(jp.lyapunov(model, jp.grid(b=births)).exponents[:, 0], np.log(0.5 + 0.75 * births), 1e-6)


def test_a_lag_gives_the_golden_ratio():
    rabbits = jp.from_equations({"N": "N + delay(N, 1)"}, {"N": 1}, kind="map")
    assert_allclose(jp.lyapunov(rabbits).exponents, np.log((1 + 5**0.5) / 2) * np.array([1, -1]), 1e-6)


@pytest.mark.parametrize("term", ["c", "c*1e-30*n^2", "c*(t % 12 == 3)*n^2"])
def test_only_the_members_without_density_dependence_are_given_a_rate(term):
    found = jp.lyapunov(staged(f"A @ n + {term}"), jp.grid(c=[0, 1]))
    assert found.status.values.tolist() == [0, -1] and found.exponents[1].isnull().all()
    assert_allclose(found.exponents[0, 0], rates(LESLIE)[0], 1e-6)


def test_a_cohort_that_leaves_no_young_keeps_its_answer():
    found = jp.lyapunov(staged("concatenate(0, n[:-1]/2)"), time=100)
    assert not found.status and found.exponents[0] < -10
