import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from experiments.gpu_check.launches import Block, busiest_block
from jaxpop.execution import kernel, tuning
from jaxpop.execution.tuning import Target
from jaxpop.integration import loop
from jaxpop.systems.assembly import assemble
from tests import published


class Card:
    platform = "gpu"

    def __init__(self, gibibytes):
        self.memory_stats = lambda: {"bytes_limit": gibibytes * 2**30}


def test_the_path_follows_the_device_and_the_chunk_its_memory():
    assert Target.for_device(jax.devices("cpu")[0]).path == "tuned"
    small, large = (Target.for_device(Card(size)) for size in (4, 64))
    assert small.path == "accelerator"
    assert large.shape(4096)[1] == 16 * small.shape(4096)[1]
    assert small.shape(4096)[1] * 4096 < 2**30


@pytest.mark.parametrize("model", [jp.models.conflict_migration, published.pendulum, published.four_competitors])
def test_the_accelerator_path_lowers_for_cuda(model, x64):
    model = model()
    system = assemble(model, np.dtype(float), Target.for_device(Card(16)).pace)

    def run(x, system):
        constants, member = loop.start(system, model.layout.unflatten(x), {}, jnp.zeros(()))
        times = (jnp.zeros(()), jnp.full((), 1000.0))
        return loop.Integrator(system, constants).advance(member, *times, loop.StepBudget(0.0, 1e9)).member

    with jax.numpy_dtype_promotion("standard"):
        traced = jax.jit(tuning.over_tiles(run, 256, 256)).trace(np.ones((256, model.layout.size)), system, 1)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    # None of the CPU's tuning, and nothing that calls the host.
    for absent in ("xla_cpu", "custom_call", "stablehlo.case", "256x2xf64>, tensor<256x2xf64>"):
        assert absent not in text


def test_without_the_one_kernel_emitter_the_results_are_the_same(monkeypatch):
    starts = jp.sample(70, x=(-0.5, 0.5))
    expected = jp.simulate(published.henon(), starts, time=501).final
    monkeypatch.setattr(kernel, "_kernels", type(kernel._kernels)())
    monkeypatch.setattr(tuning, "set_xla_metadata", None)
    np.testing.assert_array_equal(jp.simulate(published.henon(), starts, time=501).final, expected)
    assert not any(own.is_one_kernel for own in kernel._kernels.values())


def test_the_gpu_check_counts_launches_and_waits():
    text = """
%inner (p: f64[8]) -> f64[8] {
  %a = f64[8] fusion(%p)
  %b = f64[8] conditional(%a)
}
%outer (p: f64[8]) -> f64[8] {
  %c = f64[8] copy(%p)
  %w = f64[8] while(%c), condition=%short, body=%inner, backend_config={"known_trip_count":{"n":"4"}}
}
ENTRY %main (p: f64[8]) -> f64[8] {
  %v = f64[8] while(%p), condition=%long, body=%outer
}
"""
    assert busiest_block(text, 64) == Block(launches=(1 + 4 * 2) / 64, round_trips=1)
