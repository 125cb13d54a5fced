import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import jaxpop as jp
from jaxpop.execution import progress
from jaxpop.execution.targets import Target
from tests import published

CHAOS = [
    (published.henon, jp.sample(150, x=(-1.5, 1.5), a=(1.2, 1.4)), 1001),
    (published.lorenz, jp.sample(150, rho=(20, 40)), 31),
    (lambda: published.duffing().with_solver(jp.RK4(0.1)), jp.sample(150, x=(-1, 1)), 93),
]


@pytest.mark.parametrize(("model", "ensemble", "time"), CHAOS)
def test_a_member_is_bit_for_bit_the_same_however_the_work_is_cut(model, ensemble, time, monkeypatch):
    def run(members=ensemble, **options):
        times = np.array([3, 10, 29]) * (time // 31)
        return jp.simulate(model(), members, time=time, keep=("final", "trajectory"), times=times, **options)

    whole = run()
    xr.testing.assert_equal(run(chunk_size=37, threads=3), whole)
    alone = run(jp.table({name: whole[name][77:78] for name in ensemble.names}), threads=1)
    xr.testing.assert_equal(alone, whole.isel(member=[77]))
    monkeypatch.setattr(Target, "steps_per_call", lambda *_: 1)
    xr.testing.assert_equal(run(), whole)


@pytest.mark.parametrize("path", ["plain", "accelerator"])
@pytest.mark.parametrize(("model", "time"), [(jp.models.conflict_migration, 203), (published.lotka_volterra, 30)])
def test_every_path_gives_the_tuned_paths_results(model, time, path):
    model = model()
    starts = jp.sample(70, {model.layout.names[0]: (0.5, 150)})
    tuned, other = (jp.simulate(model, starts, time=time, path=p) for p in ("tuned", path))
    xr.testing.assert_allclose(other, tuned, rtol=1e-9, atol=0)
    assert tuned.attrs["path"] == "tuned" and other.attrs["path_reason"] == f'path="{path}" was asked for.'


def test_new_numbers_sizes_tolerances_and_closures_compile_nothing(compilations):
    def run(k, size, rtol):
        model = jp.Flow(lambda s, p, t: p.a - k * s.x, {"x": 0}, {"a": k}, solver=jp.Tsit5(rtol))
        return jp.simulate(model, jp.sample(size, x=(0, 1e-12)), time=k).final.mean()

    # A lone member has a kernel of its own, and a card has one for each of a few sizes.
    for size in (1, 10, 50_000):
        run(1.0, size, 1e-6)
    before = compilations()
    for k, size, rtol in ((2.0, 1, 1e-9), (0.5, 40_000, 1e-10)):
        assert run(k, size, rtol) == pytest.approx(1 - np.exp(-k * k))
    assert compilations() == before


def test_progress_goes_to_standard_error(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    jp.simulate(published.henon(), time=10, progress=True)
    jp.simulate(published.henon(), time=10)
    captured = capsys.readouterr()
    assert (captured.out, captured.err.count("simulate: 100%")) == ("", 1)


def test_ctrl_c_stops_an_endless_run_and_no_jax_setting_changes():
    script = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
import jax
settings = dict(jax.config.values)
import jaxpop as jp
model = jp.Map(lambda s, p, t: 3.9 * s.x * (1 - s.x), {"x": 0.2})
try:
    jp.simulate(model, jp.sample(1000, x=(0.1, 0.9)), time=10**14, progress=True)
except KeyboardInterrupt:
    print("stopped", all(jax.config.values[name] == value for name, value in settings.items()))
"""
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            next(line for line in process.stderr if line.startswith("simulate"))
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "stopped True\n"
        finally:
            process.kill()
