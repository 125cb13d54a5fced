"""Basins of attraction: their maps and stability, their change with a parameter, and their boundaries."""

import inspect
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import jaxpop as jp
from jaxpop.analyses.basins.swept import swept_dimensions, swept_parameters
from jaxpop.analyses.words import listed
from jaxpop.ensembles import Ensemble
from jaxpop.errors import InputError
from jaxpop.execution.runner import Options
from jaxpop.report import census
from jaxpop.report.figures import Figure, View
from jaxpop.report.phrases import among, by_name, span
from jaxpop.report.words import counted, percent, shown
from jaxpop.study import options, values
from jaxpop.study.document import Section
from jaxpop.study.ensembles import table_of_members
from jaxpop.study.options import Reader, by_entry
from jaxpop.study.records.examples import both_wells, wells
from jaxpop.study.records.record import Analysis, Function, Results
from jaxpop.systems.model import Model

# A blank map takes a byte for each initial condition. Beyond this, a trial on one is no longer quick.
_LARGEST_TRIAL = 2**24
_MOST_SHARES = 6  # attractors of a plane that get a figure of their own


def _basin_sweep_answer(result: xr.Dataset) -> str:
    exists = result["kind"] != ""
    numbers = result["attractor"].values
    found = (
        f"the census follows {counted(len(numbers), 'attractor')}" if len(numbers) else "the census finds no attractor"
    )
    if name := result.attrs.get("along"):
        values = result[name].values
        scope = f"Along {name} = {span(values)}"
        where = [f"{n} for {name} = {span(values[exists.sel(attractor=n).values])}" for n in numbers]
        return f"{scope}, {found}{': ' * bool(where)}{listed(where)}."
    counts = exists.sum("attractor")
    scope = f"Over {counted(counts.size, 'set')} of {listed(swept_parameters(result))}"
    where = [f"{n} at {percent(exists.sel(attractor=n).mean())}" for n in numbers]
    coexist = f" Two or more coexist at {percent((counts > 1).mean())}." * bool((counts > 1).any())
    return f"{scope}, {found}{': ' * bool(where)}{listed(where)}{' of the sets' * bool(where)}.{coexist}"


def _sweep_views(result: xr.Dataset) -> Iterator[View]:
    """For a line, one figure. Otherwise the attractors that coexist, and then the shares of the largest basins."""
    if "along" in result.attrs:
        yield View(result, "Each basin's share of the starts")
        return
    plane, where = _at_the_middle(result, [dim for dim in swept_dimensions(result) if result.sizes[dim] > 1][2:])
    yield View(plane, f"The attractors at each set of parameters{where}")
    for number in result["attractor"].values.tolist()[:_MOST_SHARES]:
        yield View(plane, f"The share of the starts that end on attractor {number}{where}", {"attractor": number})


def _tipping_answer(result: xr.Dataset) -> str:
    change = f"{result.attrs['along']} jumps from {shown(result.attrs['before'])} to {shown(result.attrs['after'])}"
    shares = zip(result["source"].values, result["tipping_probability"].values)
    tipped = listed(f"{percent(share)} of the basin of attractor {source}" for source, share in shares)
    return f"When {change}, the starts that end elsewhere are {tipped}." if tipped else "There is no basin to tip from."


def _basin_entropy_answer(result: xr.Dataset) -> str:
    if result["boundary_entropy"].isnull().all():
        return "The basin entropy is 0: no box holds a boundary."
    verdict = "shows" if result["fractal"].all() else "in part shows" if result["fractal"].any() else "does not show"
    entropies = f"is {span(result['entropy'])}, and that of the boundary {span(result['boundary_entropy'])}"
    return f"The basin entropy {entropies}, which {verdict} that the boundary is fractal."


def _uncertainty_exponent_answer(result: xr.Dataset) -> str:
    if result["exponent"].isnull().all():
        return "There is too little boundary to measure an uncertainty exponent."
    exponent = f"{span(result['exponent'], 3)} ± {span(result['error'].max(), 2)}"
    return f"The uncertainty exponent is {exponent}, so the boundary has dimension {span(result['dimension'], 3)}."


