"""Subnormal numbers count as 0 on every device and path, so that a population dies out alike on all."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.execution.kernels.card import PtxKernel
from jaxpop.execution.kernels.xla import ACCELERATOR_PACE
from jaxpop.integration.dynamics import Constants, Pace
from jaxpop.integration.loop import Integrator
from jaxpop.systems.assembly import system_of
from tests.card import assert_same_but_for_sums, keeping_subnormals
from tests.emitted import in_the_emulator

STARTS = jp.sample(2048, N=(0.5, 1))


def decay():
    """Where subnormal numbers are kept it never reaches 0, since 0.6 of the least one rounds back to that."""
    return jp.Map(lambda s, p, t: 0.6 * s.N, {"N": 1.0})


def split_between_card_and_cpu():
    result = jp.simulate(decay(), jp.sample(3000, N=(0.5, 1)), time=1500, chunk_size=2048)
    assert (result.final == 0).all()
    return result


def guarded_logarithm():
    def rule(s, p, t):
        return {"N": p.r * s.N / (1 + s.N), "H": jnp.where(s.N > 0, -s.N * jnp.log(s.N), 0)}

    model = jp.Map(rule, {"N": 1.0, "H": 0.0}, {"r": 2.0})
    result = jp.simulate(model, jp.grid(r=np.linspace(0.55, 1.2, 2048)), time=1500)
    assert (result.status == 0).all() and (result.final[0] == 0).all()
    return result


def no_recovery_after_bad_years():
    model = jp.Map(lambda s, p, t: s.N * jnp.where(t < 200, 0.6, 2 / (1 + s.N)), {"N": 1.0})
    result = jp.simulate(model, STARTS, time=500, dtype="float32")
    assert (result.final == 0).all()
    return result


def crashes_of_rickers_map():
    result = jp.simulate(jp.models.ricker(), jp.grid(r=np.linspace(2, 8, 2048)), time=300, dtype="float32")
    assert 0 < (result.final == 0).mean() < 1
    return result


def competitive_exclusion():
    model = jp.Map(lambda s, p, t: (3 * s.x / (1 + s.x + 3 * s.y), 3 * s.y / (1 + s.y + 4 * s.x)), {"x": 1, "y": 1})
    starts = jp.sample(2048, x=(0, 2), y=(0, 2))
    result = jp.monte_carlo(model, starts, time=1000, events={"gone": "x == 0"}, chunk_size=2048)
    assert 0.2 < result.probability.item() < 0.8
    return result


@pytest.mark.parametrize(
    "run",
    [
        split_between_card_and_cpu,
        guarded_logarithm,
        no_recovery_after_bad_years,
        crashes_of_rickers_map,
        competitive_exclusion,
    ],
)
def test_a_population_dies_out_on_a_card_as_on_the_cpu(run, card):
    expected = run()
    card()
    result = run()
    assert_same_but_for_sums(result, expected)
    assert PtxKernel.reason in result.attrs["path_reason"]


def test_a_logarithm_keeps_a_subnormal_start():
    growth = jp.Flow(lambda s, p, t: 100 * s.N, {"N": 1.0}, positive=["N"])
    starts = np.array([5e-324, 1e-310, 1e-300])
    final = jp.simulate(growth, jp.table(N=starts), time=7).final.values.ravel()
    np.testing.assert_allclose(np.log(final), np.log(starts) + 700, atol=1e-6)


def stepper(pace, dtype, steps):
    system = system_of(decay(), dtype)
    system = dataclasses.replace(system, form=dataclasses.replace(system.form, pace=pace))

    def final(start):
        loop = Integrator(system, Constants({}))
        first = loop.start((start,), jnp.zeros(()))
        return jax.lax.fori_loop(0, steps, lambda _, member: loop.fixed_step(member, member.t, 1.0), first).y[0]

    return final


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_accelerators_layout_flushes_the_state_itself(dtype):
    """XLA flushes on a CPU anyway, so these steps run on a card that keeps subnormal numbers."""
    kept, flushed = (
        in_the_emulator(stepper(pace, dtype, 1500), [np.ones(1, dtype)], fault=keeping_subnormals)[0].item()
        for pace in (Pace(), ACCELERATOR_PACE)
    )
    assert (kept, flushed) == (np.finfo(dtype).smallest_subnormal, 0)


def test_an_absent_population_keeps_its_derivative_in_the_accelerators_layout(x64):
    assert jax.grad(stepper(ACCELERATOR_PACE, np.float64, 3))(jnp.zeros(())) == pytest.approx(0.6**3, rel=1e-15)
