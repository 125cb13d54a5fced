"""Compare each .ode file in a folder, as jaxpop reads it, with `xppaut FILE -silent`.

Both sides run with tight tolerances, so that a difference is one of reading. A path is compared in every variable and
auxiliary quantity, for the file's total time or until chaos has blown up a small change in the start. A noisy model
keeps its method and step, and is compared in distribution.
"""

import re
import shutil
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import jaxpop as jp
from jaxpop.errors import InputError, JaxpopWarning
from jaxpop.formats.model_files.transcript import Transcript
from jaxpop.formats.model_files.xpp import transcribe
from jaxpop.formats.model_files.xpp.lines import Remarks, read_lines
from jaxpop.formats.model_files.xpp.options import Options
from jaxpop.formats.model_files.xpp.statements import Statements
from jaxpop.systems.model import Model

TOLERANCE = 1e-4  # of a column's size. XPP's delays and flags are of first order, and it writes single precision.
SMALLEST_SIZE = 1e-6  # a column that stays below it holds only the solvers' errors
ROWS = 200  # of a flow
FEWEST_ROWS = 10  # on which a verdict may rest
MOST_ITERATIONS = 1000  # of a map, and of a noisy flow
FINE_STEPS = 10_007  # in each row, for delays and flags. A prime, since XPP misses a flag that falls on a step.
STIFF_OUTPUTS = 400  # in each row, since CVODE limits its steps between two outputs
NUDGE = 1e-11  # of the start: about the solvers' own error
NOISY_RUNS = 200  # of xppaut
NOISY_MEMBERS = 2000
FALSE_ALARM = 1e-3  # for each noisy file
PATIENCE = 120  # seconds for a run of xppaut


class Verdict(NamedTuple):
    outcome: str  # "agrees", "refused" or "differs"
    detail: str


class Case:
    """One file, with a copy of its folder for xppaut to write in."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self.path = path
        self.scratch = scratch
        self.transcript = transcribe(path)
        self.model = self.transcript.model()
        self.other_start = ""
        self.statements = Statements(read_lines(path, Remarks()), Remarks())
        self.options = Options(self.statements.options, Remarks())
        self.total = self.options.number("total")  # of XPP's runs
        self.variables = list(self.transcript.equations)[: len(self.statements.with_role("variable"))]

    def oracle(self, options: str) -> np.ndarray:
        """XPP's rows, without their times. Of two values for an option it takes the later."""
        text = self.path.read_text(errors="replace")
        text = re.split(r"(?im)^\s*d(?:o|on|one)?\s*$", text)[0]
        text = re.sub(r"(?im)^(only|set) +(?!=)", "# ", text) + self.other_start
        text += (
            f"\n@ trans=0,bound=1e30,maxstor=100000,range=0,output=oracle.dat\n@ total={self.total!r},{options}\ndone\n"
        )
        (self.scratch / "oracle.ode").write_text(re.sub(r"(?i)poimap=", "unused=", text))
        output = self.scratch / "oracle.dat"
        output.write_text("")
        command = ["xppaut", "oracle.ode", "-silent"]
        subprocess.run(command, cwd=self.scratch, stdin=subprocess.DEVNULL, capture_output=True, timeout=PATIENCE)
        return np.loadtxt(output, ndmin=2)[:, 1:] if output.stat().st_size else np.empty((0, 0))

    def displace(self) -> None:
        """Start both sides elsewhere: a model at rest would agree however it was read."""
        steps = np.random.default_rng(0).uniform(0.05, 0.1, len(self.variables))
        starts = [float(self.model.state[name] + step) for name, step in zip(self.variables, steps)]
        self.model = self.model.replace(dict(zip(self.variables, starts)))
        for variable, start in zip(self.statements.with_role("variable"), starts):
            self.other_start += f"\ninit {variable.name}={start!r}"

    def columns(self) -> dict[int, str]:
        """Our names for XPP's columns. An aux that reads noise or a delay cannot be recorded, and is left out."""
        columns = dict(enumerate(self.variables))
        for place, aux in enumerate(self.statements.auxiliaries, start=len(self.variables)):
            name = _name_of(aux.name, self.transcript)
            vocabulary = self.model.rule.vocabulary
            reached = vocabulary.reach([name])
            has_delay = any("delay(" in self.transcript.helpers.get(other, "") for other in reached)
            if not has_delay and reached.isdisjoint(self.model.noise):
                columns[place] = name
        return columns


