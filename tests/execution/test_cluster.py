import logging
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.execution.members import MemberSource
from jaxpop.execution.store import Store
from tests import published

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

STARTS = jp.grid(a=[0.2, 0.9]) * jp.sample(3000, x=(-1, 1), seed=5)


def noisy():
    return jp.Map(lambda s, p, t, w: p.a * s.x + w.e, {"x": 0}, {"a": 0}, noise="e")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        distributed.LocalCluster(processes=True, scheduler_kwargs={"dashboard": False}, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_workers_give_the_local_members_and_statistics(client):
    starts = jp.sample(3000, seed=5).derive(x=lambda v: 2 * v.a) * jp.grid(a=[0.2, 0.9])
    xr.testing.assert_identical(
        jp.simulate(noisy(), starts, time=9, client=client), jp.simulate(noisy(), starts, time=9)
    )
    asked = {"time": 9, "events": {"high": lambda s, p: s.x > 2}, "precision": 0.025}
    remote = jp.monte_carlo(noisy(), starts, **asked, client=client.scheduler.address, chunk_size=300)
    xr.testing.assert_allclose(remote, jp.monte_carlo(noisy(), starts, **asked), rtol=1e-12)
    assert remote.members.max() < 3000
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_attractor_labels_agree_across_workers(client):
    wells = jp.Map(lambda s, p, t: s.x - 0.1 * jnp.sin(2 * np.pi * s.x), {"x": 0})
    starts = jp.sample(3000, x=(-1.4, 1.502))
    local = jp.basins(wells, starts)
    xr.testing.assert_identical(jp.basins(wells, starts, client=client, chunk_size=500), local)
    xr.testing.assert_equal(jp.basin_fractions(wells, starts, client=client, chunk_size=500), local.drop_dims("member"))


def test_a_run_that_loses_a_worker_ends_as_an_undisturbed_one(client, tmp_path, monkeypatch):
    victim, write_block = min(client.run(os.getpid).values()), Store.write_block

    def and_kill_a_worker(store, blocks, block, values):
        if block == 5:
            os.kill(victim, signal.SIGKILL)
        write_block(store, blocks, block, values)

    monkeypatch.setattr(Store, "write_block", and_kill_a_worker)
    starts = jp.table(x=np.linspace(-1, 1, 40_000))  # large enough to be sent once, and lost with its holder
    remote = jp.simulate(noisy(), starts, time=9, client=client, store=tmp_path, chunk_size=1000)
    xr.testing.assert_equal(remote, jp.simulate(noisy(), starts, time=9))
    assert victim not in client.run(os.getpid, on_error="ignore").values()


@pytest.fixture
def losing(monkeypatch):
    """A function that makes a client whose worker is lost, and replaced, under the first so many runs of member 2."""
    here = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    options = {"scheduler_kwargs": {"dashboard": False}, **here}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        distributed.LocalCluster(n_workers=0, processes=False, silence_logs=logging.CRITICAL, **options) as local,
        distributed.Client(local, set_as_default=False) as connected,
    ):
        workers, arguments, replacing = [], MemberSource.arguments, threading.Lock()

        async def replace(most):
            if workers:
                await local.scheduler.remove_worker(workers[-1].address, stimulus_id="lost", close=False)
                await workers[-1].close(executor_wait=False)
            if len(workers) < most:
                workers.append(await distributed.Worker(local.scheduler.address, nthreads=1, dashboard=False, **here))

        def make(losses, most_workers=100):
            def fatal(source, model, numbers, dtype):
                if threading.current_thread().name.startswith("Dask") and 2 in numbers and len(workers) <= losses:
                    with replacing:
                        local.sync(replace, most_workers)
                return arguments(source, model, numbers, dtype)

            monkeypatch.setattr(MemberSource, "arguments", fatal)
            local.sync(replace, most_workers)
            return connected, workers

        yield make
        with replacing:  # the run hears of the last loss before that worker is replaced
            local.sync(workers[-1].close, executor_wait=False)


def test_a_run_outlasts_more_lost_workers_than_dask_allows(losing, monkeypatch):
    monkeypatch.setattr("jaxpop.execution.cluster._LARGEST_SENT_WITH_EACH_TASK", 0)
    client, workers = losing(9)
    starts = jp.grid(a=[0.1, 0.2, 0.3, 0.4])
    remote = jp.simulate(noisy(), starts, time=9, client=client, chunk_size=1)
    xr.testing.assert_equal(remote, jp.simulate(noisy(), starts, time=9))
    assert len(workers) == 10


def test_a_chunk_that_kills_every_worker_is_named(losing, monkeypatch):
    monkeypatch.setattr("jaxpop.execution.cluster._MOST_LOSSES", 4)
    client, _ = losing(100)
    with pytest.raises(RuntimeError, match=r"members 2 to 3 .* in a row.* lower chunk_size"):
        jp.simulate(noisy(), jp.grid(a=[0.1, 0.2, 0.3, 0.4]), time=9, client=client, chunk_size=2)


def test_a_chunk_that_leaves_a_cluster_without_workers_ends_the_run(losing, monkeypatch):
    monkeypatch.setattr("jaxpop.execution.cluster._SECONDS_TO_RESTART", 0)
    client, _ = losing(100, most_workers=4)
    with pytest.raises(RuntimeError, match=r"members 2 to 3 .* starts no more"):
        jp.simulate(noisy(), jp.grid(a=[0.1, 0.2, 0.3, 0.4]), time=9, client=client, chunk_size=2)


def test_what_workers_cannot_run_as_here_is_refused(client):
    growth, lock = [2.0], threading.Lock()
    model = jp.Map(lambda s, p, t: growth[0] * s.x, {"x": 1})
    growth[0] = 3.0
    assert jp.simulate(model, time=1, client=client).final == 2
    model = jp.Map(lambda s, p, t: s.x ** int(growth[0]), {"x": 1})
    growth[0] = 4.0
    with pytest.raises(jp.InputError, match="does other operations now"):
        jp.simulate(model, time=1, client=client)
    with pytest.raises(jp.InputError, match="cannot be sent"):
        jp.simulate(jp.Map(lambda s, p, t: s.x + lock.locked(), {"x": 1}), time=1, client=client)
    with pytest.raises(jp.InputError, match="a scheduler's address"):
        jp.simulate(published.henon(), time=1, client=8786)


def test_every_local_device_is_used_and_gives_the_same_members(tmp_path):
    script = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 3)
import jaxpop as jp
from jaxpop.execution import scope
used = set()
entered = scope.Scope.entered
scope.Scope.entered = lambda self: used.add(self.target.device) or entered(self)
model = jp.Map(lambda s, p, t, w: p.a * s.x + w.e, {"x": 0}, {"a": 0}, noise="e")
starts = jp.grid(a=[0.2, 0.9]) * jp.sample(3000, x=(-1, 1), seed=5)
jp.monte_carlo(model, starts, time=9, chunk_size=500, store=sys.argv[1])
print(len(used))
"""
    command = [sys.executable, "-c", script, str(tmp_path)]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=Path(__file__).parents[2])
    assert ended.stdout == "3\n", ended.stderr
    xr.testing.assert_allclose(jp.load(tmp_path), jp.monte_carlo(noisy(), STARTS, time=9), rtol=1e-12)
