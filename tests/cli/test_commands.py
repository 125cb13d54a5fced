import csv
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.cli import checking
from jaxpop.execution.kernels.card import ProvenKernel
from jaxpop.study.document import Document
from jaxpop.study.run import all_warnings
from tests.card import keeping_subnormals
from tests.command import WELLS, jaxpop, run_study

DECAY = """\
analysis = "simulate"
[model]
kind = "map"
state = { x = 8 }
params = { a = 0.5 }
equations = { x = "a*x" }
[options]
time = 3
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def final(outcome):
    return outcome.json["values"]["final"]["data"]


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxpop", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "basins" in done.stdout and "typer" in imported
    assert not imported & {"jax", "numpy", "matplotlib", "xarray", "scipy"}


def test_a_basin_study_leaves_everything():
    summary = run_study(WELLS, "--out", "out", "--json", "--format", "svg", "--format", "PDF").json
    x, y = np.meshgrid(np.linspace(-1, 1.5, 12), np.linspace(-1, 1, 8), indexing="ij")
    right = x > y / 2
    assert [(a["kind"], a["fraction"]) for a in summary["attractors"]] == [
        ("point", right.mean()),
        ("point", (~right).mean()),
    ]
    assert summary["attractors"][0]["mean"]["x"] == pytest.approx(1)
    assert summary == json.loads(Path("out/summary.json").read_text())
    assert sorted(summary["files"]) == sorted(path.name for path in Path("out").iterdir())
    assert Path("out/basins.pdf").read_bytes().startswith(b"%PDF") and ">x</text>" in Path("out/basins.svg").read_text()
    assert Path("out/study.toml").read_text() == WELLS
    for data in (jp.load("out/data.zarr"), xr.open_zarr("out/data.zarr", chunks=None, consolidated=False)):
        np.testing.assert_array_equal(data.label, ~right)
        assert data.attrs["format_version"] == 1
    with open("out/label.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 96 and all(int(row["label"]) == (float(row["x"]) < float(row["y"]) / 2) for row in rows)
    assert jaxpop("show", "out", "--json").json["attractors"] == summary["attractors"]
    assert summary["answer"] in jaxpop("show", "out/data.zarr").out


def test_basins_of_a_stock_model_from_flags():
    printed = jaxpop("basins", "Ricker", "--set", "R=1.5", "--set", "K=6/2", "--x", "n=0.5:4", "-n", "8")
    assert printed.code == 0 and "1 attractor" in printed.out and "95% interval" in printed.out
    result = jp.load("results/ricker-1/data.zarr")
    np.testing.assert_allclose(result.N, np.linspace(0.5, 4, 8))
    assert result["mean"].item() == pytest.approx(3)
    assert Path("results/ricker-1/basins.png").read_bytes().startswith(b"\x89PNG")
    again = jaxpop("run", "results/ricker-1/study.toml", "--json").json
    assert again["model"]["params"] == {"r": 1.5, "K": 3}


def test_the_default_map_of_the_conflict_model():
    from jaxpop.cli.running import basin_study

    grid = basin_study("conflict-migration", None, [None, None], "512", None).top.data["grid"]
    assert grid == {"P1": {"from": 0.5, "to": 40, "n": 512}, "P2": {"from": 0.5, "to": 60, "n": 512}}
    grid = basin_study("conflict-migration", None, ["P2", "R1=1:2*3"], "40x30", None).top.data["grid"]
    assert list(grid.items()) == [("P2", {"from": 0.5, "to": 60, "n": 40}), ("R1", {"from": 1, "to": 6, "n": 30})]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("basins conflict-migraton", "Did you mean 'conflict_migration'"),
        ("basins conflict-migration --set alpah=1", "Did you mean 'alpha'"),
        ("basins conflict-migration --set alpha", "NAME=VALUE"),
        ("basins conflict-migration --set alpha=0,1", "decimals with a point"),
        ("basins conflict-migration --set P1=3", "would have no effect"),
        ("basins conflict-migration --x R1", "its range"),
        ("basins conflict-migration --x P1 --y P1", "both"),
        ("basins conflict-migration --x P1=-1:1", "declared positive"),
        ("basins conflict-migration --x alpha=0:1", "is a parameter"),
        ("basins conflict-migration -n 0", "--resolution"),
        ("basins conflict-migration -n 1000000", "TiB"),
        ("basins conflict-migration --format jpg", "png, svg, pdf"),
        ("basins study.toml", "jaxpop run"),
        ("run nothing.toml", "There is no file"),
        ("run .", "is a folder"),
        ("show .", "not a result"),
        ("models rickr", "Did you mean 'ricker'"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message, compilations):
    before, outcome = compilations(), jaxpop(*arguments.split())
    assert (outcome.code, outcome.out) == (2, "") and message in outcome.err and "Traceback" not in outcome.err
    assert compilations() == before and not list(Path().glob("results/*"))


def test_nothing_is_overwritten_unasked():
    assert [run_study(DECAY, "--json").json["folder"] for _ in "12"] == [str(Path(f"results/study-{n}")) for n in "12"]
    assert run_study(DECAY + 'keep = "trajectory"', "--out", "out").code == 0
    Path("out/notes.txt").write_text("mine")
    refused = run_study(DECAY, "--out", "out")
    assert refused.code == 2 and "--overwrite" in refused.err
    assert run_study(DECAY.replace("time = 3", "time = -3"), "--out", "out", "--overwrite").code == 2
    assert Path("out/trajectory.png").exists()
    assert final(run_study(DECAY, "--out", "out", "--overwrite", "--json", "--set", "a=1")) == [8]
    assert jp.load("out/data.zarr").final.item() == 8
    assert Path("out/notes.txt").read_text() == "mine" and not Path("out/trajectory.png").exists()
    for folder in (".", "study.toml"):
        assert run_study(DECAY, "--out", folder, "--overwrite").code == 2
    assert Path("study.toml").read_text() == DECAY
    assert run_study(DECAY, "--out", "a/b").code == 0


def test_a_folder_with_only_a_desktops_files_is_empty():
    Path("out").mkdir()
    for name in (".DS_Store", "._out", "Thumbs.db", "desktop.ini"):
        Path("out", name).touch()
    assert final(run_study(DECAY, "--out", "out", "--json")) == [1]


@pytest.mark.parametrize(
    ("broken", "suffix"),
    [("execution.store.Store.write", "nc"), ("study.keeping.save", "pickle"), ("report.outputs.page", "zarr")],
)
def test_a_run_that_cannot_be_saved_says_where_its_result_is(broken, suffix, monkeypatch):
    monkeypatch.setattr(f"jaxpop.{broken}", lambda *_, **__: 1 / 0)
    outcome = run_study(DECAY, "--out", "out")
    assert outcome.code == 1 and "division by zero" in outcome.err
    path = Path(re.search(rf"is safe in (.*\.{suffix})", outcome.err)[1])
    assert (pickle.loads(path.read_bytes()) if suffix == "pickle" else jp.load(path)).final.item() == 1


def test_copies_of_inputs_differ_in_more_than_case():
    document = Document({"analysis": "fit", "model": {"first": "a/Counts.csv", "second": "b/counts.csv"}})
    for key in ("first", "second"):
        document.top.section("model").file(key)
    assert list(document.inputs) == ["inputs/Counts.csv", "inputs/other-counts.csv"]


def test_overwriting_removes_nothing_outside_the_folder():
    run_study(DECAY, "--out", "out")
    summary = json.loads(Path("out/summary.json").read_text())
    Path("out/summary.json").write_text(json.dumps({**summary, "files": [*summary["files"], "../keep.txt"]}))
    Path("keep.txt").write_text("mine")
    assert run_study(DECAY, "--out", "out", "--overwrite").code == 0 and Path("keep.txt").exists()


def test_flags_that_change_the_result_are_in_the_study_as_run():
    first = run_study(DECAY, "--out", "out", "--set", "a=1/3", "--float32", "--threads", "1", "--json")
    second = jaxpop("run", "out/study.toml", "--json")
    assert final(first) == final(second) == [pytest.approx(8 / 27, rel=1e-6)]
    assert final(first) != [8 / 27]
    assert second.json["settings"]["dtype"] == "float32"


def test_a_stored_run_resumes():
    study = DECAY + "[grid]\nx = [8, 16]"
    assert final(run_study(study, "--store", "run.zarr", "--json")) == [[1], [2]]
    written = {path: path.stat().st_mtime_ns for path in Path("run.zarr/final").rglob("*")}
    summary = run_study(study, "--store", "run.zarr", "--json").json
    assert written == {path: path.stat().st_mtime_ns for path in written} and "data.zarr" not in summary["files"]
    assert final(jaxpop("show", summary["folder"], "--json")) == [[1], [2]]
    other = run_study(study, "--store", "run.zarr", "--set", "a=2")
    assert other.code == 2 and "run.zarr" in other.err


def test_a_scheduler_runs_the_work():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        study = DECAY + '[grid]\na = [0.5, 1]\n[derive]\nx = "8/a"'
        assert final(run_study(study, "--scheduler", cluster.scheduler_address, "--json")) == [[2], [8]]
        assert cluster.workers[0].state.executed_count > 0


@pytest.mark.parametrize(
    ("error", "code"), [(KeyboardInterrupt, 130), (OSError(28, "No space left"), 1), (KeyError, 1)]
)
def test_exit_codes(monkeypatch, error, code):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("jaxpop.analyses.simulate.collect", fail)
    outcome = run_study(DECAY, "--out", "out", "--json")
    assert (outcome.code, outcome.out) == (code, "") and "Traceback" not in outcome.err and not Path("out").exists()


def test_a_figure_that_fails_does_not_lose_the_result():
    outcome = run_study(WELLS + '[figures]\nx = "z"', "--json")
    assert "report.html" in outcome.json["files"] and "Warning: The figure 'basins' was left out" in outcome.err


@pytest.mark.parametrize("name", [None, *jp.models.CATALOG])
def test_every_starter_is_a_valid_study(name):
    from jaxpop.study.document import Document
    from jaxpop.study.ensembles import build_ensemble
    from jaxpop.study.models import build_model

    assert jaxpop("new", *(["--model", name] if name else [])).code == 0
    top = Document.read("study.toml").top
    model = build_model(top.section("model"), {}).model
    assert build_ensemble(top, model).size in (128, 128**2)
    assert name is None or model.describe() == jp.models.CATALOG[name]().describe()
    assert jaxpop("new").code == 2


def test_models_are_listed_and_described():
    assert len(jaxpop("models", "--json").json["models"]) == len(jp.models.CATALOG)
    assert "conflict-migration" in jaxpop("models").out
    assert jaxpop("models", "conflict-migration", "--json").json["params"]["alpha"] == 0.05
    text = jaxpop("models", "conflict-migration").out
    assert "P1 = 0.5:40" in text and "Source:" in text and "Args:" not in text


def test_info():
    facts = jaxpop("info", "--json").json
    assert facts["precision"] == "float64" and facts["tuned"]
    assert "Tuned CPU path" in jaxpop("info").out


def test_check_verifies_the_machine_and_fails_on_a_wrong_result(monkeypatch):
    cases = checking._cases()
    monkeypatch.setattr(checking, "_cases", lambda: {"map": cases["map"]})
    outcome = jaxpop("check", "--json")
    assert outcome.code == 0 and [case["path"] for case in outcome.json["cases"]] == ["tuned"] * 2

    def faulty(model, starts, **options):
        result = cases["map"].analysis(model, starts, **options)
        return result.assign(final=result.final * (1 if "path" in options else 1.001))

    monkeypatch.setattr(checking, "_cases", lambda: {"map": cases["map"]._replace(analysis=faulty)})
    outcome = jaxpop("check")
    assert outcome.code == 1 and outcome.out.count("WRONG") == 1


def check_on_a_card(monkeypatch, *names):
    cases = checking._cases()
    monkeypatch.setattr(checking, "_cases", lambda: {name: cases[name] for name in names})
    monkeypatch.setattr(checking, "_MEMBERS_ON_A_CARD", 2048)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in ("Monte Carlo", "extinction") else pytest.mark.slow)
        for name in checking._cases()
    ],
)
def test_check_passes_on_a_sound_card_and_times_the_cpu_beside_it(name, card, monkeypatch):
    check_on_a_card(monkeypatch, name)
    launches = card()
    report = jaxpop("check", "--json").json
    assert launches and report["passed"] and [case["precision"] for case in report["cases"]] == ["float64", "float32"]
    assert all(case["path"] == "tuned" and 0 < case["cpu_seconds"] != case["seconds"] for case in report["cases"])


def test_check_fails_when_a_card_launches_nothing(card, monkeypatch):
    def refuse(text):
        raise RuntimeError("CUDA_ERROR_INVALID_PTX")

    check_on_a_card(monkeypatch, "extinction")
    card(refuse)
    outcome = jaxpop("check")
    assert outcome.code == 1 and outcome.out.count("FELL BACK") == 2 and "On the CPU" in outcome.out
    error = outcome.err.splitlines()[-1]
    assert error.startswith("Error: The tuned kernels did not run") and "CUDA_ERROR_INVALID_PTX" in error
    outcome = jaxpop("check", "--json")
    assert outcome.code == 1 and not json.loads(outcome.out)["passed"]


def test_check_sees_a_population_that_a_card_keeps_alive(card, monkeypatch):
    check_on_a_card(monkeypatch, "extinction")
    monkeypatch.setattr(ProvenKernel, "_first_run", lambda self, *args: self._kernel.run(*args))
    card(keeping_subnormals)
    outcome = jaxpop("check")
    assert outcome.code == 1 and outcome.out.count("WRONG") == 2


def test_each_doubt_is_printed_once():
    study = DECAY.replace("simulate", "monte_carlo") + "precision = 1e-9\n[sample]\nn = 64\nx = [0, 1]"
    for outcome in (run_study(study, "--out", "out"), jaxpop("show", "out")):
        assert outcome.code == 0 and outcome.err.count("Warning:") == outcome.err.count("members ran out") == 1


def test_doubts_that_were_raised_together_are_told_apart():
    census = xr.Dataset(attrs={"notes": json.dumps(["1 is lost.", "Two."])})
    measure = xr.Dataset(attrs={"notes": json.dumps(["Two."])})
    raised = ["1 is lost. Two.", "Two. Not noted.", "21 is lost.", "21 is lost."]
    assert all_warnings([census, measure], raised) == ["1 is lost.", "Two.", "Not noted.", "21 is lost."]
