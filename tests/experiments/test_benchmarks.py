import shutil

import pytest

from experiments.benchmarks.harness import measure
from experiments.benchmarks.works import WORKS

SMALL = WORKS["conflict"]._replace(members=40, time=50)


@pytest.mark.slow
def test_answers_are_compared_before_anything_is_timed():
    peer = "C" if shutil.which("cc") else "plain JAX"
    rows = [row.split(" | ") for row in measure(SMALL._replace(peers=(peer,)), repeats=1)]
    assert [row[1] for row in rows] == ["jaxpop", peer]
    with pytest.raises(SystemExit, match="differs from jaxpop"):
        list(measure(SMALL._replace(peers=(), tolerance=-1), repeats=1))
