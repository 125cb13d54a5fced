"""The cache that skips tracing. Each test forgets what a process holds, so that only the disk can answer."""

import dataclasses
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.compiler.emitter import requests
from jaxpop.execution import kernel
from jaxpop.execution.kernels import base
from jaxpop.integration.solvers.base import register_solver


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """A function that gives a model's result as a new process would, and whether the time loop was traced."""
    monkeypatch.setenv("JAXPOP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(requests, "_source_digest", lambda: "one")
    traced = []
    trace = base.trace
    monkeypatch.setattr(base, "trace", lambda *arguments: traced.append(1) or trace(*arguments))

    def run(rule, time=1, kind=jp.Map, **declarations):
        kernel.kernels_of.cache_clear()
        base.emitted.cache_clear()
        base._traced.cache_clear()
        traced.clear()
        return jp.simulate(kind(rule, {"x": 1.0}, **declarations), time=time).final.item(), bool(traced)

    return run


def test_a_number_in_the_rule_is_no_part_of_the_code(afresh):
    assert [afresh(lambda s, p, t, c=c: c * s.x) for c in (2.0, 2.0, 3.0)] == [(2, True), (2, False), (3, False)]


NEXT = np.nextafter(0.1, 1)
COMPILED_IN = {
    "an exponent": (lambda c: lambda s, p, t: (2 * s.x) ** c, (2, 3), lambda c: 2**c),
    "a count": (lambda c: lambda s, p, t: lax.fori_loop(0, c, lambda _, x: x + s.x, s.x), (2, 3), lambda c: c + 1),
    "an index": (lambda c: lambda s, p, t: (s.x * jnp.arange(40.0))[c], (2, 3), lambda c: c),
    "a last digit in a branch": (
        lambda c: lambda s, p, t: lax.cond(s.x > 0, lambda x: c * x, lambda x: x, s.x),
        (0.1, float(NEXT)),
        lambda c: c,
    ),
    "an array in a loop": (
        lambda c: lambda s, p, t: lax.fori_loop(0, 1, jax.jit(lambda _, x: (x * np.full(4000, c)).max()), s.x),
        (0.1, float(NEXT)),
        lambda c: c,
    ),
    "a repeated term": (lambda c: lambda s, p, t: (s.x + 3.0) * (s.x + c), (3.0, 4.0), lambda c: 4 * (1 + c)),
}


@pytest.mark.parametrize(("rule_with", "constants", "expected"), COMPILED_IN.values(), ids=COMPILED_IN)
def test_rules_that_differ_in_one_constant_get_their_own_results(afresh, rule_with, constants, expected):
    assert [afresh(rule_with(c))[0] for c in 2 * constants] == list(map(expected, 2 * constants))


def test_declarations_are_part_of_the_key(afresh):
    assert afresh(lambda s, p, t: s.x + 3) == (4, True)
    assert afresh(lambda s, p, t: s.x + 3, angles="x") == (4 - 2 * np.pi, True)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [(jax, "__version__", "0.0.1"), (jax.lib, "__version__", "0.0.1"), (requests, "_source_digest", lambda: "two")],
    ids=["JAX", "jaxlib", "jaxpop"],
)
def test_another_version_traces_again(afresh, monkeypatch, owner, name, value):
    assert [afresh(lambda s, p, t: 2 * s.x)[1] for _ in range(2)] == [True, False]
    monkeypatch.setattr(owner, name, value)
    assert [afresh(lambda s, p, t: 2 * s.x)[1] for _ in range(2)] == [True, False]


def test_code_that_the_key_cannot_hold_is_always_traced(afresh):
    @register_solver
    @dataclasses.dataclass(frozen=True)
    class Own(jp.RK4):
        pass

    for _ in range(2):
        assert afresh(lambda s, p, t: jax.nn.relu(2 * s.x)) == (2, True)
        found, traced = afresh(lambda s, p, t: -s.x, kind=jp.Flow, solver=Own(0.01))
        assert_allclose(found, np.exp(-1))
        assert traced


def test_the_source_has_no_digest_once_it_is_edited_under_a_process(tmp_path, monkeypatch):
    digest = requests._source_digest.__wrapped__
    monkeypatch.setattr(requests, "_PACKAGE", tmp_path)
    assert digest() is None
    (tmp_path / "a.py").write_text("x = 1")
    assert digest() is None
    monkeypatch.setattr(requests, "IMPORTED_AT", np.inf)
    first = digest()
    (tmp_path / "a.py").write_text("x = 2")
    assert len({first, digest(), None}) == 3


@pytest.mark.slow
def test_a_new_process_traces_no_kernel_until_the_source_changes(tmp_path, monkeypatch):
    script = """
import jaxpop as jp
from jaxpop.compiler.emitter import emission
traced = []
emission.in_blocks = lambda closed, own=emission.in_blocks: traced.append(1) or own(closed)
model = jp.from_equations({"x": "x*(1 - x)*(x - 0.3)"}, {"x": 1}, kind="flow", positive="x")
print(jp.basins(model, jp.grid(x=[0.1, 0.2, 0.5, 2])).fraction.values, bool(traced))
"""
    monkeypatch.setenv("JAXPOP_CACHE_DIR", str(tmp_path / "cache"))
    shutil.copytree(requests._PACKAGE, tmp_path / "jaxpop")

    def run():
        return subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True).stdout

    assert [run(), run()] == ["[0.5 0.5] True\n", "[0.5 0.5] False\n"]
    with (tmp_path / "jaxpop" / "integration" / "loop.py").open("a") as file:
        file.write("# Another version.\n")
    assert run() == "[0.5 0.5] True\n"
