import numpy as np

import jaxpop as jp
from tests import published
from tests.plot.test_dynamics import labels


def test_equilibria():
    result = jp.equilibria(published.henon(), jp.grid(a=[-1, 0.2, 1.4]))
    unstable, stable = jp.plot.equilibria(result).lines
    assert stable.get_xdata().tolist() == [0.2] and unstable.get_xdata().tolist() == [0.2, 1.4, 1.4]
    np.testing.assert_array_equal(jp.plot.equilibria(result.sel(a=1.4)).lines[0].get_xydata(), result.state[2])
    assert not jp.plot.equilibria(result.sel(a=-1)).lines[0].get_xydata().size


def test_periodic_orbits():
    result = jp.periodic_orbits(published.henon(), jp.grid(a=[-1, 0.5]), longest=2)
    assert labels(jp.plot.periodic_orbits(result.sel(a=0.5))) == ["period 1", "period 2, stable"]
    assert len(jp.plot.periodic_orbits(result).lines[1].get_xdata()) == 2
    assert not jp.plot.periodic_orbits(result.sel(a=-1)).lines


def test_continuation():
    result = jp.continuation(published.henon(), jp.grid(b=[0.2, 0.3]), parameter="a", between=(-1, 1), steps=20)
    assert labels(jp.plot.continuation(result.sel(b=0.3))) == ["stable", "not stable", "fold", "flip"]
    np.testing.assert_allclose(jp.plot.continuation(result).lines[1].get_xydata(), [[0.48, 0.2], [0.3675, 0.3]])
