import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.execution.disk import portable_name

NAMES = ["H", "h", "a/b", "_progress", "zarr.json", "aux", "..", "é" * 200, "Thumbs.db"]
RESULT = xr.Dataset(
    {
        "kind": ("n", ["point", "a/b, ü"], {"description": "two\nlines", "units": "days"}),
        "stable": ("n", [True, False]),
        "root": (("n", "N"), [[1j], [np.nan]]),
        "none": ("e", []),
        "count": ("n", np.array([2**63, 0], np.uint64)),
    },
    {
        "n": np.array(["hare", "lynx"], object),
        "N": [0.5],
        "N[0, 1]": ("n", np.float32([1, 2])),
        "date": ("n", np.array(["1665-06-01", "NaT"], "datetime64[s]")),
        "moment": ("n", np.array(["2020-01-01T00:00:00.000000001", "2021"], "datetime64[ns]")),
    },
    {"seed": 2**100, "count": np.int64(3), "flag": True, "none": None, "empty": ""},
)

each_format = pytest.mark.parametrize("name", ["result.zarr", "result.nc"])


def without_store_attrs(result):
    attrs = {name: value for name, value in result.attrs.items() if name not in ("format_version", "complete")}
    return result.drop_attrs(deep=False).assign_attrs(attrs)


@each_format
@pytest.mark.parametrize("result", [RESULT, RESULT.sel(n="hare"), xr.Dataset({n: i for i, n in enumerate(NAMES)})])
def test_a_result_comes_back_as_it_was(result, name, tmp_path):
    jp.save(result, tmp_path / "new" / name)
    loaded = jp.load(tmp_path / "new" / name)
    xr.testing.assert_identical(without_store_attrs(loaded), result)
    assert all(loaded[n].dtype == v.dtype for n, v in result.variables.items() if v.dtype.kind not in "OUT")


@each_format
def test_a_result_is_never_saved_over_another(name, tmp_path):
    result = xr.Dataset({"x": 1.0}, attrs={"seed": 1})
    jp.save(result, tmp_path / name)
    jp.save(result, tmp_path / name)
    for other in (-result, result.assign_attrs(seed=2)):
        with pytest.raises(jp.InputError, match="holds another result"):
            jp.save(other, tmp_path / name)
    assert jp.load(tmp_path / name).x == 1


@each_format
def test_a_partial_result_stays_partial(name, tmp_path):
    with pytest.warns(jp.JaxpopWarning, match="partial"):
        jp.save(jp.load(Path(__file__).parent / "format-1.zarr"), tmp_path / name)
    with pytest.warns(jp.JaxpopWarning, match="partial"):
        assert jp.load(tmp_path / name).attrs["complete"] == 0


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (RESULT.root, "to_dataset"),
        (RESULT.stack(both=["n", "N"]), "reset_index"),
        (RESULT.assign_attrs(rule=len), "'rule' cannot be saved"),
    ],
)
def test_what_would_not_come_back_is_refused(result, message, tmp_path):
    with pytest.raises(jp.InputError, match=message):
        jp.save(result, tmp_path / "result")
    assert not list(tmp_path.iterdir())


def test_a_damaged_netcdf_file_is_refused(tmp_path):
    values = np.linspace(1, 2, 50)
    jp.save(xr.Dataset({"x": ("n", values)}), path := tmp_path / "result.nc")
    path.write_bytes(path.read_bytes().replace(values[:9].tobytes(), bytes(72)))
    with pytest.raises(jp.InputError, match="damaged"):
        jp.load(path)
    os.truncate(path, 100)
    with pytest.raises(jp.InputError, match="damaged"):
        jp.load(path)


def test_a_results_own_to_netcdf_takes_complex_numbers_and_large_seeds(tmp_path):
    result = RESULT[["root"]].reset_coords(drop=True).drop_attrs()
    result.attrs = {"analysis": "equilibria", "seed": 2**63, "notes": "[]"}
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(jp.load(tmp_path / "result.nc"), result)


@pytest.mark.parametrize(
    ("name", "portable"),
    [("N[0]", "N[0]"), ("α", "α"), ("h", "h~2"), ("e\u0301", "e\u0301~2"), ("NUL.x", "-NUL.x"), ("a:b.", "a-b-")],
)
def test_a_name_changes_only_if_some_disk_would_refuse_or_confuse_it(name, portable):
    assert portable_name(name, ["H", "É"]) == portable
