"""A model keeps the meaning that its functions had when it was built."""

import copy
import json
import pickle
import types

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.execution.store.manifest import read_manifest

SETTINGS = types.SimpleNamespace(growth=2.0)


def shared_rule(s, p, t):
    return SETTINGS.growth * s.x


def final(model, **options):
    return jp.simulate(model, time=1, **options).final.values[0]


USES = {
    "float64": final,
    "float32": lambda model: final(model, dtype="float32"),
    "core": lambda model: jp.core.simulate(model, time=1)[0],
    "deepcopy": lambda model: final(copy.deepcopy(model)),
    "pickle": lambda model: final(cloudpickle.loads(cloudpickle.dumps(model)), dtype="float32"),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("size", [2, 30])
def test_models_built_in_a_loop_keep_their_own_numbers(use, size):
    rates, order, models = np.zeros(size), np.arange(size), []
    for growth in (0.5, 2.0):
        rates[:], order[:] = growth, order[::-1]

        def rule(s, p, t):
            return (lax.scan(lambda x, _: (growth * x, None), rates * s.x[order], length=1)[0],)  # noqa: B023

        models.append(jp.Map(rule, {"x": np.arange(1.0, size + 1)}))
    rates[:], order[:] = 9, 0
    assert [USES[use](model) for model in models] == [0.25 * size, 4.0]


def test_every_function_of_a_model_is_read_once():
    now = types.SimpleNamespace(value=1.0)
    jumps = [
        {"at": lambda p: now.value / 2, "set": {"x": lambda s, p, t: s.x + now.value}},
        {"when": lambda s, p, t: s.x > now.value, "set": {"x": lambda s, p, t: s.x + 10 * now.value}},
    ]
    jumping = jp.Flow(lambda s, p, t: 0 * s.x, {"x": 0.5}, jumps=jumps, solver=jp.RK4(1))
    lagging = jp.Map(lambda s, p, t: now.value * jp.delay(s.x, 1), {"x": 0}, history={"x": lambda s, p, t: now.value})
    noisy = jp.Map(lambda s, p, t, w: now.value + w.e, {"x": 0}, noise="e")
    diffusing = jp.Flow(
        lambda s, p, t: 0, {"x": 0}, diffusion=lambda s, p, t: now.value - 1, solver=jp.EulerMaruyama(1)
    )
    forced = jp.Flow(lambda s, p, t: jnp.sin(t), {"x": 0}, forcing_period=lambda p: 2 * now.value)
    untraceable = jp.Flow(lambda s, p, t: 0, {"x": 0}, {"w": 1}, forcing_period=lambda p: np.sqrt(p.w) * now.value)
    assert untraceable.replace(w=4).describe()["forcing_period"] == 2
    now.value = 3.0
    found = [final(model, dtype="float32") for model in (jumping, lagging, noisy.without_noise(), diffusing)]
    assert found == [11.5, 1, 1, 0] and forced.describe()["forcing_period"] == 2
    with pytest.raises(jp.InputError, match="another value now"):
        final(untraceable)


def test_a_rule_for_a_derivative_is_read_with_the_model():
    outer = {"growth": 2.0}

    @jax.custom_jvp
    def grown(N):
        return outer["growth"] * N

    grown.defjvp(lambda N, change: (grown(*N), outer["growth"] * change[0]))
    model = jp.Map(lambda s, p, t: grown(s.N), {"N": 1.0})
    outer["growth"] = 3.0
    found = jp.sensitivity(model, of="N", wrt="N", time=1, statistic="final")
    assert (found.value.item(), found.gradient.item()) == (2, 2)


def test_a_plain_pickle_keeps_the_value_of_a_global(monkeypatch):
    pickled = pickle.dumps(jp.Map(shared_rule, {"x": 1.0}))
    monkeypatch.setattr(SETTINGS, "growth", 5.0)
    assert final(pickle.loads(pickle.dumps(pickle.loads(pickled)))) == 2


def test_a_pickle_refuses_a_rule_whose_operations_have_changed():
    models = [jp.Map(lambda s, p, t: s.x**n, {"x": 2.0}) for n in (2, 3)]  # noqa: B023
    assert final(copy.deepcopy(models[0]), dtype="float32") == 4
    with pytest.raises(jp.InputError, match="default argument"):
        final(cloudpickle.loads(cloudpickle.dumps(models[0])))


def test_a_numpy_constant_serves_both_precisions_and_the_users_own_jit():
    rates, order = np.full(3, 0.1), np.arange(3)
    helper = jax.jit(lambda x: rates * x[order])
    helper(jnp.ones(3))
    for rule in (lambda s, p, t: (rates * s.x[order],), lambda s, p, t: (helper(s.x),)):
        model = jp.Map(rule, {"x": np.ones(3)})
        assert final(model) == 0.1 and final(model, dtype="float32") == np.float32(0.1)


def nested(last):
    rates = np.array([2.0, last])
    grow = jax.jit(lambda x: x * rates)
    return jp.Map(lambda s, p, t: (lax.cond(s.x[0] > 0, grow, jnp.negative, s.x),), {"x": [1.0, 1.0]})


def as_an_earlier_release_wrote_it(path):
    manifest = read_manifest(path)
    digests = json.loads(manifest.attrs["fingerprints"])
    manifest.attrs["fingerprints"] = json.dumps({k: v for k, v in digests.items() if k not in ("nested", "bounds")})
    manifest.write(path)


def test_a_store_knows_the_arrays_in_nested_functions(tmp_path):
    store = tmp_path / "run.zarr"
    final(nested(3), store=store)
    with pytest.raises(jp.InputError, match="nested functions differs"):
        final(nested(10), store=store)
    as_an_earlier_release_wrote_it(store)
    assert_allclose(jp.simulate(nested(3), time=1, store=store).final, [2, 3])
    with pytest.raises(jp.InputError, match="comes out otherwise now"):
        final(nested(10), store=store)
