"""With a card, the cores still have work, and a cluster's cards get some."""

import itertools
import threading
from unittest import mock

import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.execution import cluster, scope
from jaxpop.execution.runner import Runner, Spans
from tests import published

LONG_ENOUGH = 60  # seconds, after which threads that should have met give up


def test_a_job_too_small_for_the_card_is_cut_and_run_as_without_one(card):
    without = Runner("test", threads=16).spans(2000)
    card()
    runner = Runner("test", threads=16)
    assert runner.spans(2000) == without and len(without) == 16
    together = threading.Barrier(16, timeout=LONG_ENOUGH)
    assert sorted(turn for _, turn in runner.map(lambda span: together.wait(), without)) == list(range(16))


@pytest.mark.parametrize(("chunks", "threads"), [(1, 16), (2, 8), (20, 2)])
def test_the_chunks_on_a_card_share_the_threads(chunks, threads, card):
    card()
    found = Runner("test", threads=16).map(lambda span: scope.current().threads, Spans(4096 * chunks, 4096))
    assert [own for _, own in found] == [threads] * chunks


@pytest.mark.parametrize(("options", "most"), [({"threads": 64}, 8), ({"threads": 1}, 2), ({"path": "accelerator"}, 2)])
def test_a_card_holds_several_chunks_at_once_and_no_more(options, most, card):
    together = threading.Barrier(most, timeout=LONG_ENOUGH)
    running = set()
    arrivals = itertools.count()

    def work(span):
        running.add(span)
        if next(arrivals) < most:  # later chunks overtake each other, and need not come in full groups
            together.wait()
            seen = len(running)
            together.wait()
        else:
            seen = len(running)
        running.remove(span)
        return seen

    card()
    assert max(seen for _, seen in Runner("test", **options).map(work, Spans(4096 * 40, 4096))) == most


@pytest.fixture(scope="module")
def client():
    """Its workers are threads of this process, so they see the emulated card."""
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(processes=False, scheduler_kwargs={"dashboard": False}, **options) as workers,
        distributed.Client(workers, set_as_default=False) as connected,
    ):
        yield connected


def test_a_clusters_chunks_are_large_only_if_its_workers_have_cards(client, card):
    def sizes():
        runner = Runner("test", client=client)
        return [runner.spans(count).size for count in (1000, 5000, 100_000, 10**8)]

    assert sizes() == [64, 64, 448, 65_536]
    card()
    with mock.patch.object(cluster, "worker_targets", wraps=cluster.worker_targets) as asked:
        assert sizes() == [64, 5000, 50_000, 2**19]
    assert asked.call_count == 2  # once for each worker


def test_a_job_on_a_cluster_reaches_the_workers_cards(client, card):
    def run(**options):
        return jp.simulate(published.henon(), jp.sample(5000, x=(0, 0.5)), time=40, keep=("final", "mean"), **options)

    expected = run()
    launches = card()
    xr.testing.assert_equal(run(client=client), expected)
    assert max(launch.count for launch in launches) == 5000
