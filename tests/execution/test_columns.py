"""Work across members gives NumPy's answers on an accelerator, where arrays are padded with rows that mean nothing."""

import jax
import numpy as np
import pytest

from jaxpop.execution import columns, scope
from jaxpop.execution.runner import Runner


def sent(values):
    return columns.on_device(values, scope.current().target.device)


def total(run, shared):
    return run.__array_namespace__().where(run == run, run, 0).sum(axis=0) * shared


@pytest.mark.parametrize("count", [1, 64, 65, 3000])
def test_columns_on_a_device(count, card):
    random = np.random.default_rng(count)
    values, codes = random.normal(size=(count, 2)), random.integers(-5, 30, count)
    flags = (codes > 10) | (np.arange(count) == count - 1)
    card()
    with Runner("test").scope().entered(), jax.enable_x64(True):
        rows = columns.rows_where(sent(flags))
        part = columns.take(sent(values), rows)
        np.testing.assert_array_equal(rows, np.flatnonzero(flags))
        np.testing.assert_array_equal(part, values[flags])
        np.testing.assert_array_equal(columns.put(sent(0 * values), rows, part), np.where(flags[:, None], values, 0))
        np.testing.assert_array_equal(columns.joined([part, values, part]), [*values[flags], *values, *values[flags]])
        np.testing.assert_array_equal(columns.counts_of(sent(codes), -5, 35), np.bincount(codes + 5, minlength=35))
        np.testing.assert_array_equal(columns.counts_of(codes, -5, 35), np.bincount(codes + 5, minlength=35))
        np.testing.assert_array_equal(columns.regrouped(sent(codes.repeat(3)), 3), np.tile(codes[:, None], 3))
        np.testing.assert_array_equal(columns.numbered(range(5, 5 + 2 * count, 2)), 5 + 2 * np.arange(count))
        assert columns.count_of(sent(flags)) == flags.sum()
        lengths = [length for length in (count // 3, count - count // 3) if length]
        sums = [2 * run.sum(axis=0) for run in np.split(values, np.cumsum(lengths)[:-1])]
        np.testing.assert_allclose(columns.over_runs(total, sent(values), lengths, 2.0), sums, rtol=1e-12)