def _name_of(aux: str, transcript: Transcript) -> str:
    stem = re.sub(r"\W+", "_", aux).rstrip("_")
    return [name for name in (*transcript.state, *transcript.params, *transcript.helpers) if name.rstrip("_") == stem][
        -1
    ]


def _paths(model: Model, ensemble: object, times: np.ndarray, names: list[str]) -> np.ndarray:
    """By member, time and name."""
    of = {f"column{place}": name for place, name in enumerate(names)}
    result = jp.simulate(model, ensemble, time=times[-1], times=times, keep="trajectory", of=of, progress=False)
    return result.trajectory.transpose(..., "time", "variable").values


def _gaps(ours: np.ndarray, theirs: np.ndarray, is_angle: np.ndarray) -> np.ndarray:
    """In each row, the largest difference relative to the size that its column has reached."""
    difference = np.where(is_angle, (ours - theirs + np.pi) % (2 * np.pi) - np.pi, ours - theirs)
    sizes = np.maximum(np.nanmax(np.abs(theirs), axis=0), SMALLEST_SIZE)
    return np.nan_to_num(np.abs(difference) / sizes, nan=np.inf).max(axis=1)


def _accurate_path(case: Case, times: np.ndarray) -> np.ndarray:
    """XPP's rows at these times, or at as many as it reaches."""
    model = case.model
    case.total = float(times[-1])
    if model.kind == "map":
        return case.oracle("nout=1")
    spacing = float(times[1])
    if model.delays or model.jumps:
        fine = case.oracle(f"meth=rungekutta,dt={spacing / FINE_STEPS!r},nout={FINE_STEPS}")[: len(times)]
        if model.jumps:
            return fine
        coarse = case.oracle(f"meth=rungekutta,dt={2 * spacing / (FINE_STEPS + 1)!r},nout={(FINE_STEPS + 1) // 2}")
        count = min(len(fine), len(coarse))
        return 2 * fine[:count] - coarse[:count]  # Richardson's extrapolation removes the error of first order
    explicit = case.oracle(f"meth=83dp,tol=1e-13,atol=1e-13,dt={spacing!r},nout=1")
    if len(explicit) >= len(times):
        return explicit
    stiff = case.oracle(f"meth=cvode,tol=1e-12,atol=1e-12,dt={spacing / STIFF_OUTPUTS!r},nout=1")
    return max(explicit, stiff[::STIFF_OUTPUTS], key=len)


