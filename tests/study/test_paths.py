"""Every analysis gives the same answer from the emitter's kernels as from plain `jit(vmap(...))`, and on a card."""

import numpy as np
import pytest
import xarray as xr

from experiments.gpu_check.calls import special_runs, stock_runs
from jaxpop.execution import targets
from jaxpop.study.records import ANALYSES
from tests.card import ON_HARDWARE, assert_same_but_for_sums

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


ON_A_CARD = EXAMPLES | special_runs() | stock_runs()
IN_FLOAT32 = [*special_runs(), *stock_runs(), "monte_carlo", "basins", "lyapunov"]


@pytest.mark.skipif(not ON_HARDWARE, reason="needs an NVIDIA card: see `make test-card`")
@pytest.mark.parametrize(
    ("title", "dtype"), [*((title, "float64") for title in ON_A_CARD), *((title, "float32") for title in IN_FLOAT32)]
)
def test_a_real_card_gives_the_cpus_answer(title, dtype, card, monkeypatch):
    expected = ON_A_CARD[title](dtype=dtype, progress=False)
    monkeypatch.setattr(targets, "_FEWEST_FOR_A_CARD", 1)
    launches = card()
    result = ON_A_CARD[title](dtype=dtype, progress=False)
    if "too large for one thread" in result.attrs.get("path_reason", ""):  # so XLA stood in, and rounds differently
        xr.testing.assert_allclose(result, expected, rtol=1e-9)
    else:
        assert_same_but_for_sums(result, expected)
    assert launches or "path" not in result.attrs
