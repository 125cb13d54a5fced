"""The main jobs, each against a known answer. It needs only jaxpop, so that any platform can run it as a script."""

import contextlib
import platform
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np

import jaxpop as jp

JOBS: dict[str, Callable[[Path], None]] = {}


def job(function: Callable[[Path], None]) -> Callable[[Path], None]:
    JOBS[function.__name__] = function
    return function


def tuned(result):
    assert result.attrs["path"] == "tuned", result.attrs["path_reason"]
    return result


@job
def chaos(folder: Path) -> None:
    """Products round alike everywhere, so a chaotic orbit has Python's own bits."""
    starts = np.linspace(0.1, 0.9, 100)
    logistic = jp.Map(lambda s, p, t: 3.9 * s.x * (1 - s.x), {"x": 0.2})
    expected = starts
    for _ in range(1000):
        expected = 3.9 * expected * (1 - expected)
    np.testing.assert_array_equal(tuned(jp.simulate(logistic, jp.grid(x=starts), time=1000)).final[:, 0], expected)


@job
def basins(folder: Path) -> None:
    """The README's model, whose kernels need more than a page of stack."""
    equations = {"N": "N*(N/0.2 - 1)*(1 - N) - N*P", "P": "N*P - 0.59*P"}
    model = jp.from_equations(equations, {"N": 1, "P": 0.1}, kind="flow", positive=["N", "P"])
    densities = np.linspace(0.01, 1.3, 40)
    found = tuned(jp.basins(model, jp.grid(N=densities, P=densities)))
    assert list(found.kind.values) == ["point", "cycle"]
    np.testing.assert_allclose(found.fraction, [0.54, 0.46], atol=0.02)


@job
def stiffness(folder: Path) -> None:
    model = jp.from_equations({"x": "1e6*(cos(t) - x)"}, {"x": 0}, kind="flow")
    np.testing.assert_allclose(tuned(jp.simulate(model, time=3)).final, np.cos(3), atol=1e-5)


@job
def reactions(folder: Path) -> None:
    deaths = jp.from_reactions([("N ->", "N")], {"N": 100}, kind="stochastic")
    summary = tuned(jp.monte_carlo(deaths, jp.sample(4000), time=1))
    np.testing.assert_allclose(summary["mean"], 100 / np.e, atol=0.3)


@job
def gradients(folder: Path) -> None:
    growth = jp.from_equations({"x": "r*x"}, {"x": 1}, {"r": 0.5}, kind="flow", solver=jp.RK4(0.01))
    for mode in ("forward", "reverse"):
        found = tuned(jp.sensitivity(growth, of="x", time=2, statistic="final", mode=mode))
        np.testing.assert_allclose(found.gradient, 2 * np.e, rtol=1e-8)


@job
def stores(folder: Path) -> None:
    """Of so many chunks, some end in the byte that marks the end of a text file on Windows."""
    doubling = jp.Map(lambda s, p, t: 2 * s.x, {"x": 1.0})
    starts = np.arange(600.0)
    jp.simulate(doubling, jp.grid(x=starts), time=1, chunk_size=1, store=folder / "run.zarr")
    jp.save(jp.load(folder / "run.zarr"), folder / "run.nc")
    np.testing.assert_array_equal(jp.load(folder / "run.nc").final[:, 0], 2 * starts)


@job
def studies(folder: Path) -> None:
    from jaxpop.cli import main

    study = folder / "my studies" / "first.toml"
    with contextlib.chdir(folder):
        for command in ("new", "run"):
            sys.argv = ["jaxpop", command, str(study)]
            try:
                main()
            except SystemExit as stop:
                assert not stop.code
    assert list(folder.rglob("report.html"))


if __name__ == "__main__":
    print(platform.system(), platform.machine(), "Python", platform.python_version(), "JAX", version("jax"))
    for name in sys.argv[1:] or JOBS:
        began = time.perf_counter()
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            JOBS[name](Path(folder))
        print(f"{name}: ok, {time.perf_counter() - began:.0f} s")
