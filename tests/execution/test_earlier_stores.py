"""Stores of jaxpop 0.1.0 have one digest, of that version's own code and the arguments together."""

import json

import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.analyses.dynamics import regimes
from jaxpop.execution.store import Store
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


def test_one_that_lacks_a_newer_variable_is_finished_without_it(tmp_path, monkeypatch):
    def run(store):
        return jp.regimes(published.logistic(), jp.grid(r=[2.5, 3.2, 3.5, 2.8]), store=store, chunk_size=1, threads=1)

    def stopping(store, blocks, block, values):
        if block == 2:
            raise KeyboardInterrupt
        write_block(store, blocks, block, values)

    write_block = Store.write_block
    with monkeypatch.context() as earlier, pytest.raises(KeyboardInterrupt):
        earlier.delitem(regimes._FIELDS, "extinct_fraction")
        earlier.setattr(Store, "write_block", stopping)
        run(tmp_path / "run")
    xr.testing.assert_equal(run(tmp_path / "run"), run(None).drop_vars("extinct_fraction"))
