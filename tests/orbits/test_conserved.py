import json

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.ensembles import Ensemble
from jaxpop.orbits.conserved import within_totals

SIRS = jp.from_equations(
    {"S": "w*R - b*S*I/100", "I": "b*S*I/100 - 0.1*I", "R": "0.1*I - w*R"},
    {"S": 99, "I": 1, "R": 0},
    {"b": 0.5, "w": 0.1},
    kind="flow",
    positive=("S", "I", "R"),
)


def test_an_epidemic_rests_within_its_total():
    found = jp.equilibria(SIRS)
    assert json.loads(found.attrs["conserved"]) == ["S + I + R"]
    assert_allclose(sorted(found.state.values.tolist()), [[20, 40, 40], [100, 0, 0]], atol=1e-8)
    assert found.stable.sum() == 1
    moved = jp.attractor_sensitivity(SIRS, of="I", wrt="b")
    assert_allclose(moved.gradient, 5 / 0.5**2, rtol=1e-8)


def test_a_branch_keeps_its_total():
    result = jp.continuation(SIRS, parameter="b", between=(0.05, 0.5))
    totals = result.state.sum("variable", skipna=False).values
    assert_allclose(totals[np.isfinite(totals)], 100, rtol=1e-9)


def test_a_game_on_the_simplex_has_attractors_and_stays_there():
    # Off the simplex the sum runs away, since the payoffs are negative.
    game = jp.from_equations(
        {"x": "x*(A @ x - dot(x, A @ x))"}, {"x": [0.2, 0.3, 0.5]}, {"A": np.eye(3) - 5}, kind="flow", positive="x"
    )
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 60)
    result = jp.basins(game, jp.table(x=shares))
    assert_allclose(result["mean"].values[result.label], np.eye(3)[shares.argmax(axis=1)], atol=1e-9)
    assert_allclose(jp.simulate(game, time=200).final, [0, 0, 1], atol=1e-6)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_invariants_of_reactions_are_those_of_their_stoichiometry(seed, rank):
    random = np.random.default_rng(seed)
    stoichiometry = random.integers(-2, 3, (4, rank)) @ random.integers(-1, 2, (rank, 5))
    model = jp.from_equations(
        {"x": "S @ (sin(K @ x) + 2)"},
        {"x": [1, 2, 3, 4.5]},
        {"S": stoichiometry, "K": random.random((5, 4))},
        kind="flow",
    )
    within = within_totals(model, Ensemble())
    assert within.dimension == (np.linalg.matrix_rank(stoichiometry) or 4)
    if within.conserved:
        assert_allclose(within.conserved.totals.weights @ stoichiometry, 0, atol=1e-9)
