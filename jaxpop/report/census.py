"""A census of attractors in words, as a table and as JSON."""

import json

import numpy as np
import xarray as xr

from jaxpop.analyses.words import listed
from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.report.tables import Table
from jaxpop.report.words import counted, percent, shown

_MOST_VARIABLES = 6
_MOST_NAMED = 4  # in a sentence
_MOST_ROWS = 15  # of attractors; attractors.csv has them all
_FIELDS = ("kind", "fraction", "fraction_low", "fraction_high", "period", "lyapunov", "min", "max", "mean", "survives")
_FATES = {
    -1: "diverge",
    -2: "leave the domain",
    -3: "are unresolved",
    -4: "defeat the solver",
    -5: "stay on a set that is not attracting",
}


def names_of_labels(result: xr.Dataset, attractors: np.ndarray) -> dict[int, str]:
    """What the figures call these attractors, and each other outcome that occurs."""
    from jaxpop.plot.basin_figures import attractor_name

    names = {int(number): attractor_name(result, number).split(": ", 1)[1] for number in attractors}
    return names | {code: OUTCOME_NAMES[code] for code in _outcomes(result)}


def _outcomes(result: xr.Dataset) -> dict[int, float]:
    shares = zip(result["outcome"].values.tolist(), result["outcome_fraction"].values.tolist())
    return {code: share for code, share in shares if share}


def answer(result: xr.Dataset) -> str:
    names = names_of_labels(result, result["attractor"].values[:_MOST_NAMED])
    fractions = result["fraction"].values
    members = np.prod([axis["size"] for axis in json.loads(result.attrs["ensemble"])["axes"]], dtype=float)
    found = counted(len(fractions), "attractor") if len(fractions) else "no attractor"
    ends = [f"{percent(share)} end on attractor {n} ({names[n]})" for n, share in enumerate(fractions[:_MOST_NAMED])]
    if len(others := fractions[_MOST_NAMED:]):
        ends.append(f"{percent(others.sum())} on {counted(len(others), 'other')}")
    ends += [f"{percent(share)} {_FATES[code]}" for code, share in _outcomes(result).items()]
    continuum = ", but a continuum of neutral orbits" if result["continuum"] else ""
    return f"From {counted(members, 'start')}, the census finds {found}{continuum}: {listed(ends, 10)}."


def is_community(result: xr.Dataset) -> bool:
    """Whether there are too many variables to list, and the attractors differ in which of them survive."""
    return result.sizes["variable"] > _MOST_VARIABLES and not result["survives"].all()


def table(result: xr.Dataset) -> Table:
    """One row for each of the largest basins, one for the others, and one for each other outcome that occurs."""
    count = result.sizes["attractor"]
    largest = result[list(_FIELDS)].isel(attractor=slice(count if count <= _MOST_ROWS + 1 else _MOST_ROWS))
    names = names_of_labels(result, largest["attractor"].values)
    variables = result["variable"].values.tolist()[:_MOST_VARIABLES]
    header = ["label", "attractor", "fraction", "95% interval", "exponent"]
    if community := is_community(result):
        header += ["survivors", "nearest invader", "its rate"]
    else:
        header += [f"{name} " if name in header else name for name in variables]
    rows = []
    for number in largest["attractor"].values.tolist():
        own = largest.sel(attractor=number)
        ends = zip(variables, own["min"].values, own["max"].values)
        extents = [" to ".join(dict.fromkeys([shown(low, 4), shown(high, 4)])) for _, low, high in ends]
        interval = f"{own['fraction_low'].item():.4f} to {own['fraction_high'].item():.4f}"
        details = _who_is_there(result.sel(attractor=number)) if community else extents
        rows.append(
            [number, names[number], f"{own['fraction'].item():.4f}", interval, shown(own["lyapunov"], 3), *details]
        )
    blank = [""] * (len(header) - 3)
    if len(others := result["fraction"].values[len(rows) :]):
        rows.append([f"{len(rows)} to {count - 1}", counted(len(others), "other"), f"{others.sum():.4f}", *blank])
    rows += [[code, names[code], f"{share:.4f}", *blank] for code, share in _outcomes(result).items()]
    return Table("attractors", dict(zip(header, np.array(rows, object).T)))


def _who_is_there(attractor: xr.Dataset) -> list[str]:
    """The survivors, by falling mean, and the absent population that is nearest to invading."""
    names = attractor["variable"].values
    order = np.argsort(-attractor["mean"].values, kind="stable")
    alive = names[order][attractor["survives"].values[order]]
    survivors = f"{len(alive)}: {listed(alive, _MOST_NAMED + 1)}" if len(alive) else "none"
    rates = attractor["invasion_rate"].values if "invasion_rate" in attractor.data_vars else np.full(1, np.nan)
    if np.isnan(rates).all():
        return [survivors, "", ""]
    return [survivors, names[np.nanargmax(rates)], shown(np.nanmax(rates), 3)]


def summary(result: xr.Dataset) -> dict[str, object]:
    variables = result["variable"].values.tolist()
    columns = {name: result[name].transpose("attractor", ...).values.tolist() for name in _FIELDS}
    attractors = [
        {"label": label, **{n: dict(zip(variables, v)) if isinstance(v, list) else v for n, v in zip(columns, values)}}
        for label, *values in zip(result["attractor"].values.tolist(), *columns.values())
    ]
    return {
        "attractors": attractors,
        "outcomes": {name: _outcomes(result).get(code, 0.0) for code, name in OUTCOME_NAMES.items()},
    }
