"""From the arguments that the analyses of basins share to a census of the attractors."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs
from jaxpop.ensembles.sampled import Sampled
from jaxpop.errors import InputError, positive_number
from jaxpop.execution.members import MemberSource
from jaxpop.execution.runner import Runner
from jaxpop.orbits.census.census import Census, Limits, scouts_among
from jaxpop.orbits.embedding import Embedding
from jaxpop.orbits.preparation import admitted
from jaxpop.systems.entries import as_numbers
from jaxpop.systems.model import Model, checked_span


def checked_starts(model: Model, starts: Ensemble | None, analysis: str) -> Ensemble:
    ensemble = admitted(analysis, model, starts)
    for name in ensemble.swept_parameters(model):
        if analysis == "basin_sweep":
            raise InputError(f"{name!r} is a parameter. Give the starts first and the parameters after them, in along.")
        raise InputError(
            f"{name!r} is a parameter, and attractors belong to one set of parameters. Fix it with model.replace, "
            "follow the attractors along it with jp.basin_sweep, or map their kinds with jp.regimes."
        )
    return ensemble


def checked_limits(
    model: Model,
    time: float | None = None,
    transient: float = 0,
    tolerance: float | None = None,
    escape: float | None = None,
) -> Limits:
    begin, stop = checked_span(model, 1 if time is None else time, transient)
    return Limits(
        begin,
        None if time is None else stop - begin,
        None if tolerance is None else positive_number("tolerance", tolerance),
        None if escape is None else positive_number("escape", escape),
    )


def settings_of(limits: Limits, refine: bool) -> dict[str, object]:
    """`refine` is left out unless it is set, so that stores from before there was one still resume."""
    return limits._asdict() | ({"refine": True} if refine else {})


def checked_attractors(model: Model, attractors: xr.Dataset | ArrayLike | None) -> np.ndarray | None:
    """One state on or near each attractor that the caller knows of."""
    if attractors is None:
        return None
    if isinstance(attractors, xr.Dataset):
        if "points" not in attractors or tuple(attractors["variable"].values) != model.layout.variables:
            raise InputError("attractors= needs a result of jp.basins for a model with the same state.")
        return attractors["points"].isel(point=0).transpose("attractor", "variable").values
    known = np.atleast_2d(as_numbers("attractors", attractors))
    if known.shape[1:] != (model.layout.size,):
        names = ", ".join(model.layout.variables)
        raise InputError(f"attractors= needs one row of ({names}) per attractor, not shape {known.shape}.")
    return known


def attractors_as_members(result: xr.Dataset) -> Inputs:
    """States for which to prepare a result's model. Its attractors share its totals, but not to the last digit."""
    states = result["points"].isel(point=0).transpose("attractor", "variable").values
    return Inputs(states[:1] if "conserved" in result.attrs else states, {})


def states_of(embedding: Embedding, ensemble: Ensemble) -> MemberSource:
    """The members as the census takes them. The host gives those of a model with delays their past."""
    if not embedding.lines:
        return MemberSource.of(embedding.original, ensemble)
    return MemberSource(lambda members: embedding.lifted(ensemble.inputs(embedding.original, members)))


def open_census(
    embedding: Embedding, ensemble: Ensemble, limits: Limits, runner: Runner, known: np.ndarray | None
) -> Census:
    census = Census(embedding.model, states_of(embedding, ensemble).states(scouts_among(ensemble.size)), limits, runner)
    if known is not None and len(known):
        census.scout(embedding.lifted(Inputs(known, {})).state)
    return census


def is_random(ensemble: Ensemble) -> bool:
    """Whether the members are independent draws. Those of a product share their values."""
    return len(ensemble.axes) == 1 and isinstance(ensemble.axes[0], Sampled)
