"""A census of attractors in words, as a table and as JSON."""

import json

import numpy as np
import xarray as xr

from jaxpop.integration.status import OUTCOME_NAMES
from jaxpop.report.tables import Table
from jaxpop.report.words import counted, listed, percent, shown

_MOST_VARIABLES = 6
_MOST_NAMED = 4  # attractors in the sentence; the table has them all
_FIELDS = ("kind", "fraction", "fraction_low", "fraction_high", "period", "lyapunov", "min", "max", "mean", "survives")
_FATES = {
    -1: "diverge",
    -2: "leave the domain",
    -3: "are unresolved",
    -4: "defeat the solver",
    -5: "stay on a set that is not attracting",
}


def names_of_labels(result: xr.Dataset) -> dict[int, str]:
    """What the figures call each label that occurs."""
    from jaxpop.plot.basin_figures import attractor_name

    names = {int(number): attractor_name(result, number).split(": ", 1)[1] for number in result["attractor"].values}
    return names | {code: OUTCOME_NAMES[code] for code in _outcomes(result)}


def _outcomes(result: xr.Dataset) -> dict[int, float]:
    shares = zip(result["outcome"].values.tolist(), result["outcome_fraction"].values.tolist())
    return {code: share for code, share in shares if share}


def answer(result: xr.Dataset) -> str:
    names = names_of_labels(result)
    fractions = result["fraction"].values
    members = np.prod([axis["size"] for axis in json.loads(result.attrs["ensemble"])["axes"]], dtype=float)
    found = counted(len(fractions), "attractor") if len(fractions) else "no attractor"
    ends = [f"{percent(share)} end on attractor {n} ({names[n]})" for n, share in enumerate(fractions[:_MOST_NAMED])]
    if len(others := fractions[_MOST_NAMED:]):
        ends.append(f"{percent(others.sum())} on {counted(len(others), 'other')}")
    ends += [f"{percent(share)} {_FATES[code]}" for code, share in _outcomes(result).items()]
    continuum = ", but a continuum of neutral orbits" if result["continuum"] else ""
    return f"From {counted(members, 'start')}, the census finds {found}{continuum}: {listed(ends, 10)}."


def table(result: xr.Dataset) -> Table:
    """One row for each attractor, and for each other outcome that occurs."""
    names = names_of_labels(result)
    rows = []
    variables = result["variable"].values.tolist()[:_MOST_VARIABLES]
    for number in result["attractor"].values.tolist():
        own = result[list(_FIELDS)].sel(attractor=number)
        ends = zip(variables, own["min"].values, own["max"].values)
        extents = [" to ".join(dict.fromkeys([shown(low, 4), shown(high, 4)])) for _, low, high in ends]
        interval = f"{own['fraction_low'].item():.4f} to {own['fraction_high'].item():.4f}"
        rows.append(
            [number, names[number], f"{own['fraction'].item():.4f}", interval, shown(own["lyapunov"], 3), *extents]
        )
    rows += [
        [code, names[code], f"{share:.4f}", *[""] * (2 + len(variables))] for code, share in _outcomes(result).items()
    ]
    header = ["label", "attractor", "fraction", "95% interval", "exponent"]
    header += [f"{name} " if name in header else name for name in variables]
    return Table("attractors", dict(zip(header, np.array(rows, object).T)))


def summary(result: xr.Dataset) -> dict[str, object]:
    def described(own: xr.Dataset, name: str) -> object:
        values = own[name].values.tolist()
        return dict(zip(own["variable"].values.tolist(), values)) if own[name].ndim else values

    each = (result[list(_FIELDS)].sel(attractor=number) for number in result["attractor"].values)
    return {
        "attractors": [{"label": own["attractor"].item(), **{n: described(own, n) for n in _FIELDS}} for own in each],
        "outcomes": {name: _outcomes(result).get(code, 0.0) for code, name in OUTCOME_NAMES.items()},
    }
