import numpy as np
import pytest

import jaxpop as jp

STILL = jp.Map(lambda s, p, t: s.x, state={"x": 1.0}, params={"u": 1.0, "v": 0.0, "w": 0.0})
EXAMPLE = jp.models.kolmogorov(example=1)


def compared(ensemble):
    def payoff(s, p):
        return s.x * (p.w * p.u + (1 - p.w) * p.v)

    return jp.compare(STILL, ensemble, variants={"$u": {"w": 1}, "v": {"w": 0}}, payoff=payoff, time=1)


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_winner_map_averages_over_the_starts():
    ax = jp.plot.winners(compared(jp.sample(5, x=(1, 2)) * jp.grid(u=[1, 2, 3], v=[1, 2])))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "v") and legend(ax) == [r"\$u", "v", "tie"]
    assert np.array_equal(ax.collections[0].get_array(), [[2, 0, 0], [1, 2, 0]])


def test_without_a_grid_the_winners_are_bars():
    result = compared(jp.table(u=[1, 2, 3, 0], v=1))
    assert [bar.get_height() for bar in jp.plot.winners(result).patches] == [0.5, 0.25, 0.25, 0.25]
    with pytest.raises(jp.InputError, match="quantity"):
        jp.plot.winners(result, quantity="other")


def test_iterates_are_shaded_only_if_they_are_bounds():
    good, bad = (jp.plot.bounds(jp.block_bounds(EXAMPLE.replace(gamma=gamma), iterations=20)) for gamma in (14, 13))
    assert legend(good) == ["x[0]", "x[1]", "y[0]"] and len(good.collections) == 3
    assert not bad.collections and "not bounds (fails gamma)" in bad.get_title()


def test_bounds_over_one_and_two_parameters():
    result = jp.block_bounds(EXAMPLE, jp.grid(gamma=[10, 13.4, 20], alpha=[1, 1.1]))
    assert legend(jp.plot.bounds(result)) == ["bounds close", "still narrowing", "no bounds"]
    assert jp.plot.bounds(result.sel(alpha=1)).get_xlabel() == "gamma"
    with pytest.raises(jp.InputError, match="against"):
        jp.plot.bounds(result, against="phase")


def test_bounds_against_phase():
    result = jp.kolmogorov_bounds(jp.models.kolmogorov(), iterations=2)
    lower, upper = jp.plot.bounds(result, against="phase").lines[:2]
    assert np.array_equal([lower.get_ydata(), upper.get_ydata()], [result.lower[:, 0], result.upper[:, 0]])
