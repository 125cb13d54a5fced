"""Laplacians, shifts and slices in typed equations and in Python rules."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import jaxpop as jp

RANDOM = np.random.default_rng(0)
LINE = RANDOM.uniform(size=7)
GRID = RANDOM.uniform(size=(4, 5))


def after_a_step(text, u, **params):
    model = jp.from_equations({"u": text}, {"u": u}, params, kind="map")
    return jp.simulate(model, time=1).final.values.reshape(np.shape(u))


@pytest.mark.parametrize("shape", [(1,), (2,), (7,), (40,), (4, 5), (1, 6), (3, 4, 2)])
@pytest.mark.parametrize(("name", "edge"), [("laplacian", "nearest"), ("periodic_laplacian", "wrap")])
def test_a_laplacian_is_scipys(shape, name, edge):
    u = RANDOM.normal(size=shape)
    expected = ndimage.laplace(u, mode=edge)
    assert_allclose(after_a_step(f"{name}(u)", u), expected, atol=1e-14)
    assert_allclose(jp.laplacian(u.tolist(), periodic=edge == "wrap"), expected, atol=1e-14)


def test_a_uniform_state_stays_uniform_to_the_bit():
    assert not after_a_step("laplacian(u)", np.full((3, 3, 3), 0.1)).any()


def test_a_wave_decays_at_its_own_rate_and_so_does_its_gradient():
    cells = 24
    wave = np.cos(3 * np.pi * (np.arange(cells) + 0.5) / cells)
    rate = 2 - 2 * np.cos(3 * np.pi / cells)
    model = jp.Flow(lambda s, p, t: p.D * jp.laplacian(s.u), {"u": wave}, {"D": 0.7})
    assert_allclose(jp.simulate(model, time=5).final, wave * np.exp(-3.5 * rate), atol=1e-8)
    found = jp.sensitivity(model, of="u[0]", wrt="D", time=5, statistic="final").gradient
    assert_allclose(found, -5 * rate * wave[0] * np.exp(-3.5 * rate), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "u", "expected"),
    [
        ("roll(u, 2)", LINE, np.roll(LINE, 2)),
        ("roll(u, -9)", LINE, np.roll(LINE, -9)),
        ("roll(u, k)", LINE, np.roll(LINE, 3)),
        ("roll(u, -k)", LINE, np.roll(LINE, -3)),
        ("roll(u, k/2)", LINE, LINE * np.nan),
        ("roll(u, 1, 1)", GRID, np.roll(GRID, 1, 1)),
        ("u[::-1]", LINE, LINE[::-1]),
        ("u[:] * u[-1]", LINE, LINE * LINE[-1]),
        ("concatenate(0, u[1:-1] - u[2:], u[-2])", LINE, [0, *(LINE[1:-1] - LINE[2:]), LINE[-2]]),
        ("concatenate(u[::2], u[1::2])", LINE, [*LINE[::2], *LINE[1::2]]),
        ("concatenate(u[k], u[:-1, :])", GRID, np.vstack([GRID[3], GRID[:-1]])),
        ("u * sum(u[1:, k]) + u[0, :]", GRID, GRID * GRID[1:, 3].sum() + GRID[0]),
        ("where(u > 0.5, sqrt(roll(u, 1)), 0)", LINE, np.where(LINE > 0.5, np.sqrt(np.roll(LINE, 1)), 0)),
    ],
)
def test_shifts_and_slices_are_numpys(text, u, expected):
    assert_allclose(after_a_step(text, u, k=3), expected, rtol=1e-14)


def test_age_classes_follow_their_leslie_matrix():
    fertility, survival = [0, 1.5, 2], [0.4, 0.6]
    found = after_a_step("concatenate(sum(f*u), s*u[:-1])", [4, 2, 1], f=fertility, s=survival)
    assert_array_equal(found, (np.diag(survival, -1) + np.outer([1, 0, 0], fertility)) @ [4, 2, 1])


@pytest.mark.parametrize(
    ("text", "u", "named"),
    [
        ("laplacian(u)", 1.0, "not a single number"),
        ("laplacian(u)", np.ones((2, 2, 2, 2)), "1, 2 or 3 dimensions"),
        ("laplacian(2)", LINE, "not a single number"),
        ("roll(u, 1)", GRID, "needs the axis"),
        ("roll(u, 1, 2)", GRID, "from 0 to 1"),
        ("roll(u, 0.5)", LINE, "whole number of places"),
        ("roll(u)", LINE, "takes 2 arguments or 3"),
        ("u[1:]", LINE, r"gives shape \(6,\)"),
        ("u[1:] + u", LINE, r"\(6,\) and \(7,\) do not fit"),
        ("u[:8]", LINE, "from -7 to 7"),
        ("u[k:]", LINE, "no names"),
        ("u[3:3]", LINE, "no elements"),
        ("u[::0]", LINE, "no elements"),
        ("u[-8]", LINE, "-1 to -7"),
        ("u[1:2:3:4]", LINE, "only in a slice"),
        ("u > 1 : 2", LINE, "only in a slice"),
        ("concatenate(u, 1)", GRID, "do not fit"),
    ],
)
def test_a_mistake_is_named(text, u, named):
    with pytest.raises(jp.InputError, match=named):
        after_a_step(text, u, k=3)


def test_a_spacing_is_not_taken_for_periodic():
    with pytest.raises(jp.InputError, match="divide by dx"):
        jp.laplacian(LINE, 0.5)
