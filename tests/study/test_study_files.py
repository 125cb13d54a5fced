import contextlib
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.study import syntax
from jaxpop.study.document import Document
from jaxpop.study.ensembles import build_ensemble
from jaxpop.study.models import build_model
from tests.command import jaxpop, run_study

STUDY = """\
analysis = "simulate"
[model]
kind = "map"
state = { x = 0, y = 0 }
params = { a = 1.4, b = 0.3 }
[model.equations]
x = "1 - a*x^2 + y"
y = "b*x"
[grid]
x = { from = -0.5, to = 0.5, n = 3 }
[options]
time = 2
"""
X = np.array([-0.5, 0, 0.5])
FINAL = np.stack([1 - 1.4 * (1 - 1.4 * X**2) ** 2 + 0.3 * X, 0.3 * (1 - 1.4 * X**2)], axis=1)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def final(outcome):
    return outcome.json["values"]["final"]["data"]


@pytest.mark.parametrize(
    "text",
    [
        STUDY.encode("utf-16"),
        STUDY.replace("\n", "\r\n").encode("utf-8-sig"),
        ("# Hénon’s map\n" + STUDY).encode("cp1252"),
        STUDY.replace('= "', "= “").replace('"', "”").replace("-", "−").replace(" = ", "\u00a0= ").replace("*", "×"),
        STUDY.replace("a = 1.4", "α = 1.4").replace("a*x", "α*x").replace("0.3", ".3"),
        STUDY.replace("[model", "[Model").replace("simulate", "Simulate").replace("x = { from", "X = { From"),
        STUDY.replace("1.4", '"7/5"').replace("time = 2", 'Time = "2"').replace("n = 3", "n = 3.0"),
        "version = 1\n" + STUDY.replace("{ from = -0.5, to = 0.5, n = 3 }", "[-0.5, 0, 0.5]"),
    ],
    ids=["utf-16", "windows", "code page", "word processor", "greek", "case", "numbers as text", "list"],
)
def test_a_study_runs_the_same_however_it_was_typed(text):
    outcome = run_study(text, "--json")
    np.testing.assert_allclose(final(outcome), FINAL)
    assert outcome.json["warnings"] == []
    tomllib.loads(Path("results/study-1/study.toml").read_text("utf-8"))


def test_a_guessed_code_page_is_reported():
    outcome = run_study(STUDY.replace("*", "×").encode("cp1252"), "--json")
    np.testing.assert_allclose(final(outcome), FINAL)
    assert "Windows-1252" in outcome.json["warnings"][0] and "Windows-1252" in outcome.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("b*x", "b*z", "line 8: The equation for 'y', column 3: Unknown name 'z'"),
        ("a*x^2", "a x^2", "line 7: The equation for 'x', column 7: a sign is missing"),
        ('"b*x"', "b*x", "line 8: invalid value. Put text and expressions in double quotes"),
        ('y = "b*x"', 'x = "b*x"', "line 8: this name is given twice"),
        ("1.4", "1,4", "Write decimals with a point"),
        ("1.4", '"1,4"', "line 5: The value of 'a', column 2"),
        ("1.4", "nan", "line 5: 'a' holds NaN"),
        ("1.4", "2024-01-02", "line 5: 'a' must be a number"),
        ("{ from = -0.5, to = 0.5, n = 3 }", "[0,5, 1,5]", "line 10: [0,5, 1,5] seems to have decimal commas"),
        ("simulate", "simulte", "line 1: Unknown analysis 'simulte'. Did you mean 'simulate'"),
        ('analysis = "simulate"', "", "analysis is missing"),
        ('analysis = "simulate"\n[model]', '[model]\nanalysis = "simulate"', "line 2: analysis is missing"),
        ('analysis = "simulate"', 'version = 2\nanalysis = "simulate"\nnovelty = 1', "Upgrade jaxpop"),
        ("[options]", "[option]", "line 11: Unknown key 'option'. Did you mean 'options'"),
        ("[options]", "[Grid]", "given twice"),
        ("time = 2", "tiem = 2", "line 12: Unknown key of [options] 'tiem'. Did you mean 'time'"),
        ("time = 2", "", "needs time"),
        ("time = 2", "time = 2.5", "line 12: time (in steps) must be a whole number"),
        ("time = 2", "time = 2\nkeep = 3", "line 13: keep must be text"),
        ('kind = "map"\n', "", "model.kind is missing"),
        ("params", "parameters", "line 5: Unknown key of [model] 'parameters'. Did you mean 'params'"),
        ("x = { from", "z = { from", "line 10: Unknown name 'z'"),
        (", n = 3", "", "line 10: grid.x.n is missing"),
        ("n = 3", "n = 0", "line 10: The number of points of 'x'"),
        ("n = 3", "n = 1e12", "the limit is 10,000,000"),
        ("n = 3", 'n = 3, scale = "log"', "above 0"),
        ("[options]", "[sample]\nn = 5\nx = [0, 1]\n[options]", "set twice"),
        ("[options]", "[sample]\nn = 5\ny = 1\n[options]", "needs a range"),
        ("[options]", '[derive]\ny = "t"\n[options]', "cannot depend on 't'"),
        ("[options]", '[table]\nfile = "data\\new.csv"\n[options]', "write / instead"),
        ("[options]", '[table]\nfile = "none.csv"\n[options]', "line 12: There is no file none.csv"),
        ("time = 2", "time = " + "[" * 5000, "nested more than 20"),
        ("time = 2", "a" + ".a" * 50_000 + " = 1", "nested more than 20"),
        ("time = 2", "#" * 300_000, "larger than the limit of 0.25 MiB"),
        (STUDY, "# nothing", "is empty"),
    ],
    ids=lambda text: text[:25],
)
def test_faults_are_reported_with_their_line_and_fix(old, new, message):
    assert old in STUDY
    outcome = run_study(STUDY.replace(old, new))
    assert outcome.code == 2 and outcome.err.startswith("Error: study.toml") and message in outcome.err


