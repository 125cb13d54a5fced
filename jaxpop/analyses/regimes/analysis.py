"""From the fates of many starts to one entry per parameter value."""

from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.analyses.recurrence.space import Space
from jaxpop.analyses.recurrence.timebase import require_repeating_rule
from jaxpop.analyses.regimes.fates import REGIME_NAMES, Fates
from jaxpop.analyses.regimes.rounds import Classifier
from jaxpop.analyses.results import Field, collect, describe_codes, provenance
from jaxpop.analyses.solutions.groups import Groups, leaders
from jaxpop.analyses.solutions.guesses import exact_runner
from jaxpop.core.model import Model, checked_span
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.execution.runner import Options

_FIELDS = {
    "regime": Field(describe_codes(REGIME_NAMES), dtype=np.int8),
    "period": Field("of a cycle; otherwise NaN"),
    "order": Field("a cycle's steps, forcing periods or peaks per turn; otherwise 0", dtype=np.int32),
    "lyapunov": Field("the largest Lyapunov exponent"),
    "extinct": Field("whether the variable is a population that dies out", ("variable",), bool),
    "attractors": Field("how many different attractors the starts reach", dtype=np.int32),
    "fraction": Field("the share of the starts with each outcome", ("outcome",)),
}


def regimes(
    model: Model,
    ensemble: Ensemble | None = None,
    *,
    time: float | None = None,
    transient: float = 0,
    **options: Unpack[Options],
) -> xr.Dataset:
    """The long-run behaviour at each parameter value: with a grid of two parameters, a regime map.

    Every start is moved by one part in 1e9, off any invariant set, and followed until it is at a point or cycle
    that Newton's method confirms as stable, or until its exponents show a torus or chaos twice running.
    Axes that set parameters are kept in the result. Any others are starts, over which attractors are counted.

    Args:
        time: the longest that a start is followed before it is "unresolved"; by default about a million
            steps of a map, or 260,000 of a flow's solver.
        transient: a time before which no verdict is given. Raise it where chaotic transients are long.

    Returns:
        `regime`: 0 extinction (of every entry in `positive=`), 1 point, 2 cycle, 3 torus, 4 chaos, or a negative
        label as in `basins`; -5 is a closed orbit that does not attract. It is that of the attractor that most
        starts reach, or if they reach none, their commonest outcome. For that attractor, `period`, `order` (a
        map's steps, a forced model's forcing periods, or the fewest peaks that a flow's variable has per turn),
        `lyapunov`, and `extinct` by `variable`. The number of `attractors`, and `fraction` by `outcome`.

    Example:
        >>> import jaxpop as jp
        >>> logistic = jp.Map(lambda s, p, t: p.r * s.x * (1 - s.x), state={"x": 0.2}, params={"r": 3.2})
        >>> found = jp.regimes(logistic, jp.grid(r=[2.8, 3.5, 3.9, 4.5]))
        >>> found.regime.values.tolist(), found.order.values.tolist()
        ([1, 2, 4, -1], [0, 4, 0, 0])
    """
    begin, _ = checked_span(model, 1 if time is None else time, transient)
    require_repeating_rule(model, "regimes")
    groups, runner = Groups(model, checked_ensemble(model, ensemble)), exact_runner("regimes", **options)
    runner.chunk_size = groups.spans(runner, groups.starts).size
    classifier = Classifier(model, groups.starts, time and float(time), begin)

    def work(span: range) -> dict[str, np.ndarray]:
        return _summary(classifier.run(groups.inputs(span)), classifier.space, len(span))

    attrs = provenance("regimes", model, groups.ensemble, runner, {"time": classifier.time, "transient": begin})
    coords = {"variable": list(model.layout.variables), "outcome": list(REGIME_NAMES.values())}
    return collect(model, groups.parameters, runner, work, _FIELDS, coords, attrs)


def _summary(fates: Fates, space: Space, count: int) -> dict[str, np.ndarray]:
    starts = len(fates.regime) // count
    group, settled = np.repeat(np.arange(count), starts), np.flatnonzero(fates.regime >= 0)

    def same(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        apart = np.abs(space.difference(fates.features[rows], fates.features[others]))
        alike = (apart <= np.maximum(fates.tolerance[rows], fates.tolerance[others])[:, None]).all(axis=(1, 2))
        alike &= np.isclose(fates.period[rows], fates.period[others], rtol=1e-4, atol=0, equal_nan=True)
        return alike & (fates.regime[rows] == fates.regime[others])

    votes = np.bincount(leaders(group, settled, same), minlength=len(group)).reshape(count, starts)
    codes, regime = np.array(list(REGIME_NAMES)), fates.regime.reshape(count, starts)
    fraction = (regime[..., None] == codes).mean(axis=1)
    commonest = regime == codes[fraction.argmax(axis=1), None]
    chosen = np.where(votes.any(axis=1), votes.argmax(axis=1), commonest.argmax(axis=1)) + starts * np.arange(count)
    shown = {name: getattr(fates, name)[chosen] for name in ("regime", "period", "order", "lyapunov", "extinct")}
    return {**shown, "attractors": (votes > 0).sum(axis=1), "fraction": fraction}
