"""Equilibria of flows and fixed points of maps, stable or not."""

from typing import Unpack

import numpy as np
import xarray as xr

from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import checked_ensemble
from jaxpop.execution.fields import Field
from jaxpop.execution.groups import Groups, by_group
from jaxpop.execution.results import provenance
from jaxpop.execution.runner import Options, exact_runner
from jaxpop.orbits.equilibria import require_autonomous, search
from jaxpop.orbits.guesses import guesses_for
from jaxpop.orbits.stability import GROUP_FIELDS, stability_fields
from jaxpop.systems.model import Model

SCATTERED = 1024

_FIELDS = {
    "state": Field("the equilibria, in lexical order; NaN for padding", ("equilibrium", "variable")),
    "eigenvalues": Field("of the rule's Jacobian, the least stable first", ("equilibrium", "index"), complex),
    **stability_fields("equilibrium"),
    **GROUP_FIELDS,
}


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
    groups = Groups(model, checked_ensemble(model, ensemble))
    runner = exact_runner("equilibria", **options)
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