def built(text):
    top = Document(*syntax.parse(f'analysis = "simulate"\n{text}', "study")).top
    model = build_model(top.section("model"), {}).model
    return model, build_ensemble(top, model)


def test_letter_case_is_not_forgiven_where_two_names_differ_by_it():
    model = '[model]\nkind = "map"\nstate = { Rx = 1 }\nparams = { rx = 2 }\nequations = { Rx = "rx*Rx" }\n[grid]\n'
    assert built(model + "rx = [1]\nRx = [1]")[1].dims == ("rx", "Rx")
    with pytest.raises(jp.InputError, match="Unknown name 'RX'"):
        built(model + "RX = [1]")


def test_stock_models_take_their_own_arguments_and_a_solver():
    model, starts = built(
        '[model]\nname = "generalised-lotka-volterra"\nparams = { n = 3, A[0,1] = -0.5 }\n'
        'solver = { method = "RK4", dt = 0.1 }\n[grid]\nx[2] = { from = 0.01, to = 1, n = 3, scale = "log" }'
    )
    assert model.params["A"][0, 1] == -0.5 and model.solver == jp.RK4(0.1)
    np.testing.assert_allclose(starts.inputs(model, range(3)).state[:, 2], [0.01, 0.1, 1])


def test_samples_are_those_of_python():
    from scipy import stats

    model, starts = built(
        '[model]\nname = "ricker"\n[sample]\nn = 1e3\nseed = 4\nN = [1, 2]\n'
        'r = { distribution = "normal", mean = 2, sd = 0.1 }\n[derive]\nK = "r*N"'
    )
    expected = jp.sample(1000, N=(1, 2), r=stats.norm(2, 0.1), seed=4).derive(K=lambda v: v.r * v.N)
    np.testing.assert_equal(starts.inputs(model, range(1000)), expected.inputs(model, range(1000)))


