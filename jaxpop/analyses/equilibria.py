"""Equilibria of flows and fixed points of maps, stable or not."""

from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.recurrence.newton import Swept, linearise, polish_equilibria
from jaxpop.analyses.recurrence.space import Space
from jaxpop.analyses.results import Field, provenance
from jaxpop.analyses.solutions.groups import Groups, by_group
from jaxpop.analyses.solutions.guesses import Guesses, between, exact_runner, guesses_for
from jaxpop.analyses.solutions.per_capita import PerCapita
from jaxpop.analyses.solutions.stability import GROUP_FIELDS, Stability, growth_rates, one_of_each, stability_fields
from jaxpop.core.model import Model, checked_span
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.errors import InputError
from jaxpop.execution.runner import Options

SCATTERED = 1024

_PATIENCE = 12
_WAVES = 4
_NOISE = 1e-10
_SAME = 1e-7
_SAME_IF_DEGENERATE = 1e-3  # a multiple root is known to few digits

_FIELDS = {
    "state": Field("the equilibria, in lexical order; NaN for padding", ("equilibrium", "variable")),
    "eigenvalues": Field("of the rule's Jacobian, the least stable first", ("equilibrium", "index"), complex),
    **stability_fields("equilibrium"),
    **GROUP_FIELDS,
}


class Equilibria(NamedTuple):
    points: Guesses
    spectrum: np.ndarray
    stability: Stability
    continuum: np.ndarray  # per group


def equilibria(model: Model, ensemble: Ensemble | None = None, **options: Unpack[Options]) -> xr.Dataset:
    """The equilibria of a flow or the fixed points of a map, by Newton's method from many starts.

    Axes that set parameters are kept in the result. The other axes are the starts; without any, 1,024 are
    scattered over the model's `ranges` and over six decades round its default start, some with species absent.
    The search then starts again from between the equilibria found. One that no start leads to is missed.

    Returns:
        Over `equilibrium`: `state` by `variable`, complex `eigenvalues` by `index` (a map's multipliers),
        `stable`, `neutral` and `unstable_directions`. How many were `found`, after which the rest is padding,
        and whether there is a `continuum`.

    Example:
        >>> import jaxpop as jp
        >>> allee = jp.Flow(lambda s, p, t: s.N * (s.N - 1) * (4 - s.N), state={"N": 2.0}, positive="N")
        >>> found = jp.equilibria(allee)
        >>> found.state.values.ravel().round(9).tolist(), found.stable.values.tolist()
        ([0.0, 1.0, 4.0], [True, False, True])
    """
    require_autonomous(model, "equilibria")
    groups, runner = Groups(model, checked_ensemble(model, ensemble)), exact_runner("equilibria", **options)
    groups.refuse_clashes(_FIELDS)

    def work(span: range) -> dict[str, np.ndarray]:
        found = search(model, guesses_for(groups, span, SCATTERED), len(span))
        columns = {"state": found.points.state, "eigenvalues": found.spectrum, **found.stability._asdict()}
        return {
            **{name: by_group(found.points.group, len(span), values) for name, values in columns.items()},
            "found": np.bincount(found.points.group, minlength=len(span)),
            "continuum": found.continuum,
        }

    spans = groups.spans(runner, groups.starts if groups.has_starts else SCATTERED)
    attrs = provenance("equilibria", model, groups.ensemble, runner, {})
    coords = {"variable": list(model.layout.variables)}
    return groups.dataset([part for _, part in runner.map(work, spans)], _FIELDS, coords, attrs)


def require_autonomous(model: Model, analysis: str) -> None:
    checked_span(model, 1)
    model.require_deterministic(analysis)
    if model.uses_time:
        raise InputError(
            f"The rule of {model.name!r} uses t, so it has no equilibria for {analysis}. Use jp.periodic_orbits "
            "for a forced model."
        )


def search(model: Model, guesses: Guesses, count: int) -> Equilibria:
    """The distinct equilibria that the guesses lead to, for each of `count` groups of equally many.

    Saddles lie between other equilibria, so the search goes on from there while it finds new ones.
    """
    per_capita = PerCapita(model)
    found = _distinct(model, _solved(model, guesses, per_capita), count)
    before, continuum = np.ones(count, int), found.continuum
    for wave in range(_WAVES):
        sizes = np.bincount(found.points.group, minlength=count)
        growing = np.flatnonzero((sizes > before) & ~continuum)
        if not len(growing):
            break
        more = _solved(model, between(model, found.points, growing, len(guesses.group) // count, wave), per_capita)
        found, before = _distinct(model, found.points.join(more), count), sizes
        continuum = continuum | found.continuum
    return found._replace(continuum=continuum)


def _solved(model: Model, guesses: Guesses, per_capita: PerCapita) -> Guesses:
    guesses = guesses.join(per_capita.improve(guesses))
    scale = np.maximum(np.abs(guesses.state), guesses.typical)
    orbits = polish_equilibria(model, guesses.state, scale, guesses.swept, _PATIENCE)
    solved = np.flatnonzero(orbits.converged & np.isfinite(orbits.spectrum).all(axis=1))
    return guesses._replace(state=orbits.state).take(solved)


def _distinct(model: Model, points: Guesses, count: int) -> Equilibria:
    space, is_map = Space.of(model), model.kind == "map"
    floor = np.where(space.proportional, 0, points.typical)

    def close(rows: np.ndarray, others: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        return (np.abs(space.difference(points.state[rows], points.state[others])) <= allowed).all(axis=1)

    def same(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        size, degenerate = np.abs(points.state[rows]), stability.degenerate[rows] | stability.degenerate[others]
        loose = _SAME_IF_DEGENERATE * (size + 0.1 * points.typical[rows])
        return close(rows, others, np.where(degenerate[:, None], loose, _SAME * (size + 0.1 * floor[rows])))

    spectrum = eigenvalues(model, points.state, points.swept)
    # An eigenvalue that a tiny shift moves by as much as its own size belongs to a multiple root.
    shifted = eigenvalues(
        model, points.state * (1 + 1e-5 * np.cos(np.arange(len(space.angle)) / 2)) + 1e-11 * floor, points.swept
    )
    gap, shifted_gap = (np.abs(values - is_map).min(axis=1, keepdims=True) for values in (spectrum, shifted))
    margin = _NOISE * (1 if is_map else np.abs(spectrum).max(axis=1, keepdims=True))
    stability = Stability.of(
        spectrum, is_map, np.where(np.abs(shifted_gap - gap) > 0.5 * gap, np.maximum(gap, margin), margin)
    )
    kept, continuum = one_of_each(points.group, count, stability.degenerate, same)
    kept = kept[lexical_order(points.group[kept], points.state[kept] / points.typical[kept])]
    return Equilibria(points.take(kept), spectrum[kept], Stability(*(field[kept] for field in stability)), continuum)


def eigenvalues(model: Model, state: np.ndarray, swept: Swept) -> np.ndarray:
    """Of the rule's Jacobian at each state, the least stable first; NaN where it is not finite."""
    if not len(state):
        return np.empty(state.shape, complex)
    jacobian = linearise(model, state, swept)[1]
    finite = np.isfinite(jacobian).all(axis=(1, 2))
    spectrum = np.where(finite[:, None], np.linalg.eigvals(np.where(finite[:, None, None], jacobian, 0)), np.nan + 0j)
    return np.take_along_axis(spectrum, np.argsort(-growth_rates(spectrum, model.kind == "map"), axis=1), axis=1)


def lexical_order(group: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """By group, then by each column in turn. Round-off does not decide between two equal entries."""
    return np.lexsort((*np.round(keys, 6).T[::-1], group))
