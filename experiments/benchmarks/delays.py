"""The Mackey-Glass equation beside jitcdde, which needs a C compiler: its runs, and its Lyapunov exponents.

    python -m experiments.benchmarks.delays

jitcdde runs 32 of the members on one core, at the same tolerance. Its time is scaled to all the members and divided
by the number of cores.
"""

import contextlib
import tempfile
import time
import warnings

import jitcdde
import numpy as np
import symengine

import jaxpop as jp
from jaxpop.execution.runner import usable_cores

_DELAYS = np.linspace(10, 30, 4096)
_STRIDE = 128
_TIME = 300.0  # before chaos parts the two runs
_EXPONENTS = 3
_BLOCK = 50.0  # between jitcdde's orthonormalisations
_BLOCKS = 4000

MODEL = jp.from_equations(
    {"x": "0.2*delay(x, tau)/(1 + delay(x, tau)^10) - 0.1*x"}, {"x": 1.2}, {"tau": 17}, kind="flow", positive="x"
)


def _equations(delay: object) -> list[object]:
    past = jitcdde.y(0, jitcdde.t - delay)
    return [0.2 * past / (1 + past**10) - 0.1 * jitcdde.y(0)]


def runs() -> None:
    members = jp.grid(tau=_DELAYS)
    jp.simulate(MODEL, members, time=_TIME, progress=False)
    began = time.perf_counter()
    ours = jp.simulate(MODEL, members, time=_TIME, progress=False).final.values[::_STRIDE, 0]
    own = time.perf_counter() - began

    delay = symengine.Symbol("tau")
    peer = jitcdde.jitcdde(_equations(delay), control_pars=[delay], max_delay=_DELAYS[-1], verbose=False)
    peer.compile_C()
    theirs = []
    began = time.perf_counter()
    for value in _DELAYS[::_STRIDE]:
        peer.purge_past()
        peer.constant_past([1.2])
        peer.set_parameters(value)
        peer.set_integration_parameters(rtol=1e-8, atol=1e-11)
        peer.adjust_diff(1e-8)
        theirs.append(peer.integrate(_TIME)[0])
    seconds = (time.perf_counter() - began) * _STRIDE / usable_cores()
    gap = np.median(np.abs(ours - theirs))
    print(f"{len(_DELAYS):,} delays to t = {_TIME:g}: {own:.2f} s, {seconds / own:.0f}x jitcdde; apart by {gap:.0e}")


def exponents(delay: float) -> None:
    ours = jp.lyapunov(MODEL.replace(tau=delay), time=_BLOCK * _BLOCKS, count=_EXPONENTS, progress=False)
    peer = jitcdde.jitcdde_lyap(_equations(delay), n_lyap=_EXPONENTS, verbose=False)
    peer.constant_past([1.2])
    peer.set_integration_parameters(rtol=1e-6, atol=1e-7)
    peer.step_on_discontinuities()
    _, local, weights = zip(*(peer.integrate(peer.t + _BLOCK) for _ in range(_BLOCKS)))
    settled = slice(_BLOCKS // 10, None)
    theirs = np.average(local[settled], axis=0, weights=weights[settled])
    print(
        f"tau = {delay:g}: {ours.exponents.values.round(5)} ± {ours.error.values.round(5)}; jitcdde {theirs.round(5)}"
    )


def main() -> None:
    warnings.filterwarnings("ignore", module="jitc")
    # jitcdde builds with setuptools, which would take this project for its own.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runs()
        for delay in (17, 30):
            exponents(delay)


if __name__ == "__main__":
    main()
