"""Find the parameters that give a wanted outcome."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.analyses.fit.decades import across_decades
from jaxpop.analyses.fit.unknowns import STEP_ALLOWANCE, Bounds, Unknowns, distance
from jaxpop.analyses.words import Statistic
from jaxpop.doubts import noted, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError, whole_number
from jaxpop.execution.columns import fetched
from jaxpop.execution.fields import described
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, local_runner
from jaxpop.gradients.forward import Forward
from jaxpop.gradients.least_squares import Minima, minimise
from jaxpop.gradients.moving_jumps import SMOOTH_IT, jumps_alone
from jaxpop.gradients.outcome import checked_outcome, name_of, settings_of
from jaxpop.gradients.reliability import REASONS, reasons
from jaxpop.gradients.variables import IndependentVariables, Names
from jaxpop.hints import Quantity
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.kinds import with_step_limit
from jaxpop.systems.model import Model

_SOLVED = 1e-6  # the miss, relative to the target; above the solver's error
_SPARE_STEPS = 20_000  # beyond the allowance, which is measured on the first guess alone


@noting_doubts
def solve_for(
    model: Model,
    guesses: Ensemble | None = None,
    *,
    unknowns: Names,
    of: Quantity | Sequence[Quantity],
    target: ArrayLike,
    time: float,
    transient: float = 0,
    statistic: Statistic = "mean",
    bounds: Bounds = None,
    iterations: int = 50,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Values of the unknowns at which each quantity in `of` equals its `target`.

    The relative misses are minimised by least squares, from many guesses at once. Of several solutions, the estimate
    is the nearest to the model's own values; if there is none, it is the closest miss. A target that is met by
    chance, where the gradient is unreliable, does not count.

    Args:
        model: a `jp.Map` or `jp.Flow` without noise.
        guesses: first guesses of the unknowns, from `jp.grid`, `jp.sample` or `jp.table`. By default the model's own
            values, and 31 more around them and within the bounds; if none succeeds, others across many decades.
        unknowns: the names of parameters, of state entries (for their initial conditions) or of their elements. None
            is every parameter that is not discrete. All else is as in the model.
        of: the quantity: a name, an expression or a function `(s, p)` that gives one number. Or a list of them.
        target: the wanted value of each quantity.
        time: the observed time: steps of a map, or time units of a flow.
        transient: the time that is run and discarded first.
        statistic: "mean" averages the quantity over `time`, "final" takes it at the end, and "tapered" is a mean
            whose weights fade at both ends.
            "max" and "min" take its peak and its trough, and "time of max" and "time of min" their times, from 0.
        bounds: (low, high) by name, with None for no bound. A positive state entry is never below 0.
        iterations: the most Levenberg-Marquardt iterations for each guess.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64", `store` is refused, and `client` is not used.

    Returns:
        `estimate` over `unknown`, and whether it has `solved` the problem to one part in a million. `value` and
        `target` over `quantity`. Over `guess`: `guess_estimate` and `guess_solved`. A miss raises a `JaxpopWarning`,
        whose text is in `attrs["notes"]` and `attrs["warning"]`.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: p.r * s.x * (1 - s.x), state={"x": 0.2}, params={"r": 2.0})
        >>> found = jp.solve_for(logistic, unknowns="r", of="x", target=0.6, time=1, transient=200)
        >>> round(found.estimate.item(), 6)
        2.5
    """
    runner = local_runner("solve_for", **options)
    quantities = [of] if isinstance(of, str) or not isinstance(of, Sequence) else list(of)
    outcomes = [checked_outcome(model, one, time, transient, statistic, runner.dtype) for one in quantities]
    targets = np.atleast_1d(as_numbers("target", target))
    if targets.shape != (len(outcomes),):
        raise InputError(
            f"of= has {len(outcomes)} quantities, and target= has {targets.size} values. Give one for each."
        )
    wanted = Unknowns.of("solve_for", model, unknowns, bounds, guesses)
    iterations = whole_number("iterations", iterations)
    own = wanted.variables.read(Ensemble().inputs(model, range(1)))

    with runner.scope().entered(), np.errstate(all="ignore"):
        first = wanted.inputs(wanted.guesses[:1])
        usual = fetched([Forward(wanted.variables, outcome).run(first) for outcome in outcomes])
        limit = round(STEP_ALLOWANCE * usual[0].steps[0]) + _SPARE_STEPS
        limited = IndependentVariables(with_step_limit(model, limit), wanted.variables.names)
        methods = [Forward(limited, outcome) for outcome in outcomes]
        peaks = np.array([run.peak[0] for run in usual])
        units = np.where(targets != 0, np.abs(targets), np.where(peaks > 0, peaks, 1))

        def residuals(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            runs = fetched([method.run(wanted.inputs(points)) for method in methods])
            values = np.stack([run.value for run in runs], axis=1)
            gradients = np.stack([run.gradient for run in runs], axis=1)
            return (values - targets) / units, gradients / units[:, None]

        def costs(points: np.ndarray, _: np.ndarray) -> np.ndarray:
            values = np.stack([method.values(wanted.inputs(points)) for method in methods], axis=1)
            return (((values - targets) / units) ** 2).sum(axis=1)

        found = minimise(residuals, wanted.guesses, wanted.low, wanted.high, iterations)
        if guesses is None and not (found.cost <= _SOLVED**2).any():
            further = across_decades(costs, lambda _: residuals, wanted.guesses[:1], wanted.low, wanted.high)[:, 0]
            further_found = minimise(residuals, further, wanted.low, wanted.high, iterations)
            found = Minima(*map(np.concatenate, zip(found, further_found)))
        inputs = wanted.inputs(found.point)
        runs = fetched([method.run(inputs) for method in methods])
        verdicts = np.stack([reasons(method, inputs, run) for method, run in zip(methods, runs)], axis=1)

    reliable = (verdicts == "ok").all(axis=1)
    solved = reliable & (found.cost <= _SOLVED**2)
    best = np.lexsort((np.where(solved, distance(found.point, own[0]), found.cost), ~reliable, ~solved))[0]
    variables = {
        "estimate": described("unknown", found.point[best], "the solution, or the closest miss"),
        "solved": described((), solved[best], "whether every target is met"),
        "value": described("quantity", np.array([run.value[best] for run in runs]), "each quantity at the estimate"),
        "target": described("quantity", targets, "what was asked for"),
        "guess_estimate": described(("guess", "unknown"), found.point, "where each guess ended"),
        "guess_solved": described("guess", solved, "whether it meets every target"),
    }
    names = [name_of(one) for one in quantities]
    labels = [f"{name} {place}" if names.count(name) > 1 else name for place, name in enumerate(names)]
    settings = {**settings_of(outcomes[0], ", ".join(labels)), "target": targets.tolist()}
    result = xr.Dataset(
        variables,
        {"unknown": list(wanted.variables.names), "quantity": labels},
        provenance("solve_for", model, guesses or Ensemble(), runner, settings),
    )
    why = next((REASONS[v] for v in verdicts[best] if v != "ok"), "Try wider bounds or other guesses.")
    if statistic in ("mean", "tapered") and any(jumps_alone(model, outcome.quantity) for outcome in outcomes):
        why = f"of= jumps at a threshold, whose movement the gradient leaves out. {SMOOTH_IT}"
    miss = "No guess met the target, so the estimate is only the closest miss."
    chance = "The target is met, but that may be by chance."
    doubts = [] if solved[best] else [f"{chance if found.cost[best] <= _SOLVED**2 else miss} {why}"]
    return noted(result, doubts, also_as="warning")
