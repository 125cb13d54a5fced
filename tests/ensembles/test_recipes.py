"""A kernel makes the same members as the host does."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpop as jp
from jaxpop.ensembles.recipes import MOST_MEMBERS, quotient_and_remainder
from jaxpop.execution.columns import fetched
from jaxpop.execution.members import MemberSource
from jaxpop.execution.runner import Runner
from tests.emitted import emitted

MODEL = jp.Map(lambda s, p, t: (p.a * s.x, p.w @ s.u * s.u), {"x": 0.5, "u": [1.0, 2.0]}, {"a": 2.0, "w": [3.0, 4.0]})
MADE_IN_A_KERNEL = {
    "grid": jp.grid({"a": np.geomspace(0.1, 7, 13), "u[1]": [0.3, -2.0], "x": np.linspace(0, 1, 101)}),
    "random": jp.sample(3000, x=(-1, 3), w=(0, 1), seed=5),
    "sobol": jp.sample(2500, x=(0, 1e-3), a=(2, 9), method="sobol", seed=1),
    "product": jp.table(a=[1.0, 5, 2], x=[4.0, 0, 1]) * jp.grid({"w[0]": [7.0, 8]}) * jp.sample(500, u=(0, 2)),
    "listed sample": jp.grid(a=[1.0, 2]) * jp.sample(1500, x=stats.gamma(2)),
}


def inputs(ensemble, numbers):
    source = MemberSource.of(MODEL, ensemble)
    with Runner("test").scope().entered():
        return source.recipe, fetched(source.inputs(MODEL, numbers))


@pytest.mark.parametrize("name", MADE_IN_A_KERNEL)
@pytest.mark.parametrize("on_a_card", [False, True], ids=["cpu", "card"])
def test_members_have_the_hosts_bits(name, on_a_card, card):
    ensemble = MADE_IN_A_KERNEL[name]
    numbers = range(7, ensemble.size)
    launches = card() if on_a_card else [None]
    recipe, made = inputs(ensemble, numbers)
    assert recipe is not None and launches
    np.testing.assert_equal(tuple(made), tuple(ensemble.inputs(MODEL, numbers)))


def test_members_far_into_a_huge_ensemble():
    ensemble = jp.grid(a=np.linspace(1, 2, 1001)) * jp.sample(10**11, x=(0, 1))
    numbers = np.array([0, 10**11 - 1, 10**11, 777 * 10**11 + 12345, ensemble.size - 1])
    np.testing.assert_equal(tuple(inputs(ensemble, numbers)[1]), tuple(ensemble.inputs(MODEL, numbers)))


@given(st.integers(1, MOST_MEMBERS), st.integers(0, MOST_MEMBERS))
def test_division_by_floats_is_exact(divisor, number):
    numbers = np.clip(number // divisor * divisor + np.array([-1, 0, 1, number % divisor]), 0, MOST_MEMBERS)
    found = emitted(lambda n, d: quotient_and_remainder(n, jnp.asarray(d)), [numbers], [np.array(divisor)])
    np.testing.assert_array_equal(found, np.divmod(numbers, divisor))
