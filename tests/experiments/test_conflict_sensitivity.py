import csv

import pytest

from experiments.conflict_sensitivity import run


@pytest.mark.slow
def test_the_shift_and_the_onset(tmp_path):
    run(tmp_path, small=True)
    with open(tmp_path / "elasticities.csv", encoding="utf-8-sig") as file:
        prey, _, onset = csv.DictReader(file)
    assert float(prey["Value"]) == pytest.approx(0.04350697, abs=1e-8)
    assert float(onset["Value"]) == pytest.approx(0.00742695, abs=1e-8)
    # Counting in other units multiplies b, c and e alike: it scales the shift, and leaves the onset alone.
    assert sum(float(prey[name]) for name in "bce") == pytest.approx(-1, abs=2e-3)
    assert sum(float(onset[name]) for name in "bce") == pytest.approx(0, abs=2e-3)
    assert (tmp_path / "controls.png").exists()
