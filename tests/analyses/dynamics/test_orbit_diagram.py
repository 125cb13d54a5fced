import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop as jp
from tests import published


def lorenz_field(t, u):
    return 10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]


def test_iterates_are_the_trajectory():
    values = jp.grid(r=[3.2, 3.9, 4.5])
    result = jp.orbit_diagram(published.logistic(), values, time=20, transient=10)
    run = jp.simulate(published.logistic(), values, time=20, transient=10, keep="trajectory")
    np.testing.assert_array_equal(result.points[:2], run.trajectory[:2])
    assert result.found.values.tolist() == [20, 20, 0] and result.status[2] == -1


def test_maxima_of_a_map():
    path = jp.simulate(published.logistic().replace(r=3.9), time=402, keep="trajectory").trajectory.values[:, 0]
    peaks = np.flatnonzero((path[1:-1] > path[:-2]) & (path[1:-1] >= path[2:])) + 1
    result = jp.orbit_diagram(published.logistic().replace(r=3.9), maxima="x", time=401, transient=0)
    np.testing.assert_array_equal(result.times.dropna("point"), peaks)
    np.testing.assert_array_equal(result.points.dropna("point")[:, 0], path[peaks])


@pytest.mark.parametrize(
    ("section", "event"),
    [({"maxima": "z"}, lambda t, u: -lorenz_field(t, u)[2]), ({"section": {"z": 27}}, lambda t, u: u[2] - 27)],
)
def test_events_against_scipy(section, event):
    event.direction = 1
    exact = solve_ivp(lorenz_field, (0, 14), [1, 1, 1], "DOP853", events=event, rtol=1e-12, atol=1e-12)
    result = jp.orbit_diagram(published.lorenz(), time=14, transient=0, **section).dropna("point")
    np.testing.assert_allclose(result.times, exact.t_events[0], atol=1e-5)
    np.testing.assert_allclose(result.points, exact.y_events[0], atol=2e-4)


def test_an_equilibrium_is_one_point_and_a_cycle_many():
    result = jp.orbit_diagram(published.lorenz(), jp.grid(rho=[10, 350]), maxima="z", points=30)
    np.testing.assert_allclose(result.points.sel(rho=10, variable="z").dropna("point"), 9, rtol=1e-6)
    assert result.found[0] >= 1 and result.found[1] == 30
    assert result.points.sel(rho=350, variable="z").std() < 1e-4


def test_a_rotation_that_speeds_up_loses_no_crossing():
    # Turns come at t = sqrt(2 (3.1 + 2 pi k)) after a long wait, so that legs overflow and are repeated.
    def rule(s, p, t):
        return jnp.maximum(t - 60, 0)

    model = jp.Flow(rule, {"theta": 0}, angles="theta", solver=jp.RK4(0.01))
    result = jp.orbit_diagram(model, section={"theta": 3.1}, time=200, transient=0, points=300)
    np.testing.assert_allclose(result.times, 60 + np.sqrt(2 * (3.1 + 2 * np.pi * np.arange(300))), atol=1e-7)
    np.testing.assert_allclose(result.points, 3.1, atol=1e-8)


def test_stroboscopic_section_at_each_members_own_period():
    model = jp.Flow(
        lambda s, p, t: jnp.cos(p.w * t) - s.x, {"x": 0}, {"w": 1}, forcing_period=lambda p: 2 * np.pi / p.w
    )
    w = np.array([0.5, 1, 3])
    result = jp.orbit_diagram(model, jp.grid(w=w), transient=30, points=5)
    np.testing.assert_allclose(result.points[..., 0].T, np.tile(1 / (1 + w**2), (5, 1)), atol=1e-6)
    np.testing.assert_allclose(result.times.diff("point").T, np.tile(2 * np.pi / w, (4, 1)))


def test_following_shows_hysteresis():
    model = jp.Map(lambda s, p, t: s.x + 0.1 * (p.h + p.k * s.x - s.x**3), {"x": -1}, {"h": 0, "k": 1})
    h = np.linspace(1, -1, 21)
    result = jp.orbit_diagram(model, jp.grid(h=h, k=[1, 1.5]), follow="h", transient=1000, points=1)
    assert result.points.dims == ("h", "k", "direction", "point", "variable")
    high = result.points.squeeze(("point", "variable")) > 0
    for k in (1, 1.5):
        fold = 2 * (k / 3) ** 1.5
        np.testing.assert_array_equal(high.sel(k=k, direction="up"), h > fold)
        np.testing.assert_array_equal(high.sel(k=k, direction="down"), h > -fold)


def test_following_recovers_from_extinction_and_divergence():
    result = jp.orbit_diagram(published.logistic(), jp.grid(r=[0.1, 2, 5]), follow="r", points=1)
    np.testing.assert_allclose(result.points.sel(r=2), 0.5)
    assert (result.status.sel(r=5) == -1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"maxima": "x", "every": 2}, "one of"),
        ({"maxima": "X"}, "Did you mean 'x'"),
        ({"section": {"x": 0, "y": 0}}, "one variable"),
        ({"maxima": lambda s, p: jnp.stack([s.x, s.y])}, "one number"),
        ({"follow": "b"}, "Choose from: a"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jp.InputError, match=message):
        jp.orbit_diagram(published.henon(), jp.grid(a=[1, 1.1]), **arguments)
