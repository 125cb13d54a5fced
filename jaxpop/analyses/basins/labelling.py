"""Label the initial conditions that are held in memory: all of them, or by refining a grid near its boundaries."""

import functools
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError
from jaxpop.execution.fields import described
from jaxpop.execution.members import MemberSource
from jaxpop.orbits.census.census import Census, scouts_among
from jaxpop.orbits.census.refining import refined
from jaxpop.systems.model import Model

COMPUTED = "whether it was run, and not filled in from its neighbours"


class Labelled(NamedTuple):
    labels: np.ndarray  # flat, in the catalogue's numbering
    computed: np.ndarray | None = None
    doubts: tuple[str, ...] = ()

    def variables(self, ensemble: Ensemble) -> dict[str, xr.Variable]:
        return {} if self.computed is None else {"computed": described(ensemble.dims, self.computed, COMPUTED)}


def check_refinable(model: Model, ensemble: Ensemble, refine: object) -> bool:
    if not isinstance(refine, bool | np.bool_):
        raise InputError(f"refine must be True or False, not {refine!r:.60}.")
    if refine and (not ensemble.axes or any(dim.startswith("member") for dim in ensemble.dims)):
        raise InputError("refine=True needs neighbouring starts. Make them with jp.grid.")
    for name, (_, values) in ensemble.coordinates(model).items() if refine else ():
        if not ((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()):
            raise InputError(f"refine=True needs neighbours, but {name!r} is out of order. Sort its values.")
    return bool(refine)


def labelled(census: Census, starts: MemberSource, ensemble: Ensemble, refine: bool) -> Labelled:
    if not refine:
        return Labelled(census.label(starts, ensemble.size))
    assignment = census.scout(starts.states(scouts_among(ensemble.size)))[1]
    found = refined(ensemble.shape, functools.partial(census.label_members, assignment, starts))
    doubt = (
        f"Refining missed islands: {found.wrong:,} of {found.checked:,} starts that it had filled in proved wrong. "
        "Those islands are mended, but others may remain. Leave refine= out to run every start."
    )
    return Labelled(found.labels.ravel(), found.computed, (doubt,) * (found.wrong > 0))
