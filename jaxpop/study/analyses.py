"""The analyses that a study can run, and how each one's options are written."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import jaxpop
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError
from jaxpop.study import options, values
from jaxpop.study.document import Section
from jaxpop.study.options import Reader, by_entry, either
from jaxpop.systems.model import Model

Results = list[xr.Dataset]  # the census that an analysis needed, if any, and then its own


def _plain(function: Callable[..., xr.Dataset], model: Model, ensemble: Ensemble | None, **given: Any) -> Results:
    return [function(model, ensemble, **given)]


def _on_a_map(function: Callable[..., xr.Dataset], model: Model, ensemble: Ensemble | None, **given: Any) -> Results:
    own = {name: given.pop(name) for name in _arguments(function, 1) if name in given}
    if ensemble is None or "member" in ensemble.dims:
        raise InputError(f"{function.__name__} needs neighbouring starts. Give them in [grid].")
    if ensemble.size <= 2**24:  # on a blank map first, so that a wrong option does not waste the census
        function(xr.Dataset({"label": (ensemble.dims, np.zeros(ensemble.shape, np.int8))}), **own)
    census = (jaxpop.basin_sweep if "along" in given else jaxpop.basins)(model, ensemble, **given)
    return [census, function(census, **own)]


def _tipping(function: Callable[..., xr.Dataset], model: Model, ensemble: Ensemble | None, **given: Any) -> Results:
    along = given.pop("along")
    if len(along) != 1 or np.shape(*along.values()) != (2,):
        raise InputError("along must give one parameter's value before and after, as in along = { r = [1, 2] }.")
    census = jaxpop.basin_sweep(model, ensemble, along, **given)
    return [census, function(census, *next(iter(along.values())))]


def _shock(function: Callable[..., xr.Dataset], model: Model, ensemble: Ensemble | None, **given: Any) -> Results:
    if not given.pop("attractors", False):
        return [function(model, ensemble, **given)]
    store = {"store": given.pop("store")} if "store" in given else {}
    shared = {name: value for name, value in given.items() if name not in ("units", "trials", "seed")}
    census = jaxpop.basins(model, ensemble, **shared, **store)
    return [census, function(model, census, **given)]


def _arguments(function: Callable[..., Any], skipped: int) -> dict[str, inspect.Parameter]:
    parameters = list(inspect.signature(function).parameters.values())[skipped:]
    return {parameter.name: parameter for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD}


def _optional(name: str, annotation: type) -> dict[str, inspect.Parameter]:
    return {name: inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)}


class Analysis(NamedTuple):
    """How a study calls `jp.<name>`. Unless `arguments` says otherwise, its options are the function's own."""

    readers: Mapping[str, Reader]  # for the options that are more than a number or a word
    run: Callable[..., Results] = _plain
    arguments: Callable[[Any], dict[str, inspect.Parameter]] = lambda function: _arguments(function, 2)


def _variants(section: Section, key: str, model: Model) -> dict[str, Any]:
    inner = section.section(key)
    if all(isinstance(value, dict) and "from" not in value for value in inner.data.values()):
        return {name: _NUMBERS(inner, name, model) for name in inner.data}
    return by_entry(values.spaced)(section, key, model)


def _series(section: Section, key: str, model: Model) -> dict[str, np.ndarray]:
    if isinstance(section.data[key], str):
        section.data[key] = {"file": section.data[key]}
    names = ["time", *model.layout.variables, *section.section("observe").data]
    return values.table(section.section(key), names, gaps=True)


def _open_ends(section: Section, key: str) -> tuple[Any, ...]:
    return tuple(None if end in (-math.inf, math.inf) else end for end in values.ends(section, key))


def _targets(section: Section, key: str, model: Model) -> list[Any]:
    return list(options.quantities(section, key, model).values())


_NUMBERS = by_entry(values.number)
_CENSUS = {"features": options.function, "attractors": options.number, "along": by_entry(values.spaced)}
_GRADIENT = {"of": options.quantity, "wrt": options.entries}
_BRANCH = {"parameter": options.entry, "between": options.ends, "wrt": options.entries}
_SEARCH = {"unknowns": options.entries, "bounds": by_entry(_open_ends)}
_ON_A_MAP = Analysis(
    _CENSUS | {"boxes": options.spaced},
    _on_a_map,
    lambda function: _arguments(function, 1) | _arguments(jaxpop.basin_sweep, 3) | _optional("along", dict),
)

ANALYSES = {
    "simulate": Analysis({"times": options.spaced}),
    "basins": Analysis(_CENSUS),
    "basin_fractions": Analysis(_CENSUS),
    "basin_sweep": Analysis(_CENSUS),
    "tipping": Analysis(_CENSUS, _tipping, lambda _: _arguments(jaxpop.basin_sweep, 2)),
    "basin_entropy": _ON_A_MAP,
    "uncertainty_exponent": _ON_A_MAP,
    "minimal_shock": Analysis({"units": _NUMBERS}, _shock, lambda f: _arguments(f, 2) | _optional("attractors", bool)),
    "lyapunov": Analysis({}),
    "orbit_diagram": Analysis(
        {"maxima": options.quantity, "section": either(_NUMBERS, options.function), "follow": options.entry}
    ),
    "regimes": Analysis({}),
    "equilibria": Analysis({}),
    "periodic_orbits": Analysis({}),
    "continuation": Analysis(_BRANCH),
    "monte_carlo": Analysis(
        {
            "of": options.quantities,
            "events": options.functions,
            "by": options.entries,
            "quantiles": options.spaced,
            "bins": options.spaced,
            "precision": either(options.numbers, options.number),
        }
    ),
    "compare": Analysis({"variants": _variants, "payoff": options.quantities}),
    "kolmogorov_bounds": Analysis({"prey": options.entries}),
    "block_bounds": Analysis({"prey": options.entries}),
    "sensitivity": Analysis(_GRADIENT),
    "attractor_sensitivity": Analysis(_GRADIENT),
    "bifurcation_sensitivity": Analysis(_BRANCH),
    "response": Analysis(_GRADIENT | {"step": either(_NUMBERS, options.number)}),
    "sobol_indices": Analysis(_GRADIENT),
    "fit": Analysis(
        _SEARCH | {"data": _series, "observe": options.quantities, "sigma": either(options.numbers, options.number)}
    ),
    "solve_for": Analysis(_SEARCH | {"of": _targets, "target": options.number}),
}


def prepare(name: str, section: Section, model: Model, ensemble: Ensemble | None) -> Callable[..., Results]:
    """The analysis with its arguments, as a function of the options that say where it runs."""
    function = getattr(jaxpop, name)
    analysis = ANALYSES[name]
    given = options.read_options(section, analysis.arguments(function), analysis.readers, model)
    return lambda **where: analysis.run(function, model, ensemble, **given | where)
