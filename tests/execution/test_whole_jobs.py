"""Members stay on the device from their numbers to the answer, and the size of a job changes no result."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.execution import members, readings
from jaxpop.orbits.census import assignment, rounds
from tests import published
from tests.card import assert_same_but_for_sums, counted_traffic


def noisy_growth():
    return jp.Map(lambda s, p, t, w: s.N * jnp.exp(p.r + 0.2 * w.e), {"N": 1.0}, {"r": 0.01}, noise="e")


def competitors(count, **options):
    return jp.basins(published.rivals(), jp.sample(count, x=(0, 2), y=(0, 2)), **options)


def fractions(count, **options):
    return jp.basin_fractions(published.rivals(), jp.sample(count, x=(0, 2), y=(0, 2)), **options)


def chaos(count, **options):
    return jp.basins(published.henon(), jp.grid(x=np.linspace(-2, 2, count // 64), y=np.linspace(-2, 2, 64)), **options)


def monte_carlo(count, **options):
    starts = jp.sample(count, N=(1, 2))
    return jp.monte_carlo(noisy_growth(), starts, time=10, transient=2, events={"low": "N < 0.7"}, bins=8, **options)


def sobol(count, **options):
    starts = jp.sample(count, x=(0.1, 0.9), r=(1.5, 2.9))
    return jp.sobol_indices(published.logistic(), starts, of="x", time=5, **options)


def response(count, **options):
    return jp.response(noisy_growth(), jp.sample(count), of="N", wrt="r", time=10, **options)


def gradient(count, **options):
    starts = jp.sample(count, x=(0, 0.5))
    return jp.sensitivity(published.henon().replace(a=0.3), starts, of="x", time=30, mode="reverse", **options)


@pytest.fixture
def fused(monkeypatch):
    """A function after which even small jobs take the kernels that do all at once. It lists the uses of those."""

    def begin():
        uses = []
        monkeypatch.setattr(members, "_FEWEST_FUSED", 1)
        for module in (readings, assignment):
            call = module.call_on_device
            monkeypatch.setattr(module, "call_on_device", lambda f, *a, call=call: uses.append(f) or call(f, *a))
        return lambda: rounds.first_rounds in uses or readings._from_number in uses

    return begin


@pytest.mark.parametrize("run", [competitors, chaos, monte_carlo, sobol, response])
def test_one_kernel_from_number_to_answer_changes_no_bit(run, fused):
    expected = run(4096)
    was_used = fused()
    xr.testing.assert_equal(run(4096), expected)
    assert was_used()


@pytest.mark.parametrize("run", [competitors, pytest.param(chaos, marks=pytest.mark.slow)])
def test_the_plain_path_gives_the_same_labels(run, fused):
    expected = run(4096)
    fused()
    result = run(4096, path="plain")
    assert result.attrs["path"] == "plain" and (result.label == expected.label).mean() > 0.999


@pytest.mark.parametrize("run", [sobol, response])
def test_chunks_change_no_bit(run):
    xr.testing.assert_equal(run(20_000, chunk_size=5000), run(20_000))


@pytest.mark.parametrize(
    ("run", "own_bytes"),
    [
        *[(competitors, 4), (fractions, 0), (monte_carlo, 0), (gradient, 49)],
        *[pytest.param(*case, marks=pytest.mark.slow) for case in [(chaos, 4), (sobol, 0), (response, 0)]],
    ],
)
def test_a_card_returns_the_cpus_answer_and_little_else(run, own_bytes, card, fused):
    """`own_bytes` are a member's results. What a run sends whatever its size drops out of the difference."""
    fewer, more = 2**13, 2**15
    expected = run(more, chunk_size=more)
    fused()
    launches = card()
    assert_same_but_for_sums(run(more, chunk_size=more), expected)  # and the kernels have their test on first use
    totals = []
    for count in (fewer, more):
        with counted_traffic() as sizes:
            run(count, chunk_size=more)
        totals.append(sum(sizes))
    assert max(launch.count for launch in launches) >= more // 2
    assert (totals[1] - totals[0]) / (more - fewer) < own_bytes + 1
