"""The path for NVIDIA cards, with the emulator executing each kernel's PTX text."""

import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.compiler.emitter import cpu
from jaxpop.compiler.emitter.ir import Unsupported
from jaxpop.execution.kernels.card import PtxKernel, _agree
from jaxpop.execution.kernels.padded import PaddedKernel
from jaxpop.execution.targets import Target
from tests import published
from tests.card import assert_same_but_for_sums, keeping_subnormals

STARTS = jp.sample(2100, x=(0, 0.5))


def henon(starts=STARTS):
    return jp.simulate(published.henon(), starts, time=40, keep=("final", "mean"))


def autoregression():
    return jp.Map(lambda s, p, t, w: 0.5 * s.x + w.e, {"x": 0.0}, noise="e")


def noisy():
    return jp.simulate(autoregression(), STARTS, time=10, dtype="float32")


def adaptive():
    return jp.simulate(published.lorenz(), STARTS, time=1)


def reactions():
    model = jp.from_reactions([("-> x", "3"), ("x ->", "0.5*x")], state={"x": 4}, kind="stochastic")
    return jp.simulate(model, jp.sample(2100), time=2)


def basins():
    wells = jp.Map(lambda s, p, t: s.x + 0.3 * s.x * (1 - s.x**2), {"x": 0.0})
    return jp.basins(wells, jp.sample(3000, x=(-1, 1.5)))


def monte_carlo():
    return jp.monte_carlo(autoregression(), STARTS, time=10, events={"high": "x > 2"}, chunk_size=2100)


def gradient(mode="reverse"):
    return jp.sensitivity(published.henon().replace(a=0.3), STARTS, of="x", time=30, mode=mode)


def forward_gradient():
    return gradient("forward")


def lyapunov():
    return jp.lyapunov(published.henon().replace(a=0.3), STARTS, time=200, transient=50)


@pytest.mark.parametrize(
    "run", [henon, noisy, adaptive, reactions, basins, monte_carlo, gradient, forward_gradient, lyapunov]
)
def test_a_cards_kernel_gives_the_cpus_bits(run, card):
    expected = run()
    launches = card()
    result = run()
    assert_same_but_for_sums(result, expected)
    assert result.attrs["path"] == "tuned" and PtxKernel.reason in result.attrs["path_reason"]
    assert max(launch.count for launch in launches) >= 2048


def refuse(text):
    raise RuntimeError("CUDA_ERROR_INVALID_PTX")


def in_large_kernels(old, new):
    """A fault that spares the small kernel which tests for subnormal numbers."""
    return lambda text: text if "sqrt.rn.ftz" in text else text.replace(old, new)


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        # Only the rule divides, so the loop still ends.
        (in_large_kernels("div.rn.f64", "mul.rn.f64"), "differ from the CPU's"),
        (in_large_kernels("%ctaid.x", "0"), "differ from the CPU's"),
        (keeping_subnormals, "keeps subnormal numbers"),
        (refuse, "CUDA_ERROR_INVALID_PTX"),
    ],
    ids=["wrong arithmetic", "members left out", "no flushing", "no launch"],
)
def test_a_faulty_kernel_is_caught_on_first_use(fault, named, card):
    def run():
        return jp.simulate(jp.Map(lambda s, p, t: 1 / (1 + s.x), {"x": 0.0}), STARTS, time=5)

    card(fault)
    with pytest.warns(jp.JaxpopWarning, match=f"failed its check on the card .*{named}"):
        result = run()
    x = result.x.values
    np.testing.assert_allclose(result.final.values.ravel(), (5 + 3 * x) / (8 + 5 * x), rtol=1e-14)
    assert "plain" in result.attrs["path"] and "failed its check" in result.attrs["path_reason"]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_first_use_tells_a_subnormal_number_from_zero(dtype):
    least, zero = np.array([[np.finfo(dtype).smallest_subnormal], [0]], dtype)
    for same_code in (True, False):
        assert _agree(zero, zero, same_code, given_subnormals=False)
        assert not _agree(least, zero, same_code, given_subnormals=False)
        assert _agree(least, zero, same_code, given_subnormals=True)


def test_xla_is_the_reference_on_a_processor_that_the_emitter_lacks(card, monkeypatch):
    def too_old():
        raise Unsupported("a processor without AVX2, AVX-512 or NEON")

    def run():
        return jp.simulate(jp.Flow(lambda s, p, t: s.x * (1 - s.x), {"x": 0.0}), STARTS, time=3)

    expected = run()
    monkeypatch.setattr(cpu, "host", too_old)
    card(lambda text: text)  # so that no kernel is remembered as proven
    result = run()
    xr.testing.assert_equal(result, expected)
    assert PtxKernel.reason in result.attrs["path_reason"]


def test_a_small_job_stays_on_the_cpu(card):
    launches = card()
    assert henon(jp.sample(5, x=(0, 0.5))).attrs["path_reason"].endswith("for the CPU.") and not launches


def test_calls_are_sized_to_the_work_and_members_stay_on_the_card_between_slices(card, monkeypatch):
    launches = []
    launch = PaddedKernel._launch

    def counted(self, members, shared):
        launches.append((self.capacity_for(len(members[0])), any(isinstance(x, np.ndarray) for x in members)))
        return launch(self, members, shared)

    card()
    henon()  # the card's own test is a launch too
    monkeypatch.setattr(PaddedKernel, "_launch", counted)
    monkeypatch.setattr(Target, "steps_per_call", lambda *_: 1)
    jp.simulate(published.henon(), STARTS, time=1000, threads=4)
    capacities, from_the_host = zip(*launches)
    assert set(capacities) == {4096} and len(launches) > 3 and not any(from_the_host)
