"""Find the totals that a model conserves, from the rule's values at random states.

A *linear invariant* is conserved from any state. A *plane*, such as the simplex of a replicator equation, only holds
the states that begin on it, and so counts if all the initial conditions do.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.integration.totals import Totals
from jaxpop.systems.model import Model
from jaxpop.systems.probing import PROBES, changes_at
from jaxpop.systems.traced import Conserved

_MOST_VARIABLES = 512  # beyond which the search would take longer than many an analysis
_SAMPLE = 32  # members, each with its neighbour along every axis
_EXACT = 1e-10  # relative: above the round-off of a rule, and below any real flux
_PLAINLY = 1e-3  # the same for a flux that no round-off explains
_USUAL_SUMS = (1, 100)  # of shares and percentages. One initial condition lies on any number of planes.
_SPREADS = (0.3, 3)  # of the logarithms of the states that are tried
_TIMES = (-2, 4)  # in decades
_JITTER = 0.3  # of a parameter that the analysis will vary
_OFF_PLANE = 1e-6  # relative: far enough to see whether a plane repels
_LARGEST_DENOMINATOR = 1000  # of a weight that is taken to be a fraction


def within_totals(
    model: Model, members: Ensemble | Inputs, varied: Iterable[str] = (), *, each_its_own: bool = False
) -> Model:
    """The model, with the totals that it conserves for these members, so that an analysis works within them.

    Args:
        varied: parameters that the analysis changes by itself. A total must hold for other values of them too.
        each_its_own: whether members with equal parameters may differ in a total. Otherwise one in which they do is
            left out, and shows as a continuum.
    """
    if not _is_searched(model):
        return model
    trials = _Trials(model, members, varied)
    invariants = trials.invariants()
    if not each_its_own:
        invariants = _null_space(trials.differences() @ invariants.T, np.abs(invariants) @ trials.size) @ invariants
    return _with_totals(model, trials, _echelon(invariants), repelling_only=False)


def held_on_planes(model: Model, members: Ensemble | Inputs, varied: Iterable[str] = ()) -> Model:
    """For a plain run: the model, kept on those planes from which round-off would otherwise carry it away.

    If an initial condition is among the `varied`, it leaves them anyway.
    """
    varied = tuple(varied)
    if not _is_searched(model) or any(model.locate(name)[0] in model.state for name in varied):
        return model
    return _with_totals(model, _Trials(model, members, varied), np.empty((0, model.layout.size)), repelling_only=True)


def _is_searched(model: Model) -> bool:
    return 1 < model.layout.size <= _MOST_VARIABLES and not model.noisy and not model.delays


def _with_totals(model: Model, trials: "_Trials", weights: np.ndarray, repelling_only: bool) -> Model:
    repelling = []
    taken = np.zeros(model.layout.size, bool)
    for plane in trials.plausible(list(trials.candidates())):
        known = np.vstack([weights, plane])
        if taken[plane > 0].any() or np.linalg.matrix_rank(known) < len(known) or not trials.holds(plane):
            continue
        taken |= plane > 0
        repels = trials.repels(plane)
        repelling += [plane] * repels
        weights = known if repels or not repelling_only else weights
    if not 0 < len(weights) < model.layout.size:
        return model
    names = tuple(_as_text(row, model.layout.variables) for row in weights)
    held = Totals(np.array(repelling), 1.0) if repelling else None
    return model.within(Conserved(Totals(weights, trials.rate()), held, names))


class _Trials:
    """Random states of about the members' sizes, each with the parameters of some member."""

    def __init__(self, model: Model, members: Ensemble | Inputs, varied: Iterable[str]) -> None:
        self.model = model
        self.members = members if isinstance(members, Inputs) else members.inputs(model, _sample(members))
        self.varied = [name for name in varied if model.locate(name)[0] in model.params]
        largest = np.abs(self.members.state).max(axis=0)
        self.size = np.where(largest > 0, largest, largest.max() or 1)
        self.count = PROBES * math.ceil(2 * model.layout.size / PROBES)

    def _states(self) -> np.ndarray:
        spread = np.linspace(*_SPREADS, self.count)[:, None]
        return self.size * np.exp(spread * np.random.default_rng(0).normal(size=(self.count, len(self.size))))

    def _changes(self, states: np.ndarray) -> np.ndarray:
        """Of shape (states, the rule and each jump, variables)."""
        model = self.model
        random = np.random.default_rng(1)
        rows = np.arange(self.count) % len(self.members.state)
        own = self.members.take(rows).swept
        params = {k: np.array(np.broadcast_to(own.get(k, v), (self.count, *v.shape))) for k, v in model.params.items()}
        for name in self.varied:
            entry, index = model.locate(name)
            values = np.moveaxis(params[entry], 0, -1)[index]
            values += _JITTER * random.random(values.shape) * np.where(values == 0, 1, -values)
        return changes_at(
            model,
            states,
            list(params.values()),
            np.round(10 ** random.uniform(*_TIMES, self.count), 2 * (model.kind == "flow")),
        )

    @np.errstate(all="ignore")
    def invariants(self) -> np.ndarray:
        changes = self._changes(self._states()).reshape(-1, len(self.size))
        lengths = np.abs(changes / self.size).max(axis=1)
        usable = np.isfinite(lengths) & (lengths > 0)
        free = ~self.model.layout.per_variable(self.model.layout.leaves_in(self.model.angles))
        if usable.sum() < 2 * free.sum() or not free.any():
            return np.empty((0, len(self.size)))
        rows = (changes[usable] / lengths[usable, None])[:, free]
        return _null_space(rows, np.abs(rows).max(axis=0)) @ np.eye(len(free))[free]

    def differences(self) -> np.ndarray:
        """Between the initial conditions of members that have equal parameters."""
        state, swept = self.members
        keys = np.column_stack([np.zeros(len(state)), *(values.reshape(len(state), -1) for values in swept.values())])
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return state - state[first[group.ravel()]]

    def candidates(self) -> Iterator[np.ndarray]:
        """Planes that hold every initial condition: what they all agree in, and then the longest sums first."""
        state = self.members.state
        populations = state.min(axis=0) >= 0
        varies = np.ptp(state, axis=0) > 0
        if varies.sum() > 1 and len(np.unique(state, axis=0)) > varies.sum():
            shared = _null_space((state - state[0])[:, varies], self.size[varies]) @ np.eye(len(varies))[varies]
            yield from (row for row in _echelon(shared) if (row >= 0).all() and populations[row > 0].all())
        sums = np.cumsum(np.append(0, state[0]))
        usual = [*_USUAL_SUMS, *(value.item() for value in self.model.params.values() if not value.ndim and value > 0)]
        fits = np.triu((np.abs((sums - sums[:, None])[..., None] / np.unique(usual) - 1) < _EXACT).any(axis=2), 2)
        for first, last in sorted(zip(*np.nonzero(fits)), key=lambda ends: ends[0] - ends[1])[:_SAMPLE]:
            totals = state[:, first:last].sum(axis=1)
            if populations[first:last].all() and np.ptp(totals) <= _EXACT * totals[0]:
                yield np.eye(len(populations))[first:last].sum(axis=0)

    def _on(self, plane: np.ndarray, share: float = 1.0) -> np.ndarray:
        """The states, scaled onto a plane, or each onto its own."""
        states = self._states()
        total, sums = ((values * plane).sum(axis=-1, keepdims=True) for values in (self.members.state[0], states))
        return states * np.where(plane > 0, share * total / sums, 1)

    @np.errstate(all="ignore")
    def plausible(self, planes: list[np.ndarray]) -> list[np.ndarray]:
        """Those that the rule does not plainly leave. They share the states, so that one evaluation serves all."""
        if len(planes) < 2:
            return planes
        owner = np.arange(self.count) % len(planes)
        own = np.array(planes)[owner]
        changes = self._changes(self._on(own))[:, 0]
        size = np.abs(changes * own).sum(axis=1)
        leaves = np.abs((changes * own).sum(axis=1)) > _PLAINLY * (size + np.median(np.nan_to_num(size)))
        return [plane for number, plane in enumerate(planes) if not leaves[owner == number].any()]

    @np.errstate(all="ignore")
    def holds(self, plane: np.ndarray) -> bool:
        states = self._on(plane)
        terms = (self._changes(states) * plane)[..., plane > 0]
        usable = np.isfinite(terms).all(axis=2)
        size = np.abs(terms).sum(axis=2)
        # Near a corner the terms are all small, and keep the round-off of larger ones.
        allowed = _EXACT * (size + np.median(size[:, 0][usable[:, 0]])) if usable[:, 0].mean() > 0.5 else -1
        return bool((np.abs(terms.sum(axis=2)) <= allowed)[usable].all() and usable[:, 0].mean() > 0.5)

    @np.errstate(all="ignore")
    def repels(self, plane: np.ndarray) -> bool:
        """Whether it does so anywhere."""
        changes = self._changes(self._on(plane, 1 + _OFF_PLANE))[:, 0]
        growth = changes @ plane
        noise = _EXACT * (np.abs(changes) @ plane)
        overshoots = (growth < -2 * _OFF_PLANE * (self.members.state[0] @ plane)) & (self.model.kind == "map")
        return bool(((growth > noise) | overshoots).any())

    @np.errstate(all="ignore")
    def rate(self) -> float:
        if self.model.kind == "map":
            return 1.0
        states = self._states()
        rates = np.abs(self._changes(states)[:, 0]).max(axis=1) / states.max(axis=1)
        usable = rates[np.isfinite(rates) & (rates > 0)]
        return float(np.median(usable)) if len(usable) else 1.0


