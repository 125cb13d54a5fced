import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop as jp
from jaxpop.integration.solvers import EulerMaruyama
from tests import published

HENON = {"x": "1 - a*x^2 + y", "y": "b*x"}


def apply(model, state=None, t=0.0):
    """The rule's values, without compiling a time loop."""
    s = model.layout.record(jnp.asarray(v, float) for v in (state or model.state).values())
    return model.rule(s, model.parameter_layout.record(model.params.values()), jnp.asarray(t))


def test_typed_equations_share_the_compiled_code_of_a_python_rule(compilations):
    expected = jp.simulate(published.henon(), time=30).final
    before = compilations()
    typed = jp.from_equations(HENON, {"x": 0, "y": 0}, {"a": 1.4, "b": 0.3}, kind="map")
    assert typed.program(np.float64).fingerprint() == published.henon().program(np.float64).fingerprint()
    np.testing.assert_array_equal(jp.simulate(pickle.loads(pickle.dumps(typed)), time=30).final, expected)
    assert compilations() == before


def test_a_flow_with_helpers_is_the_python_flow():
    typed = jp.from_equations(
        {"dP/dt": "1.25*eaten - 0.4*P", "N": "0.8*N*(1 - N/15) - 2.5*eaten"},
        {"N": 5, "P": 1},
        kind="flow",
        helpers={"eaten": "meetings/(N + 1)", "meetings": "N*P"},
        positive=("N", "P"),
    )
    with jax.enable_x64(True):
        reference = published.crawl()
        np.testing.assert_array_equal(apply(typed), apply(reference))
    assert typed.program(np.float64).structure.cost == reference.program(np.float64).structure.cost


def test_names(x64):
    params = {"lambda": 2, "α": 3, "beta": 5, "gamma": 7, "µ": 11, "e": 13}
    model = jp.from_equations({"x1": "lambda*λ + alpha*β + gamma*𝑥₁ + μ + e^2 + t"}, {"x1": 10}, params, kind="flow")
    assert apply(model, t=0.5)[0] == 4 + 15 + 70 + 11 + 169 + 0.5


def test_arrays(x64):
    A = np.array([[1.0, 2], [3, 4]])
    equations = {"x": "x*(1 - A @ x)/sum(x)", "y": ["A[1, k]", "max(x)"], "z": 0}
    model = jp.from_equations(equations, {"x": [1, 2], "y": [0, 0], "z": [1, 1]}, {"A": A, "k": 1}, kind="map")
    x = np.array([1.0, 2])
    np.testing.assert_allclose(apply(model), [x * (1 - A @ x) / 3, [4, 2], [0, 0]])
    assert np.isnan(apply(model.replace(k=2))[1][0])


def test_a_condition_on_time_in_a_map():
    model = jp.from_equations({"x": "x + t^-1 if t % 2 == 1 else x"}, {"x": 0}, kind="map")
    assert jp.simulate(model, time=6).final.item() == pytest.approx(1 + 1 / 3 + 1 / 5, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "start", "slope"),
    [
        ("where(x > 0, sqrt(x), 2*x)", -1.0, 2),
        ("2*x if x <= 0 else root", 0.0, 2),
        ("where(x > 0, root, 2*x)", 4.0, 0.25),
        ("where(x > 0, x*log(x), 3*x)", [0.0, 1.0], [3, 1]),
        ("where(x > 0, sum(x^2), 0)", [-1.0, 2.0], [-2, 4]),
    ],
)
def test_the_branch_not_taken_does_not_spoil_gradients(x64, text, start, slope):
    model = jp.from_equations({"x": text}, {"x": start}, kind="map", helpers={"root": "x^0.5"})
    rule = model.program(np.float64).bind([])
    leaves = tuple(jnp.asarray(value) for value in np.ravel(start))
    gradient = jax.jit(jax.grad(lambda state: sum(rule(state, jnp.asarray(0.0)))))(leaves)
    np.testing.assert_allclose(gradient, np.ravel(slope))