def _minimal_shock_answer(result: xr.Dataset) -> str:
    size = result["size"]
    if not np.isfinite(size).any():
        return "No shock was found that leaves the basin."
    least = result.isel(dict(zip(size.dims, np.unravel_index(np.nanargmin(size.values), size.shape))))
    where = among(size, "attractor" if "attractor" in size.dims else "state")
    return f"The smallest shock found{where} has size {span(least['size'])}: a change of {by_name(least['shock'])}."


def _middle_plane(result: xr.Dataset) -> Iterator[View]:
    if "label" in result:
        yield View(*_at_the_middle(result, [dim for dim, size in result["label"].sizes.items() if size > 1][2:]))


def _at_the_middle(result: xr.Dataset, dims: Sequence[Hashable]) -> tuple[xr.Dataset, str]:
    """The slice through the middle of these dimensions, and the words that say where it is."""
    part = result.isel({dim: result.sizes[dim] // 2 for dim in dims})
    return part, "".join(f", at {dim} = {shown(part[dim])}" for dim in dims if dim in part.coords)


def _read_line(section: Section, key: str, model: Model) -> object:
    if len(section.section(key).data) != 1 or _is_a_file(section.section(key), model):
        raise InputError(
            "along must give one parameter and its values, as in along = { r = [1, 2] }. Only basin_sweep takes more."
        )
    return by_entry(values.spaced)(section, key, model)


def _is_a_file(along: Section, model: Model) -> bool:
    return isinstance(along.data.get("file"), str) and "file" not in model.params


def _read_parameter_sets(section: Section, key: str, model: Model) -> object:
    """Parameters with their values, or the file of a table."""
    inner = section.section(key)
    return table_of_members(inner, model) if _is_a_file(inner, model) else by_entry(values.spaced)(section, key, model)


def labelled_by(model: Model, ensemble: Ensemble | None, given: Mapping[str, object]) -> xr.Dataset:
    return (_SWEEP if "along" in given else _BASINS).function(model, ensemble, **given)


def run_on_a_map(function: Function, model: Model, ensemble: Ensemble | None, **given: object) -> Results:
    own = {name: given.pop(name) for name in inspect.signature(function).parameters if name in given}
    if ensemble is None or "member" in ensemble.dims:
        raise InputError(f"{function.__name__} needs neighbouring starts. Give them in [grid].")
    if ensemble.size <= _LARGEST_TRIAL:  # on a blank map first, so that a wrong option does not waste the census
        function(xr.Dataset({"label": (ensemble.dims, np.zeros(ensemble.shape, np.int8))}), **own)
    labelled = labelled_by(model, ensemble, given)
    return [labelled, function(labelled, **own)]


def _run_tipping(
    function: Function, model: Model, ensemble: Ensemble | None, along: Mapping[str, ArrayLike], **given: object
) -> Results:
    changes = list(along.values())
    if np.shape(changes[0]) != (2,):
        raise InputError("along must give one parameter's value before and after, as in along = { r = [1, 2] }.")
    sweep = _SWEEP.function(model, ensemble, along, **given)
    return [sweep, function(sweep, *np.asarray(changes[0]).tolist())]


def _run_shocks(
    function: Function, model: Model, ensemble: Ensemble | None, attractors: bool = False, **given: object
) -> Results:
    if not attractors:
        return [function(model, ensemble, **given)]
    store = {"store": given.pop("store")} if "store" in given else {}
    shared = {name: value for name, value in given.items() if name not in ("units", "trials", "seed")}
    labelled = _BASINS.function(model, ensemble, **shared, **store)
    return [labelled, function(model, labelled, **given)]


def _example_sweep(**run: Unpack[Options]) -> xr.Dataset:
    return jp.basin_sweep(wells(), both_wells(), {"k": [0.1, 0.2]}, **run)


def _example_table(**run: Unpack[Options]) -> xr.Dataset:
    return jp.basin_sweep(wells(), both_wells(), jp.table(k=[0.1, 0.15, 0.2]), **run)


def example_map(**run: Unpack[Options]) -> xr.Dataset:
    return jp.basins(wells(), both_wells(14), **run)


def _portrait(model: Model, result: xr.Dataset) -> Results:
    from jaxpop.analyses.basins.portrait import has_portrait

    wanted = has_portrait(model, result) and result["label"].size <= _LARGEST_TRIAL
    return [jp.phase_portrait(model, result, progress=False)] if wanted else []


_LIMITS: dict[str, Reader] = {**options.SPAN, "tolerance": options.number, "escape": options.number}
_KNOWN: dict[str, Reader] = {"attractors": options.number, "features": options.function}
_REFINE: dict[str, Reader] = {"refine": options.flag}
_ALONG: dict[str, Reader] = {"along": _read_line}
CENSUS_OPTIONS = {**_LIMITS, **_REFINE, **_ALONG}  # of an analysis for which a study runs the census first

_BASINS = Analysis(
    name="basins",
    options={**_LIMITS, **_KNOWN, **_REFINE},
    answer=census.answer,
    headline=census.table,
    figures=[
        Figure("basins", "Each start, coloured by where it ends{}.", _middle_plane),
        Figure("attractors", "The attractors, in the same colours."),
        Figure(
            "survivors", "Who survives on each attractor.", lambda result: [View(result)] * census.is_community(result)
        ),
    ],
    summary=census.summary,
    illustrations=_portrait,
    example=lambda **run: jp.basins(wells(), both_wells(), **run),
)
_SWEEP = Analysis(
    name="basin_sweep",
    options={"along": _read_parameter_sets, **_LIMITS, **_REFINE},
    answer=_basin_sweep_answer,
    headline="kind fraction period",
    figures=[Figure("basin_sweep", "{}.", _sweep_views)],
    example={"line": _example_sweep, "table": _example_table},
)

RECORDS = (
    _BASINS,
    replace(
        _BASINS,
        name="basin_fractions",
        options={**_LIMITS, **_KNOWN},
        example=lambda **run: jp.basin_fractions(wells(), both_wells(), **run),
    ),
    _SWEEP,
    Analysis(
        name="tipping",
        options={**_SWEEP.options, **_ALONG},
        run=_run_tipping,
        run_needs=("along",),
        answer=_tipping_answer,
        headline="tipping_probability tipping_low tipping_high",
        figures=[Figure("tipping", "Where the starts of each basin end after the change.")],
        example=lambda **run: jp.tipping(_example_sweep(**run), 0.1, 0.2),
    ),
    Analysis(
        name="basin_entropy",
        options={"box": options.number, **CENSUS_OPTIONS},
        run=run_on_a_map,
        answer=_basin_entropy_answer,
        headline="entropy boundary_entropy fractal",
        figures=[Figure("basin_entropy", "How uncertain a start's end is, given only its box.")],
        example=lambda **run: jp.basin_entropy(example_map(**run), 2),
    ),
    Analysis(
        name="uncertainty_exponent",
        options={"boxes": options.spaced, **CENSUS_OPTIONS},
        run=run_on_a_map,
        answer=_uncertainty_exponent_answer,
        headline="exponent error dimension",
        figures=[Figure("uncertainty_exponent", "How the uncertainty of the end falls with that of the start.")],
        example=lambda **run: jp.uncertainty_exponent(example_map(**run), [2, 3, 4]),
    ),
    Analysis(
        name="minimal_shock",
        options={
            "units": options.numbers_by_entry,
            "trials": options.number,
            **options.SEED,
            "time": options.number,
            "attractors": options.flag,
        },
        run=_run_shocks,
        answer=_minimal_shock_answer,
        headline="size origin shock",
        figures=[Figure("minimal_shock", "The smallest shocks that were found.")],
        example=lambda **run: jp.minimal_shock(wells(), trials=16, **run),
    ),
)
