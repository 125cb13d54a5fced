"""The analyses that a study can run, and how each one's options are written."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr

import jaxpop
from jaxpop.core.model import Model
from jaxpop.ensembles import Ensemble
from jaxpop.study import options, values
from jaxpop.study.document import Section
from jaxpop.study.options import Reader


class Analysis(NamedTuple):
    """How `jp.<name>` is called. Its options are its own arguments."""

    readers: dict[str, Reader] = {}  # for the options that are more than a number or a word


def _variants(section: Section, key: str, model: Model) -> dict[str, Any]:
    inner = section.section(key)
    if all(isinstance(value, dict) and "from" not in value for value in inner.data.values()):
        return {name: options.by_entry(values.number)(inner, name, model) for name in inner.data}
    return options.by_entry(values.spaced)(section, key, model)


_CENSUS = {"features": options.function}

ANALYSES = {
    "simulate": Analysis({"times": options.spaced}),
    "basins": Analysis(_CENSUS),
    "compare": Analysis({"variants": _variants, "payoff": options.quantities}),
    "kolmogorov_bounds": Analysis({"prey": options.entries}),
    "block_bounds": Analysis({"prey": options.entries}),
}


def prepare(name: str, section: Section, model: Model, ensemble: Ensemble | None) -> Callable[..., xr.Dataset]:
    """The analysis with its arguments, as a function of the options that say where it runs."""
    function, analysis = getattr(jaxpop, name), ANALYSES[name]
    own = [p for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY]
    given = options.read_options(section, own, analysis.readers, model)
    return lambda **where: function(model, ensemble, **given | where)
