"""Every analysis gives the same answer from the emitter's kernels as from plain `jit(vmap(...))`."""

import numpy as np
import pytest

from experiments.gpu_check.calls import special_runs
from jaxpop.study.records import ANALYSES

EXAMPLES = {title: call for record in ANALYSES.values() for title, call in record.examples.items()}
# The large basin map is chaotic, and magnifies the round-off in which the paths differ.
EXAMPLES |= {title: call for title, call in special_runs().items() if title != "a large basin map"}


@pytest.mark.slow
@pytest.mark.parametrize("title", EXAMPLES)
def test_the_plain_path_agrees(title):
    tuned, plain = (EXAMPLES[title](path=path, progress=False) for path in ("tuned", "plain"))
    assert "tuned" not in plain.attrs.get("path", "") and set(plain.variables) == set(tuned.variables)
    assert plain.attrs["notes"] == tuned.attrs["notes"]
    for name, variable in tuned.variables.items():
        if variable.dtype.kind in "fc":
            np.testing.assert_allclose(plain[name], variable, rtol=1e-7, atol=1e-9, err_msg=name)
        else:
            np.testing.assert_array_equal(plain[name], variable, err_msg=name)
