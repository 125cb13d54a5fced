"""Run a study, and leave its data, tables, figures and report in a folder."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from jaxpop import plot
from jaxpop.execution.store import save
from jaxpop.report import findings
from jaxpop.report.figures import FORMATS, options_of
from jaxpop.report.outputs import write_outputs
from jaxpop.report.words import as_json
from jaxpop.study import values
from jaxpop.study.analyses import ANALYSES, prepare
from jaxpop.study.document import VERSION, Document, Section, choose
from jaxpop.study.ensembles import build_ensemble
from jaxpop.study.folder import CENSUS, DATA, SUMMARY, Folder
from jaxpop.study.models import build_model


@dataclass(frozen=True)
class Request:
    """What the command line adds to a study."""

    out: Path | None = None
    overwrite: bool = False
    changes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    formats: Sequence[str] = ()
    float32: bool = False
    threads: int | None = None
    store: Path | None = None
    scheduler: str | None = None
    progress: bool = True


def all_warnings(result: xr.Dataset, raised: Sequence[str]) -> list[str]:
    """Each one once: an analysis may both raise its doubts and keep them in its result."""
    kept = findings.doubts(result)
    return list(dict.fromkeys([*kept, *(text for text in raised if not any(doubt in text for doubt in kept))]))


def run_study(document: Document, request: Request, raised: Sequence[str]) -> tuple[xr.Dataset, dict[str, Any]]:
    """The result and its summary. `raised` gathers the texts of warnings while it runs."""
    top = document.top
    name = top.choice("analysis", ANALYSES, "analysis")
    title = top.text("title")
    model, definition = build_model(top.section("model"), request.changes)
    ensemble = build_ensemble(top, model)
    for key in request.changes:
        if ensemble and values.spelled(model, key) in ensemble.names:
            raise top.error(f"{key!r} is varied by the study, so --set would have no effect. Leave one of them out.")
    if request.float32:
        top.data.setdefault("options", {})
        top.section("options").rename(["dtype"]).data["dtype"] = "float32"
    analysis = prepare(name, top.section("options"), model, ensemble)
    formats, choices = _figure_settings(top.section("figures"), request.formats)
    study = document.as_run()
    inputs = {place: path.read_bytes() for place, path in document.inputs.items()}
    where = {"threads": request.threads, "store": request.store, "client": request.scheduler}

    folder = Folder(request.out, document.path.stem if document.path else model.name, request.overwrite, request.store)
    with folder.held(), top.at():
        results = analysis(
            progress=request.progress, **{key: value for key, value in where.items() if value is not None}
        )
    path = folder.cleared()
    # A store holds the first result, which is the one that took the time.
    saved = dict(list(zip([CENSUS, DATA][-len(results) :], results))[request.store is not None :])
    for place, result in saved.items():
        save(result, path / place)
    result = results[-1]
    for place, content in {"study.toml": study.encode(), **inputs}.items():
        (path / place).parent.mkdir(exist_ok=True)
        (path / place).write_bytes(content)
    written, doubts = write_outputs(
        path,
        results,
        title=title or f"{model.name}: {name.replace('_', ' ')}",
        definition=definition,
        study=study,
        warnings=all_warnings(result, raised),
        formats=formats,
        choices=choices,
    )
    summary = {
        "version": VERSION,
        **findings.summary(result),
        "warnings": doubts,
        "folder": str(path),
        "data": DATA if DATA in saved or not request.store else str(request.store.absolute()),
        "files": [*saved, *written, "study.toml", *inputs, SUMMARY],
    }
    (path / SUMMARY).write_text(as_json(summary) + "\n", "utf-8")
    return result, summary


def _figure_settings(section: Section, asked: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    if set(section.data) - {"format"}:
        section.only(dict.fromkeys(["format", *(key for name in dir(plot) for key in options_of(name))]))
    with section.at("format"):
        formats = [choose(kind, FORMATS, "figure format") for kind in asked or section.names("format", ()) or ["png"]]
    return formats, {key: section.text(key) for key in section.data if key != "format"}
