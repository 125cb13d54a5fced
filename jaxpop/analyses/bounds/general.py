"""The general scheme (4)-(7): any numbers of prey and predators, with periodic rates."""

import dataclasses
from collections.abc import Iterable
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.bounds.community import ITERATE_DIGITS, VERDICT_FIELDS, checked_prey, periods
from jaxpop.analyses.bounds.logistic import Equation, attractor, ceiling
from jaxpop.analyses.bounds.monotony import monotony, probes
from jaxpop.doubts import noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError, positive_number, whole_number
from jaxpop.execution.fields import Coords, Field
from jaxpop.execution.kernel import call
from jaxpop.execution.results import collect, provenance
from jaxpop.execution.runner import Options, Runner
from jaxpop.integration.system import System
from jaxpop.orbits.preparation import admitted
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

_LARGEST_ERROR = 0.01  # relative; beyond it the phases do not resolve the season
_FEWEST_PHASES = 8  # four intervals of the collocation
_LEAST_TOLERANCE = {"float32": 1e-3, "float64": 1e-9}  # above the error of the iterates
_ELEMENTS_AT_ONCE = 2**20  # in the frozen curves of one part of a chunk
_LEAST_SIZE = 1e-3  # of a species' scale: the unit of its gap if its first iterate is all but 0
_ORDER_DIGITS = 0.4  # fewer than an iterate has, so that round-off never refutes P1
_SETTLED = 1e-3  # of the tolerance; slow convergence leaves far more to come than the last change
_SETTLED_NOISE = 4  # times the error of an iterate, below which a change means nothing


