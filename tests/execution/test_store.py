import errno
import json
import os
import pickle
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from jaxpop.execution import memory, streaming
from jaxpop.execution.blocks import Blocks
from jaxpop.execution.members import MemberSource
from jaxpop.execution.runner import Runner
from jaxpop.execution.store import Store
from tests import published

FORMAT_1 = Path(__file__).parent / "format-1.zarr"
pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ members failed")  # some of the starts diverge on purpose

STARTS = jp.grid(a=[1.0, 1.4]) * jp.sample(60, x=(0, 2.5))


def simulate(model=None, starts=STARTS, **more):
    return jp.simulate(model or published.henon(), starts, **{"time": 20, "chunk_size": 20, "threads": 1} | more)


def monte_carlo(**more):
    return jp.monte_carlo(published.henon(), STARTS, **{"time": 20, "chunk_size": 20, "threads": 1} | more)


def files(folder):
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in folder.rglob("*")}


@pytest.fixture
def started(monkeypatch):
    """The members that have been started. Its `interrupt_at`-th chunk is stopped as if by Ctrl-C."""

    class Members(list):
        interrupt_at = chunks = 0

    members, arguments = Members(), MemberSource.arguments

    def recorded(source, model, numbers, dtype):
        members.chunks += 1
        if members.chunks == members.interrupt_at:
            raise KeyboardInterrupt
        members.extend(numbers)
        return arguments(source, model, numbers, dtype)

    monkeypatch.setattr(MemberSource, "arguments", recorded)
    return members


@pytest.mark.parametrize("starts", [None, STARTS])
def test_a_stored_result_is_the_result_and_plain_xarray_reads_it(starts, tmp_path, recwarn):
    arguments = {"starts": starts, "keep": ("final", "trajectory")}
    expected, stored = simulate(**arguments), simulate(**arguments, store=tmp_path / "new" / "run.zarr")
    for result in (stored, jp.load(tmp_path / "new" / "run.zarr")):
        xr.testing.assert_identical(result.drop_attrs(deep=False), expected.drop_attrs(deep=False))
        assert result.attrs.items() >= {**expected.attrs, "format_version": 1, "complete": 1}.items()
    plain = xr.open_zarr(tmp_path / "new" / "run.zarr")
    np.testing.assert_array_equal(plain.trajectory.sel(variable="y"), expected.trajectory.sel(variable="y"))
    assert set(plain.coords) == set(expected.coords) and plain.status.dtype == np.int8
    assert not recwarn.list


def test_a_stopped_run_is_partial_and_resumes_with_other_chunks_and_threads(tmp_path, started):
    started.interrupt_at = 3
    with pytest.raises(KeyboardInterrupt):
        simulate(store=tmp_path)
    with pytest.warns(jp.JaxpopWarning, match=r"partial: \d+ of 120 members"):
        partial = jp.load(tmp_path)
    missing = np.flatnonzero(partial.status == -128)
    assert partial.attrs["complete"] == 0 and missing[0] == 40
    started.clear()
    resumed = simulate(store=tmp_path, chunk_size=7, threads=3)
    assert sorted(started) == missing.tolist()
    started.clear()
    before = files(tmp_path)
    xr.testing.assert_identical(simulate(store=tmp_path), resumed)
    assert not started and files(tmp_path) == before
    xr.testing.assert_equal(resumed, simulate())


def test_monte_carlo_resumes_from_its_last_chunk(tmp_path, started):
    started.interrupt_at = 4
    with pytest.raises(KeyboardInterrupt):
        monte_carlo(store=tmp_path)
    with pytest.warns(jp.JaxpopWarning, match="partial"):
        jp.load(tmp_path)
    started.clear()
    resumed = monte_carlo(store=tmp_path, chunk_size=33, threads=2)
    assert sorted(started) == list(range(60, 120))
    xr.testing.assert_allclose(resumed, monte_carlo(), rtol=1e-12)
    xr.testing.assert_identical(jp.load(tmp_path), resumed)


def test_a_block_that_equals_the_fill_value_counts_as_finished(tmp_path, started):
    diverging = jp.sample(60, x=(50, 60))
    started.interrupt_at = 3
    with pytest.raises(KeyboardInterrupt):
        simulate(starts=diverging, store=tmp_path)
    started.clear()
    simulate(starts=diverging, store=tmp_path)
    assert started == list(range(40, 60))


