"""The range of a function holds all its values, and is narrow where the function is tame."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpop.compiler.intervals import NoRange, ranges_of

TABLE = np.array([3.0, -1.0, 5.0, 2.0])
FUNCTIONS = {
    "tan": jnp.tan,
    "a pole": lambda t: 1 / (t - 1),
    "an odd pole": lambda t: (t - 1) ** -3,
    "an even pole": lambda t: (t + 1) ** -2,
    "a real power": lambda t: jnp.abs(t) ** -0.5 + 2.0**t + jnp.abs(t) ** jnp.sin(t),
    "roots": lambda t: jnp.sqrt(t) - jnp.arccos(t / 3) * jnp.log(t),
    "turning": lambda t: jnp.cosh(t) - jnp.abs(t) * t**2 + jnp.square(t - 1),
    "waves": lambda t: jnp.sin(3 * t) * jnp.cos(t),
    "a cut": lambda t: jnp.arctan2(jnp.sin(t), jnp.cos(t)),
    "remainders": lambda t: t % 1.3 + jnp.fmod(t, -0.7) + t % -2.0,
    "choices": lambda t: jnp.where((t > 0) & ~(t > 2) | (jnp.floor(t) == -2), t, jnp.clip(-t, 0, 1)),
    "a table": lambda t: jnp.asarray(TABLE)[jnp.floor(jnp.abs(t)).astype(int) % 4],
    "a Fourier sum": lambda t: TABLE @ jnp.cos(np.arange(4) * t) + jnp.sum(TABLE * t),
    "its own derivative": lambda t: jax.nn.relu(jnp.sin(t)) - jax.scipy.special.erfc(t),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_range_holds_all_values_and_shrinks_with_its_span(name):
    function = FUNCTIONS[name]
    random = np.random.default_rng(0)
    begins = random.uniform(-4, 4, 400)
    lengths = np.append(10 ** random.uniform(-2, 1, 200), np.full(200, 1e-7))
    with jax.enable_x64(True):

        @jax.jit
        @jax.vmap
        def both(times):
            return jax.vmap(function)(times), ranges_of(lambda t: [function(t)], times[0], times[-1])[0]

        values, (low, high) = jax.device_get(both(np.linspace(begins, begins + lengths, 300, axis=1)))
    slack = 1e-9 * (1 + np.abs(values))
    assert ((low[:, None] - slack <= values) & (values <= high[:, None] + slack))[np.isfinite(values)].all()
    assert np.nanmedian((high - low)[200:]) < 1e-5


def test_an_operation_without_a_rule_is_named():
    with pytest.raises(NoRange, match="lgamma"):
        ranges_of(lambda t: [jax.scipy.special.gammaln(t)], jnp.ones(()), 2 * jnp.ones(()))