def test_files_are_found_beside_the_study_and_copied_with_it():
    Path("work").mkdir()
    Path("work/starts.csv").write_text("Starts\nX;site\n-0,5;A\n0;B\n0,5;C\n", "utf-16")
    Path("work/model.py").write_text(
        "import jaxpop as jp\nprint('hello')\n"
        "henon = jp.Map(lambda s, p, t: (1 - p.a * s.x**2 + s.y, p.b * s.x), {'x': 0, 'y': 0}, {'a': 1, 'b': 0.3})\n"
        "def scaled(by=1):\n    return henon.replace(a=0.7 * by)\n"
    )
    rest = '\n[table]\nfile = "starts.csv"\n[options]\ntime = 2'
    for model in ("params = { a = 1.4 }", 'name = "scaled"\nparams = { by = 2 }'):
        text = f'analysis = "simulate"\n[model]\nfile = "model.py"\n{model}{rest}'
        np.testing.assert_allclose(final(run_study(text, "--json", name="work/a.toml")), FINAL)
    shutil.rmtree("work")
    np.testing.assert_allclose(final(jaxpop("run", "results/a-2/study.toml", "--json")), FINAL)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1", "defines no jp.Map or jp.Flow"),
        ("x = 1\ny = (", "model.py, line 2: SyntaxError"),
        ("x = 1\nraise SystemExit(0)", "model.py, line 2: SystemExit"),
        (
            "import jaxpop as jp\ndef f(s, p, t):\n  return s.x if s.x else 1\nm = jp.Map(f, {'x': 1})",
            "line 3: The rule",
        ),
    ],
)
def test_faults_in_a_python_model(code, message):
    Path("model.py").write_text(code)
    outcome = run_study('analysis = "basins"\n[model]\nfile = "model.py"')
    assert outcome.code == 2 and message in outcome.err


def test_a_misspelt_column_is_not_ignored():
    Path("starts.csv").write_text("x,aa\n1,2\n")
    outcome = run_study(STUDY + '[table]\nfile = "starts.csv"')
    assert outcome.code == 2 and "Unknown name 'aa'. Did you mean 'a'" in outcome.err


scalars = st.one_of(st.booleans(), st.integers(-(10**9), 10**9), st.floats(allow_nan=False), st.text(max_size=8))
keys = st.text(max_size=6)
tables = st.dictionaries(
    keys,
    st.one_of(scalars, st.lists(scalars, max_size=3), st.dictionaries(keys, scalars, min_size=1, max_size=2)),
    max_size=4,
)


@settings(max_examples=150)
@given(tables)
def test_what_is_written_is_read_back_untouched(data):
    text = syntax.dumps(data)
    assert tomllib.loads(text) == data == syntax.parse(text, "study")[0]


@settings(max_examples=200)
@given(st.integers(0, len(STUDY)), st.integers(0, 12), st.sampled_from(["", *'[]{}"=,.\n#x1-', "[]", "{}", "true"]))
def test_a_damaged_study_is_built_or_gets_an_input_error(place, length, text):
    with contextlib.suppress(jp.InputError):
        top = Document(*syntax.parse(STUDY[:place] + text + STUDY[place + length :], "study")).top
        model = build_model(top.section("model"), {}).model
        starts = build_ensemble(top, model)
        assert starts is None or starts.size > 0


SEASONS = """\
analysis = "simulate"
[model]
kind = "flow"
state = { x = 1, water = 0, stock = 1 }
params = { tau = 1, h = 0.5 }
history = { x = "0*x" }
[model.equations]
x = "-delay(x, tau)"
water = "interp(t, T, rain)"
stock = "0"
[[model.jumps]]
every = 1
set = { stock = "(1 - h)*stock" }
[[model.jumps]]
when = "water > 1"
set = { stock = "stock + 8" }
[model.drivers]
file = "rain.csv"
columns = { T = "day", rain = "mm" }
[options]
time = 3
"""


def test_jumps_a_history_and_a_driver_from_a_table():
    Path("rain.csv").write_text("day,mm\n0,0\n2,2\n3,0\n")
    assert run_study(SEASONS, "--out", "first").code == 0
    assert jaxpop("run", "first/study.toml", "--out", "again").code == 0
    for folder in ("first", "again"):
        np.testing.assert_allclose(jp.load(f"{folder}/data.zarr").final, [-0.5, 3, 8.5 / 4], rtol=1e-8)
    assert "every 1: stock = (1 - h)*stock" in Path("first/report.html").read_text()
    Path("rain.csv").write_text("day,mm\n0,0\n3,2\n2,0\n")
    refused = run_study(SEASONS)
    assert refused.code == 2 and "line 9" in refused.err and "Sort the series" in refused.err
