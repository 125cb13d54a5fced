"""The sparse and matrix-free forms against the dense one, and large models against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag

import jaxpop as jp
from jaxpop.execution.runner import Runner
from jaxpop.orbits.jacobians import Dense, leading, linearise
from jaxpop.orbits.jacobians.large import Large, MatrixFree, Sparse

FORMS = {
    "sparse": lambda matrix: Sparse(sparse.csr_array(matrix)),
    "matrix-free": lambda matrix: MatrixFree(matrix.shape, matrix.dot),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def ring(cells):
    return np.roll(np.eye(cells), 1, 0) + np.roll(np.eye(cells), -1, 0) - 2 * np.eye(cells)


@forms
@pytest.mark.parametrize("seed", range(3))
def test_each_form_does_what_the_dense_one_does(form, seed):
    random = np.random.default_rng(seed)
    entries = random.normal(size=(2, 30, 31)) * (random.random((2, 30, 31)) < 0.1)
    rows, diagonal = random.integers(0, 3, (2, 2, 30))
    columns, last, vectors = random.uniform(0.5, 2, (3, 2, 31))
    dense, large = (
        each.scaled(rows, columns).plus_diagonal(diagonal + 5.0).with_row(last)[np.array([1, 0])]
        for each in (Dense(entries), Large(map(form, entries)))
    )
    assert_allclose(large.dense, dense.dense, atol=1e-14)
    assert_allclose(large.times(vectors), dense.times(vectors), atol=1e-13)
    assert_allclose(large.solve(vectors, 1e-13), np.linalg.solve(dense.dense, vectors[..., None])[..., 0], atol=1e-9)
    assert_allclose(np.log10(large.row_sizes / dense.row_sizes), 0, atol=1.2)


@forms
@pytest.mark.parametrize("copies", [1, 2, 6])
def test_free_directions_are_left_out_of_a_solution(form, copies):
    random = np.random.default_rng(0)
    left, right = random.uniform(0.5, 2, (2, 8 * copies))
    matrix = left[:, None] * np.kron(np.eye(copies), ring(8)) * right
    vector = random.normal(size=8 * copies)
    assert_allclose(Large([form(matrix)]).solve(vector[None], 1e-13)[0], np.linalg.pinv(matrix) @ vector, atol=1e-9)


@forms
def test_a_matrix_that_is_not_finite_spoils_no_other(form):
    jacobians = Large(map(form, [np.diag([1, np.nan]), np.diag([1.0, 2])]))
    assert jacobians.finite.tolist() == [False, True]
    assert_allclose(jacobians.solve(np.ones((2, 2)), 1e-13), [[0, 0], [1, 0.5]])
    assert_allclose(np.sort(jacobians.eigenvalues(False)), [[np.nan] * 2, [1, 2]])


def with_fast_spiral(cells):
    """Slow diffusion, beside an oscillation that grows and lies far from every slow eigenvalue."""
    return block_diag(100 * ring(cells) - 0.1 * np.eye(cells), [[0.01, 4], [-4, 0.01]])


SPECTRA = {
    "repeated": (1000 * ring(600) + 5 * np.eye(600), False, "sparse"),
    "far off the axis": (with_fast_spiral(1100), False, "sparse"),
    "of a map": (np.kron(np.eye(2), np.diag(1.3 * (-0.97) ** np.arange(300))), True, "sparse"),
    "of a mean field": (np.diag(np.linspace(-3, 0.02, 600)) - 0.5 / 600, False, "matrix-free"),
}


@pytest.mark.parametrize(("matrix", "multipliers", "form"), SPECTRA.values(), ids=SPECTRA)
def test_leading_eigenvalues_hold_every_one_that_grows(matrix, multipliers, form, monkeypatch):
    def rates(values):
        return np.sort(np.abs(values) - 1 if multipliers else values.real)[::-1]

    monkeypatch.setattr(leading, "FEWEST_IN_PART", 0)
    monkeypatch.setattr(leading, "_MOST_FOUND", 0.2)
    found = rates(leading.leading_eigenvalues(FORMS[form](matrix).matrix, multipliers, np.abs(matrix).max()))
    exact = rates(np.linalg.eigvals(matrix))
    count = max(16, (exact > 0).sum())
    assert_allclose(found[:count], exact[:count], atol=1e-9)
    assert (found[count:] < 0).all()


def laplacian(u):
    return jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u


def test_entries_that_only_some_members_have_are_found():
    def rule(s, p, t):
        return laplacian(s.u) + jnp.maximum(jnp.roll(s.u, 7) - 1, 0) + p.far * jnp.roll(s.u, 40)

    model = jp.Flow(rule, {"u": np.ones(130)}, {"far": 0})
    states = np.random.default_rng(0).random((3, 130)) * [[1], [2], [1]]
    with Runner("test").scope().entered():
        found = linearise(model, states, {"far": np.array([0, 0, 0.3])}, "far").jacobian
    assert all(isinstance(own, Sparse) for own in found.each)
    for state, far, entries in zip(states, (0, 0, 0.3), found.dense):
        shifted = [np.roll(np.eye(130), places, 0) for places in (7, 40)]
        exact = ring(130) + shifted[0] * (state > 1) + far * shifted[1]
        assert_allclose(entries, np.column_stack([exact, np.roll(state, 40)]), atol=1e-15)


def test_a_ring_of_1200_cells_has_the_modes_of_linear_theory():
    model = jp.Flow(lambda s, p, t: s.u * (1 - s.u) + 5000 * laplacian(s.u), {"u": np.ones(1200)}, positive="u")
    found = jp.equilibria(model, jp.table(u=np.outer([0, 0.9], np.ones(1200))))
    modes = np.sort(1e4 * (np.cos(2 * np.pi * np.arange(1200) / 1200) - 1))[::-1]
    assert_allclose(found.state, np.outer([0, 1], np.ones(1200)), atol=1e-9)
    assert_allclose(found.eigenvalues[:, :16], [1 + modes[:16], modes[:16] - 1], atol=1e-8)
    assert found.eigenvalues[:, 16:].isnull().all()
    assert found.unstable_directions.values.tolist() == [(modes > -1).sum(), 0]


def test_a_mean_field_is_solved_without_its_matrix(monkeypatch):
    capacity = np.geomspace(0.05, 3, 1000)
    model = jp.Flow(lambda s, p, t: capacity * (1 - s.u) - s.u * s.u.mean(), {"u": np.ones(1000)})
    monkeypatch.setattr(Dense, "solve", None)
    found = jp.equilibria(model, jp.table(u=np.ones((1, 1000))))
    (state,) = found.state.values
    assert_allclose(state, capacity / (capacity + state.mean()), rtol=1e-10)
    exact = np.linalg.eigvals(-np.diag(capacity + state.mean()) - state[:, None] / 1000)
    assert_allclose(found.eigenvalues[0, :16], np.sort(exact)[:-17:-1], atol=1e-9)


def test_a_sparse_branch_has_its_fold_where_one_cell_has():
    model = jp.Flow(lambda s, p, t: s.u * (1 - s.u) - p.h + 2e3 * laplacian(s.u), {"u": np.ones(128)}, {"h": 0})
    found = jp.continuation(model, jp.table(u=np.ones((1, 128))), parameter="h", between=(0.1, 0.3))
    assert found.kind.values.tolist() == ["fold"]
    assert_allclose(found.bifurcation_value, 0.25, rtol=1e-8)
