"""A commented study to start from."""

from collections.abc import Mapping
from pathlib import Path

from jaxpop.cli.terminal import quoted, say
from jaxpop.errors import InputError
from jaxpop.report.words import printable

_HEAD = """\
# Run this with: jaxpop run FILE
version = 1
analysis = "basins"  # or simulate, lyapunov, orbit_diagram, equilibria, monte_carlo, sensitivity, ...
"""

_TYPED = """
[model]
name = "competition"
kind = "flow"  # the equations are derivatives; with "map" they are next values
state = { N1 = 0.5, N2 = 0.5 }  # the default start
params = { r1 = 1.0, r2 = 0.7, a12 = 1.3, a21 = 1.6 }
positive = ["N1", "N2"]  # populations, which cannot be negative

# One for each state entry. Write every product with *, and powers with ^.
[model.equations]
N1 = "r1*N1*(1 - crowding1)"
N2 = "r2*N2*(1 - crowding2)"

# Named expressions that the equations may use.
[model.helpers]
crowding1 = "N1 + a12*N2"
crowding2 = "N2 + a21*N1"

# The starts: every combination of these. [sample] draws them at random, and [table] reads them from a file.
[grid]
N1 = { from = 0.01, to = 1.5, n = 128 }
N2 = { from = 0.01, to = 1.5, n = 128 }
"""

_TAIL = """
# The settings of the analysis. A basin map needs none; simulate, for one, needs a time.
[options]
# time = 1000

[figures]
format = ["png"]  # also "svg" and "pdf"
"""

_SIMULATION = """\
# Run this with: jaxpop run FILE
version = 1
analysis = "simulate"  # or basins, lyapunov, orbit_diagram, equilibria, monte_carlo, sensitivity, ...

{remarks}{model}
# The settings of the analysis. Choose a time that suits the model. A basin map needs neither line.
[options]
time = 100
keep = ["final", "trajectory"]

# Without these lines the model runs from its own start. With them, from every combination.
{grid}"""


def write_starter(path: Path, model: str | None, stochastic: bool) -> None:
    text = _starter(model, stochastic)
    if path.exists():
        raise InputError(f"{path} exists, and is left as it is. Give another name, as in `jaxpop new other.toml`.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("x", encoding="utf-8") as file:
        file.write(text)
    say(f"Wrote {path}. Edit it, then: jaxpop run {quoted(str(path))}")


def _starter(model: str | None, stochastic: bool) -> str:
    if model is not None:
        from jaxpop.formats.model_files.reading import has_reactions, is_model_file

        if has_reactions(model) if stochastic else is_model_file(model):
            return _written_out(model, "stochastic" if stochastic else None)
    if stochastic:
        raise InputError("--stochastic is for the reactions of an SBML file. Give one with --model, or leave it out.")
    return _HEAD + (_TYPED if model is None else _stock_sections(model)) + _TAIL


def _written_out(file: str, kind: str | None) -> str:
    from jaxpop.cli.axes import basin_ranges
    from jaxpop.formats.model_files.reading import model_of, transcribe
    from jaxpop.study.syntax import dumps
    from jaxpop.study.transcripts import as_section

    transcript = transcribe(file, kind)
    ranges = basin_ranges(model_of(transcript, file))
    return _SIMULATION.format(
        remarks=_commented("\n".join([f"Written out from {Path(file).name}.", *transcript.remarks])),
        model=dumps({"model": as_section(transcript)}),
        grid=_commented(dumps({"grid": _axes(ranges)}).strip()),
    )


def _commented(text: str) -> str:
    """Whatever a file has put into the text stays inside the comment."""
    return "".join(f"# {line}\n" for line in printable(text).split("\n"))


def _axes(ranges: Mapping[str, tuple[float, float]]) -> dict[str, dict[str, float]]:
    return {key: {"from": low, "to": high, "n": 128} for key, (low, high) in list(ranges.items())[:2]}


def _stock_sections(name: str) -> str:
    from jaxpop.study.models import stock_factory
    from jaxpop.study.syntax import dumps

    model = stock_factory(name)()
    described = model.describe()
    name = model.name.replace("_", "-")
    sections = dumps({"model": {"name": name, "state": described["state"], "params": described["params"]}})
    return (
        f"\n# `jaxpop models {name}` gives the equations. These values are the defaults.{sections}"
        f"\n# The starts: every combination of these.{dumps({'grid': _axes(model.ranges)})}"
    )