def _compare_paths(case: Case, total: float) -> Verdict:
    is_map = case.model.kind == "map"
    times = np.arange(min(int(total), MOST_ITERATIONS) + 1) if is_map else np.linspace(0, total, ROWS + 1)
    theirs = _accurate_path(case, times)
    if len(theirs) and (theirs == theirs[0]).all():
        case.displace()
        theirs = _accurate_path(case, times)
    model = case.model if is_map else case.model.with_solver(jp.Tsit5(rtol=1e-11, atol=1e-13))
    times = times[: len(theirs)]
    if len(times) < min(FEWEST_ROWS, total):
        return Verdict("differs", "xppaut gives no path")
    columns = case.columns()
    theirs = theirs[: len(times), list(columns)]
    # Unequal nudges, so that they also break a symmetry.
    nudges = NUDGE * np.random.default_rng(0).uniform(0.5, 1, len(case.variables))
    starts = {name: model.state[name] * np.array([1, 1 + nudge]) for name, nudge in zip(case.variables, nudges)}
    ours, nudged = _paths(model, jp.table(starts), times, list(columns.values()))
    is_angle = np.isin(list(columns.values()), model.angles)
    parted = np.isfinite(ours).all(axis=1) & (_gaps(nudged, ours, is_angle) > TOLERANCE / 1000)
    if parted[:FEWEST_ROWS].any() and not is_map and total == case.options.number("total"):
        return _compare_paths(case, float(times[FEWEST_ROWS]))
    count = max(int(parted.argmax()), FEWEST_ROWS) if parted.any() else len(times)
    gap = _gaps(ours[:count], theirs[:count], is_angle).max()
    span = f"to t = {times[:count][-1]:g} of {case.options.number('total'):g}" + ", from another start" * bool(
        case.other_start
    )
    return Verdict("agrees" if gap < TOLERANCE else "differs", f"by {gap:.0e} in {len(columns)} columns, {span}")


def _compare_distributions(case: Case) -> Verdict:
    """Kolmogorov and Smirnov's test on each column, early, midway and at the end."""
    step = 1 if case.model.kind == "map" else case.options.number("dt")
    count = min(round(case.options.number("total") / step), MOST_ITERATIONS)
    rows = np.unique([max(count // 100, 1), max(count // 10, 1), count])
    columns = case.columns()
    case.total = count * step
    runs = [case.oracle(f"nout=1,seed={seed}") for seed in range(1, NOISY_RUNS + 1)]
    if any(len(run) <= count for run in runs):
        return Verdict("differs", "xppaut gives no path")
    theirs = np.array([run[rows][:, list(columns)] for run in runs])
    ours = _paths(case.model, jp.sample(NOISY_MEMBERS), rows * step, list(columns.values()))
    is_angle = np.isin(list(columns.values()), case.model.angles)
    theirs = np.where(is_angle, (theirs + np.pi) % (2 * np.pi) - np.pi, theirs)
    # What the noise has not reached is one number on each side, which differ by round-off.
    is_equal = np.isclose(ours[:NOISY_RUNS], theirs, rtol=TOLERANCE, atol=0).all(axis=0)
    chances = np.where(is_equal, 1, stats.ks_2samp(ours, theirs, axis=0).pvalue)
    chance = min(chances.min() * chances.size, 1)
    detail = f"in distribution: p = {chance:.2g} over {chances.size} tests, to t = {count * step:g}"
    return Verdict("agrees" if chance > FALSE_ALARM else "differs", detail)


def _verdict(path: Path, scratch: Path) -> Verdict:
    try:
        case = Case(path, scratch)
    except InputError as error:
        return Verdict("refused", str(error).removeprefix(f"{path}, "))
    try:
        return _compare_distributions(case) if case.model.noise else _compare_paths(case, case.options.number("total"))
    except subprocess.TimeoutExpired:
        return Verdict("differs", "xppaut does not finish")


def validate(folder: Path) -> bool:
    """Print a verdict on each .ode file in the folder and below it. True if none differs."""
    if not shutil.which("xppaut"):
        raise SystemExit("xppaut is not installed. On Debian: apt-get install xppaut.")
    outcomes: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxpopWarning)
        copy = shutil.copytree(folder, Path(scratch) / "files", symlinks=True)
        for path in sorted(folder.rglob("*.ode")):
            name = path.relative_to(folder)
            verdict = _verdict(path, copy / name.parent)
            outcomes[verdict.outcome] += 1
            print(f"{name}: {verdict.outcome}, {verdict.detail}", flush=True)
    counts = f"{outcomes['agrees']} agree, {outcomes['refused']} are refused, {outcomes['differs']} differ"
    print(f"{outcomes.total()} files: {counts}")
    return outcomes["agrees"] > 0 and not outcomes["differs"]
