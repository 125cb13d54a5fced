"""The command `jaxpop`. Commands import JAX and the rest only when they run, so that --help is quick."""

from jaxpop.cli.commands import app


def main() -> None:
    app(prog_name="jaxpop")
