"""What differs on Windows, and in a forked process."""

import os
import subprocess
import sys
import types

import numpy as np
import pytest

import jaxpop as jp
from jaxpop.cli import terminal
from jaxpop.execution import disk

FORKING = """
import multiprocessing, jaxpop as jp

model = jp.Map(lambda s, p, t: p.r * s.x, {"x": 1.0}, {"r": 2.0})

def job(kind):
    try:
        if kind == "a jump's time":  # which XLA works out as the model is built
            jp.from_equations({"x": "x"}, {"x": 1}, {"a": 1}, kind="map", jumps=[{"at": "2*a", "set": {"x": 0}}])
        path = "plain" if kind == "plain" else "tuned"
        return jp.simulate(model, jp.grid(r=[2] * 64), time=3, threads=2, path=path).final.max().item()
    except jp.InputError as error:
        return "spawn" in str(error)

job("tuned"), job("plain")
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(job, ["tuned", "plain", "a jump's time", "tuned"]).get(100))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_forked_child_answers_or_says_to_spawn():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[8.0, True, True, 8.0]"


def test_windows_syncs_a_file_without_opening_it_as_text(tmp_path, monkeypatch):
    binary = 0x8000
    flags = []
    windows = types.SimpleNamespace(**vars(os) | {"O_BINARY": binary})
    windows.open = lambda path, given: flags.append(given) or os.open(path, os.O_RDWR)
    monkeypatch.setattr(disk, "os", windows)
    monkeypatch.setattr(disk, "sys", types.SimpleNamespace(platform="win32"))
    disk.write_durably(tmp_path / "chunk", b"\x1a")
    assert flags == [os.O_RDWR | binary]


@pytest.mark.parametrize("analysis", [jp.simulate, jp.basins])
def test_chunks_that_lost_their_last_byte_are_mended_by_the_same_call(tmp_path, analysis):
    def run():
        starts = jp.grid(N=np.linspace(0.1, 2, 9))
        return analysis(jp.models.ricker(r=1.5), starts, time=500, chunk_size=4, store=tmp_path / "run.zarr").load()

    whole = run()
    chunks = [file for file in tmp_path.rglob("*") if file.is_file() and "c" in file.relative_to(tmp_path).parts]
    assert len(chunks) > 5
    for file in chunks:
        file.write_bytes(file.read_bytes()[:-1])
    with pytest.raises(jp.InputError, match="damaged"):
        jp.load(tmp_path / "run.zarr")
    assert run().equals(whole) and jp.load(tmp_path / "run.zarr").equals(whole)


@pytest.mark.parametrize(
    ("system", "path", "typed"),
    [
        ("win32", r"studies\a.toml", r"studies\a.toml"),
        ("win32", r"C:\my studies\a.toml", r'"C:\my studies\a.toml"'),
        ("win32", "R&D.toml", '"R&D.toml"'),
        ("win32", "%PATH%.toml", '""^%"PATH"^%".toml"'),
        ("linux", "my studies/a.toml", "'my studies/a.toml'"),
    ],
)
def test_a_path_is_quoted_for_the_shell_of_the_system(monkeypatch, system, path, typed):
    monkeypatch.setattr(terminal, "sys", types.SimpleNamespace(platform=system))
    assert terminal.quoted(path) == typed
