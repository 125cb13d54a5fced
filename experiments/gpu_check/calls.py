"""A small call of every analysis, and a plain run of every stock model."""

import inspect
from functools import partial

import jaxpop as jp
from jaxpop.study.records import ANALYSES
from jaxpop.study.records.record import Example


def stock_runs() -> dict[str, Example]:
    runs = {}
    for name, build in jp.models.CATALOG.items():
        model = build()
        if model.kind == "flow":
            name = f"{name}, RK4"
            model = model.with_solver(jp.RK4(0.1))
        runs[name] = partial(jp.simulate, model, time=1)
    runs["rosenzweig_macarthur, adaptive"] = partial(jp.simulate, jp.models.rosenzweig_macarthur(), time=1)
    return runs


def analyses() -> dict[str, Example]:
    """Those that take a model. The rest (tipping and the boundary measures) only read a result."""
    compiling = [each for each in ANALYSES.values() if "model" in inspect.signature(each.function).parameters]
    return {title: example for analysis in compiling for title, example in analysis.examples.items()}
