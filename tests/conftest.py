import contextlib
import gc
import os
from importlib.metadata import version

os.environ.setdefault("MPLBACKEND", "Agg")
# Otherwise the first process takes three quarters of a card, and the next finds too little.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# The workers already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Only the fixture `card` leads to a card, so that tests have the CPU's results to compare with on any machine.
os.environ.setdefault("JAX_DEFAULT_DEVICE", "cpu")
# The tests' XLA programs take far longer to compile than to run, and the older code generator of 0.10 is quicker too.
# A real card is to be tested with the code that users get.
if os.environ.get("JAXPOP_TEST_CARD") != "1":
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
        + (" --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""),
    )

import jax
import pytest
from hypothesis import settings

from jaxpop.compiler.emitter.machines import Machine
from tests.card import ON_HARDWARE, emulated_card, real_card

# Tracing makes millions of objects that last, and looking through them for garbage would take a sixth of the time.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compilations.append(event) if event.endswith("backend_compile_duration") else None
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "card" in item.fixturenames:
            item.add_marker("card")


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """One for all the workers of a run, and not the user's."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ.setdefault("JAXPOP_CACHE_DIR", str(shared / "kernels"))


@pytest.fixture
def compilations(monkeypatch):
    """A function that counts the programs compiled so far, by XLA or by the emitter."""
    compiled = Machine.compiled
    monkeypatch.setattr(Machine, "compiled", lambda *args: _compilations.append("emitted") or compiled(*args))
    return lambda: len(_compilations)


@pytest.fixture
def card():
    """A function that sends the test's later runs to a card, and gives their launches. A faulty card is emulated."""
    with contextlib.ExitStack() as stack:
        yield lambda fault=None: stack.enter_context(real_card() if ON_HARDWARE and not fault else emulated_card(fault))


@pytest.fixture
def x64():
    """Float64 with strict promotion, for tests of jp.core and for reference computations."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
