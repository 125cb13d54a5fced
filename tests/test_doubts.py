"""Every doubt is a warning at the caller's line, and a note that stays with the result."""

import json

import numpy as np
import pytest

import jaxpop as jp
from tests import published

DOUBTFUL = {
    "sensitivity": lambda **o: jp.sensitivity(published.henon(), of="x", time=200, **o),
    "attractor_sensitivity": lambda **o: jp.attractor_sensitivity(published.logistic().replace(r=3.9), **o),
    "monte_carlo": lambda **o: jp.monte_carlo(published.henon(), jp.sample(64, x=(0, 1)), time=9, precision=1e-9, **o),
    "basins": lambda **o: jp.basins(published.logistic().replace(r=3), jp.sample(9, x=(0.1, 0.2)), time=20, **o),
}


@pytest.mark.parametrize("analysis", DOUBTFUL)
def test_a_doubt_is_raised_noted_and_stored(analysis, tmp_path):
    for options in ({}, {"store": tmp_path / "run"}, {"store": tmp_path / "run"}):  # the last only reopens it
        with pytest.warns(jp.JaxpopWarning) as raised:
            result = DOUBTFUL[analysis](**options)
        (warning,) = [each for each in raised if each.category is jp.JaxpopWarning]
        notes = json.loads(result.attrs["notes"])
        assert " ".join(notes) == str(warning.message) and warning.filename == __file__
    assert json.loads(jp.load(tmp_path / "run").attrs["notes"]) == notes


def test_the_older_attributes_remain():
    with pytest.warns(jp.JaxpopWarning):
        assert DOUBTFUL["sensitivity"]().attrs["warning"] and DOUBTFUL["monte_carlo"]().attrs["imprecise"]


def test_a_shock_to_an_unresolved_state_is_doubted():
    with pytest.warns(jp.JaxpopWarning, match="unresolved"):
        result = jp.minimal_shock(published.logistic().replace(r=3), jp.table(x=[0.2]), time=20)
    assert np.isnan(result["size"]).all() and "unresolved" in result.attrs["notes"]
