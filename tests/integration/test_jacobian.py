"""Both forms of a member's Jacobian, against JAX's dense one and NumPy's solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.compiler.sparse_elimination import pivots_for
from jaxpop.integration import jacobian, loop
from jaxpop.integration.solvers import rosenbrock
from jaxpop.systems.assembly import system_of

SIZE = 6
TERMS = (
    lambda a, b: a * b,
    lambda a, b: a / (1 + b) - b,
    lambda a, b: jnp.where(a > b, a**2, 0.5),
    lambda a, b: jnp.exp(-a) * lax.stop_gradient(b),
    lambda a, b: jnp.stack([a, b]) @ np.array([2.0, -1.0]),
    lambda a, b: lax.cond(a > 1, jnp.sin, jnp.cos, a * b),
    lambda a, b: lax.fori_loop(0, 3, lambda _, x: x * b, a),
    lambda a, b: 1 - jax.nn.softplus(a),
)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", [jacobian.Sparse, jacobian.Dense])
def test_a_random_rule(seed, form, monkeypatch):
    monkeypatch.setattr(jacobian, "_MOST_WRITTEN_OUT", 1000 if form is jacobian.Sparse else -1)
    random = np.random.default_rng(seed)
    rows = random.integers(SIZE - 1, size=len(TERMS))  # the last variable never changes
    pairs = random.integers(SIZE, size=(len(TERMS), 2))
    y, vector = random.uniform(0.5, 1.5, (2, SIZE))
    model = jp.Flow(lambda s, p, t: -s.x, {"x": y})

    def rule(x):
        terms = [term(x[a], x[b]) for term, (a, b) in zip(TERMS, pairs)]
        return tuple(sum((t for t, row in zip(terms, rows) if row == n), jnp.zeros(())) for n in range(SIZE))

    @jax.jit
    def found(y, vector):
        own = jacobian.linearised(system_of(model).form, rule, y)[1]
        assert isinstance(own, form)
        return (
            own.diagonal,
            own.magnitudes(vector),
            own.resolvent(jnp.asarray(0.1), (jnp.asarray(False),) * SIZE)(vector),
        )

    matrix = np.array(jax.jit(jax.jacfwd(rule))(y))
    expected = np.diag(matrix), np.abs(matrix) @ vector, np.linalg.solve(np.eye(SIZE) - 0.1 * matrix, vector)
    assert_allclose(found(tuple(y), tuple(vector)), expected, rtol=1e-12, atol=1e-15)


def test_a_hub_is_eliminated_last_so_that_nothing_fills_in():
    star = frozenset((n, 0) for n in range(30)) | frozenset((0, n) for n in range(30))
    assert sum(len(rows) * len(columns) for _, rows, columns in pivots_for(star, 30, 100)) == 29
    assert pivots_for(frozenset(np.ndindex(30, 30)), 30, 100) is None


def test_a_step_is_taken_again_where_a_pivot_vanishes():
    """The first pivot is 1 - gamma h k, though the matrix as a whole is regular. z decays at the rate 1/2."""
    equations = {"x": "k*(x - z) - 3*k*(y - z)", "y": "3*k*(x - z) - 4*k*(y - z)", "z": "-z/2"}
    system = system_of(jp.from_equations(equations, dict.fromkeys("xyz", 1), {"k": 1e3}, kind="flow")).when_stiff()
    slow = np.append(np.linalg.solve(1e3 * np.array([[1, -3], [3, -4]]) + np.eye(2) / 2, [-2e3, -1e3]), 1)

    def attempt(h):
        constants, member = loop.start(system, tuple(jnp.asarray(slow)), {}, jnp.zeros(()))
        moved = loop.Integrator(system, constants).adaptive_step(
            member._replace(control=member.control._replace(h=h)), 1.0
        )
        return moved.t, jnp.stack(moved.y), moved.control.h

    lengths = (1 + np.append(0, 10.0 ** -np.arange(16, 0, -1))) / (1e3 * rosenbrock._GAMMA)
    t, y, next_length = map(np.array, jax.jit(jax.vmap(attempt))(lengths))
    assert_allclose(y, np.outer(np.exp(-t / 2), slow), rtol=1e-8)
    assert t[0] == 0 and t[-1] > 0 and (next_length < 0.9 * lengths)[t == 0].all()
