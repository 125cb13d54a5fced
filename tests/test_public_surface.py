"""What an editor shows of the public names: their docstrings and their types."""

import inspect
import re
from pathlib import Path

import pytest

import jaxpop as jp

ROOT = Path(__file__).parent.parent


def public_callables(module, prefix):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public_callables(member, f"{prefix}.{name}")
        elif inspect.isfunction(member) or inspect.isclass(member):
            yield f"{prefix}.{name}", member


PUBLIC = dict(public_callables(jp, "jp"))


def section(docstring, title):
    """The indented text under a heading of a Google-style docstring."""
    found = re.search(rf"^{title}:\n((?:(?: {{4}}.*)?(?:\n|$))*)", docstring, re.MULTILINE)
    return found[1] if found else ""


def described_arguments(docstring):
    """Several may share an entry, as in `rtol, atol: ...`."""
    entries = re.findall(r"^ {4}([\w*]+(?:, [\w*]+)*):\s+\S", section(docstring, "Args"), re.MULTILINE)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def test_the_surface_includes_the_public_modules():
    assert {"jp.basins", "jp.Flow", "jp.core.step", "jp.plot.basins", "jp.models.ricker", "jp.noise.poisson"} <= set(
        PUBLIC
    )


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_describes_every_argument_and_the_result(name):
    member = PUBLIC[name]
    assert member.__doc__
    docstring = inspect.cleandoc(member.__doc__)
    is_exception = inspect.isclass(member) and issubclass(member, Exception)
    assert described_arguments(docstring) == set(() if is_exception else inspect.signature(member).parameters)
    if inspect.isfunction(member) and inspect.signature(member).return_annotation is not None:
        assert section(docstring, "Returns").strip()


VALID = """
from pathlib import Path

import numpy as np
import pandas as pd

import jaxpop as jp

model = jp.Flow(lambda s, p, t: p.r * s.x * (1 - s.x), state={"x": 0.2}, params={"r": 1}, positive="x")
starts = jp.grid(x=np.linspace(0, 1, 50))
run = jp.simulate(model, starts, time=10, keep=["mean", "trajectory"], times=[1, 2.5], threads=2, store=Path("a"))
found = jp.basins(model, starts, transient=1, attractors=[[1.0]], features=lambda s, p: abs(s.x), dtype="float32")
jp.basin_fractions(model, jp.sample(100, x=(0, 1)), attractors=found)
jp.uncertainty_exponent(found, boxes=range(3, 9))
jp.tipping(jp.basin_sweep(model, starts, {"r": np.array([1, 2])}), 1, 2)
jp.minimal_shock(model, found, units={"x": 1})
jp.continuation(model, parameter="r", between=[0, 1])
jp.orbit_diagram(model, section={"x": 0.5})
jp.sensitivity(model, of=lambda s, p: s.x**2, wrt=("r", "x"), time=5, statistic="tapered", mode="reverse")
steps = {"r": 1}
jp.response(model, starts, attractor=0, step=steps)
jp.monte_carlo(model, starts, time=5, of=["x"], events={"rare": lambda s, p: s.x < 0.1}, bins=np.arange(5))
jp.compare(model, starts, variants={"r": [1, 2]}, payoff="x", time=5, by=found.label)
jp.compare(model, variants={"a": {}, "b": {"r": 2}, "c": model}, payoff={"x": lambda s, p: s.x}, time=5, by="regime")
counts = {"time": [0, 1, 2], "x": [0.2, None, 0.6]}
jp.fit(model, data=counts, unknowns="r", bounds={"r": (0, None)}, sigma={"x": [0.1, 0.1, 0.2]})
jp.fit(model, data=pd.DataFrame(counts), unknowns=["r", "x"], sigma=0.1)
jp.fit(model, data=run, unknowns="r")
jp.fit(model, data="counts.csv", unknowns="r", observe={"count": lambda s, p: 100 * s.x})
jp.solve_for(model, unknowns=["r", "x"], of=["x", lambda s, p: s.x**2], target=(0.5, 0.3), time=5)
"""

# Each line, and what mypy must say of it.
REMARKS = {
    "reveal_type(jp.simulate(model, time=1))": 'note: Revealed type is "xarray.core.dataset.Dataset"',
    "jp.basins(model, transiant=1)": 'error: Unexpected keyword argument "transiant"',
    'jp.Flow(lambda s, p, t: -s.x, {"x": 1}, postive="x")': 'error: Unexpected keyword argument "postive"',
    'jp.sensitivity(model, of="x", time=1, statistic="maen")': 'error: Argument "statistic"',
    'jp.simulate(model, time=1, keep="trajectroy")': 'error: Argument "keep"',
    "jp.simulat(model, time=1)": 'error: Module has no attribute "simulat"',
}

# Most of a first run would go on libraries that these calls take no types from.
SETTINGS = f"""
[mypy]
mypy_path = {ROOT}
cache_dir = {ROOT / ".mypy_cache" / "public_surface"}
follow_imports = silent
ignore_missing_imports = True

[mypy-dask.*,distributed.*,jax.*,jaxlib.*,matplotlib.*,rich.*,scipy.*,zarr.*]
follow_imports = skip
follow_imports_for_stubs = True
"""


def test_mypy_passes_valid_calls_and_catches_slips(tmp_path):
    api = pytest.importorskip("mypy.api")
    script = tmp_path / "user_script.py"
    script.write_text(VALID + "\n".join(REMARKS) + "\n", "utf-8")
    settings = tmp_path / "mypy.ini"
    settings.write_text(SETTINGS, "utf-8")
    report, errors, _ = api.run(["--config-file", str(settings), str(script)])
    assert not errors

    first = VALID.count("\n") + 1
    remarks = [(int(line), text) for line, text in re.findall(r"user_script\.py:(\d+): (.*)", report)]
    assert not [line for line, _ in remarks if line < first], report
    for number, expected in enumerate(REMARKS.values(), first):
        assert any(line == number and text.startswith(expected) for line, text in remarks), report
