"""Run the command `jaxpop` in this process, where compilations are shared."""

import contextlib
import io
import json
from pathlib import Path
from typing import NamedTuple

from jaxpop.cli.commands import app

# Starts right of the line x = y/2 end at x = 1, and the others at x = -1.
WELLS = """\
analysis = "basins"
[model]
kind = "map"
state = { x = 0, y = 0 }
params = { a = 0.2 }
[model.equations]
x = "u + a*(u - u^3) + y/4"
y = "y/2"
[model.helpers]
u = "x - y/2"
[grid]
x = { from = -1, to = 1.5, n = 12 }
y = { from = -1, to = 1, n = 8 }
"""


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: 1 / 0)


def jaxpop(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            app(list(map(str, arguments)), prog_name="jaxpop")
        except SystemExit as stop:
            return Outcome(stop.code or 0, out.getvalue(), err.getvalue())


def run_study(text, *flags, name="study.toml"):
    """In the working folder."""
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return jaxpop("run", name, *flags)
