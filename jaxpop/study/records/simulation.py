"""Plain runs: states and trajectories."""

import xarray as xr

import jaxpop as jp
from jaxpop.integration.status import OK
from jaxpop.report.figures import Figure, if_it_holds
from jaxpop.report.phrases import among, by_name, failures
from jaxpop.study import options
from jaxpop.study.records.record import Analysis


def _simulate_answer(result: xr.Dataset) -> str:
    names = {"final": "final state", "mean": "mean", "max": "maximum", "min": "minimum", "std": "standard deviation"}
    kept = next((name for name in (*names, "trajectory") if name in result), None)
    if kept is None or not (result["status"] == OK).any():
        return f"The run has ended.{failures(result)}"
    return f"The {names.get(kept, kept)}{among(result['status'])} is {by_name(result[kept])}.{failures(result)}"


RECORDS = (
    Analysis(
        name="simulate",
        options={
            **options.SPAN,
            "keep": options.words,
            "of": options.quantities,
            "every": options.number,
            "times": options.spaced,
            **options.SEED,
        },
        answer=_simulate_answer,
        headline="final mean std min max",
        figures=[Figure("trajectory", "The state against time.", if_it_holds("trajectory"))],
        example=lambda **run: jp.simulate(
            jp.models.rosenzweig_macarthur(), time=1, keep=("mean", "max", "trajectory"), every=0.5, **run
        ),
    ),
)
