import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from experiments.gpu_check.launches import Block, busiest_block
from experiments.gpu_check.requests import recording
from jaxpop.execution.kernels.xla import XlaKernel
from jaxpop.execution.targets import Target
from tests import published


def test_what_the_emitter_lacks_runs_on_xla_and_the_result_says_why():
    model = jp.Map(lambda s, p, t: jnp.fft.ifft(jnp.fft.fft(s.x) * 0.5).real, {"x": [1.0, 2.0, 4.0]})
    result = jp.simulate(model, time=2)
    np.testing.assert_allclose(result.final, [0.25, 0.5, 1])
    assert "does not cover" in result.attrs["path_reason"] and result.attrs["path"] != "tuned"


@pytest.mark.parametrize("model", [jp.models.conflict_migration, published.pendulum, published.four_competitors])
def test_the_accelerator_path_lowers_for_cuda(model):
    with recording() as requests:
        jp.simulate(model(), time=1, dtype="float32")
    with jax.enable_x64(True):
        kernel = XlaKernel(list(requests)[-1], Target.for_device(jax.devices("cpu")[0], "accelerator"), "")
        members, shared = kernel.request.specs()
        members = [jax.ShapeDtypeStruct((256, *x.shape), x.dtype) for x in members]
        text = jax.jit(kernel.program(256)).trace(members, [*shared, 1]).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "custom_call" not in text and "stablehlo.case" not in text


def test_float32_matrix_products_keep_all_their_digits():
    model = jp.models.generalised_lotka_volterra(30)
    with recording() as requests:
        jp.simulate(model, time=0.1, dtype="float32")
    request = list(requests)[-1]
    with jax.enable_x64(True):
        text = jax.jit(request.apply).lower(*request.specs()).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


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
