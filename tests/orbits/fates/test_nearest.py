"""The search for the nearest point of a cloud, as a kernel runs it, against comparing with every point."""

import numpy as np
import pytest

from jaxpop.execution.kernel import call_on_device
from jaxpop.execution.runner import Runner
from jaxpop.orbits.fates.cloud import Cloud
from jaxpop.orbits.fates.nearest import Forest, unfolded
from jaxpop.orbits.space import Space


def squared_distance(point, forest, outline, bound, enough):
    return forest.squared_distance(outline, point, np.True_, bound, enough)


def cloud_of(states, angle=(False, False, False), curve=False):
    none = np.zeros(3, bool)
    return Cloud(Space(np.array(angle), none, none, None), states, np.array([1, 0.5, 3]), curve)


def distances(cloud, states, bound=10.0, enough=0.0):
    """With another cloud before it in the tables."""
    other = cloud_of(cloud.states[:3] + 1, cloud.space.angle)
    forest, (_, outline) = Forest.of([other.search_tree, cloud.search_tree])
    shared = (forest, outline, np.float64(bound), np.float64(enough))
    with Runner("test").scope().entered():
        return np.sqrt(call_on_device(squared_distance, (unfolded(states, cloud.space.angles),), shared))


@pytest.mark.parametrize("count", [1, 2, 3, 5, 31, 32, 33, 100, 1024, 1500])
@pytest.mark.parametrize("angle", [False, True])
def test_distances_to_a_cloud(count, angle):
    random = np.random.default_rng(count)
    cloud = cloud_of(random.normal(size=(count, 3)) ** 3 / 4, (angle, False, False))
    states = (
        cloud.states[random.integers(count, size=400)] + random.normal(size=(400, 3)) * random.random((400, 1)) ** 4
    )
    exact = np.linalg.norm(cloud.embed(states)[:, None] - cloud.points, axis=2).min(axis=1)
    np.testing.assert_allclose(distances(cloud, states), exact, rtol=1e-9, atol=1e-13)
    # A quick search still puts every state on the right side of both limits.
    quick = distances(cloud, states, bound=0.3, enough=0.05)
    np.testing.assert_array_equal(np.digitize(quick, [0.05, 0.3]), np.digitize(exact, [0.05, 0.3]))


def test_a_curve_has_no_gaps_between_its_points():
    def circle(phase, radius):
        return radius * np.column_stack([np.cos(phase), 0.5 * np.sin(phase), 0 * phase])

    cloud = cloud_of(circle(np.arange(200) * 2 * np.pi / 200, 1), curve=True)
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, 500)
    assert distances(cloud, circle(phases, 1)).max() < 1e-12
    np.testing.assert_allclose(distances(cloud, circle(phases, 1.1)), 0.1, atol=3e-4)


def test_a_state_that_is_not_finite_is_near_nothing():
    cloud = cloud_of(np.random.default_rng(0).random((64, 3)))
    assert not (distances(cloud, np.array([[np.nan, 0.5, 0.5], [0.5, np.inf, 0.5], [1e300, 0, 0]])) < 10).any()
