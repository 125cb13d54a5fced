import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop import models
from tests.models.rules import applied, start

REDUCED = models.adaptive_competition_reduced()


def printed_field(N, a, c, c1, r1, T):
    """System (3), species by species."""
    n = len(N)
    pairs = list(zip(*np.triu_indices(n, 1)))
    alpha = dict(zip(pairs, a)) | {(j, i): value for (i, j), value in zip(pairs, a)}
    r, crowding = [r1] + [1] * (n - 1), [c1] + [c] * (n - 1)
    competition = [sum(alpha[i, j] * N[i] * N[j] for j in range(n) if j != i) for i in range(n)]
    densities = [r[i] * N[i] * (1 - crowding[i] * N[i]) - competition[i] for i in range(n)]
    return np.array(densities), np.array([(N[i] * N[j] - alpha[i, j]) / T for i, j in pairs])


@pytest.mark.parametrize("n", [2, 4, 8])
def test_the_full_model_is_system_3(n):
    random = np.random.default_rng(n)
    model = models.adaptive_competition(N=random.random(n), a=random.random(n * (n - 1) // 2))
    assert_allclose(applied(model), np.concatenate(printed_field(**model.state, **model.params)), rtol=1e-12)


@pytest.mark.parametrize(("n", "species"), [(3, 2), (4, 1), (7, 5)])
@pytest.mark.parametrize("factory", [models.adaptive_competition_reduced, models.adaptive_competition_symmetric])
def test_the_lift_carries_a_reduced_field_to_the_full_one(factory, n, species):
    model = factory(n)
    model = model.replace(dict(zip(model.state, np.random.default_rng(n).random(7))))
    rates = {"r1": 1, "c1": model.params["c"], **{k: v for k, v in model.params.items() if k != "n"}}
    full = printed_field(**models.adaptive_lift(start(model), n, species), **rates)
    assert_allclose(np.concatenate(full), np.concatenate([*models.adaptive_lift(applied(model), n, species).values()]))


def test_memories_start_at_their_products_unless_given():
    assert_allclose(start(models.adaptive_competition_reduced(X1=2, X2=3, Xh=5, a1h=1)), [2, 3, 5, 6, 1, 15, 25])
    assert_allclose(models.adaptive_competition(**{"N[0]": 2}).state["a"][:2], [5, 0.3])


def test_the_nine_equilibria():
    expected = {
        "S": (99.99850004, 9.999949990e-5, 9.999949990e-5),
        "S*": (2.373656438, 0.1655880350, 0.1655880350),
        "R": (0.1295304745, 0.7169468123, 0.7169468123),
        "B": (0.03083729022, 2.537827272, 0.1467768898),
        "B*": (0.1012957287, 1.233750937, 0.4744868495),
    }
    found = models.adaptive_equilibria()
    assert list(found) == list(expected)
    assert_allclose([list(state.values())[:3] for state in found.values()], list(expected.values()), rtol=1e-9)


@given(st.integers(3, 12), st.floats(0.1, 0.9), st.floats(0.001, 0.9), st.floats(0.05, 4))
def test_named_equilibria_are_at_rest(n, c, c1, r1):
    found = models.adaptive_equilibria(n=n, c=c, c1=c1, r1=r1)
    assert {"S", "R"}.intersection(found)
    for state in found.values():
        model = REDUCED.replace(state, n=n, c=c, c1=c1, r1=r1)
        assert_allclose(applied(model) / start(model), 0, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "c", "r1"), [("R", 0.2, 0.9419), ("S*", 0.8, 0.6337), ("B", 0.2, 3.3654), ("B*", 0.4, 0.3703)]
)
def test_the_folds_of_figure_1(name, c, r1):
    assert name in models.adaptive_equilibria(c=c, r1=r1 - 1e-4)
    assert name not in models.adaptive_equilibria(c=c, r1=r1 + 1e-4)


def test_trajectory_orders_and_transverse_exponent():
    # One model for all three, since compiling is most of the cost.
    model = models.adaptive_transverse().with_solver(jp.RK4(0.1))
    times = [1000, *range(30_000, 37_452)]
    path = jp.simulate(model, jp.grid(T=[28.9, 29.3, 33]), time=times[-1], keep="trajectory", times=times).trajectory
    assert_allclose(path[0, 0, :3], [0.02473601, 2.52530748, 0.19347393], rtol=3e-6)
    orders = [sorted(models.adaptive_loops(X2[1:])[:3]) for X2 in path.sel(variable="X2")]
    assert orders == [[7, 7, 7], [6, 6, 7], [4, 4, 4]]
    stretch = path.sel(T=28.9, variable="stretch").values
    assert_allclose((stretch[-1] - stretch[1]) / 7451, -0.0256, atol=1e-4)  # 20 periods


@pytest.mark.parametrize("n", [4, 6])
def test_the_transverse_equations_linearise_the_full_model(n):
    random = np.random.default_rng(0)
    model = models.adaptive_transverse(n, **dict(zip(REDUCED.state, random.random(7))), split=random.random(4))
    (u, *v), change = model.state["split"], applied(model)
    lifted, (i, j) = models.adaptive_lift(start(model)[:7], n), np.triu_indices(n, 1)
    sign = np.array([0, 0, 1, -1, *[0] * (n - 4)])
    memories = (sign[i] + sign[j]) * np.array(v)[np.minimum(i, 2)]
    # The complex step gives the derivative of (log N, a) along the split.
    N = lifted["N"] * (1 + 1e-20j * u * sign)
    dN, da = printed_field(N, lifted["a"] + 1e-20j * memories, 0.35, 0.01, 0.2, 28.9)
    expected = [(dN / N)[2], *(da[(i == a) & (j == b)][0] for a, b in [(0, 2), (1, 2), (2, 4)][: n - 2])]
    ours = change[7:11] + change[11] * model.state["split"]
    assert_allclose(ours[: len(expected)], 1e20 * np.imag(expected))


def test_bad_arrays_are_refused():
    with pytest.raises(jp.InputError, match="7 or 4"):
        models.adaptive_lift([1, 2, 3])
    with pytest.raises(jp.InputError, match="species"):
        models.adaptive_lift(np.ones(7), species=0)
    with pytest.raises(jp.InputError, match="one trajectory"):
        models.adaptive_loops(np.ones((5, 2)))
