"""A model's helpers, drivers and doubts go wherever the model goes."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp


def notes(result):
    return " ".join(json.loads(result.attrs["notes"]))


def test_the_skeleton_keeps_its_helpers_and_drivers(tmp_path):
    series = {"T": list(range(12)), "R": [1.0] * 12}
    noisy = jp.from_equations(
        {"x": "g*x + interp(t, T, R) + e"}, {"x": 1}, series, kind="map", helpers={"g": "1/2"}, noise="e"
    )
    model = noisy.without_noise()
    with pytest.warns(jp.JaxpopWarning, match="held level"):
        result = jp.simulate(model, time=100, of="g*x", store=tmp_path / "run.zarr")
    assert result.final.item() == pytest.approx(1)
    assert "held level" in notes(result) and notes(jp.load(tmp_path / "run.zarr")) == notes(result)
    with pytest.raises(jp.InputError, match="the model computes it"):
        model.replace(g=1)
    with pytest.raises(jp.InputError, match="must rise"):
        model.replace(T=np.zeros(12))


def test_a_doubt_from_the_building_is_noted_by_every_result_and_not_raised_again():
    half = jnp.array([0.5])
    with pytest.warns(jp.JaxpopWarning, match="7 digits"):
        model = jp.Map(lambda s, p, t: half[0] * s.x + p.a, {"x": 1.0}, {"a": 1.0}).replace(a=2)
    for result in (jp.simulate(model, time=1), jp.equilibria(model), jp.monte_carlo(model, jp.sample(4), time=1)):
        assert notes(result).count("7 digits") == 1


def test_the_doubts_of_a_model_file_are_noted(tmp_path):
    (tmp_path / "third.ode").write_text("par a=1/3\nx[1..1](t+1)=x[j]\nx[1..1](0)=a\n")
    with pytest.warns(jp.JaxpopWarning, match="takes no formula"):
        model = jp.read_model(tmp_path / "third.ode")
    with pytest.warns(jp.JaxpopWarning, match="computed once"):
        model = model.replace(a=2)
    assert "takes no formula" in notes(result := jp.simulate(model, time=1)) and "computed once" in notes(result)
    assert "computed once" not in notes(jp.simulate(model, jp.grid(x1=[1.0]), time=1))


def test_a_variant_that_the_ensemble_overrides_is_a_doubt():
    model = jp.models.ricker()
    choice = {"payoff": "N", "time": 5}
    with pytest.warns(jp.JaxpopWarning, match="'more' has another K"):
        result = jp.compare(model, jp.grid(K=[1, 2]), variants={"now": model, "more": jp.models.ricker(K=9)}, **choice)
    assert "overrides" in notes(result)
    assert not notes(jp.compare(model, jp.grid(K=[1, 2]), variants={"now": model, "b": model.replace(r=1)}, **choice))
