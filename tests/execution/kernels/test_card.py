"""The path for NVIDIA cards, with the CPU standing in for one."""

import types

import jax
import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.execution import kernel, runner
from jaxpop.execution.kernels.card import PtxKernel
from jaxpop.execution.kernels.padded import PaddedKernel
from jaxpop.execution.targets import Target
from tests import published
from tests.emitted import card_on_the_cpu

STARTS = jp.sample(2100, x=(0, 0.5))


@pytest.fixture
def card(monkeypatch):
    """Call it to send all later runs to a card, whose kernel's text passes through `fault`."""

    def program(self, capacity, fault):
        launch = card_on_the_cpu(fault(self.text))
        specs = [jax.ShapeDtypeStruct((capacity, *spec.shape), spec.dtype) for spec in self._specs]

        def as_bytes(array):  # a callback's own thread has no 64-bit types
            return array if array.dtype.itemsize < 8 else jax.lax.bitcast_convert_type(array, np.uint32)

        def run(*inputs):
            results = launch(inputs, [np.zeros(spec.shape, spec.dtype) for spec in specs])
            return [x if x.itemsize < 8 else x[..., None].view(np.uint32) for x in results]

        def call(members, shared, count):
            halves = jax.eval_shape(lambda specs: [*map(as_bytes, specs)], specs)
            results = jax.pure_callback(run, halves, *map(as_bytes, (*members, *shared, count)))
            return [
                x if x.dtype == s.dtype else jax.lax.bitcast_convert_type(x, s.dtype) for x, s in zip(results, specs)
            ]

        return call

    def install(fault=lambda text: text):
        target = Target(jax.devices("cpu")[0], "tuned", 2**32, False, "sm_80")
        monkeypatch.setattr(runner, "Target", types.SimpleNamespace(for_device=lambda *_: target))
        if fault:
            monkeypatch.setattr(PtxKernel, "program", lambda self, capacity: program(self, capacity, fault))

    yield install
    kernel.kernels_of.cache_clear()


def henon(starts=STARTS):
    return jp.simulate(published.henon(), starts, time=40, keep=("final", "mean"), threads=1)


def noisy():
    model = jp.Map(lambda s, p, t, w: 0.5 * s.x + w.e, {"x": 0.0}, noise="e")
    return jp.simulate(model, STARTS, time=10, threads=1, dtype="float32")


def adaptive():
    return jp.simulate(published.lorenz(), STARTS, time=1, threads=1)


def gradient():
    return jp.sensitivity(published.henon().replace(a=0.3), STARTS, of="x", time=30, mode="reverse", threads=1)


@pytest.mark.parametrize("run", [henon, noisy, adaptive, gradient])
def test_a_cards_kernel_gives_the_cpus_bits(run, card):
    expected = run()
    card()
    result = run()
    xr.testing.assert_equal(result, expected)
    assert result.attrs["path"] == "tuned" and "for the card" in result.attrs["path_reason"]


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (lambda text: text.replace("fneg double", "freeze double").replace("fsub", "fadd"), "differ from the CPU's"),
        (lambda text: text.replace("icmp slt i64 %member, %count", "icmp slt i64 %member, 2048"), "differ"),
        (None, "Error"),  # the CPU has no launcher for PTX
    ],
    ids=["wrong arithmetic", "members left out", "no launch"],
)
def test_a_faulty_kernel_is_caught_on_first_use(fault, named, card):
    expected = henon()
    card(fault)
    with pytest.warns(jp.JaxpopWarning, match=f"failed its check on the card .*{named}"):
        result = henon()
    xr.testing.assert_allclose(result, expected, rtol=0, atol=1e-6)
    assert "plain" in result.attrs["path"] and "failed its check" in result.attrs["path_reason"]


def test_a_small_job_stays_on_the_cpu(card):
    card(None)
    assert henon(jp.sample(5, x=(0, 0.5))).attrs["path_reason"].endswith("for the CPU.")


def test_calls_are_sized_to_the_work_and_members_stay_on_the_card_between_slices(card, monkeypatch):
    launches = []
    launch = PaddedKernel._launch

    def counted(self, members, shared):
        launches.append((self.capacity_for(len(members[0])), any(isinstance(x, np.ndarray) for x in members)))
        return launch(self, members, shared)

    card()
    monkeypatch.setattr(PaddedKernel, "_launch", counted)
    monkeypatch.setattr(Target, "steps_per_call", lambda *_: 1)
    jp.simulate(published.henon(), STARTS, time=1000, threads=1)
    capacities, from_the_host = zip(*launches)
    assert set(capacities) == {4096} and len(launches) > 8 and sum(from_the_host) == 1
