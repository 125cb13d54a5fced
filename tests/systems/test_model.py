import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from tests import published


def build(rule=lambda s, p, t: s.x, state=None, **more):
    return jp.Map(rule, state or {"x": 1.0}, **more)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: build(params={"x": 1}), "'x' is used twice"),
        (lambda: build(params={"time": 1}), "'time' is reserved"),
        (lambda: build(params={"a b": 1}), "cannot be a name"),
        (lambda: build(state={"x": np.nan}), "'x' holds NaN"),
        (lambda: build(state={"x": "1"}), "'x' must be a real number"),
        (lambda: build(state={"x": -1}, positive="x"), "'x' is declared positive"),
        (lambda: build(positive=("X",)), "Did you mean 'x'"),
        (lambda: build(params={"n": 1.5}, discrete="n"), "whole numbers"),
        (lambda: build(lambda s, p, t: (s.x, s.x)), "returns 2 values for 1 entries"),
        (lambda: build(lambda s, p, t: None), "returns None"),
        (lambda: build(lambda s, p, t: s.x[:1], {"x": [1, 2]}), r"shape \(1,\) for 'x'"),
        (lambda: build(lambda s, p, t: 1j * s.x), "complex"),
        (lambda: build(lambda s: s.x), "three arguments"),
        (lambda: build(lambda s, p, t: p.alpah, params={"alpha": 1}), "Did you mean 'alpha'"),
        (lambda: build(lambda s, p, t: s.x if s.x > 0 else 0), "jnp.where"),
        (lambda: build(lambda s, p, t: np.exp(s.x)), "jax.numpy"),
        (lambda: build(lambda s, p, t: math.exp(s.x)), "jax.numpy"),
        (lambda: published.henon().replace(aa=1), "Did you mean 'a'"),
        (lambda: published.henon().replace(a=[1, 2]), "'a' has shape"),
        (lambda: published.four_competitors().replace({"x[4]": 1}), r"ends at 'x\[3\]'"),
        (lambda: jp.Flow(lambda s, p, t: s.x, {"x": 1}, solver="rk4"), "jp.RK4"),
        (lambda: jp.Flow(lambda s, p, t: s.x, {"x": 1}, forcing_period=-1), "forcing_period"),
        (lambda: jp.RK4(0), "dt must be"),
    ],
)
def test_bad_input_is_refused_before_compiling(attempt, message, compilations):
    published.four_competitors()
    before = compilations()
    with pytest.raises(jp.InputError, match=message):
        attempt()
    assert compilations() == before


def test_models_are_immutable():
    model = published.four_competitors()
    changed = model.replace({"a[0,1]": 5}, r=2)
    assert (model.params["a"][0, 1], changed.params["a"][0, 1]) == (1.09, 5)
    assert changed.params["r"].tolist() == [2] * 4
    with pytest.raises(AttributeError, match="immutable"):
        model.name = "other"
    with pytest.raises(TypeError):
        model.params["r"] = 1
    with pytest.raises(ValueError, match="read-only"):
        model.params["r"][0] = 1


@pytest.mark.parametrize("values", [0.1, [0.1, 0.2]])
def test_a_float32_closure_warns(values):
    weights = jnp.array(values)
    with pytest.warns(jp.JaxpopWarning, match="float32"):
        build(lambda s, p, t: s.x * weights, {"x": [1, 1]})


def test_keywords_integers_and_time_reach_the_rule():
    def rule(s, p, t):
        return s.x + p.lambda_ * jnp.asarray(np.array([1.0, 10, 100]))[(t + p.shift) % 3]

    model = build(rule, {"x": 0}, params={"lambda": 2, "shift": 0}, discrete="shift")
    assert jp.simulate(model, jp.grid(shift=[0, 1]), time=2).final.values.tolist() == [[22], [220]]


def test_a_pickled_model_runs_the_same():
    model = jp.models.conflict_migration(alpha=0.02)
    assert jp.simulate(pickle.loads(pickle.dumps(model)), time=9).identical(jp.simulate(model, time=9))
