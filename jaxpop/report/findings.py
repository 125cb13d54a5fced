"""For each analysis: its answer in a sentence, its main table, its figures and its summary."""

import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import xarray as xr

from jaxpop.report import answers, census
from jaxpop.report.figures import Drawing
from jaxpop.report.tables import Table, table_of
from jaxpop.report.words import shown

_LARGEST_READ = 2**29  # bytes of a stored result that may be read to describe it
_LARGEST_IN_SUMMARY = 1000


class Finding(NamedTuple):
    answer: Callable[[xr.Dataset], str]
    headline: str | Callable[[xr.Dataset], Table]  # the variables of the main table, or what makes it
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


def _winner_figures(result: xr.Dataset) -> Iterator[Drawing]:
    for number, name in enumerate(result["quantity"].values.tolist()):
        suffix = f"-{number + 1}" if number else ""
        yield Drawing(
            "winners", result, f"Which variant gives the most {name}.", {"quantity": name}, f"winners{suffix}"
        )


_CENSUS = Finding(census.answer, census.table, _census_figures, census.summary)
_BOUNDS = Finding(answers.bounds, "valid closed gap", _draws("bounds", "The bounds on each species."))

FINDINGS = {
    "simulate": Finding(
        answers.simulate, "final mean std min max", _draws("trajectory", "The state against time.", "trajectory")
    ),
    "basins": _CENSUS,
    "basin_fractions": _CENSUS,
    "compare": Finding(
        answers.compare, "mean difference difference_low difference_high wins ties failed", _winner_figures
    ),
    "kolmogorov_bounds": _BOUNDS,
    "block_bounds": _BOUNDS,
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
    return [*json.loads(result.attrs.get("notes", "[]")), *filter(None, [result.attrs.get("warning")])]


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
