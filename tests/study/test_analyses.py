"""Every analysis, from a study file to its answer, on models whose answers are known."""
# ruff: noqa: E501

import math
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.study.records import ANALYSES, described
from jaxpop.study.records.examples import ricker, scattered
from tests.command import WELLS, jaxpop, run_study

BASINS = WELLS.removeprefix('analysis = "basins"\n')
# The fixed point is 1 - 1/r, with multiplier 2 - r. It flips at r = 3.
LOGISTIC = '[model]\nkind = "map"\nstate = { x = 0.2 }\nparams = { r = 2.5 }\nequations = { x = "r*x*(1 - x)" }\n'
SAMPLE = LOGISTIC + "[sample]\nn = 256\nx = [0.1, 0.9]\n"
SETTLED = "transient = 100\ntime = 1\n"
BRANCH = 'parameter = "r"\nbetween = { from = 2, to = 3.3 }'
RIVALS = """\
[model]
kind = "map"
state = { x = 1, y = 1 }
equations = { x = "2*x/(1 + x + 2*y)", y = "2*y/(1 + y + 2*x)" }
[grid]
x = [0, 0.4, 1.1]
y = [0, 0.5, 1.2]
"""
KOLMOGOROV = """\
[model]
kind = "flow"
state = { x = 1, y = 1 }
equations = { x = "x*(3 - x - y)", y = "y*(-1 + x - 3*y)" }
"""

# The analysis, its model and starts, its options, and a part of its answer.
CASES = [
    ("simulate", LOGISTIC, 'time = 100\nkeep = ["final", "trajectory"]\ntimes = { from = 0, to = 100, n = 11 }', "x = 0.6."),
    ("basins", BASINS, 'features = "abs(x)"', "1 attractor: 100%"),
    ("basin_fractions", BASINS, "", "2 attractors"),
    ("basin_sweep", BASINS, "along = { a = [0.1, 0.2] }", "follows 2 attractors: 0 for a = 0.1 to 0.2"),
    ("tipping", BASINS, "along = { a = [0.2, 0.1] }", "from 0.2 to 0.1, the starts that end elsewhere are 0% of"),
    ("basin_entropy", BASINS, "box = 2", "does not show that the boundary is fractal"),
    ("uncertainty_exponent", BASINS, "boxes = [2, 3, 4]", "so the boundary has dimension"),
    ("minimal_shock", BASINS, "attractors = true\nunits = { x = 2 }\ntrials = 64", "over 2 attractors has size 0.5"),
    ("resilience", BASINS, "trials = 64\ntimes = [5, 50]", "amplification 1 and distance to the edge 0.894."),
    ("edge_states", BASINS, "tracks = 2\nalong = { a = [0.1, 0.2] }", "1 edge state for a = 0.1 to 0.2: point between attractor 0 and attractor 1."),
    ("wada", BASINS, "refine = true", "No three basins"),
    ("phase_portrait", RIVALS, "orbits = 2", ": 4, of which stable: 2, and saddles: 1."),
    ("lyapunov", LOGISTIC, "time = 1000", f"is {math.log(0.5):.4g} ±"),
    ("orbit_diagram", LOGISTIC + "[grid]\nr = [2, 2.5]\n", 'points = 4\nfollow = "R"', "x = 0.5 to 0.6"),
    ("regimes", LOGISTIC + "[grid]\nr = [2, 2.5, 2.8, 3.2]\n", "", "point (75%) and cycle (25%)"),
    ("equilibria", LOGISTIC, "", "2 equilibria, with 1 stable"),
    ("periodic_orbits", LOGISTIC.replace("2.5", "3.2"), "period = 2", "1 cycle, with 1 stable. The period is 2"),
    ("continuation", LOGISTIC, BRANCH, "flip at r = 3."),
    ("monte_carlo", SAMPLE, SETTLED + 'of = { twice = "2*x" }\nevents = { high = "x > 0.5" }', "high has probability 1 "),
    ("compare", SAMPLE, SETTLED + 'variants = { slow = { r = 2 }, fast = {} }\npayoff = "x^2"', "fast has the highest mean, 0.36"),
    ("kolmogorov_bounds", KOLMOGOROV, 'prey = "x"', "close, and every positive solution ends within x = 2.5 and y = 0.5"),
    ("block_bounds", KOLMOGOROV, "", "close, and every positive solution ends within x = 2.5 and y = 0.5"),
    ("sensitivity", LOGISTIC, SETTLED + 'of = "x"\nwrt = "r"', "is 0.6; it is most sensitive to r, with elasticity 0.667"),
    ("attractor_sensitivity", LOGISTIC, 'of = "x^2"', "is 0.36; it is most sensitive to r, with elasticity 1.33"),
    ("bifurcation_sensitivity", LOGISTIC.replace("2.5", "2.5, k = 1").replace("r*x", "k*r*x"), BRANCH, "k, with elasticity -1"),
    ("response", SAMPLE, SETTLED + 'of = "x"\nstep = { r = 1e-3 }', "r, with elasticity 0.667"),
    ("sobol_indices", SAMPLE + "r = [2, 2.5]\n", SETTLED + 'of = "x"', "depends most on r"),
    ("fit", LOGISTIC, 'data = { file = "data.csv", columns = { time = "year", x = "share" } }\nunknowns = "r"\nsigma = 0.01\nbounds = { r = [0, inf] }', "r = 2 ±"),
    ("solve_for", LOGISTIC, SETTLED + 'unknowns = ["r"]\nof = "x"\ntarget = "1/2"', "met at r = 2."),
]  # fmt: skip