def zeroed(path):
    path.write_bytes(bytes(path.stat().st_size))


def halved(path):
    os.truncate(path, path.stat().st_size // 2)


def emptied(path):
    os.truncate(path, 0)


def flipped(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A store of six blocks of 20 members, and its result."""
    path = tmp_path_factory.mktemp("finished")
    return path, simulate(store=path)


@pytest.mark.parametrize(
    ("file", "spoil", "repeated"),
    [
        *[("final/c/0/1/0", spoil, range(20, 40)) for spoil in (zeroed, halved, emptied, flipped, Path.unlink)],
        ("failure_time/c/1", shutil.rmtree, range(60, 120)),
        ("status", shutil.rmtree, range(120)),
        ("x/c/0", Path.unlink, []),
        ("variable/c/0", halved, []),
        ("final/zarr.json", zeroed, []),
        ("zarr.json", emptied, []),
    ],
)
def test_damage_is_an_error_to_load_and_is_computed_again(file, spoil, repeated, finished, tmp_path, started):
    store = shutil.copytree(finished[0], tmp_path / "store")
    spoil(store / file)
    with pytest.raises(jp.InputError, match=r"is damaged.*again"):
        jp.load(store)
    simulate(store=store)
    assert started == list(repeated)
    xr.testing.assert_identical(jp.load(store), finished[1])


@pytest.mark.parametrize(
    ("file", "spoil"), [("_progress/finished", halved), ("_progress/finished", zeroed), ("status/c/0/0", Path.unlink)]
)
def test_an_unfinished_store_resumes_whatever_was_lost(file, spoil, finished, tmp_path, started):
    started.interrupt_at = 3
    with pytest.raises(KeyboardInterrupt):
        simulate(store=tmp_path)
    spoil(tmp_path / file)
    started.clear()
    xr.testing.assert_identical(simulate(store=tmp_path), finished[1])
    assert started[0] == 0


def test_spoiled_totals_are_computed_again(tmp_path, started):
    started.interrupt_at = 4
    with pytest.raises(KeyboardInterrupt):
        monte_carlo(store=tmp_path)
    halved(tmp_path / "_progress" / "checkpoint.npz")
    xr.testing.assert_equal(monte_carlo(store=tmp_path), monte_carlo())
    shutil.rmtree(tmp_path / "mean" / "c")
    xr.testing.assert_equal(monte_carlo(store=tmp_path), monte_carlo())


def test_a_store_read_lazily_reports_damage_where_it_is_read(finished, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpop.execution.store.reading._LARGEST_READ_AT_ONCE", 0)
    store = shutil.copytree(finished[0], tmp_path / "store")
    zeroed(store / "final/c/1/0/0")
    final = jp.load(store).final
    xr.testing.assert_equal(final[0, ::-7], finished[1].final[0, ::-7])
    with pytest.raises(jp.InputError, match="'final' fails its checksum"):
        final[1].load()


@pytest.mark.skipif(sys.platform == "win32", reason="folders cannot be synced")
def test_whatever_a_mark_vouches_for_is_synced_before_it(tmp_path, monkeypatch):
    synced, listed, unsynced, mark = set(), set(), [], Store.mark

    def checked(store, blocks, block):
        data = [path for path in tmp_path.rglob("*") if path.name not in ("lock", "begun")]
        unsynced.append([path for path in data if path.stat().st_ino not in synced & listed])
        mark(store, blocks, block)

    def fsync(descriptor):
        synced.add(os.fstat(descriptor).st_ino)
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            listed.update(entry.inode() for entry in os.scandir(descriptor))

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(Store, "mark", checked)
    simulate(store=tmp_path, chunk_size=60)
    assert unsynced == [[], []]


def test_files_that_a_desktop_scatters_do_no_harm(finished, tmp_path, started):
    def scatter():
        for folder in [tmp_path, *filter(Path.is_dir, tmp_path.rglob("*"))]:
            for name in (".DS_Store", "Thumbs.db", "desktop.ini", "._zarr.json", "._0"):
                (folder / name).write_bytes(b"\0\5\26\7")

    (tmp_path / ".Trashes").mkdir()
    (tmp_path / ".Trashes" / "old.txt").touch()
    scatter()
    started.interrupt_at = 3
    with pytest.raises(KeyboardInterrupt):
        simulate(store=tmp_path)
    scatter()
    xr.testing.assert_identical(simulate(store=tmp_path), finished[1])


def test_names_that_differ_only_in_case_have_folders_of_their_own(tmp_path):
    model = jp.Map(lambda s, p, t: p.H * s.x + p.h + p.Status, {"x": 1}, {"H": 1, "h": 1, "Status": 0})
    starts = jp.grid(H=[1, 2], h=[10, 20, 30], Status=[0])
    jp.simulate(model, starts, time=1, store=tmp_path)
    assert len({path.name.lower() for path in tmp_path.iterdir()}) == len(list(tmp_path.iterdir()))
    xr.testing.assert_equal(jp.load(tmp_path), jp.simulate(model, starts, time=1))
    plain = xr.open_zarr(tmp_path)
    assert plain.rename(json.loads(plain.attrs["original_names"])).final.sel(H=2, h=30).values.item() == 32


def test_ctrl_c_waits_for_the_block_that_is_being_written(tmp_path, monkeypatch):
    array = Store.array

    def interrupted(store, name):
        if name == "status":
            signal.raise_signal(signal.SIGINT)
        return array(store, name)

    monkeypatch.setattr(Store, "array", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulate(store=tmp_path, chunk_size=120)
    finally:
        signal.signal(signal.SIGINT, previous)
    with pytest.warns(jp.JaxpopWarning, match="120 of 120"):
        xr.testing.assert_equal(jp.load(tmp_path), simulate())


@pytest.mark.parametrize(("run", "writes"), [(simulate, 3), (simulate, 22), (monte_carlo, 9), (monte_carlo, 20)])
def test_a_full_disk_loses_nothing(run, writes, tmp_path, monkeypatch, started):
    opened, room = Path.open, iter(range(writes))

    def filling(path, mode="r", *more, **options):
        if "w" in mode and next(room, None) is None:
            opened(path, mode).close()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return opened(path, mode, *more, **options)

    monkeypatch.setattr(streaming, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(streaming, "_WORK_PER_CHECKPOINT", 0)
    with monkeypatch.context() as disk, pytest.raises(OSError, match="No space left"):
        disk.setattr(Path, "open", filling)
        run(store=tmp_path)
    started.clear()
    resumed = run(store=tmp_path)
    assert len(started) < 120 or writes == 3
    xr.testing.assert_equal(resumed, run())


# Each run kills itself at a random one of its file operations, in whichever thread makes it.
KILLED_RUNS = """
import os, random, signal, sys
import jax, scipy.stats, zarr
import jaxpop as jp
from jaxpop.analyses.statistics import monte_carlo
from jaxpop.execution import stored
from jaxpop.execution import streaming
from tests import published

folder = sys.argv[1]
streaming._SECONDS_BETWEEN_CHECKPOINTS = streaming._WORK_PER_CHECKPOINT = 0
random.seed(0)
for analysis, kills, chunk_size, most in (("simulate", 10, 6, 110), ("monte_carlo", 10, 3, 70)):
    for _ in range(kills):
        fuse, threads = iter(range(random.randrange(most))), random.choice([1, 2, 3])
        if not os.fork():
            def burn(event, arguments):
                if event in ("open", "os.rename", "os.mkdir", "os.remove") and ".zarr" in str(arguments[0]):
                    reading = event == "open" and arguments[1] in ("r", "rb", None)
                    if not reading and next(fuse, None) is None:
                        os.kill(os.getpid(), signal.SIGKILL)

            sys.addaudithook(burn)
            starts = jp.grid(a=[1.0, 1.4]) * jp.sample(450, x=(0, 2.5))
            store = f"{folder}/{analysis}.zarr"
            run = getattr(jp, analysis)
            run(published.henon(), starts, time=20, store=store, chunk_size=chunk_size, threads=threads)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_runs_killed_at_20_random_moments_end_as_undisturbed_ones(tmp_path, started):
    command = [sys.executable, "-c", KILLED_RUNS, str(tmp_path)]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=600, cwd=Path(__file__).parents[2])
    assert ended.stdout.split() == [str(-signal.SIGKILL.value)] * 20, ended.stderr
    starts = jp.grid(a=[1.0, 1.4]) * jp.sample(450, x=(0, 2.5))
    for analysis in (jp.simulate, jp.monte_carlo):
        started.clear()
        resumed = analysis(published.henon(), starts, time=20, store=tmp_path / f"{analysis.__name__}.zarr")
        assert 0 < len(started) < 800
        xr.testing.assert_allclose(resumed, analysis(published.henon(), starts, time=20), rtol=1e-12, atol=0)


def henon_with(constant):
    return jp.Map(lambda s, p, t: (constant - p.a * s.x**2 + s.y, p.b * s.x), {"x": 0, "y": 0}, {"a": 1.4, "b": 0.3})


def noisy_flow(size=1.0, dt=0.5):
    return jp.Flow(lambda s, p, t: -s.x, {"x": 0}, diffusion=lambda s, p, t: size, solver=jp.EulerMaruyama(dt))


def derived(factor):
    return STARTS.derive(y=lambda v: np.where(v.x > 2.4, factor, 0) * v.x)


@pytest.mark.parametrize(
    ("run", "first", "others"),
    [
        (
            simulate,
            {"model": henon_with(1.0), "starts": derived(0.1), "keep": "trajectory", "times": [1, 2]},
            {
                "the rule differs": {"model": henon_with(1.0 + 1e-12)},
                "model.params.b is 0.3 in the store and 0.2 now": {"model": published.henon().replace(b=0.2)},
                r"derive\(\) differ": {"starts": derived(0.2)},
                r"ensemble.axes\[0\].values.a": {"starts": jp.grid(a=[1.0, 1.3]) * jp.sample(60, x=(0, 2.5))},
                "settings.time": {"time": 21},
                "settings.dtype": {"dtype": "float32"},
                "time given to the analysis differs": {"times": [1, 3]},
            },
        ),
        (
            simulate,
            {"model": noisy_flow(), "starts": jp.sample(5)},
            {
                "the diffusion differs": {"model": noisy_flow(size=2.0)},
                "model.solver.dt": {"model": noisy_flow(dt=0.25)},
                "seed is 0 in the store and 1 now": {"seed": 1},
            },
        ),
        (
            monte_carlo,
            {"of": lambda s, p: 2 * s.x, "events": {"low": lambda s, p: s.x < 0}},
            {
                "a function, array": {"of": lambda s, p: 3 * s.x},
                "function, array or": {"events": {"low": lambda s, p: s.x <= 0}},
                "settings.bins": {"bins": 5},
            },
        ),
    ],
)
def test_the_store_of_another_run_is_refused_by_name_and_left_untouched(run, first, others, tmp_path, started):
    started.interrupt_at = 1
    with pytest.raises(KeyboardInterrupt):
        run(**first, store=tmp_path)
    before = files(tmp_path)
    for message, change in others.items():
        with pytest.raises(jp.InputError, match=message):
            run(**first | change, store=tmp_path)
    with pytest.raises(jp.InputError, match="analysis is"):
        (monte_carlo if run is simulate else simulate)(store=tmp_path)
    assert files(tmp_path) == before


def test_a_store_that_another_run_is_writing_is_refused(tmp_path, monkeypatch):
    write_block, refusals = Store.write_block, []

    def with_a_second_run(store, blocks, block, values):
        before = files(tmp_path)
        with pytest.raises(jp.InputError, match="Another run is writing") as refusal:
            simulate(store=tmp_path)
        refusals.append((refusal, files(tmp_path) == before))
        write_block(store, blocks, block, values)

    monkeypatch.setattr(Store, "write_block", with_a_second_run)
    xr.testing.assert_equal(simulate(store=tmp_path, chunk_size=60), simulate())
    assert [untouched for _, untouched in refusals] == [True, True]


def test_what_is_not_a_store_is_never_written_to(tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "thesis.txt").write_text("years of work")
    xr.Dataset({"a": 1}).to_zarr(tmp_path / "other", consolidated=False)
    before = files(tmp_path)
    for name in ("notes", "notes/thesis.txt", "other"):
        with pytest.raises(jp.InputError, match="not a jaxpop store"):
            simulate(store=tmp_path / name)
        with pytest.raises(jp.InputError, match="not a result that jaxpop stored"):
            jp.load(tmp_path / name)
    for store, message in ((3, "a folder"), ("s3://a/b", "mounted"), (tmp_path / "notes/thesis.txt/a", "Nothing can")):
        with pytest.raises(jp.InputError, match=message):
            simulate(store=store)
    assert files(tmp_path) == before


def test_a_saved_selection_is_not_taken_for_the_run(finished, tmp_path):
    jp.save(finished[1].sel(a=[1.0]), tmp_path)
    with pytest.raises(jp.InputError, match="save wrote it"):
        simulate(store=tmp_path)


def test_an_analysis_that_cannot_store_refuses(tmp_path):
    runner = Runner("fit", store=tmp_path)
    for start in (runner.scope, lambda: next(runner.map(len, [range(1)]))):
        with pytest.raises(jp.InputError, match=r"fit cannot write to a store.*jp\.save"):
            start()


def test_a_result_larger_than_memory_goes_to_a_store_and_is_read_lazily(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 2**26)
    monkeypatch.setattr("jaxpop.execution.store.reading._LARGEST_READ_AT_ONCE", 2**20)
    monkeypatch.setattr("jaxpop.execution.stored._COORDINATES_AT_ONCE", 2**19 + 1)
    starts = jp.sample(2_100_000, x=(0, 1))
    with pytest.raises(jp.InputError, match="store="):
        jp.simulate(published.henon(), starts, time=1)
    result = jp.simulate(published.henon(), starts, time=1, store=tmp_path, chunk_size=2**18)
    assert not result.final.variable._in_memory
    some = result.isel(member=[0, 2**19, 2**19 + 1, -1])
    np.testing.assert_allclose(some.final.sel(variable="x"), 1 - 1.4 * some.x**2)


def test_format_1_stays_readable(tmp_path):
    with pytest.warns(jp.JaxpopWarning, match="3 of 6 members"):
        result = jp.load(FORMAT_1)
    assert json.loads(result.attrs["model"])["name"] == "decay" and result["variable"].values.tolist() == ["x"]
    np.testing.assert_array_equal(result.final[..., 0], [[0.125, 0.25, 0.5], [np.nan] * 3])
    assert result.status.values.tolist() == [[0] * 3, [-128] * 3] and result.final.dims == ("k", "x", "variable")
    spoiled = shutil.copytree(FORMAT_1, tmp_path / "spoiled")
    (spoiled / "status/c/0/0").unlink()
    with pytest.raises(jp.InputError, match="status/c/0/0 is lost"):
        jp.load(spoiled)
    newer = shutil.copytree(FORMAT_1, tmp_path / "newer")
    (newer / "zarr.json").write_text((newer / "zarr.json").read_text().replace('version": 1', 'version": 2'))
    with pytest.raises(jp.InputError, match=r"format 2.*Upgrade"):
        jp.load(newer)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_and_resuming_never_unpickle(tmp_path, started):
    sprung, store = tmp_path / "sprung", shutil.copytree(FORMAT_1, tmp_path / "store")
    metadata = json.loads((store / "x" / "zarr.json").read_text())
    metadata["codecs"] = [{"name": "numcodecs.pickle", "configuration": {}}]
    (store / "x" / "zarr.json").write_text(json.dumps(metadata))
    (store / "x" / "c" / "0").write_bytes(pickle.dumps(Trap(sprung)))
    with pytest.raises(jp.InputError, match="jaxpop does not write"):
        jp.load(store)
    started.interrupt_at = 2
    with pytest.raises(KeyboardInterrupt):
        monte_carlo(store=tmp_path / "run")
    np.savez(tmp_path / "run" / "_progress" / "checkpoint.npz", position=np.array(Trap(sprung)))
    with pytest.raises(jp.InputError, match="damaged"):
        monte_carlo(store=tmp_path / "run")
    assert not sprung.exists()


@given(st.lists(st.integers(1, 7), max_size=4), st.integers(1, 100))
def test_blocks_are_both_runs_of_members_and_chunks(shape, most):
    blocks, numbers = Blocks.of_at_most(most, tuple(shape)), np.arange(np.prod(shape, dtype=int)).reshape(shape)
    spans = [blocks.span(block) for block in range(len(blocks))]
    assert [member for span in spans for member in span] == list(numbers.flat)
    for block, span in enumerate(spans):
        assert list(np.ravel(numbers[blocks.region(block)])) == list(span) and len(span) <= most
        assert blocks.holding(span[0]) == blocks.holding(span[-1]) == block
