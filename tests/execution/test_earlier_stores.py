"""Stores of jaxpop 0.1.0 have one digest, of that version's own code and the arguments together."""

import json

import pytest
import xarray as xr

import jaxpop as jp
from tests import published


def run(store, of=lambda s, p: s.x**2, wrt=("a",)):
    model = published.henon().replace(a=0.3)
    return jp.sensitivity(model, jp.sample(5, x=(0, 0.5)), of=of, wrt=wrt, time=10, store=store)


@pytest.fixture
def earlier(tmp_path):
    run(tmp_path / "run")
    path = tmp_path / "run" / "zarr.json"
    text = path.read_text()
    assert text.count('"arguments') == 1
    path.write_text(json.dumps(json.loads(text.replace('"arguments', '"work'))))
    return path.parent


def test_the_same_call_reopens_one(earlier):
    xr.testing.assert_equal(run(earlier), run(None))


def test_other_coordinates_are_refused(earlier):
    with pytest.raises(jp.InputError, match="different run"):
        run(earlier, wrt=("b",))


def test_another_function_is_doubted(earlier):
    with pytest.warns(jp.JaxpopWarning, match="comes out otherwise"):
        run(earlier, of=lambda s, p: s.x**3)
