"""The commands and their flags."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxpop import __version__
from jaxpop.cli.flags import RunFlags
from jaxpop.cli.terminal import complain, reporting_errors
from jaxpop.study.document import Document

app = typer.Typer(
    help="Where does a system end up, from every start and for every parameter, and how sure are we?",
    epilog="Exit codes: 0 done, 1 the run failed, 2 bad input, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Out = Annotated[
    Path | None, Option("--out", "-o", metavar="DIR", help="Output folder. By default a new one under results/.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier run in the output folder.")]
Changes = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change a parameter or a start. May be repeated.")
]
Formats = Annotated[
    list[str] | None, Option("--format", metavar="KIND", help="Figures as png (default), svg or pdf. May be repeated.")
]
Json = Annotated[bool, Option("--json", help="Print only a JSON summary on standard output.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Float32 = Annotated[bool, Option("--float32", help="Compute in single precision, as consumer GPUs need.")]
Threads = Annotated[int | None, Option(min=1, metavar="N", help="CPU threads. By default one per core.")]
Store = Annotated[
    Path | None, Option(metavar="DIR", help="Write the data here as it is computed. The same command resumes.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxpop {__version__}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Only holds the flags that come before a command."""


@app.command()
def basins(
    model: Annotated[
        str, Argument(metavar="MODEL", help="A stock model, such as conflict-migration, or an XPP or SBML file.")
    ],
    changes: Changes = None,
    x: Annotated[str | None, Option("--x", "-x", metavar="NAME[=LOW:HIGH]", help="The start that goes across.")] = None,
    y: Annotated[str | None, Option("--y", "-y", metavar="NAME[=LOW:HIGH]", help="The start that goes up.")] = None,
    resolution: Annotated[str, Option("--resolution", "-n", metavar="N[xM]", help="Starts along each axis.")] = "512",
    time: Annotated[float | None, Option(metavar="T", help="The longest that a start is followed.")] = None,
    out: Out = None,
    overwrite: Overwrite = False,
    formats: Formats = None,
    json: Json = False,
    quiet: Quiet = False,
    float32: Float32 = False,
    threads: Threads = None,
    store: Store = None,
    scheduler: Scheduler = None,
) -> None:
    """Map the basins of attraction of a stock model, or of an XPP or SBML file."""
    flags = RunFlags(changes, out, overwrite, formats, json, quiet, float32, threads, store, scheduler)
    with reporting_errors() as raised:
        from jaxpop.cli.running import basin_study, run_and_print

        run_and_print(basin_study(model, changes, [x, y], resolution, time), raised, flags)


@app.command()
def run(
    study: Annotated[Path, Argument(metavar="STUDY", help="A study file, such as `jaxpop new` writes.")],
    changes: Changes = None,
    out: Out = None,
    overwrite: Overwrite = False,
    formats: Formats = None,
    json: Json = False,
    quiet: Quiet = False,
    float32: Float32 = False,
    threads: Threads = None,
    store: Store = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a study file, and write its data, figures and report."""
    flags = RunFlags(changes, out, overwrite, formats, json, quiet, float32, threads, store, scheduler)
    with reporting_errors() as raised:
        document = Document.read(study)  # first, so that a typing error is reported at once

        from jaxpop.cli.running import run_and_print

        run_and_print(document, raised, flags)


@app.command()
def new(
    path: Annotated[Path, Argument(metavar="FILE", help="Where to write it.")] = Path("study.toml"),
    model: Annotated[
        str | None, Option(metavar="NAME", help="Start from a stock model, or write out an XPP or SBML file.")
    ] = None,
    stochastic: Annotated[bool, Option("--stochastic", help="Write SBML out as reactions, not as a flow.")] = False,
) -> None:
    """Write a commented study file to start from."""
    with reporting_errors() as raised:
        from jaxpop.cli.starter import write_starter

        write_starter(path, model, stochastic)
        for warning in raised:
            complain("Warning", warning)


@app.command()
def models(
    model: Annotated[str | None, Argument(metavar="[MODEL]", help="Describe this one, or an XPP or SBML file.")] = None,
    json: Json = False,
) -> None:
    """List the stock models, or describe one."""
    with reporting_errors():
        from jaxpop.cli.describing import describe_model, list_models

        list_models(json) if model is None else describe_model(model, json)


@app.command()
def show(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's output folder, or a store.")], json: Json = False
) -> None:
    """Print the answer and the main table of a stored result."""
    with reporting_errors() as raised:
        from jaxpop.cli.running import show_stored

        show_stored(folder, raised, json)


@app.command()
def info(json: Json = False) -> None:
    """Report devices, precision and whether the tuned path is active."""
    with reporting_errors():
        from jaxpop.cli.describing import describe_machine

        describe_machine(json)


@app.command()
def check(json: Json = False) -> None:
    """Verify this machine's results against ordinary XLA on the CPU, and time them. It takes a minute or two."""
    with reporting_errors() as raised:
        from jaxpop.cli.checking import check_machine

        check_machine(raised, json)
