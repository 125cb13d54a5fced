"""Which values fit the data, or meet a target."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

import jaxpop as jp
from jaxpop.analyses.words import listed
from jaxpop.formats.equations.formula import Numbers
from jaxpop.formats.tables.spellings import is_date
from jaxpop.formats.tables.table import Table
from jaxpop.hints import Quantity
from jaxpop.plot.style import settings
from jaxpop.report.figures import Figure, View
from jaxpop.report.phrases import by_name, span
from jaxpop.report.words import counted, shown
from jaxpop.study import options, values
from jaxpop.study.document import Section
from jaxpop.study.options import by_entry, either
from jaxpop.study.records.examples import ricker
from jaxpop.study.records.record import Analysis
from jaxpop.systems.model import Model

_MOST_IN_ONE_FIGURE = 4  # series, if the groups can be drawn apart
_MOST_FIGURES = 12


def _fit_answer(result: xr.Dataset) -> str:
    shared = settings(result).get("shared", [])

    def stated(name: str) -> str:
        own = result.sel(unknown=name)
        if own["estimate"].size > 1 and name not in shared:
            return f"{name} = {span(own['estimate'])}"
        return f"{name} = {shown(own['estimate'].values.flat[0])} ± {shown(own['error'].values.flat[0], 2)}"

    groups = f" to {counted(result.sizes['group'], 'group')}" if "group" in result.dims else ""
    estimates = listed(map(stated, result["unknown"].values.tolist()))
    return f"The best fit{groups} has {estimates}{'' if result['converged'] else ', but it has not converged'}."


def _solve_for_answer(result: xr.Dataset) -> str:
    values = by_name(result["estimate"], "unknown")
    return f"The target is met at {values}." if result["solved"] else f"The target is not met. The closest is {values}."


def _together_then_apart(result: xr.Dataset) -> Iterator[View]:
    yield View(result)
    if "group" in result.dims and result.sizes["group"] * result.sizes["variable"] > _MOST_IN_ONE_FIGURE:
        for place, label in enumerate(result["group"].values[:_MOST_FIGURES]):
            yield View(result.isel(group=place), f" of {label}")


def _read_series(section: Section, key: str, model: Model) -> Table:
    if isinstance(section.data[key], str):
        section.data[key] = {"file": section.data[key]}
    observed = section.data.get("observe")
    names = list(observed) if isinstance(observed, dict) else model.layout.variables
    return values.table(section.section(key), [str(section.data.get("time_column", "time")), *names], gaps=True)


def _read_open_ends(section: Section, key: str) -> tuple[Numbers | None, ...]:
    return tuple(None if end in (-math.inf, math.inf) else end for end in values.ends(section, key))


def _read_targets(section: Section, key: str, model: Model) -> list[Quantity]:
    return list(options.quantities(section, key, model).values())


def _read_moment(section: Section, key: str, model: Model) -> Numbers | str:
    """A number, which may be worked out; or else a date, or "first"."""
    given = section.data[key]
    is_text = given == "first" or is_date(str(given))
    return str(given) if is_text else values.number(section, key)


RECORDS = (
    Analysis(
        name="fit",
        options={
            "data": _read_series,
            "unknowns": options.entries,
            "bounds": by_entry(_read_open_ends),
            "observe": options.quantities,
            "per_interval": options.words,
            "where": lambda section, key, model: values.where(section, key),
            "by": options.words,
            "shared": options.entries,
            "known": by_entry(Section.text),
            "errors": options.words,
            "sigma": either(options.numbers, options.number),
            "log": options.flag,
            "intervals": options.words,
            "origin": _read_moment,
            "until": _read_moment,
            "time_unit": options.words,
            "time_column": options.words,
            "iterations": options.number,
        },
        answer=_fit_answer,
        headline="estimate error low high at_bound",
        figures=[Figure("fit", "The data{} and the fitted model.", _together_then_apart)],
        example=lambda **run: jp.fit(
            ricker(),
            data={
                "date": np.datetime64("2024-01-30") + (np.arange(10) % 5).astype("m8[D]"),
                "pond": ["east"] * 5 + ["west"] * 5,
                "N": [0.5, 1.06, 0.97, 1.01, 0.99, 0.5, 1.04, 0.98, 1.02, 0.99],
            },
            unknowns="r",
            by="pond",
            **run,
        ),
    ),
    Analysis(
        name="solve_for",
        options={
            "unknowns": options.entries,
            "of": _read_targets,
            "target": options.number,
            **options.MEASURE,
            "bounds": by_entry(_read_open_ends),
            "iterations": options.number,
        },
        answer=_solve_for_answer,
        headline="estimate",
        example=lambda **run: jp.solve_for(ricker(), unknowns="K", of="N", target=2, time=1, transient=50, **run),
    ),
)
