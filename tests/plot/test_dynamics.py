import numpy as np
import pytest

import jaxpop as jp
from tests import published


def labels(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_lyapunov_over_two_one_and_no_dimensions():
    result = jp.lyapunov(published.henon(), jp.grid(a=[0.2, 1.4, 3], b=[0.2, 0.3]), time=100)
    shown = jp.plot.lyapunov(result).collections[0].get_array()
    np.testing.assert_array_equal(shown.filled(np.nan), result.exponents[..., 0].T)
    ax = jp.plot.lyapunov(result.sel(b=0.3))
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.exponents[:, 1, 0])
    assert ax.get_xlabel() == "a" and len(labels(ax)) == 2
    assert jp.plot.lyapunov(result.sel(a=1.4, b=0.3)).get_xlabel() == "index"
    with pytest.raises(jp.InputError, match="Choose a slice"):
        jp.plot.lyapunov(result.expand_dims(x=[0, 1]))


def test_orbit_diagram():
    result = jp.orbit_diagram(published.logistic(), jp.grid(x=[0.1, 0.2], r=[2, 3.2]), follow="r", points=2)
    ax = jp.plot.orbit_diagram(result)
    assert labels(ax) == ["up", "down"]
    assert {*map(tuple, ax.lines[0].get_xydata().round(3).tolist())} == {(2, 0.5), (3.2, 0.513), (3.2, 0.799)}
    assert jp.plot.orbit_diagram(result.isel(x=0, r=1)).get_ylabel() == "next x"


def test_regimes():
    result = jp.regimes(published.henon(), jp.grid(a=[0.2, 0.5, 1.4, 3], b=[0.29, 0.3]))
    assert labels(jp.plot.regimes(result)) == ["point", "period 2", "chaos", "diverged"]
    assert labels(jp.plot.regimes(result.sel(b=0.3), show="attractors")) == ["0 attractors", "1 attractor"]
    assert labels(jp.plot.regimes(result.assign(extinct=~result.extinct)))[-1] == "some species extinct"
