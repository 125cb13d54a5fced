"""Messages and exit codes."""

import contextlib
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from typing import TextIO

from jaxpop.errors import InputError, JaxpopWarning
from jaxpop.report.words import printable

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

# The library words its fixes for Python.
_IN_STUDY_WORDS = (
    (r", and save its result with jp\.save", ""),
    (r"\bjp\.(grid|sample|table)\b(?!\()", r"[\1]"),
    (r"\bmodel\.replace\b(?!\()", "params or --set"),
    (r"\bsolver=jp\.RK4\(dt\)", 'solver = { method = "rk4", dt = ... }'),
    (r"\bsolver=jp\.EulerMaruyama\(dt\)", 'solver = { method = "euler_maruyama", dt = ... }'),
    (r"\bjp\.(?!save|load)([a-z]\w+)\b(?![(.]\w|\()", r'analysis = "\1"'),
    (r"\bs\.(\w+ < 1), with \.any\(\).*", r"\1."),
    (r"\bstore=", "--store"),
    (r"\bclient=", "--scheduler"),
)


def in_study_words(text: str) -> str:
    for pattern, replacement in _IN_STUDY_WORDS:
        text = re.sub(pattern, replacement, text)
    return text


def quoted(path: str) -> str:
    """The path as it is typed in this system's shell."""
    if sys.platform != "win32":
        return shlex.quote(path)
    # cmd.exe takes only double quotes, which no path may hold. It expands %NAME% even inside them.
    return path if re.fullmatch(r"[\w.:/\\-]+", path) else '"' + path.replace("%", '"^%"') + '"'


def say(text: str) -> None:
    print(printable(text))


def complain(label: str, text: str) -> None:
    print(f"{label}: {printable(text)}", file=sys.stderr)


@contextlib.contextmanager
def _gathered_warnings() -> Iterator[list[str]]:
    """The texts of jaxpop's warnings, as they are raised. Other packages' warnings are shown as usual."""
    texts: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def gather(
            message: Warning | str,
            category: type[Warning],
            filename: str,
            lineno: int,
            file: TextIO | None = None,
            line: str | None = None,
        ) -> None:
            if issubclass(category, JaxpopWarning):
                texts.append(str(message))
            else:
                show(message, category, filename, lineno, file, line)

        warnings.simplefilter("always", JaxpopWarning)
        warnings.showwarning = gather
        yield texts


@contextlib.contextmanager
def reporting_errors() -> Iterator[list[str]]:
    """Turn whatever goes wrong into one message and an exit code. JAXPOP_TRACEBACK=1 lets it through.

    Gives a list that gathers the warnings, for the command to report.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows console may have no α
            stream.reconfigure(errors="backslashreplace")
    os.environ["MPLBACKEND"] = "Agg"
    try:
        with _gathered_warnings() as raised:
            yield raised
    except KeyboardInterrupt:
        complain("Stopped", "the run was interrupted. One that has a --store resumes when it is run again.")
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        raise
    except Exception as error:
        if os.environ.get("JAXPOP_TRACEBACK"):
            raise
        if isinstance(error, InputError):
            complain("Error", in_study_words(str(error)))
            sys.exit(BAD_INPUT)
        if isinstance(error, OSError | MemoryError):
            complain("Error", str(error) or "memory ran out. Use fewer members, or --store.")
        else:
            complain("Error", f"{type(error).__name__}: {error}\nSet JAXPOP_TRACEBACK=1 to see where it was raised.")
        sys.exit(FAILED)
