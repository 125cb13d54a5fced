import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpop as jp
from tests import published


def test_the_response_of_chaos_is_covered_at_the_stated_rate():
    # A skew tent map keeps the uniform density on [0, width], so the mean is width / 2.
    def rule(s, p, t):
        u = s.x / p.width
        return p.width * jnp.where(u < 0.37, u / 0.37, (1 - u) / 0.63)

    model = jp.Map(rule, {"x": 0.3}, {"width": 1.0})
    with pytest.warns(jp.JaxpopWarning, match="as in chaos"):
        assert jp.sensitivity(model, of="x", time=200).reason == "chaos"
    widths = np.linspace(1, 2, 200)
    result = jp.response(model, jp.grid(width=widths) * jp.sample(100, x=(0.05, 0.9)), of="x", time=200, transient=50)
    assert result.gradient.dims == ("width", "wrt")
    assert 0.9 <= ((result.gradient_low < 0.5) & (result.gradient_high > 0.5)).mean() < 0.99
    assert result.elasticity.mean() == pytest.approx(1, abs=0.02)


def test_the_gradient_of_an_extinction_probability():
    walk = jp.Map(lambda s, p, t, w: s.x + p.drift + w.z, {"x": 2.0}, {"drift": 0.1}, noise="z")
    result = jp.response(
        walk, jp.sample(50_000), of=lambda s, p: s.x < 0, wrt=["drift", "x"], time=9, statistic="final", step=0.1
    )
    assert abs(result.value - stats.norm.cdf(-2.9 / 3)) < 4 * result.value_error
    exact = -stats.norm.pdf(2.9 / 3) * np.array([3, 1 / 3])
    assert (abs(result.gradient - exact) < 4 * result.error).all() and (result.error < 0.05 * abs(exact)).all()


def test_the_gradient_of_a_basin_fraction_follows_the_attractor_when_the_labels_swap():
    model = jp.Map(lambda s, p, t: s.x + 0.2 * (1 - s.x**2) * (s.x - p.edge), {"x": 0.5}, {"edge": -0.01})
    result = jp.response(model, jp.grid(x=np.linspace(-1, 1, 2000)), attractor=0, step={"edge": 0.1})
    assert result.value == pytest.approx(0.505, abs=1e-3)
    assert result.gradient.item() == pytest.approx(-0.5, abs=5e-3)


def test_failed_members_are_left_out_and_counted():
    starts = jp.table(x=[0.2, 0.3, 0.4, 7.0])
    with pytest.warns(jp.JaxpopWarning, match="Up to 1 members are left out"):
        result = jp.response(published.logistic().replace(r=2), starts, of="x", time=5, transient=100, step=1e-4)
    assert result.left_out.item() == 1 and "left out" in result.attrs["warning"]
    assert result.gradient.item() == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("starts", "settings", "message"),
    [
        (jp.grid(r=[2, 3]), {"of": "x"}, "many members"),
        (jp.sample(9, x=(0, 1)), {}, "either"),
        (jp.sample(9, x=(0, 1)), {"of": "x", "wrt": ["r", "x"], "step": {"r": 0.1}}, "no step for 'x'"),
    ],
)
def test_bad_input_is_named(starts, settings, message):
    with pytest.raises(jp.InputError, match=message):
        jp.response(published.logistic(), starts, time=5, **settings)
