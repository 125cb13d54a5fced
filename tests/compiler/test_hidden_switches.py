import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun
from numpy.testing import assert_allclose, assert_array_equal

import jaxpop as jp
from jaxpop.compiler.hidden_switches import Varies, exposed, hiding_places

SIGNS = np.array([-1.0, 1.0])
RELAYS = {
    "branch": lambda y: lax.cond(y > -100, lambda: jnp.where(y > 0, 1.0, -1.0), lambda: -1.0),
    "argmax": lambda y: jnp.asarray(SIGNS)[jnp.argmax(jnp.array([-y, y]))],
    "table": lambda y: jnp.asarray(SIGNS)[jnp.digitize(y, np.zeros(1))],
    "loop": lambda y: lax.fori_loop(0, 2, lambda _, total: total + 0.5 * jnp.sign(y), 0.0),
}


@pytest.mark.parametrize(
    "relay",
    [pytest.param(relay, id=name, marks=[pytest.mark.slow] * (name != "argmax")) for name, relay in RELAYS.items()],
)
def test_the_cycle_of_a_relay_oscillator_has_a_zero_exponent_however_it_is_written(relay):
    model = jp.Flow(lambda s, p, t: (s.y, -s.x - 0.3 * s.y + 0.5 * relay(s.y - 0.1) + 0.53), {"x": 3.0, "y": 1.0})
    plain = jp.Flow(lambda s, p, t: (s.y, -s.x - 0.3 * s.y + 0.5 * jnp.sign(s.y - 0.1) + 0.53), {"x": 3.0, "y": 1.0})
    exponents = jp.lyapunov(model, time=2000, transient=100).exponents
    assert abs(exponents[0]) < 1e-3
    assert_allclose(exponents, jp.lyapunov(plain, time=2000, transient=100).exponents, atol=1e-7)


def test_a_short_season_inside_a_branch_is_not_stepped_over():
    model = jp.Flow(lambda s, p, t: lax.cond(s.x < 1e3, lambda: 1.0 * (t % 365 < 0.01), lambda: 0.0), {"x": 0})
    assert_allclose(jp.simulate(model, time=3650).final, 0.1, rtol=1e-8)


def test_the_gradient_to_the_level_at_which_the_best_choice_changes():
    # x grows at rate 1 up to L and at rate 3 after it, so x(2) = L + 3 (2 - L).
    model = jp.Flow(lambda s, p, t: 1.0 + 2 * jnp.argmax(jnp.array([p.L, s.x])), {"x": 0}, {"L": 1})
    result = jp.sensitivity(model, of="x", time=2, statistic="final")
    assert result.reliable
    assert_allclose([result.value, *result.gradient], [4, -2], rtol=1e-7)


def test_writing_out_changes_no_value_even_at_ties():
    def function(x):
        def turn(total, row):
            return 2 * total + (row > 0).sum(), jnp.floor(row) + total

        knots = jnp.array([-1.0, 0.0, 0.0, 1.0])
        return (
            x.argmax(0),
            jnp.where(x > 1, jnp.nan, x).argmin(1),
            jnp.searchsorted(knots, x),
            jnp.searchsorted(knots, x[0, 0], side="right"),
            lax.switch(x[0, 0].astype(int), [jnp.sign, jnp.sin, jnp.floor], x),
            *lax.scan(turn, 0.0, x, reverse=True),
            jax.checkpoint(jnp.sign)(x),
        )

    draws = np.random.default_rng(0).integers(-2, 3, (20, 3, 4)).astype(np.float32)
    closed = exposed(jax.make_jaxpr(function)(draws[0]), [Varies.WITH_STATE])
    assert hiding_places(closed.jaxpr, [Varies.WITH_STATE]) == []
    for x in draws:
        for got, right in zip(jaxpr_as_fun(closed)(x), function(jnp.asarray(x)), strict=True):
            assert_array_equal(got, right, strict=True)


@pytest.mark.parametrize(
    ("rule", "place"),
    [
        (lambda x: x[jnp.argsort(x)[::-1][1:2]] - x, "argsort"),
        (lambda x: (x == x.max()) - x, "equality with a maximum"),
        (lambda x: jnp.searchsorted(jnp.arange(100.0), x) - x, "searchsorted"),
        (lambda x: lax.fori_loop(0, 100, lambda _, y: y + (y > 1), x), "a loop"),
    ],
)
def test_a_switch_that_stays_hidden_is_named(rule, place):
    with pytest.warns(jp.JaxpopWarning, match=f"cannot see, in .*{place}"):
        jp.Flow(lambda s, p, t: rule(s.x), {"x": [1.0, 2.0, 3.0]})


def test_continuous_functions_hide_nothing():
    def function(x):
        table = jnp.arange(100.0)
        loop = lax.fori_loop(0, 100, lambda n, y: jnp.where(n < 3, jnp.sin(y), y), x)
        searches = jnp.interp(x, table, table) + jnp.sort(x) + jnp.median(x) + lax.top_k(x, 1)[0]
        return loop + searches + jax.nn.softmax(x) + jax.nn.logsumexp(x) + jax.nn.softplus(x) + jnp.hypot(x, x[0])

    assert hiding_places(jax.make_jaxpr(function)(jnp.ones(3)).jaxpr, [Varies.WITH_STATE]) == []
