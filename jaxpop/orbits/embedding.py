"""A model with delays as one without: its past becomes further state entries, so that attractors can be sought.

A map keeps its last states, which is exact. A flow keeps its past at the nodes of Radau's quadrature, on a few equal
stretches of each delay, and moves it along by collocation. A stretch then delays a wave as a Padé approximant of order
23 does. Each member is first run with its true past, which smooths it, and the nodes are filled from that run.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from jaxpop.compiler.layout import Leaves
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.errors import InputError
from jaxpop.execution import scope as scopes
from jaxpop.execution.batch import Batch
from jaxpop.execution.coordinates import to_state
from jaxpop.execution.fields import Field
from jaxpop.execution.results import count_values
from jaxpop.execution.runner import Runner, Spans
from jaxpop.hints import Entries
from jaxpop.integration.dynamics import wrap
from jaxpop.orbits.conserved import within_totals
from jaxpop.orbits.spectrum import Spectrum
from jaxpop.orbits.timescale import common_step, whole_periods
from jaxpop.systems.functions import Unchanging
from jaxpop.systems.kinds import Flow, Map
from jaxpop.systems.model import Model

NODES = 12  # in a stretch. More would resolve little more for each, and round-off would grow.
COARSE = 0.03
"""Of a variable's range: a past whose last Legendre coefficients are larger is not resolved. The delayed value's error
is about their square."""

_FINE = 0.003  # the same, that the pilot aims for
_STRETCHES = (1, 2, 3, 4, 6, 8, 12, 16, 24)  # that are tried
_LEAD_IN = 4  # longest delays, each of which makes the past smoother by one derivative
_PILOT_MEMBERS = 256
_PILOT_DELAYS = np.arange(8, 64, 1.73)  # after which the pilot looks back. They keep step with no cycle.
_STILL = 1e-3  # of a variable's size: a smaller range is judged as if it were this
_NOISE = 1e-6  # of the initial conditions' size, likewise: what is left of a population that has died out
_EXPONENTS_PER_STRETCH = 3  # that it gives to a few digits; the later ones belong to ever faster waves
_FADING = 10  # per step: the decay of the nodes of a delay of 0, which nothing reads
_NEAR_FADING = 0.9  # of that rate: an exponent below it may be theirs
_MOST_LAG = 512  # steps of a map
_AT_ONCE = 1024  # members whose true past is held
_COARSE_FIELD = Field("whether too little of the past was kept to resolve the motion", dtype=bool)


class Line(NamedTuple):
    """The past of one leaf over one delay."""

    delay: int
    leaf: int


@functools.cache
def _radau() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes in (0, 1]; and from the values at 0 and at them, the slopes there and the last two coefficients."""
    points = np.append(-1, np.sort(legendre.legroots([*[0] * (NODES - 1), -1, 1]).real))
    coefficients = np.linalg.inv(legendre.legvander(points, NODES))
    slopes = 2 * legendre.legvander(points[1:], NODES - 1) @ legendre.legder(coefficients)
    return (points[1:] + 1) / 2, slopes, coefficients[-2:]


def _ages(stretches: int) -> np.ndarray:
    """Of all the nodes, as shares of the delay."""
    return ((np.arange(stretches)[:, None] + _radau()[0]) / stretches).ravel()


def _roughness(past: np.ndarray) -> np.ndarray:
    """The largest of the last coefficients, for values at the present and at the nodes on a last axis."""
    stretches = np.lib.stride_tricks.sliding_window_view(past, NODES + 1, axis=-1)[..., ::NODES, :]
    return np.abs(stretches @ _radau()[2].T).max(axis=(-2, -1))


