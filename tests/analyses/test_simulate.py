import json

import numpy as np
import pytest

import jaxpop as jp
from tests import published

EVERYTHING = ("final", "mean", "std", "min", "max", "trajectory")


def test_a_maps_statistics_cover_the_stated_steps():
    states = [np.array([0.1, 0.2])]
    for _ in range(25):
        x, y = states[-1]
        states.append(np.array([1 - 1.4 * x**2 + y, 0.3 * x]))
    seen = np.array(states[5:25])
    result = jp.simulate(published.henon().replace(x=0.1, y=0.2), transient=5, time=20, keep=EVERYTHING)
    expected = (states[25], seen.mean(0), seen.std(0), seen.min(0), seen.max(0), seen)
    for name, values in zip(EVERYTHING, expected):
        np.testing.assert_allclose(result[name], values, atol=1e-10, err_msg=name)
    assert result.time.values.tolist() == list(range(5, 25))
    assert json.loads(result.attrs["model"])["params"] == {"a": 1.4, "b": 0.3}
    assert len(jp.plot.trajectory(result).lines) == 2


def test_a_failed_member_has_its_time_and_keeps_its_trajectory_up_to_it():
    model = jp.Map(lambda s, p, t: p.r * s.x - 1, {"x": 2.5}, {"r": 1}, positive="x")
    result = jp.simulate(model, jp.grid(r=[1, 1.4, 1e100]), time=6, keep=EVERYTHING).squeeze()
    assert result.status.values.tolist() == [-2, 0, -1]
    np.testing.assert_array_equal(result.failure_time, [3, np.nan, 4])
    np.testing.assert_array_equal(result.trajectory[0], [2.5, 1.5, 0.5, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(result["max"], [np.nan, 2.5, np.nan])


def test_float32_is_an_explicit_option():
    for model, time in ((published.henon(), 5), (published.lotka_volterra(), 3)):
        single, double = (jp.simulate(model, time=time, dtype=d).final for d in ("float32", "float64"))
        assert (single.dtype, double.dtype) == (np.float32, np.float64)
        np.testing.assert_allclose(single, double, rtol=1e-4)


@pytest.mark.parametrize(
    ("ensemble", "settings", "message"),
    [
        (None, {"time": 2.5}, "whole number"),
        (None, {"time": 0}, "at least 1"),
        (None, {"time": 5, "keep": ("average", "maen")}, "Unknown name in keep="),
        (None, {"time": 5, "thread": 1}, "Did you mean 'threads'"),
        (None, {"time": 5, "every": 2}, 'Add "trajectory"'),
        (None, {"time": 5, "keep": "trajectory", "times": [3, 9]}, "between 0 and 5"),
        (None, {"time": 10**13, "keep": "trajectory"}, "TiB.*every="),
        (jp.sample(10**12, x=(0, 1)), {"time": 5}, "TiB.*monte_carlo"),
    ],
)
def test_bad_settings_are_refused_before_compiling(ensemble, settings, message, compilations):
    before = compilations()
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(published.henon(), ensemble, **settings)
    assert compilations() == before
