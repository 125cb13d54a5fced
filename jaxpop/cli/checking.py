"""`jaxpop check`: one call of each kind of kernel on the default device, verified and timed."""

import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxpop import models
from jaxpop.analyses.basins.maps import basins
from jaxpop.analyses.dynamics.lyapunov import lyapunov
from jaxpop.analyses.sensitivity.pathwise import sensitivity
from jaxpop.analyses.simulate import simulate
from jaxpop.analyses.statistics.monte_carlo import monte_carlo
from jaxpop.cli.terminal import FAILED, complain, say
from jaxpop.ensembles import Ensemble, sample
from jaxpop.execution.kernels.card import PtxKernel
from jaxpop.execution.runner import Options, Runner
from jaxpop.execution.targets import Target
from jaxpop.integration.solvers import RK4, EulerMaruyama
from jaxpop.report.words import aligned, as_json
from jaxpop.systems.kinds import Flow, Map
from jaxpop.systems.model import Model

_MEMBERS_ON_A_CARD = 2**17  # enough to fill it
_MEMBERS_ON_A_CPU = 2**13
_COMPARED = 256  # members, which the reference runs quickly
# Of the largest result. No case is chaotic, so only round-off and the solver's tolerance part two runs.
_ALLOWED = {"float64": 1e-7, "float32": 1e-2}


class Case(NamedTuple):
    model: Model
    analysis: Callable[..., xr.Dataset]
    arguments: dict[str, object]
    variable: str
    separable: bool = True  # the result of the first members does not depend on how many follow
    between: tuple[float, float] = (0.9, 1.1)  # the starts, as multiples of the model's own

    def starts(self, count: int) -> Ensemble:
        low, high = self.between
        return sample(count, {name: (low * value, high * value) for name, value in self.model.state.items()})

    def run(self, count: int, **options: Unpack[Options]) -> xr.Dataset:
        return self.analysis(self.model, self.starts(count), **self.arguments, progress=False, **options)


class Finding(NamedTuple):
    case: str
    precision: str
    path: str
    error: float
    passed: bool
    first_seconds: float  # with compiling
    seconds: float
    cpu_seconds: float
    fell_back: bool  # from the tuned path, on an NVIDIA card
    path_reason: str

    @property
    def is_wrong(self) -> bool:
        return not self.error <= _ALLOWED[self.precision]


def _cases() -> dict[str, Case]:
    defense = models.defense()
    predation = models.rosenzweig_macarthur()
    noisy = Flow(lambda s, p, t: 1 - s.x, {"x": 1.0}, diffusion=lambda s, p, t: 0.1 * s.x, solver=EulerMaruyama(0.01))
    # The basins meet at x = 0 exactly, so that no round-off decides a label.
    wells = Map(lambda s, p, t: (s.x + 0.2 * s.x * (1 - s.x**2), 0.5 * s.y + s.x), {"x": 1.0, "y": 1.0})
    shocked = Map(lambda s, p, t, w: 1 + 0.5 * s.x + 0.1 * w.e, {"x": 1.0}, noise="e")
    # The bad years take it to 0 in either precision. A device that keeps a subnormal number lets it recover to 1.
    dying = Map(lambda s, p, t: s.N * jnp.where(t < 1500, 0.6, 4 / (1 + 3 * s.N)), {"N": 1.0})
    return {
        "map": Case(defense, simulate, {"time": 1000}, "final"),
        "RK4 flow": Case(predation.with_solver(RK4(0.1)), simulate, {"time": 50}, "final"),
        "adaptive flow": Case(predation, simulate, {"time": 50}, "final"),
        "noise": Case(noisy, simulate, {"time": 10}, "final"),
        "Lyapunov spectra": Case(defense, lyapunov, {"time": 500, "transient": 100}, "exponents"),
        "reverse gradient": Case(defense, sensitivity, {"of": "H", "time": 200, "mode": "reverse"}, "gradient"),
        "basin map": Case(wells, basins, {}, "label", separable=False, between=(-1, 1.5)),
        "Monte Carlo": Case(shocked, monte_carlo, {"time": 100}, "mean", separable=False),
        "extinction": Case(dying, simulate, {"time": 2100}, "final"),
    }


def _timed(case: Case, count: int, **options: Unpack[Options]) -> tuple[xr.Dataset, list[float]]:
    """The result, and the seconds of a first and a second run."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = case.run(count, **options)
        seconds.append(time.perf_counter() - began)
    return result, seconds


def _findings(target: Target) -> Iterator[Finding]:
    count = _MEMBERS_ON_A_CPU if target.on_host else _MEMBERS_ON_A_CARD
    cpu = [target.host().device]
    for name, case in _cases().items():
        expected = case.run(_COMPARED if case.separable else count, path="plain", devices=cpu)[case.variable].values
        for precision, allowed in _ALLOWED.items():
            result, seconds = _timed(case, count, dtype=precision)
            on_cpu = seconds if target.on_host else _timed(case, count, dtype=precision, devices=cpu)[1]
            found = result[case.variable].values[: len(expected)]
            error = float(np.abs(found - expected).max() / (np.abs(expected).max() or 1))
            path, reason = result.attrs["path"], result.attrs["path_reason"]
            fell_back = target.architecture is not None and (path != "tuned" or PtxKernel.reason not in reason)
            passed = error <= allowed and not fell_back
            first, second = seconds
            yield Finding(name, precision, path, error, passed, first, second, on_cpu[1], fell_back, reason)


def _table(findings: list[Finding], with_cpu: bool) -> str:
    head = ("Case", "Precision", "Path", "Off by", "First run", "Next run", *["On the CPU"] * with_cpu, "")
    rows = [
        (
            *f[:3],
            f"{f.error:.0e}",
            f"{f.first_seconds:.2f} s",
            f"{f.seconds:.3f} s",
            *[f"{f.cpu_seconds:.3f} s"] * with_cpu,
            "WRONG" if f.is_wrong else "FELL BACK" if f.fell_back else "ok",
        )
        for f in findings
    ]
    return aligned([head, *rows])


def check_machine(raised: list[str], json: bool) -> None:
    """Exits with 1 if a result differs from the reference's, or if an NVIDIA card does not run the tuned kernels."""
    target = Runner("check").targets[0]
    device = target.device.device_kind
    findings = list(_findings(target))
    passed = all(finding.passed for finding in findings)
    for text in dict.fromkeys(raised):
        complain("Warning", text)
    if json:
        print(as_json({"device": device, "passed": passed, "cases": [finding._asdict() for finding in findings]}))
    else:
        is_wrong = any(finding.is_wrong for finding in findings)
        verdict = 'are not to be trusted. Pass path="accelerator". They differ from' if is_wrong else "agree with"
        table = _table(findings, with_cpu=not target.on_host)
        say(f"{table}\n\nThe results on {device} {verdict} those of ordinary XLA on the CPU.")
    if fallen := [finding for finding in findings if finding.fell_back]:
        complain(
            "Error",
            f"The tuned kernels did not run on {device} in {len(fallen)} of {len(findings)} cases, so analyses are "
            f"slower there than they should be. In the case {fallen[0].case!r}: {fallen[0].path_reason}",
        )
    if not passed:
        sys.exit(FAILED)
