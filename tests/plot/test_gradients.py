import numpy as np
import pytest

import jaxpop as jp
from tests import published

SETTINGS = {"of": "x", "wrt": ["r", "x"], "time": 300, "transient": 100, "mode": "forward"}


def test_elasticities_are_ranked_and_leave_out_the_unreliable():
    with pytest.warns(jp.JaxpopWarning, match="unreliable"):
        result = jp.sensitivity(published.logistic(), jp.grid(r=[2.0, 3.9]), **{**SETTINGS, "wrt": ["x", "r"]})
    ax = jp.plot.elasticities(result)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["r", "x"]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [1, 0], atol=1e-9)
    assert "1 of 2 unreliable" in ax.get_title()


def test_a_field_hides_what_is_unreliable():
    with pytest.warns(jp.JaxpopWarning, match="unreliable"):
        result = jp.sensitivity(published.logistic(), jp.grid(r=[3.9, 2.0, 2.5], x=[0.2, 0.3]), **SETTINGS)
    shown = jp.plot.sensitivity_field(result, show="gradient").collections[0].get_array()
    np.testing.assert_allclose(shown.filled(np.nan), [[0.25, 0.16, np.nan]] * 2)
    with pytest.raises(jp.InputError, match="two names"):
        jp.plot.sensitivity_field(result.isel(x=0))


def test_sobol_indices_have_two_bars_each():
    result = jp.sobol_indices(
        published.logistic(), jp.sample(64, x=(0.1, 0.9), r=(2, 2.8)), of="x", time=5, transient=50
    )
    widths = [bar.get_width() for bar in jp.plot.sobol_indices(result).patches]
    np.testing.assert_array_equal(widths, [*result.first_order[::-1], *result.total[::-1]])


def test_a_fit_shows_its_data_and_its_curve():
    data = {"time": [0, 1, 2, 4], "x": [0.1, 0.19, 0.3, 0.48]}
    result = jp.fit(published.logistic(), data=data, unknowns=["r", "x"])
    curve, points = jp.plot.fit(result).lines
    np.testing.assert_array_equal(points.get_ydata(), data["x"])
    np.testing.assert_array_equal(curve.get_ydata(), result.curve[:, 0])
    with pytest.raises(jp.InputError, match=r"jp\.sensitivity"):
        jp.plot.elasticities(result)
