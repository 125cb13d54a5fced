import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.models.reflexive_values import MEANS, ONE_STEP
from tests.models.rules import applied

STRATEGIES = jp.grid(strategy=[1, 2, 3, 4])


@pytest.mark.parametrize(("strategy", "state", "expected"), ONE_STEP)
def test_one_step(strategy, state, expected):
    model = jp.models.reflexive_migration(2, strategy, **dict(zip("NXMY", state)))
    assert_allclose(applied(model), expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(("printed", "number"), sorted({key[:2] for key in MEANS}))
def test_table_1_with_the_strategy_swept(printed, number):
    means = jp.simulate(jp.models.reflexive_migration(number, printed=printed), STRATEGIES, time=10_000, keep="mean")
    for strategy in range(1, 5):
        if (printed, number, strategy) in MEANS:
            assert_allclose(means["mean"].sel(strategy=strategy), MEANS[printed, number, strategy], rtol=1e-7)


def test_no_start_leaves_the_domain():
    starts = jp.sample(500, N=(0, 5000), X=(0, 500), M=(0, 5000), Y=(0, 500), a=(1, 4)) * STRATEGIES
    assert (jp.simulate(jp.models.reflexive_migration(), starts, time=200).status == 0).all()


def test_an_unknown_swept_strategy_is_not_taken_for_another():
    result = jp.simulate(jp.models.reflexive_migration(), jp.grid(strategy=[0, 4, 5]), time=3, keep="mean")
    assert np.array_equal(result.status, [-1, 0, -1])
