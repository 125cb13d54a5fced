"""The one place in which a model is checked and made ready for an analysis, by the `NEEDS` that it has stated."""

import dataclasses
from collections.abc import Iterable

from jaxpop.doubts import remember
from jaxpop.ensembles import Ensemble
from jaxpop.ensembles.base import Inputs, checked_ensemble
from jaxpop.orbits.conserved import held_on_planes, within_totals
from jaxpop.orbits.embedding import Embedding, embedded
from jaxpop.systems.features import NEEDS, require_features
from jaxpop.systems.model import Model


def admitted(analysis: str, model: Model, ensemble: Ensemble | None) -> Ensemble:
    """Refuse a model or an ensemble that the analysis does not take, and note the model's doubts for the result.

    Returns the ensemble, which for None is the model's own start.
    """
    require_features(analysis, model)
    ensemble = checked_ensemble(model, ensemble)
    remember(model.doubts_with({model.locate(name)[0] for name in ensemble.names}))
    return ensemble


def prepared(analysis: str, model: Model, members: Ensemble | Inputs, varied: Iterable[str] = ()) -> Model:
    """The model as the analysis runs it for these members. `varied` names what the analysis changes by itself."""
    totals = NEEDS[analysis].totals
    if totals is None:
        return model
    if totals == "planes":
        return held_on_planes(model, members, varied)
    return within_totals(model, members, varied, each_its_own=totals == "own")


def prepared_with_past(analysis: str, model: Model, ensemble: Ensemble, exponents: int = 0) -> Embedding:
    """`prepared`, for a search for attractors that takes delays. `exponents` is the number that it wants."""
    embedding = embedded(model, ensemble, analysis, exponents)
    return dataclasses.replace(embedding, model=prepared(analysis, embedding.model, ensemble))
