"""The validation tells a right result from a wrong one."""

import math
from pathlib import Path

from experiments.model_files import sbml
from tests.formats.model_files.sbml_files import DECAY, initial, write

SETTINGS = "start: 0\nduration: 2\nsteps: 1\nvariables: A\nabsolute: 1e-7\nrelative: 1e-4\namount: A\n"


def test_verdicts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, (more, factor) in enumerate([([], 1), ([], 1.001), ([initial("A", "z")], 1)]):
        write(*DECAY, *more, name=f"{number}-sbml-l3v2.xml")
        Path(f"{number}-settings.txt").write_text(SETTINGS)
        Path(f"{number}-results.csv").write_text(f"time,A\n0,6\n2,{6 / math.e * factor}\n")
    cases = map(sbml.Case.read, sorted(tmp_path.glob("*-settings.txt")))
    assert [sbml.judge(case)[0] for case in cases] == ["right", "wrong", "refused"]
