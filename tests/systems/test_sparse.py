"""SciPy's sparse matrices as parameters."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import jaxpop as jp

RANDOM = np.random.default_rng(0)


def network(rows, columns=None):
    """With a hub, and a row that has no entry."""
    matrix = RANDOM.uniform(size=(rows, columns or rows)) * (RANDOM.uniform(size=(rows, columns or rows)) < 3 / rows)
    matrix[1], matrix[2] = 0.1, 0
    return matrix


def typed(text, matrix, kind="map"):
    return jp.from_equations({"x": text}, {"x": np.linspace(1, 2, matrix.shape[0])}, {"A": matrix, "c": 2}, kind=kind)


@pytest.mark.parametrize("size", [4, 30, 150])
@pytest.mark.parametrize(
    "text", ["A @ x", "-c*A/3 @ x + x @ A", "dot(A, x*x) - dot(x, A)", "where(t < 1, A @ log(x), x)"]
)
def test_a_sparse_matrix_gives_what_the_dense_one_does(text, size):
    matrix = network(size)
    found, expected = (jp.simulate(typed(text, each), time=2).final for each in (sparse.csc_array(matrix), matrix))
    assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_python_rule_with_a_matrix_that_is_not_square(dtype):
    matrix, x = network(40, 7), RANDOM.uniform(size=(7, 3))

    def rule(s, p, t):
        return p.B.T @ (p.B.dot(s.x) * p.B.sum(axis=1)[:, None]) + p.B.sum(0)[:, None] / p.B.sum()

    model = jp.Map(rule, {"x": x}, {"B": sparse.coo_matrix(matrix)})
    expected = matrix.T @ (matrix @ x * matrix.sum(axis=1)[:, None]) + matrix.sum(0)[:, None] / matrix.sum()
    assert_allclose(jp.simulate(model, time=1, dtype=dtype).final, expected.ravel(), rtol=1e-5)


def test_entries_that_are_given_twice_are_added():
    matrix = sparse.coo_array(([1.0, 2, 5], ([1, 0, 1], [0, 1, 0])), shape=(2, 2))
    assert jp.simulate(typed("A @ x", matrix), time=1).final.values.tolist() == [4, 6]


def test_a_stiff_ring_of_patches_with_an_observed_flux():
    ring = 1e4 * sparse.diags_array([1.0, 1, -2, 1, 1], offsets=[-99, -1, 0, 1, 99], shape=(100, 100))
    model = pickle.loads(pickle.dumps(typed("A @ x - c*x", ring, "flow")))
    expected = linalg.expm(0.05 * (ring.toarray() - 2 * np.eye(100))) @ model.default_state
    assert_allclose(jp.simulate(model, time=0.05).final, expected, rtol=1e-7)
    found = jp.simulate(model, time=0.05, of={"flux": "max(A @ x)"}).final
    assert_allclose(found, (ring @ expected).max(), rtol=1e-4)


def test_stored_entries_can_be_swept_replaced_and_differentiated():
    matrix = sparse.csr_array([[0, 3.0, 0], [0.5, 0, 0], [0, 0.25, 0.5]])
    model = typed("A @ x", matrix)
    assert_allclose(jp.simulate(model, jp.grid({"A[1]": [1, 2]}), time=1).final[:, 1], [1, 2])
    assert_allclose(jp.simulate(model.replace(A=2 * matrix), time=1).final, 2 * matrix @ model.default_state)
    found = jp.sensitivity(model, of="sum(x)", wrt="A", time=1, statistic="final")
    assert_allclose(found.gradient, model.default_state[[1, 0, 1, 2]])
    assert_allclose(jp.lyapunov(model, count=1).exponents, 0.5 * np.log(1.5), atol=1e-4)


@pytest.mark.parametrize("kind", ["flow", "stochastic"])
def test_the_rate_of_a_reaction_may_read_one(kind):
    def final(matrix):
        model = jp.from_reactions([("N -> M", "N*sum(A @ [N, M])")], {"N": 50, "M": 1}, {"A": matrix}, kind=kind)
        return jp.simulate(model, time=1).final

    matrix = np.array([[0, 0.125], [0.0078125, 0]])
    assert_allclose(final(sparse.csr_array(matrix)), final(matrix), rtol=1e-12)


def test_a_hundred_thousand_patches_need_no_dense_matrix():
    size = 100_000
    onward = sparse.diags_array([np.ones(size - 1)], offsets=[-1])
    assert jp.simulate(typed("A @ x", onward), time=3).final[3] == 1


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda A: typed("(A + 1) @ x", A), "can be multiplied by a number"),
        (lambda A: typed("exp(A) @ x", A), "can be multiplied by a number"),
        (lambda A: typed("A*x", A), "can be multiplied by a number"),
        (lambda A: typed("A[0, 1]*x", A), "can be multiplied by a number"),
        (lambda A: typed("A @ x[1:]", A), "vector of 5 elements"),
        (lambda A: typed("A @ x", A).replace(A=A.T), "entries in these places"),
        (lambda A: typed("A @ x", A).replace({"A[1,0]": 1}), "numbered row by row"),
        (lambda A: jp.Map(lambda s, p, t: s.x, {"x": A}), "real number or an array"),
    ],
)
def test_a_mistake_is_named(call, named):
    with pytest.raises(jp.InputError, match=named):
        call(sparse.csr_array(network(5)))


def test_the_core_takes_a_new_sparse_matrix_and_refuses_a_dense_one():
    matrix = sparse.csr_array([[0, 0.2, 0.1], [0.5, 0, 0], [0, 0.5, 0]])
    model = jp.from_equations({"u": "A @ u"}, {"u": [1.0, 2, 3]}, {"A": matrix}, kind="map")
    np.testing.assert_allclose(jp.core.step(model, None, {"A": 2 * matrix}), 2 * matrix @ [1, 2, 3], rtol=1e-6)
    with pytest.raises(jp.InputError, match="is a sparse matrix"):
        model.replace(A=matrix.toarray())
