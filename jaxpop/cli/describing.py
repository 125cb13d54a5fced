"""The commands that describe models and the machine."""

import platform
from importlib.metadata import version
from typing import Any

import jax

from jaxpop.analyses.simulate import simulate
from jaxpop.cli.axes import basin_ranges
from jaxpop.cli.terminal import say
from jaxpop.compiler.emitter import cache
from jaxpop.execution.memory import format_bytes, total_memory
from jaxpop.execution.runner import Runner
from jaxpop.formats.model_files.reading import is_model_file, model_of, transcribe
from jaxpop.models import CATALOG
from jaxpop.report.words import aligned, as_json, counted, shown
from jaxpop.study.definition import transcribed
from jaxpop.study.models import own_arguments, stock_description, stock_factory


def list_models(json: bool) -> None:
    about = {name.replace("_", "-"): stock_description(factory).split("\n")[0] for name, factory in CATALOG.items()}
    if json:
        print(as_json({"models": [{"name": name, "description": text} for name, text in about.items()]}))
    else:
        say(f"{aligned(list(about.items()))}\n\n`jaxpop models NAME` gives a model's equations and values.")


def describe_model(name: str, json: bool) -> None:
    if is_model_file(name):
        transcript = transcribe(name)
        model = model_of(transcript, name)
        about = transcribed(transcript, model)
        facts = {**model.describe(), "ranges": basin_ranges(model), "arguments": {}}
    else:
        factory = stock_factory(name)
        model = factory()
        about = stock_description(factory)
        facts = {**model.describe(), "ranges": dict(model.ranges), "arguments": own_arguments(factory)}
    if json:
        print(as_json({**facts, "description": about}))
        return
    axes = list(facts["ranges"].items())[:2]
    rows = [
        ("Kind", model.kind),
        *((title, _values(facts[key])) for title, key in (("Start", "state"), ("Parameters", "params"))),
        ("Also settable", ", ".join(key for key in facts["arguments"] if key not in model.params)),
        ("Basin axes", ", ".join(f"{key} = {low:g}:{high:g}" for key, (low, high) in axes)),
    ]
    say(f"{about}\n\n{aligned([row for row in rows if row[1]])}")


def _values(entries: dict[str, object]) -> str:
    return ", ".join(f"{name} = {shown(value, 6)}" for name, value in entries.items())


def describe_machine(json: bool) -> None:
    """Runs a tiny map, so that what is reported is what happens."""
    runner = Runner("info")
    result = simulate(CATALOG["ricker"](), time=100)
    path = result.attrs["path"]
    facts: dict[str, Any] = {
        "versions": {"python": platform.python_version(), **{n: version(n) for n in ("jaxpop", "jax", "jaxlib")}},
        "devices": [{"platform": d.platform, "kind": d.device_kind, "id": d.id} for d in jax.local_devices()],
        "threads": runner.threads,
        "memory": total_memory(),
        "precision": result["final"].dtype.name,
        "path": path,
        "tuned": path == "tuned",
    }
    rows = [
        ("Versions", ", ".join(f"{name} {number}" for name, number in facts["versions"].items())),
        ("Devices", ", ".join(f"{device['kind']} {device['id']}" for device in facts["devices"])),
        ("Machine", f"{counted(runner.threads, 'thread')}, {format_bytes(facts['memory'])} of memory"),
        ("Precision", f"{facts['precision']}; float32 with --float32"),
        ("Tuned CPU path", "active" if facts["tuned"] else f"not active. {result.attrs['path_reason']}"),
        ("Kernel cache", str(cache.folder() or "off")),
    ]
    say(as_json(facts) if json else aligned(rows))