def test_every_analysis_is_covered():
    assert set(ANALYSES) == {case[0] for case in CASES}


@pytest.mark.parametrize(("analysis", "model", "options", "answer"), CASES, ids=[case[0] for case in CASES])
def test_from_a_study_to_its_answer(analysis, model, options, answer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxpop.report.figures._PAGE_DPI", 20)
    saved = []
    monkeypatch.setattr("jaxpop.study.keeping.save", lambda result, path: saved.append(result) or jp.save(result, path))
    years = np.arange(5)
    rows = [f"{year};{share}".replace(".", ",") for year, share in zip(years, (1 - 0.6**2.0**years) / 2)]
    Path("data.csv").write_text("\n".join(["Year;Share", *rows, "5;NA"]))
    study = f'analysis = "{analysis}"\n{model}[options]\n{options}'
    summary = run_study(study, "--json", "--out", "out", "--format", "svg").json
    assert answer in summary["answer"] and summary["warnings"] == []
    assert {Path(name).suffix for name in summary["files"]} >= {".csv", ".html", *[".svg"] * (analysis != "solve_for")}
    assert summary["answer"] in jaxpop("show", "out").out
    xr.testing.assert_identical(jp.load("out/data.zarr"), saved[-1].assign_attrs(format_version=1, complete=1))


@pytest.mark.parametrize(("statistic", "words"), [("final", "final value"), ("mean", "time average")])
def test_monte_carlo_names_its_statistic(statistic, words):
    result = jp.monte_carlo(ricker(), scattered(), time=1, transient=100, statistic=statistic)
    assert described(result).answer() == f"Over 64 members, the mean {words} is N = 1."


@pytest.mark.parametrize(
    ("along", "answer"),
    [
        ("{ a = [0.1, 0.2], k = [2, 3, 4] }", "Over 6 sets of a and k, the census follows 2 attractors: 0 at 100%"),
        ('{ file = "posterior.csv" }', "Over 3 sets of a and k, the census follows 2 attractors: 0 at 100%"),
    ],
    ids=["plane", "table"],
)
def test_a_sweep_over_a_plane_or_a_table(along, answer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxpop.report.figures._PAGE_DPI", 20)
    Path("posterior.csv").write_text("a,k\n0.1,2\n0.2,3\n0.15,4\n")
    study = BASINS.replace("a = 0.2", "a = 0.2, k = 2").replace('"y/2"', '"y/k"') + f"[options]\nalong = {along}"
    summary = run_study(f'analysis = "basin_sweep"\n{study}', "--json", "--format", "svg").json
    assert answer in summary["answer"] and "Two or more coexist at 100%" in summary["answer"]
    assert summary["warnings"] == [] and sum(name.endswith(".svg") for name in summary["files"]) == 3
    assert "Only basin_sweep takes more" in run_study(f'analysis = "wada"\n{study}').err
