"""For each analysis: its answer in a sentence, its main table, its figures and its summary."""

import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import xarray as xr

from jaxpop.doubts import notes_in
from jaxpop.report.answers import boundaries, census, dynamics, gradients, members
from jaxpop.report.figures import Drawing
from jaxpop.report.tables import Table, table_of
from jaxpop.report.words import shown

_LARGEST_READ = 2**29  # bytes of a stored result that may be read to describe it
_LARGEST_IN_SUMMARY = 1000
_MOST_HISTOGRAMS = 8


class Finding(NamedTuple):
    answer: Callable[[xr.Dataset], str]
    headline: str | Callable[[xr.Dataset], Table | None]  # the variables of the main table, or what makes it
    figures: Callable[[xr.Dataset], Iterator[Drawing]] = lambda result: iter(())
    summary: Callable[[xr.Dataset], dict[str, Any]] = lambda result: {}


def _draws(function: str, caption: str, needs: str = "") -> Callable[[xr.Dataset], Iterator[Drawing]]:
    def figures(result: xr.Dataset) -> Iterator[Drawing]:
        if not needs or needs in result:
            yield Drawing(function, result, caption)

    return figures


def _census_figures(result: xr.Dataset) -> Iterator[Drawing]:
    if "label" in result:
        extra = [dim for dim, size in result["label"].sizes.items() if size > 1][2:]
        plane = result.isel({dim: result.sizes[dim] // 2 for dim in extra})
        where = "".join(f", at {dim} = {shown(plane[dim])}" for dim in extra if dim in plane.coords)
        yield Drawing("basins", plane, f"Each start, coloured by where it ends{where}.")
    yield Drawing("attractors", result, "The attractors, in the same colours.")


def _numbered(name: str, number: int) -> str:
    """File names never hold a user's text."""
    return f"{name}-{number + 1}" if number else name


def _winner_figures(result: xr.Dataset) -> Iterator[Drawing]:
    for number, name in enumerate(result["quantity"].values.tolist()):
        caption = f"Which variant gives the most {name}."
        yield Drawing("winners", result, caption, {"quantity": name}, _numbered("winners", number))


def _distribution_figures(result: xr.Dataset) -> Iterator[Drawing]:
    for number, name in enumerate(result["variable"].values.tolist()[:_MOST_HISTOGRAMS]):
        caption = f"The distribution of {name} across members."
        yield Drawing("histogram", result, caption, {"variable": name}, _numbered("histogram", number))
    if "event" in result:
        yield Drawing("first_passage", result, "The probability that each event has happened by each time.")


def _gradient_figures(result: xr.Dataset) -> Iterator[Drawing]:
    yield Drawing("elasticities", result, "The relative change that a relative change of each input causes.")
    dims = [dim for dim, size in result["elasticity"].sizes.items() if size > 1 and dim != "wrt"]
    if len(dims) == 2 and all(dim in result.coords and dim != "bifurcation" for dim in dims):
        yield Drawing("sensitivity_field", result, "The sensitivity to one input, over the grid.")


def _chances(result: xr.Dataset) -> Table | None:
    events = "event" in result
    names = "probability probability_low probability_high passage_mean" if events else "mean mean_low mean_high std"
    return table_of(result, names.split(), ["variable"])


_CENSUS = Finding(census.answer, census.table, _census_figures, census.summary)
_BOUNDS = Finding(members.bounds, "valid closed gap", _draws("bounds", "The bounds on each species."))
_GRADIENTS = "gradient elasticity"

FINDINGS = {
    "simulate": Finding(
        members.simulate, "final mean std min max", _draws("trajectory", "The state against time.", "trajectory")
    ),
    "basins": _CENSUS,
    "basin_fractions": _CENSUS,
    "basin_sweep": Finding(
        boundaries.basin_sweep, "kind fraction period", _draws("basin_sweep", "Each basin's share of the starts.")
    ),
    "tipping": Finding(
        boundaries.tipping,
        "tipping_probability tipping_low tipping_high",
        _draws("tipping", "Where the starts of each basin end after the change."),
    ),
    "basin_entropy": Finding(
        boundaries.basin_entropy,
        "entropy boundary_entropy fractal",
        _draws("basin_entropy", "How uncertain a start's end is, given only its box."),
    ),
    "uncertainty_exponent": Finding(
        boundaries.uncertainty_exponent,
        "exponent error dimension",
        _draws("uncertainty_exponent", "How the uncertainty of the end falls with that of the start."),
    ),
    "minimal_shock": Finding(
        boundaries.minimal_shock, "size origin shock", _draws("minimal_shock", "The smallest shocks that were found.")
    ),
    "lyapunov": Finding(dynamics.lyapunov, "exponents error", _draws("lyapunov", "Lyapunov exponents.")),
    "orbit_diagram": Finding(
        dynamics.orbit_diagram, "", _draws("orbit_diagram", "The points that each run leaves on the section.")
    ),
    "regimes": Finding(dynamics.regimes, "", _draws("regimes", "The long-run behaviour at each parameter value.")),
    "equilibria": Finding(dynamics.equilibria, "state stable", _draws("equilibria", "The equilibria.")),
    "periodic_orbits": Finding(
        dynamics.periodic_orbits, "period state stable", _draws("periodic_orbits", "The cycles.")
    ),
    "continuation": Finding(
        dynamics.continuation,
        "kind bifurcation_value bifurcation_state",
        _draws("continuation", "The branches of equilibria, and their bifurcations."),
    ),
    "monte_carlo": Finding(members.monte_carlo, _chances, _distribution_figures),
    "compare": Finding(
        members.compare, "mean difference difference_low difference_high wins ties failed", _winner_figures
    ),
    "kolmogorov_bounds": _BOUNDS,
    "block_bounds": _BOUNDS,
    "sensitivity": Finding(gradients.sensitivity, f"{_GRADIENTS} reliable", _gradient_figures),
    "attractor_sensitivity": Finding(gradients.sensitivity, f"{_GRADIENTS} reliable", _gradient_figures),
    "bifurcation_sensitivity": Finding(
        gradients.bifurcation_sensitivity, f"kind value {_GRADIENTS}", _gradient_figures
    ),
    "response": Finding(gradients.response, f"{_GRADIENTS} gradient_low gradient_high", _gradient_figures),
    "sobol_indices": Finding(
        gradients.sobol_indices, "first_order total", _draws("sobol_indices", "Each input's share of the variance.")
    ),
    "fit": Finding(gradients.fit, "estimate error low high at_bound", _draws("fit", "The data and the fitted model.")),
    "solve_for": Finding(gradients.solve_for, "estimate"),
}


def _finding(result: xr.Dataset) -> Finding:
    if result.nbytes > _LARGEST_READ:
        return Finding(lambda _: f"The result, of {result.nbytes / 2**30:.3g} GiB, is too large to describe.", "")
    if not result.attrs.get("complete", 1):
        return Finding(lambda _: "The run has not ended, so there is no answer yet.", "")
    return FINDINGS.get(
        str(result.attrs.get("analysis")), Finding(lambda _: f"It holds: {', '.join(map(str, result))}.", "")
    )


def answer(result: xr.Dataset) -> str:
    return _finding(result).answer(result)


def headline(result: xr.Dataset) -> Table | None:
    """For one member, the variables go down the rows, which is easier to read."""
    chosen = _finding(result).headline
    if callable(chosen):
        return chosen(result)
    table = table_of(result, chosen.split())
    return table_of(result, chosen.split(), ("variable", "index")) if table and len(table) == 1 else table


def drawings(result: xr.Dataset) -> Iterator[Drawing]:
    return _finding(result).figures(result)


def doubts(result: xr.Dataset) -> list[str]:
    """The warnings that the result itself carries."""
    return notes_in(result.attrs)


def summary(result: xr.Dataset) -> dict[str, Any]:
    """The answer, and each variable that is small."""
    small = {name: array for name, array in result.variables.items() if array.size <= _LARGEST_IN_SUMMARY}
    return {
        "analysis": result.attrs.get("analysis"),
        "answer": answer(result),
        **_finding(result).summary(result),
        "values": {name: {"dims": array.dims, "data": array.values} for name, array in small.items()},
        **{key: json.loads(result.attrs.get(key, "{}")) for key in ("model", "settings", "versions")},
    }