def _sample(ensemble: Ensemble) -> np.ndarray:
    if ensemble.size <= _SAMPLE:
        return np.arange(ensemble.size)
    random = np.random.default_rng(0)
    places = np.tile(
        random.integers(ensemble.shape, size=(_SAMPLE, len(ensemble.shape))), (len(ensemble.shape) + 1, 1, 1)
    )
    for axis, length in enumerate(ensemble.shape):
        places[axis + 1, :, axis] = random.integers(length, size=_SAMPLE)
    return np.asarray(np.ravel_multi_index(tuple(places.reshape(-1, len(ensemble.shape)).T), ensemble.shape))


def _null_space(rows: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The weights, as rows, that make 0 of every row. `size` is the unit of each column."""
    if not rows.shape[1]:
        return np.empty((0, 0))
    size = np.where(size > 0, size, 1)
    _, values, right = np.linalg.svd(np.vstack([rows / size, np.zeros((len(size), len(size)))]), full_matrices=False)
    null = right[values <= _EXACT * math.sqrt(len(rows))]
    return np.where(np.abs(null) < _EXACT, 0, null) / size


def _echelon(rows: np.ndarray) -> np.ndarray:
    """The same totals, each led by a variable of its own and with simple fractions made exact."""
    rows = rows.copy()
    sizes = np.abs(rows).max(axis=0, initial=0)
    done = 0
    for column in range(rows.shape[1]):
        if done < len(rows) and np.abs(rows[done:, column]).max() > math.sqrt(_EXACT) * sizes[column] > 0:
            pivot = done + np.abs(rows[done:, column]).argmax()
            rows[[done, pivot]] = rows[[pivot, done]]
            leading = rows[done] / rows[done, column]
            removed = np.outer(rows[:, column], leading)
            rows = np.where(np.abs(rows - removed) < 100 * _EXACT * np.abs(removed), 0, rows - removed)
            rows[done] = leading
            done += 1
    simple = [float(Fraction(weight).limit_denominator(_LARGEST_DENOMINATOR)) for weight in rows.ravel()]
    nearest = np.reshape(simple, rows.shape)
    return np.where(np.abs(nearest - rows) <= _EXACT * np.abs(rows), nearest, rows)


def _as_text(weights: np.ndarray, variables: Iterable[str]) -> str:
    terms = (
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):.6g}*'}{v}" for w, v in zip(weights, variables) if w
    )
    return " ".join(terms).removeprefix("+ ")