@noting_doubts
def kolmogorov_bounds(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    prey: str | Iterable[str] | None = None,
    iterations: int = 200,
    phases: int = 128,
    tolerance: float = 1e-6,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Periodic curves between which every positive solution of x' = x f(t, x, y), y' = y g(t, x, y) ends up.

    From U = V = 0, each prey's next iterate is the periodic attractor of its own logistic equation with the other
    species frozen at theirs, and then each predator's is. Odd iterates fall and even ones rise. They are bounds if

    - P1: f falls with every species, and g rises with the prey and falls with the predators;
    - P2: each species' rate falls strictly with its own density, at some time of the season;
    - P3: each species declines on average when it is abundant enough.

    P1 and P2 are tried at 128 states and up to 32 phases, and against the order of the iterates. That can refute
    them, but is no proof.

    Args:
        model: a `jp.Flow` in which each derivative is the population times a rate. If the rule uses time, the model
            needs its `forcing_period`.
        ensemble: parameter values, from `jp.grid`, `jp.sample` or `jp.table`. By default the model's own. Initial
            conditions make no difference.
        prey: the state entries or elements that are prey; by default the first entry. The rest are predators.
        iterations: the most iterates. A member stops sooner once they no longer change.
        phases: equally spaced times in a period; an even number. Constant rates have 2.
        tolerance: the gap, relative to each species' first iterate, at which the bounds have closed. It is at least
            1e-9, and 1e-3 in float32.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`.

    Returns:
        `lower` and `upper` by `phase` (time / period) and `variable`. They are NaN unless `valid`, which means that
        all the `conditions` hold, by `condition`: P1, P2, P3 and "resolved" (the iterates were found, with an error
        under 1%). Their `gap`, and whether they have `closed`. `settled`, which is False if more iterations would
        narrow the gap. `error`, an estimate of the bounds' relative error from the spacing of the phases. `iterates`,
        the mean of each over a period, by `iteration` and `variable`, with NaN after the last.

    Example:
        >>> import jaxpop as jp
        >>> bool(jp.kolmogorov_bounds(jp.models.kolmogorov(n=2, m=2)).closed)
        True
    """
    ensemble = admitted("kolmogorov_bounds", model, ensemble)
    is_prey = checked_prey(model, prey, "kolmogorov_bounds")
    runner = Runner("kolmogorov_bounds", **options)
    iterations = whole_number("iterations", iterations, 2)
    phases = whole_number("phases", phases, _FEWEST_PHASES)
    tolerance = max(positive_number("tolerance", tolerance), _LEAST_TOLERANCE[runner.dtype.name])
    if phases % 2:
        raise InputError(f"phases must be even, such as {phases + 1}, not {phases}.")
    phases = phases if model.uses_time else 2
    usual = np.concatenate([np.where(start > 0, start, 1).ravel() for start in model.state.values()])

    def work(span: range) -> dict[str, np.ndarray]:
        swept = ensemble.inputs(model, span).swept
        dtype = runner.dtype
        scheme = Scheme(
            system_of(model, dtype),
            {name: values.astype(dtype) for name, values in swept.items()},
            periods(model, swept, len(span)).astype(dtype),
            is_prey,
            np.tile(usual.astype(dtype), (len(span), 1)),
        )
        # In parts, since curves take far more room than a chunk allows for.
        size = max(_ELEMENTS_AT_ONCE // (phases * len(usual) ** 2), 1)
        parts = [
            _bound(scheme.take(np.arange(first, min(first + size, len(span)))), phases, iterations, tolerance)
            for first in range(0, len(span), size)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in fields}

    fields = {
        "lower": Field("the last even iterate; NaN unless valid", ("phase", "variable")),
        "upper": Field("the last odd iterate; NaN unless valid", ("phase", "variable")),
        "iterates": Field("each iterate's mean over a period; bounds only where valid", ("iteration", "variable")),
        "settled": Field("whether the iterates had stopped changing", dtype=bool),
        "error": Field("an estimate of the bounds' relative error from the spacing of the phases"),
        **VERDICT_FIELDS,
    }
    coords: Coords = {
        "variable": list(model.layout.variables),
        "phase": np.arange(phases) / phases,
        "iteration": np.arange(1, iterations + 1),
        "condition": ["P1", "P2", "P3", "resolved"],
    }
    settings = {"prey": is_prey.tolist(), "iterations": iterations, "phases": phases, "tolerance": tolerance}
    attrs = provenance("kolmogorov_bounds", model, ensemble, runner, settings)
    return collect(model, ensemble, runner, work, fields, coords, attrs)


@dataclasses.dataclass(frozen=True)
class Scheme:
    """Some members' equations. Curves have the shape (members, phases, variables)."""

    system: System
    swept: dict[str, np.ndarray]
    period: np.ndarray
    is_prey: np.ndarray
    scale: np.ndarray  # (members, variables): the size against which each species is small or settled

    def take(self, rows: np.ndarray) -> "Scheme":
        swept = {name: values[rows] for name, values in self.swept.items()}
        return dataclasses.replace(self, swept=swept, period=self.period[rows], scale=self.scale[rows])

    def levels(self) -> list[np.ndarray]:
        """The prey's variables, then the predators' if there are any."""
        return [np.flatnonzero(level) for level in (self.is_prey, ~self.is_prey) if level.any()]

    def _equations(self, frozen: np.ndarray, level: np.ndarray) -> Equation[np.ndarray]:
        members = np.repeat(np.arange(len(frozen)), len(level))
        repeated = self.take(members)
        species = np.tile(level, len(frozen))
        is_species = species[:, None] == np.arange(frozen.shape[2])
        return Equation(repeated.swept, repeated.period, frozen[members], is_species)

    def ceilings(self, frozen: np.ndarray, level: np.ndarray) -> list[np.ndarray]:
        return [
            part.reshape(len(frozen), -1) for part in call(ceiling, (self._equations(frozen, level),), (self.system,))
        ]

    def attractors(self, frozen: np.ndarray, level: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Equation (4) or (5) for the species in `level`. Where `guess` is 0, their scale stands in."""
        guess = guess[..., level].swapaxes(1, 2).reshape(-1, frozen.shape[1])
        scale = self.scale[:, level].ravel()
        guess = np.where(guess > 0, guess, scale[:, None])
        curves = call(attractor, (self._equations(frozen, level), guess, scale), (self.system,))
        return curves.reshape(len(frozen), len(level), -1).swapaxes(1, 2)

    def monotony(self, phases: int) -> np.ndarray:
        tried = [values.astype(self.scale.dtype) for values in probes(len(self.is_prey), phases)]
        return call(monotony, (self.swept, self.period, self.scale), (self.system, self.is_prey, *tried))


def _first_iterate(scheme: Scheme, phases: int) -> tuple[np.ndarray, np.ndarray]:
    """U¹ and V¹, and whether P3 holds. This also sets the scheme's scales."""
    curves = np.zeros((len(scheme.period), phases, len(scheme.is_prey)), scheme.scale.dtype)
    limited = np.ones(len(curves), bool)
    for level in scheme.levels():
        declines, scale = scheme.ceilings(curves, level)
        limited &= declines.all(1)
        scheme.scale[:, level] = np.where(scale > 0, scale, scheme.scale[:, level])
        curves[..., level] = scheme.attractors(curves, level, curves)
    return curves, limited


def _bound(scheme: Scheme, phases: int, iterations: int, tolerance: float) -> dict[str, np.ndarray]:
    first, limited = _first_iterate(scheme, phases)
    count = len(first)
    eps = np.finfo(first.dtype).eps
    size = np.fmax(first.max(1), _LEAST_SIZE * scheme.scale)[:, None]
    latest = np.stack([np.zeros_like(first), first])  # of each parity: the lower, then the upper
    iterates = np.full((count, iterations, first.shape[2]), np.nan)
    iterates[:, 0] = first.mean(1)
    error = _roughness(first / size)
    ordered = np.ones(count, bool)
    settled = np.zeros(count, bool)
    moving = np.flatnonzero(np.isfinite(first).all((1, 2)))
    for number in range(2, iterations + 1):
        if not moving.size:
            break
        parity = number % 2
        some = scheme.take(moving)
        earlier = latest[parity, moving]
        curves = latest[1 - parity, moving]
        for level in scheme.levels():
            curves[..., level] = some.attractors(curves, level, np.where(earlier > 0, earlier, curves))
        latest[parity, moving] = curves
        iterates[moving, number - 1] = curves.mean(1)
        error[moving] = np.maximum(error[moving], _roughness(curves / size[moving]))
        # (6): each iterate lies between the two before it.
        inward = (earlier - curves if parity else curves - earlier) / size[moving]
        width = (latest[1, moving] - latest[0, moving]) / size[moving]
        ordered[moving] &= ~(np.minimum(inward, width).min((1, 2)) < -(eps**_ORDER_DIGITS + error[moving]))
        change = np.abs(inward).max((1, 2))
        # Iterate 2 may well equal iterate 0, and then the sequence repeats from the start.
        settled[moving] = change <= max(_SETTLED * tolerance, _SETTLED_NOISE * eps**ITERATE_DIGITS)
        moving = moving[~settled[moving] & np.isfinite(change)]
    monotone, strict = scheme.monotony(phases).T
    resolved = np.isfinite(latest).all((0, 2, 3)) & (error < _LARGEST_ERROR)
    conditions = np.stack([monotone & (ordered | ~resolved), strict, limited, resolved], axis=1)
    valid = np.asarray(conditions.all(1))
    lower, upper = np.where(valid[:, None, None], latest, np.nan)
    gap = (np.abs(upper - lower) / size).max((1, 2))
    verdict: dict[str, np.ndarray] = {"conditions": conditions, "valid": valid, "gap": gap, "closed": gap <= tolerance}
    return {"lower": lower, "upper": upper, "iterates": iterates, "settled": settled, "error": error, **verdict}


def _roughness(curves: np.ndarray) -> np.ndarray:
    """The largest fourth difference along the phases, which the collocation's error is a fraction of."""
    wrapped = np.take(curves, np.arange(curves.shape[1] + 4), axis=1, mode="wrap")
    return np.abs(np.diff(wrapped, 4, axis=1)).max((1, 2)) / 4
