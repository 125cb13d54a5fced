"""One record for each analysis. Study files, reports, figures and the checks all find an analysis here."""

import xarray as xr

from jaxpop.report.findings import Described, describe
from jaxpop.study.records import basins, dynamics, edges, fitting, gradients, members, simulation
from jaxpop.study.records.record import Analysis

ANALYSES: dict[str, Analysis] = {
    analysis.name: analysis
    for family in (simulation, basins, edges, dynamics, members, gradients, fitting)
    for analysis in family.RECORDS
}


def described(result: xr.Dataset) -> Described:
    """A result with the way to report it, whichever analysis made it."""
    return describe(result, ANALYSES.get(str(result.attrs.get("analysis"))))
