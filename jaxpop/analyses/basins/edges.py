"""The saddles, cycles and chaotic sets that part the basins."""

from collections import Counter
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.basins.descriptions import POINTS
from jaxpop.analyses.basins.revisiting import Revisit, joined, revisits
from jaxpop.doubts import notes_for, noting_doubts
from jaxpop.ensembles import Ensemble
from jaxpop.errors import whole_number
from jaxpop.execution.fields import described
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.integration.status import UNRESOLVED
from jaxpop.orbits.census.edge_tracking import WAYS_OUT, Edge, EdgeTracker
from jaxpop.orbits.fates.cloud import evenly_taken
from jaxpop.orbits.fates.verdicts import CYCLE, FATE_NAMES, POINT
from jaxpop.systems.assembly import system_of
from jaxpop.systems.model import Model

_MOST_NAMED = 4  # pairs of labels in a note
_TRACKS_PER_BASIN = 16
_TRACKS = (16, 512)
_WORK = 2**22  # operations in one step of all the states of a bisection
_SECTIONS = (3, 31)  # that a bisection tries at once: more take fewer calls, but more work


@noting_doubts
def edge_states(
    model: Model,
    result: xr.Dataset,
    *,
    starts: Ensemble | None = None,
    tracks: int | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The edge states: the sets within the basin boundaries that trajectories on those boundaries go to.

    They are found by edge tracking, from pairs of initial conditions with different labels. Equilibria and cycles are
    then made exact by Newton's method. An edge state whose stretch of boundary no pair straddles is missed.

    Args:
        model: the `jp.Map` or `jp.Flow` that the result was made with. It may not have delays.
        result: of `jp.basins`, `jp.basin_fractions` or `jp.basin_sweep`.
        starts: the result's initial conditions, if some were made by `derive`. Without them, or for a result of
            `jp.basin_fractions`, the pairs are points of the attractors.
        tracks: how many pairs to follow. By default 16 for each basin, and fewer for a costly rule.
        options: those of every analysis: `dtype`, `threads`, `devices`, `chunk_size`, `client`, `store`, `path` and
            `progress`. Here `dtype` must be "float64", and `store` is refused.

    Returns:
        Over `edge`: a `state` on it by `variable`, and more `points`; its `kind` ("point", "cycle", "torus" or
        "chaos"); the labels that it `parts`, by `side`, where -1 is divergence and -2 leaving the domain; by
        `attractor`, every basin that it `borders`, since a fractal boundary may have more than two; its `period` and
        largest Lyapunov exponent `lyapunov`; whether it was `polished`; and how many `tracks` reached it. The
        `attractor_points` are kept for the figure. For a sweep, all are per parameter value, and padded with NaN.

    Example:
        >>> import jaxpop as jp
        >>> allee = jp.Flow(lambda s, p, t: s.N * (s.N - 1) * (4 - s.N), state={"N": 2.0}, positive="N")
        >>> found = jp.edge_states(allee, jp.basins(allee, jp.grid(N=[0.5, 2.0, 5.0])))
        >>> found.state.values.round(9).tolist(), found.kind.values.tolist(), found.parts.values.tolist()
        ([[1.0]], ['point'], [[0, 1]])
    """
    tracks = None if tracks is None else whole_number("tracks", tracks)
    runner = exact_runner("edge_states", **options)
    tables = [_table(revisit, tracks) for revisit in revisits("edge_states", model, result, starts, runner)]
    padding = {"kind": "", "parts": UNRESOLVED, "borders": False, "polished": False, "tracks": 0}
    answer = joined("edge_states", model, result, tables, runner, {"tracks": tracks}, padding)
    return answer.assign(attractor_points=result["points"].rename(point="attractor_point").reset_coords(drop=True))


def _tracked(revisit: Revisit, tracks: int | None) -> list[list[Edge]]:
    basins = np.array([*revisit.names, *(code for code in WAYS_OUT if code in revisit.labels)], int)
    if len(basins) < 2:
        return []
    room = _WORK // system_of(revisit.model).step_cost
    tracks = tracks or int(np.clip(min(_TRACKS_PER_BASIN * len(basins), room // _SECTIONS[0]), *_TRACKS))
    first = np.arange(tracks) % len(basins)
    sides = basins[
        np.column_stack([first, (first + np.random.default_rng(0).integers(1, len(basins), tracks)) % len(basins)])
    ]
    ends = np.empty((*sides.shape, revisit.model.layout.size))
    for label in np.unique(sides):
        ends[sides == label] = revisit.examples(int(label), int((sides == label).sum()))

    def label_of(states: np.ndarray) -> np.ndarray:
        return revisit.renamed(revisit.census.label_states(revisit.assignment, states))

    tracker = EdgeTracker(revisit.census, label_of, ends, sides, int(np.clip(room // tracks, *_SECTIONS)))
    return tracker.grouped(tracker.run())


def _pooled(tracks: list[Edge]) -> Edge:
    """Between the two labels that most of them ended between."""
    first = tracks[0]._replace(parts=Counter(edge.parts for edge in tracks).most_common(1)[0][0])
    if first.kind in (POINT, CYCLE):
        return first
    states = np.concatenate([edge.states for edge in tracks])
    return first._replace(states=states, exponent=float(np.mean([edge.exponent for edge in tracks])))


def _table(revisit: Revisit, tracks: int | None) -> xr.Dataset:
    found = _tracked(revisit, tracks)
    groups = [group for group in found if group[0].kind != UNRESOLVED]
    groups.sort(key=lambda group: (_pooled(group).parts, -len(group)))
    edges = list(map(_pooled, groups))
    size = revisit.model.layout.size

    def each(values: Sequence[object], about: str, dtype: type = float, **dims: int) -> xr.Variable:
        return described(("edge", *dims), np.array(values, dtype).reshape(len(edges), *dims.values()), about)

    points = [evenly_taken(edge.states, POINTS) for edge in edges]
    borders = [np.isin(revisit.names, [edge.parts for edge in group]) for group in groups]
    variables = {
        "state": each([edge.states[0] for edge in edges], "a state on it", variable=size),
        "kind": each([FATE_NAMES[edge.kind] for edge in edges], "point, cycle, torus or chaos", object),
        "parts": each([edge.parts for edge in edges], "the labels on either side", int, side=2),
        "borders": each(borders, "whether its basin was found beside it", bool, attractor=len(revisit.names)),
        "period": each([edge.period for edge in edges], "NaN if it has none"),
        "lyapunov": each([edge.exponent for edge in edges], "the largest Lyapunov exponent"),
        "polished": each([edge.kind in (POINT, CYCLE) for edge in edges], "by Newton's method", bool),
        "tracks": each([len(group) for group in groups], "how many reached it", int),
        "points": each(points, "states on it; repeated if it has few", point=POINTS, variable=size),
    }
    coords = {
        "edge": np.arange(len(edges)),
        "side": [0, 1],
        "variable": list(revisit.model.layout.variables),
        "attractor": revisit.names,
    }
    notes = []
    explained = {edge.parts for group in groups for edge in group}
    if lost := [edge for group in found for edge in group if edge.parts not in explained]:
        pairs = ", ".join(f"{one} and {other}" for one, other in sorted({edge.parts for edge in lost})[:_MOST_NAMED])
        notes.append(
            f"No edge state was found between the labels {pairs}. The boundary there may be a jump or the edge of "
            "the domain, lead to infinity, or repel too strongly to be followed over one step or forcing period."
        )
    if found and (untouched := set(revisit.names).difference(*(edge.parts for group in found for edge in group))):
        notes.append(f"No track ended beside {len(untouched):,} of the basins. Give more tracks=.")
    return xr.Dataset(variables, coords, notes_for(notes))
