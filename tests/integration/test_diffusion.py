"""Stiff diffusion under the default solver: by blocks on a line, and by stabilised steps on a grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.integrate import solve_ivp

import jaxpop as jp
from jaxpop.execution.batch import Batch
from jaxpop.execution.runner import Runner
from jaxpop.integration.solvers import chebyshev
from jaxpop.systems.assembly import system_of

SHAPES = pytest.mark.parametrize("shape", [(61,), (14, 15)], ids=["line", "grid"])


def wave(shape):
    """The longest one that fits, and the rate at which the Laplacian makes it decay."""
    along = np.cos(np.pi * (np.arange(shape[0]) + 0.5) / shape[0])
    return np.broadcast_to(along, shape[::-1]).T, 2 - 2 * np.cos(np.pi / shape[0])


def forced(shape, **options):
    """Its solution is sin(t) times the wave, and a decaying offset, however fast the diffusion."""
    shown, rate = wave(shape)
    equations = {"u": "D*laplacian(u) - k*u + w*(cos(t) + (D*rate + k)*sin(t))"}
    params = {"D": 1e4, "k": 0.3, "w": shown, "rate": rate}
    return jp.from_equations(equations, {"u": np.ones(shape)}, params, kind="flow", **options)


def steps_of(model, time):
    with Runner("test").scope().entered():
        return Batch.start(model, model.default_state[None]).advance(time).steps.item()


@SHAPES
def test_a_forced_wave_is_followed_between_the_steps_too(shape):
    times = np.linspace(0, 6, 13)
    found = jp.simulate(forced(shape), jp.grid(D=[1, 1e4]), time=6, keep=("trajectory", "mean"), times=times)
    shown = wave(shape)[0].ravel()
    assert_allclose(found.trajectory, [np.exp(-0.3 * times)[:, None] + np.outer(np.sin(times), shown)] * 2, atol=2e-7)
    assert_allclose(found["mean"], [(-np.expm1(-1.8) / 0.3 + (1 - np.cos(6)) * shown) / 6] * 2, atol=2e-7)
    assert steps_of(forced(shape), 6) < 5000  # of the 70,000 or more that stability would ask for


@pytest.mark.parametrize(
    ("shape", "name", "edge"),
    [((45,), "periodic_laplacian", "wrap"), ((30, 2), "laplacian", "nearest"), ((9, 10), "periodic_laplacian", "wrap")],
)
def test_vegetation_patterns_are_scipys(shape, name, edge):
    equations = {"w": f"1 - w - w*v^2 + 400*{name}(w)", "v": f"w*v^2 - 0.45*v + 0.2*{name}(v)"}
    state = {"w": np.full(shape, 0.3), "v": np.random.default_rng(0).uniform(1, 2, shape)}
    model = jp.from_equations(equations, state, kind="flow", positive=["w", "v"])

    def rule(t, x):
        w, v = x.reshape(2, *shape)
        water, plants = (ndimage.laplace(each, mode=edge) for each in (w, v))
        return np.ravel([1 - w - w * v * v + 400 * water, w * v * v - 0.45 * v + 0.2 * plants])

    expected = solve_ivp(rule, (0, 30), model.default_state, "BDF", rtol=1e-11, atol=1e-13).y[:, -1]
    assert_allclose(jp.simulate(model, time=30).final, expected, atol=2e-6)
    assert steps_of(model, 30) < 4000


@SHAPES
def test_an_absent_species_stays_so_and_a_front_stays_positive(shape):
    equations = {"u": "u*(1 - u - z) + 3000*laplacian(u)", "z": "z*(5 - u) + 3000*laplacian(z)"}
    u = np.zeros(shape)
    u[0] = 1
    model = jp.from_equations(equations, {"u": u, "z": 0 * u}, kind="flow", positive=["u", "z"])
    u, z = jp.simulate(model, time=40).final.values.reshape(2, -1)
    assert_allclose(u, 1, rtol=1e-7)
    assert not z.any()


@SHAPES
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_gradients_pass(shape, mode):
    model = forced(shape).replace(D=300)
    first = model.layout.variables[0]
    found = jp.sensitivity(model, of=first, wrt="k", time=4, statistic="final", mode=mode)
    assert_allclose(found.gradient, -4 * np.exp(-1.2), rtol=1e-5)


@SHAPES
def test_the_leading_exponent_is_the_slowest_rate(shape):
    model = jp.Flow(lambda s, p, t: 1 - 0.3 * s.u + 2000 * jp.laplacian(s.u), {"u": np.ones(shape)})
    assert_allclose(jp.lyapunov(model, time=50, count=1).exponents, -0.3, rtol=1e-5)


def test_a_member_turns_back_when_the_diffusion_stops():
    model = jp.from_equations(
        {"u": "where(t < 5, 1e4, 0)*laplacian(u) + cos(3*t)"}, {"u": wave((14, 15))[0]}, kind="flow"
    )
    with Runner("test").scope().entered():
        early = Batch.start(model, model.default_state[None]).advance(4)
        late = early.advance(60)
        assert early.members.control.stiff and not late.members.control.stiff
        assert_allclose(late.state, np.sin(180) / 3, atol=1e-6)


def test_float32_keeps_to_short_steps():
    model = forced((14, 15)).replace(D=300)
    assert_allclose(jp.simulate(model, time=4, dtype="float32").final, jp.simulate(model, time=4).final, atol=1e-3)


def test_only_a_wide_model_is_stabilised():
    def solver(text, shape):
        model = jp.from_equations({"u": text}, {"u": np.ones(shape)}, kind="flow")
        return type(system_of(model).when_stiff(for_good=False).solver)

    assert solver("laplacian(u)", (20, 20)) is solver("-u*sum(u)", 600) is chebyshev.Chebyshev
    narrow = [("periodic_laplacian(u)", 5000), ("laplacian(u)", (100, 8)), ("-u", (40, 40)), ("-u*sum(u)", 200)]
    assert not any(solver(*case) is chebyshev.Chebyshev for case in narrow)


@pytest.mark.parametrize("stages", [1, 2, 3, 10, 100, 600])
def test_the_extrapolated_step_is_stable_as_far_as_it_is_taken(stages):
    polynomial = np.polynomial.Chebyshev.basis(stages)
    centre = 1 + chebyshev._DAMPING / stages**2
    z = -np.linspace(0, chebyshev._REACH * stages**2, 4001)[:, None] / chebyshev._PARTS
    short = polynomial(centre + z * polynomial(centre) / polynomial.deriv()(centre)) / polynomial(centre)
    assert np.abs(short**chebyshev._DONE @ chebyshev._SOLUTION).max() <= 1 + 1e-9