def test_what_depends_on_parameters_alone_leaves_the_time_loop_even_inside_a_branch():
    equations, helpers = {"x": "where(x < 1, exp(r)*x, x/h)"}, {"h": "sqrt(r)"}
    structure = jp.from_equations(equations, {"x": 0}, {"r": 2}, kind="map", helpers=helpers).program(float).structure
    assert {"exp", "sqrt"} <= {op.primitive.name for op in structure.setup} - {
        op.primitive.name for op in structure.body
    }


def test_a_period_from_the_parameters():
    model = jp.from_equations({"x": "cos(w*t) - x"}, {"x": 0}, {"w": 2}, kind="flow", forcing_period="2*pi/w")
    assert model.period() == np.pi
    np.testing.assert_allclose(model.period({"w": np.array([1.0, 4.0])}), [2 * np.pi, np.pi / 2])


def test_noise_is_that_of_a_python_rule():
    typed = jp.from_equations({"N": "poisson(r*N, w)"}, {"N": 10}, {"r": 1.1}, kind="map", noise="w")
    python = jp.Map(lambda s, p, t, w: jp.noise.poisson(p.r * s.N, w.w), {"N": 10}, {"r": 1.1}, noise="w")
    assert typed.program(np.float64).fingerprint() == python.program(np.float64).fingerprint()
    options = {"kind": "flow", "solver": EulerMaruyama(0.1), "diffusion": {"x": "0.2*x"}}
    typed = jp.from_equations({"x": "x", "y": "x"}, {"x": 1, "y": 0}, **options)
    assert typed.diffusion(typed.layout.record([jnp.asarray(2.0)] * 2), typed.parameter_layout.record([]), 0) == [
        0.4,
        0,
    ]


def test_a_long_chain_of_helpers_does_not_recurse():
    helpers = {f"h{i}": f"h{i + 1} + 1" for i in range(499)} | {"h499": "x"}
    assert apply(jp.from_equations({"x": "h0"}, {"x": 1}, kind="map", helpers=helpers))[0] == 500


DOUBLING = {f"h{i}": f"[h{i + 1}, h{i + 1}]" for i in range(60)} | {"h60": "x"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"equations": {**HENON, "x": "1 - A*x"}}, "'x', column 5: Unknown name 'A'. Did you mean 'a'?"),
        ({"equations": {**HENON, "x": "a(1 - x)"}}, "put * before"),
        ({"equations": {**HENON, "x": "e*x"}}, "exp(1)"),
        ({"equations": {**HENON, "x": "[x, y]"}}, "gives shape (2,)"),
        ({"equations": {**HENON, "x": None}}, "must be text"),
        ({"equations": {"x": "x"}}, "'y' has no equation"),
        ({"equations": {**HENON, "z": "x"}}, "go under helpers"),
        ({"equations": {"dx/dt": "x", "y": "y"}}, "is a derivative"),
        ({"helpers": {"u": "v", "v": "u + x"}}, "in a circle"),
        ({"helpers": {"a": "1"}}, "used twice"),
        ({"helpers": {f"h{i}": "x+" * 4000 + "x" for i in range(20)}}, "100,000 characters"),
        ({"equations": {**HENON, "x": "sum(h0)"}, "helpers": DOUBLING}, "elements"),
        ({"helpers": {f"h{i}": "x+" * 4000 + "x" for i in range(3)}}, "limit is 10,000"),
        ({"params": {"a": 1, "b": 1, "t": 1}}, "reserved"),
        ({"kind": "ode"}, "Choose from: map, flow"),
        ({"solver": None}, "option of a map"),
        ({"forcing_period": "2*x"}, "cannot depend on 'x'"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_bad_models_are_refused(change, message):
    arguments = {"equations": HENON, "state": {"x": 0, "y": 0}, "params": {"a": 1.4, "b": 0.3}, "kind": "map"}
    with pytest.raises(jp.InputError, match=re.escape(message)):
        jp.from_equations(**{**arguments, **change})
