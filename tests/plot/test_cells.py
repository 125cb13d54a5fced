import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_array_equal

import jaxpop as jp


def run(shape, ensemble=None):
    u = np.random.default_rng(0).uniform(size=shape)
    equations = {"u": "u + D*laplacian(u)", "v": "u", "total": "sum(u)"}
    model = jp.from_equations(equations, {"u": u, "v": 0 * u, "total": 0}, {"D": 0.1}, kind="map")
    return jp.simulate(model, ensemble, time=6, keep="trajectory")


def test_a_line_is_drawn_against_time_and_the_title_says_what_is_left_out():
    result = run((24,), jp.grid(D=[0.1, 0.2]))
    ax = jp.plot.trajectory(result)
    first, second = (panel.collections[0].get_array() for panel in ax.figure.axes[:2])
    assert_array_equal(np.hstack([first, second]), result.trajectory[0, :, :48])
    assert not ax.lines and ax.get_ylabel() == "time"
    assert ax.figure.get_suptitle() == "The first of 2 members, D = 0.1; without total"


def test_a_grid_is_an_image_at_the_last_time():
    result = run((4, 6)).isel(time=[0, 3])
    ax = jp.plot.trajectory(result, plt.subplots()[1])
    assert_array_equal(ax.images[0].get_array(), result.trajectory.values[1, :24].reshape(4, 6))
    assert ax.get_title() == "Without v and total, u at time 3"


def test_a_block_shows_its_middle_layer():
    result = run((3, 4, 5))
    ax = jp.plot.trajectory(result)
    assert_array_equal(ax.images[0].get_array(), result.trajectory.values[-1, 20:40].reshape(4, 5))
    assert ax.get_title() == "u[1, :, :] at time 5"


def test_some_of_the_cells_are_lines():
    assert len(jp.plot.trajectory(run((24,)).isel(variable=slice(2, 24))).lines) == 22
