import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.analyses.basins import counting
from jaxpop.execution import progress
from jaxpop.orbits.census import census
from jaxpop.orbits.census.assignment import Assignment

# Starts beyond 1.5 are so few that the first scouts miss them.
STARTS = jp.table(x=np.insert(np.linspace(-1.4, 0.4, 5990), np.arange(10) * 499 + 3, [2.2] * 6 + [3.1] * 4))


def wells():
    """Each whole number attracts the starts that round to it."""
    return jp.Map(lambda s, p, t: s.x - 0.1 * jnp.sin(2 * np.pi * s.x), {"x": 0})


@pytest.fixture
def assigned(monkeypatch):
    """How many starts each chunk assigned. The `interrupt_at`-th is stopped as if by Ctrl-C."""

    class Chunks(list):
        interrupt_at = 0

    chunks, assign = Chunks(), Assignment.__call__

    def recorded(assignment, source, numbers):
        chunks.append(len(numbers))
        if len(chunks) == chunks.interrupt_at:
            raise KeyboardInterrupt
        return assign(assignment, source, numbers)

    monkeypatch.setattr(Assignment, "__call__", recorded)
    for module in (census, counting):
        monkeypatch.setattr(module, "LEFTOVERS_AT_ONCE", 4)
    return chunks


def test_a_stored_map_resumes_to_the_same_labels(tmp_path, assigned):
    expected = jp.basins(wells(), STARTS)
    np.testing.assert_allclose(
        expected["mean"].values[expected.label, 0], STARTS.inputs(wells(), range(6000)).state[:, 0].round(), atol=1e-9
    )
    assigned.clear()
    assigned.interrupt_at = 4
    with pytest.raises(KeyboardInterrupt):
        jp.basins(wells(), STARTS, store=tmp_path, chunk_size=1000, threads=1)
    with pytest.warns(jp.JaxpopWarning, match="partial"):
        assert (jp.load(tmp_path).label < -5).all()
    with pytest.raises(jp.InputError, match="different run"):
        jp.basins(wells(), STARTS, store=tmp_path, attractors=[[3.0]])
    assigned.clear()
    assigned.interrupt_at = 0
    resumed = jp.basins(wells(), STARTS, store=tmp_path, chunk_size=300, threads=2)
    assert sum(assigned) <= 3000
    xr.testing.assert_equal(resumed, expected)
    assert resumed.attrs.items() >= expected.attrs.items()
    np.testing.assert_array_equal(xr.open_zarr(tmp_path).label, expected.label)
    assert not list(tmp_path.rglob("*.draft"))


@pytest.mark.parametrize("file", ["assigned.draft", "checkpoint.npz"])
def test_a_spoiled_draft_is_labelled_again(file, tmp_path, assigned):
    expected = jp.basins(wells(), STARTS)
    assigned.clear()
    assigned.interrupt_at = 4
    with pytest.raises(KeyboardInterrupt):
        jp.basins(wells(), STARTS, store=tmp_path, chunk_size=1000, threads=1)
    unfinished = (tmp_path / "_progress" / "finished").read_text().partition("\n")[2].count("0")
    with (tmp_path / "_progress" / file).open("r+b") as spoiled:
        spoiled.write(bytes(4000))  # a block of the label 0
    assigned.clear()
    assigned.interrupt_at = 0
    xr.testing.assert_equal(jp.basins(wells(), STARTS, store=tmp_path), expected)
    assert sum(assigned) == (6000 if file == "checkpoint.npz" else 1000 * (unfinished + 1))


def test_a_finished_map_that_lost_labels_is_made_again(tmp_path):
    expected = jp.basins(wells(), STARTS, store=tmp_path)
    (tmp_path / "label" / "c" / "0").unlink()
    with pytest.raises(jp.InputError, match="damaged"):
        jp.load(tmp_path)
    xr.testing.assert_equal(jp.basins(wells(), STARTS, store=tmp_path), expected)


def test_a_store_whose_attractors_are_numbered_otherwise_is_refused(tmp_path, assigned):
    assigned.interrupt_at = 2
    with pytest.raises(KeyboardInterrupt):
        jp.basins(wells(), STARTS, store=tmp_path, chunk_size=1000, threads=1)
    checkpoint = tmp_path / "_progress" / "checkpoint.npz"
    with np.load(checkpoint) as saved:
        swapped = saved["landmarks"][::-1]
    np.savez(checkpoint, landmarks=swapped)
    with pytest.raises(jp.InputError, match="did not find the attractors"):
        jp.basins(wells(), STARTS, store=tmp_path)


def test_fractions_are_those_of_the_map_across_chunks_and_resume(tmp_path, assigned):
    expected = jp.basins(wells(), STARTS).drop_dims("member")
    xr.testing.assert_equal(jp.basin_fractions(wells(), STARTS), expected)
    assigned.clear()
    assigned.interrupt_at = 45  # after leftovers have added to the catalogue
    with pytest.raises(KeyboardInterrupt):
        jp.basin_fractions(wells(), STARTS, store=tmp_path, chunk_size=100, threads=1)
    with np.load(tmp_path / "_progress" / "checkpoint.npz") as saved:
        assert "party 0" in saved
    assigned.clear()
    resumed = jp.basin_fractions(wells(), STARTS, store=tmp_path, chunk_size=777)
    assert sum(assigned) < 6000
    xr.testing.assert_equal(resumed, expected)


def test_scouting_shows_that_it_is_alive(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    shown, update = progress.threading.Event(), progress.Progress.update
    monkeypatch.setattr(progress.Progress, "update", lambda *arguments: (update(*arguments), shown.set()))
    clock = progress.Clock()
    with progress.waiting_for("basins: scouting", True, clock), progress.Progress("inner", True, clock) as inner:
        assert shown.wait(60)
        inner.update(0.5)
    lines = capsys.readouterr().err.splitlines()
    assert lines and all(line.startswith("basins: scouting after") for line in lines)
