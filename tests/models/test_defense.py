import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.models.rules import applied

MODEL = jp.models.defense()


def test_one_step():
    assert_allclose(applied(MODEL), [10.97068255624548, 0.6045029280049717], rtol=1e-14)


@given(st.lists(st.floats(0.05, 3), min_size=8, max_size=8))
def test_the_rule_is_the_printed_one(values):
    H, P, r, delta, b, c, h, g = values
    phi_H, phi_P = (np.exp(r * h) - 1) / r, (np.exp(delta * h) - 1) / delta
    pi = phi_H * b * P / (1 + phi_H * b * P)
    expected = [
        np.exp(r * h) * H * (1 - pi),
        np.exp(-delta * h) * (P + c * phi_P / phi_H * np.exp(r * h) * H * pi) - g * h * P * np.log(b * P / r),
    ]
    assert_allclose(applied(MODEL.replace(H=H, P=P, r=r, delta=delta, b=b, c=c, h=h, g=g)), expected, 1e-9, 1e-12)


def test_limits_of_no_predator_and_no_death():
    assert_allclose(applied(MODEL.replace(P=0)), [10 * np.exp(0.25), 0])
    assert_allclose(applied(MODEL.replace(delta=0)), applied(MODEL.replace(delta=1e-9)), rtol=1e-8)


@pytest.mark.parametrize(("h", "flip"), [(0.25, 1.9972692859), (0.5, 1.9904051369)])
def test_the_flip_is_below_2(h, flip):
    result = jp.simulate(
        MODEL, jp.table(h=h, g=(flip + np.array([-1e-3, 1e-3])) / h), transient=100_000, time=100, keep="std"
    )
    before, after = result["std"].sel(variable="P")
    assert before < 1e-9 and after > 0.01


def test_a_negative_predator_has_left_the_domain():
    result = jp.simulate(MODEL, jp.table(h=0.25, g=[2.55 / 0.25, 2.58 / 0.25]), time=20_000)
    assert result.status.values.tolist() == [0, -2]
    assert 1 < result.failure_time[1] < 20_000
