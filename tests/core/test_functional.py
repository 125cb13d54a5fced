import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from tests import published


def relaxation(solver=None):
    return jp.Flow(lambda s, p, t: p.k * (p.level - s.x), {"x": 2.0}, {"k": 0.7, "level": 1.0}, solver=solver)


def relaxed(inputs, time):
    x, k, level = inputs
    return level + (x - level) * jnp.exp(-k * time)


def test_a_map_agrees_with_its_rule_written_out(x64):
    def written(inputs):
        states = jax.lax.scan(lambda x, _: (inputs[1] * x * (1 - x), x), inputs[0], length=78)[1]
        return (states[7:] ** 2).mean()

    def mean(inputs):
        return jp.core.average(
            published.logistic(), inputs[:1], {"r": inputs[1]}, of=lambda s, p: s.x**2, time=71, transient=7
        )

    points = jnp.array([[0.2, 2.95], [0.4, 3.3]])
    for transform in (jax.value_and_grad, jax.hessian):
        ours, expected = (jax.jit(jax.vmap(transform(f)))(points) for f in (mean, written))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-13), ours, expected)


@pytest.mark.parametrize("solver", [jp.RK4(0.01), jp.Tsit5()], ids=["rk4", "adaptive"])
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.grad, jax.hessian])
def test_a_flow_has_the_derivatives_of_its_closed_form(x64, solver, transform):
    def final(inputs):
        return jp.core.simulate(relaxation(solver), {"x": inputs[0]}, {"k": inputs[1], "level": inputs[2]}, time=3)[0]

    # The second start is the equilibrium, where the state alone would allow any step.
    points = jnp.array([[2.0, 0.7, 1.0], [1.0, 2.0, 1.0]])
    expected = jax.vmap(transform(lambda inputs: relaxed(inputs, 3)))(points)
    np.testing.assert_allclose(jax.jit(jax.vmap(transform(final)))(points), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("solver", [jp.RK4(0.01), jp.Tsit5()], ids=["rk4", "adaptive"])
def test_a_trajectory_lands_on_uneven_times(x64, solver):
    times = np.array([0, 0.25, 1, 2.5])

    def loss(k, path):
        return (path(k) ** 2).sum()

    def ours(k):
        return jp.core.trajectory(relaxation(solver), params={"k": k}, times=times)[:, 0]

    expected = jax.value_and_grad(loss)(0.7, lambda k: relaxed((2.0, k, 1.0), times))
    np.testing.assert_allclose(jax.value_and_grad(loss)(0.7, ours), expected, rtol=1e-7)


def test_a_step_takes_a_traced_time_and_elements_by_name(x64):
    clock = jp.Map(lambda s, p, t: s.n + p.w * t.astype(float), {"n": [0.0, 0.0]}, {"w": [1.0, 1.0]})

    def one(state, t):
        return jp.core.step(clock, state, {"w[1]": 10.0}, t=t), None

    np.testing.assert_array_equal(jax.lax.scan(one, jnp.zeros(2), jnp.arange(5))[0], [10, 100])


def test_a_failed_member_is_nan_and_adds_nothing_to_a_shared_gradient(x64):
    def loss(r, starts):
        return jnp.nansum(jax.vmap(lambda x: jp.core.simulate(published.logistic(), x, {"r": r}, time=30))(starts))

    assert np.isnan(jp.core.simulate(published.logistic(), [5.0], time=30))
    assert jax.grad(loss)(2.0, jnp.array([0.3, 5.0])) == pytest.approx(0.25)


def test_zero_populations_have_the_invasion_derivative(x64):
    growth = jp.Flow(lambda s, p, t: p.r * s.N * (1 - s.N), {"N": 0.0}, {"r": 0.5}, positive="N")
    slope = jax.grad(lambda n: jp.core.simulate(growth, n, time=4)[0])(0.0)
    assert slope == pytest.approx(np.exp(2), rel=1e-6)


def test_precision_follows_the_caller():
    final = jp.core.simulate(relaxation(), time=3)
    assert final.dtype == np.float32
    assert final[0] == pytest.approx(1 + np.exp(-2.1), rel=1e-4)
    with pytest.raises(jp.InputError, match="jax_enable_x64"):
        jp.core.simulate(relaxation(), time=3, dtype="float64")
    with jax.enable_x64(True):
        assert jp.core.step(published.logistic()).dtype == np.float64
        assert jp.core.step(published.logistic(), jnp.array([0.2], "float32")).dtype == np.float32


def test_reverse_mode_stores_the_square_root_of_the_steps(x64):
    gradient = jax.jit(jax.grad(lambda r: jp.core.simulate(published.logistic(), params={"r": r}, time=1e6)[0]))
    assert gradient.lower(2.0).compile().memory_analysis().temp_size_in_bytes < 200_000


def test_a_plain_call_runs_once(x64):
    finals = jax.jit(jax.vmap(lambda x: jp.core.simulate(published.logistic(), x, time=50)))
    assert finals.lower(jnp.full(100, 0.3)).compile().as_text().count(" while(") == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jp.core.simulate(m, [1.0, 2.0], time=1), "jax.vmap"),
        (lambda m: jp.core.simulate(m, params={"kk": 1.0}, time=1), "Did you mean 'k'"),
        (lambda m: jp.core.simulate(m, params={"x": 1.0}, time=1), "does not belong in params"),
        (lambda m: jax.jit(lambda time: jp.core.simulate(m, time=time))(1.0), "cannot be traced"),
        (lambda m: jp.core.trajectory(m, times=[2, 1]), "rising"),
        (lambda m: jp.core.step(m), "dt="),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jp.InputError, match=message):
        call(relaxation())