@dataclass(frozen=True)
class Embedding:
    """`model` has the state of `original` first. Without delays, the two differ only in the totals that are known."""

    original: Model
    model: Model
    lines: Sequence[Line] = ()
    depth: int = 0  # of each line
    noise: np.ndarray | None = None  # in each variable of a flow: a range that may be the solver's error
    fading: float = np.inf  # the rate at which a flow's nodes decay if their delay is 0

    @property
    def size(self) -> int:
        """Of the original's state."""
        return self.original.layout.size

    @property
    def is_exact(self) -> bool:
        return not self.lines or self.model.kind == "map"

    @property
    def exponents(self) -> int:
        """How many Lyapunov exponents can be trusted."""
        hidden = self.model.layout.size - self.size
        return self.model.dimension - (0 if self.is_exact else hidden - _EXPONENTS_PER_STRETCH * self.depth // NODES)

    def own_exponents(self, spectrum: Spectrum, inputs: Inputs) -> Spectrum:
        """Without those of a past that is kept for other members, and that a member's own delays do not reach."""
        if not self.lines:
            return spectrum
        lengths = np.broadcast_to(self.original.delay_lengths(inputs.swept), (len(inputs.state), self.original.delays))
        read = lengths if self.is_exact else self.depth * (lengths > 0)
        sizes = [math.prod(shape) for shape in self.original.layout.leaf_shapes]
        count = self.size + sum(read[:, [delay]] * sizes[leaf] for delay, leaf in self.lines)
        beyond = (np.arange(spectrum.exponents.shape[1]) >= count) & ~np.isnan(spectrum.exponents)
        faded = (count < self.model.layout.size) & (spectrum.exponents < -_NEAR_FADING * self.fading)
        return Spectrum(
            *(np.select([beyond, faded], [gone, np.nan], part) for gone, part in zip((-np.inf, 0), spectrum))
        )

    def at(self, params: Mapping[str, ArrayLike], ensemble: Ensemble) -> "Embedding":
        """With the same state entries at other parameters, and within the totals there."""
        model = within_totals(self.model.within(None).at(params), ensemble)
        return dataclasses.replace(self, original=self.original.at(params), model=model)

    def lifted(self, inputs: Inputs) -> Inputs:
        """The members after their lead-in, each with its past. One that fails in it is left to fail again."""
        if not self.lines:
            return inputs
        with scopes.current_or(lambda: Runner("").scope()).entered():
            parts = [self._lifted(inputs.take(slice(s.start, s.stop))) for s in Spans(len(inputs.state), _AT_ONCE)]
        return Inputs(np.concatenate(parts or [np.empty((0, self.model.layout.size))]), inputs.swept)

    def _lifted(self, inputs: Inputs) -> np.ndarray:
        model = self.original
        lengths = np.broadcast_to(model.delay_lengths(inputs.swept), (len(inputs.state), model.delays))
        is_map = model.kind == "map"
        ages = (
            np.arange(1.0, self.depth + 1) + 0 * lengths[..., None]
            if is_map
            else lengths[..., None] * _ages(self.depth // NODES)
        )
        end = whole_periods(self.depth if is_map else _LEAD_IN * lengths.max(axis=1), model.period(inputs.swept))
        ages = np.column_stack([np.zeros(len(ages)), ages.reshape(len(ages), -1)])
        states = _states_at(model, inputs, end[..., None] - ages)
        states = np.where(np.isnan(states).any(axis=(1, 2), keepdims=True), inputs.state[:, None], states)
        pasts = states[:, 1:] if is_map else _differences(model, states[:, 1:], states[:, :1])
        leaves = model.layout.unflatten(pasts.reshape(len(ages), model.delays, self.depth, -1))
        return np.column_stack(
            [states[:, 0], *(leaves[leaf][:, delay].reshape(len(ages), -1) for delay, leaf in self.lines)]
        )

    def is_coarse(self, states: np.ndarray) -> np.ndarray:
        """Whether the nodes are too few for the motion, for sets of states on the last two axes."""
        coarse = np.zeros(states.shape[:-2], bool)
        if self.noise is None:
            return coarse
        noise = self.original.layout.unflatten(self.noise)
        entries = dataclasses.replace(self.model.layout, split=False).unflatten(states)
        present = self.original.layout.unflatten(states[..., : self.size])
        for line, nodes in zip(self.lines, entries[len(self.original.state) :]):
            nodes = np.moveaxis(nodes.reshape(*states.shape[:-1], self.depth, -1), -2, -1)
            past = present[line.leaf].reshape(*nodes.shape[:-1], 1) + np.insert(nodes, 0, 0, axis=-1)
            coarse |= (_relative_roughness(past, noise[line.leaf].ravel()) > COARSE).any(axis=-1)
        return coarse

    def with_check(
        self, fields: Mapping[str, Field], doubts: Callable[[xr.Dataset], list[str]]
    ) -> tuple[Mapping[str, Field], Callable[[xr.Dataset], list[str]]]:
        """The fields of a result and what finds its doubts, both with `is_coarse` if that can be."""
        if self.is_exact:
            return fields, doubts
        return {**fields, "coarse": _COARSE_FIELD}, lambda result: [*doubts(result), *_coarse_members(result)]


def _coarse_members(result: xr.Dataset) -> list[str]:
    count = count_values(result["coarse"])[True]
    return [coarse_doubt(f"For {count:,} of {result['coarse'].size:,} members, marked in `coarse`")] if count else []


def coarse_doubt(what: str) -> str:
    return (
        f"{what}, the motion changes too sharply within a delay for the {NODES * _STRETCHES[-1]} past values that are "
        "kept at most, or more sharply than in a trial run. Check it with jp.simulate or jp.orbit_diagram."
    )


@np.errstate(all="ignore")
def _relative_roughness(past: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For (..., looks, variables, nodes): each variable's worst, as a share of its range."""
    scale = np.ptp(past, axis=(-3, -1)) + _STILL * np.abs(past).max(axis=(-3, -1)) + noise
    return np.nan_to_num(_roughness(past).max(axis=-2) / scale)


def _differences(model: Model, states: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A flow's nodes hold these. They stay smooth when an angle comes round, and are 0 for a constant history."""
    angle = model.layout.per_variable(model.layout.leaves_in(model.angles))
    return np.where(angle, np.unwrap(wrap(states - present), axis=-2), states - present)


def _states_at(model: Model, inputs: Inputs, times: np.ndarray) -> np.ndarray:
    """At each member's own times, in any order."""
    order = np.argsort(times, axis=1)
    batch, coordinates = Batch.start(model, *inputs).sample(np.take_along_axis(times, order, axis=1))
    return to_state(batch.system, np.take_along_axis(coordinates, np.argsort(order, axis=1)[..., None], axis=1))


def embedded(model: Model, ensemble: Ensemble, analysis: str, exponents: int) -> Embedding:
    """The model with enough of its past for these members, and for this many Lyapunov exponents."""
    if not model.delays:
        return Embedding(model, model)
    lines = [Line(*map(int, place)) for place in np.argwhere(model.recalled_leaves())]
    if model.kind == "map":
        depth = _longest_lag(model, ensemble, analysis)
        fading = np.inf
        noise = None
    else:
        with Runner(analysis).scope().entered():
            stretches, step, noise = _pilot(model, ensemble, lines)
        fading = _FADING / step
        depth = NODES * max(stretches, math.ceil((exponents - model.layout.size) / _EXPONENTS_PER_STRETCH))
    return Embedding(model, _ExtendedRule(model, lines, depth, fading).model(), lines, depth, noise, fading)


def _longest_lag(model: Model, ensemble: Ensemble, analysis: str) -> int:
    longest = 1
    for span in Spans(ensemble.size if ensemble.swept_parameters(model) else 1, _AT_ONCE**2):
        swept = ensemble.inputs(model, span).swept
        model.check_parameters(swept)
        longest = max(longest, int(model.delay_lengths(swept).max()))
    if longest > _MOST_LAG:
        raise InputError(f"{analysis} takes lags of up to {_MOST_LAG} steps, not {longest}. Use jp.orbit_diagram.")
    return longest


def _pilot(model: Model, ensemble: Ensemble, lines: Sequence[Line]) -> tuple[int, float, np.ndarray]:
    """The fewest stretches that resolve the true past of some members, with both ends; their step and noise."""
    scattered = np.random.default_rng(0).integers(ensemble.size, size=_PILOT_MEMBERS - 2)
    inputs = ensemble.inputs(model, np.unique([0, *scattered, ensemble.size - 1]))
    count = len(inputs.state)
    lengths = np.broadcast_to(model.delay_lengths(inputs.swept), (count, model.delays))
    ends = lengths.max(axis=1, keepdims=True) * _PILOT_DELAYS
    largest = np.abs(inputs.state).max(axis=0)
    noise = _NOISE * np.where(largest > 0, largest, largest.max() or 1)

    def resolves(stretches: int, delay: int) -> bool:
        times = ends[..., None] - lengths[:, delay, None, None] * np.append(0, _ages(stretches))
        states = _states_at(model, inputs, times.reshape(count, -1)).reshape(*times.shape, -1)
        past = states[:, :, :1] + _differences(model, states, states[:, :, :1])
        read = model.layout.per_variable([Line(delay, leaf) in lines for leaf in range(len(model.layout.leaf_shapes))])
        return bool((_relative_roughness(past.swapaxes(-2, -1), noise)[:, read] < _FINE).all())

    enough = (n for n in _STRETCHES if all(resolves(n, delay) for delay in range(model.delays)))
    return next(enough, _STRETCHES[-1]), common_step(Batch.start(model, *inputs)), noise


@dataclass(frozen=True)
class _ExtendedRule(Unchanging):
    original: Model
    lines: Sequence[Line]
    depth: int
    fading: float

    def model(self) -> Model:
        original = self.original
        layout = original.layout
        is_map = original.kind == "map"
        prefix = "past" + "_" * max(name.count("_") + 1 for name in (*original.state, *original.params))
        names = [f"{prefix}{number}" for number in range(len(self.lines))]
        starts = layout.unflatten(original.default_state)
        hidden = {n: np.stack([starts[line.leaf] * is_map] * self.depth) for n, line in zip(names, self.lines)}

        def with_copies(entries: Sequence[str]) -> list[str]:
            flags = layout.leaves_in(entries)
            return [*entries, *(name for name, line in zip(names, self.lines) if is_map and flags[line.leaf])]

        model = (Map if is_map else Flow)(
            self,
            {**original.state, **hidden},
            original.params,
            positive=with_copies(original.positive),
            angles=with_copies(original.angles),
            discrete=original.discrete,
            forcing_period=original.forcing_period,
            name=original.name,
        )
        # The nodes pass their values on faster than a fixed step that suits the model could follow.
        return model.with_solver(original.solver) if isinstance(model, Flow) and original.solver.adaptive else model

    def __call__(self, s: Entries, p: Entries, t: Array) -> list[Array]:
        original = self.original
        layout = original.layout
        present = layout.record(s[: len(layout.names)])
        leaves = layout.to_leaves(present)
        lines = s[len(layout.names) :]
        lengths = original.delay_programs(leaves[0].dtype)[0].bind([v.astype(leaves[0].dtype) for v in p])(leaves, t)
        pasts = [list(leaves) for _ in lengths]
        for (delay, leaf), line in zip(self.lines, lines):
            pasts[delay][leaf] = self._delayed(line, lengths[delay], leaves, leaf)
        is_map = original.kind == "map"
        if original.forcing_period is None:  # otherwise the lead-in is whole periods
            t = t + (self.depth if is_map else _LEAD_IN * functools.reduce(jnp.maximum, lengths))
        results = original.checked_rule(present, p, t, *(layout.to_entries(tuple(past)) for past in pasts))
        if is_map:
            return [
                *results,
                *(jnp.concatenate([leaves[at.leaf][None], line[:-1]]) for at, line in zip(self.lines, lines)),
            ]
        slopes = layout.to_leaves(results)
        return [
            *results,
            *(self._moved(line, lengths[at.delay], slopes[at.leaf]) for at, line in zip(self.lines, lines)),
        ]

    def _delayed(self, line: Array, length: Array, leaves: Leaves, leaf: int) -> Array:
        original = self.original
        if original.kind == "map":
            return line[jnp.maximum(length.astype(int) - 1, 0)]
        value = leaves[leaf] + line[-1]
        return jnp.maximum(value, 0) if original.layout.leaves_in(original.positive)[leaf] else value

    def _moved(self, line: Array, length: Array, slope: Array) -> Array:
        """The derivative of the differences between the past and the present."""
        stretches = self.depth // NODES
        own = line.reshape(stretches, NODES, -1)
        inflow = jnp.concatenate([jnp.zeros_like(own[:1, -1:]), own[:-1, -1:]])
        gradient = jnp.einsum("ij,sjv->siv", _radau()[1][:, 1:].astype(line.dtype), own - inflow).reshape(line.shape)
        speed = stretches / jnp.where(length == 0, 1, length)
        return jnp.where(length == 0, -self.fading * line, -speed * gradient - slope)
