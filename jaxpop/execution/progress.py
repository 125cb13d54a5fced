"""A progress bar for long runs, on standard error or in a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    import rich.progress

_QUIET_SECONDS = 1.0  # a shorter run shows nothing
_NOTEBOOK_SECONDS = 0.5  # between redrawings of its one line
_LOG_SECONDS = 10  # between lines in a file, which keeps them all
_TICK_SECONDS = 0.25  # between updates for work of unknown length

_screen = threading.Lock()  # work inside other work leaves the showing to the outer one


class Progress:
    """Appears only once a run has lasted a second. `show=None` means: on a terminal or in a notebook."""

    def __init__(self, title: str, show: bool | None) -> None:
        self._title = title
        self._started = time.monotonic()
        self._show = (_is_terminal() or _in_notebook()) if show is None else show
        self._bar: rich.progress.Progress | None = None
        self._printed = 0.0

    def __enter__(self) -> Self:
        self._show = self._show and _screen.acquire(blocking=False)
        return self

    def __exit__(self, *_: object) -> None:
        if self._show:
            _screen.release()
        if self._bar is not None:
            self._bar.stop()
        elif self._printed and _in_notebook():
            print(file=sys.stderr)

    def update(self, fraction: float | None) -> None:
        """None is for work of unknown length."""
        elapsed = time.monotonic() - self._started
        if not self._show or elapsed < _QUIET_SECONDS:
            return
        if _is_terminal():
            self._bar = self._bar or self._start_bar(None if fraction is None else 1)
            self._bar.update(self._bar.task_ids[0], completed=fraction)
        elif elapsed - self._printed >= (_NOTEBOOK_SECONDS if _in_notebook() else _LOG_SECONDS) or not self._printed:
            # A notebook redraws a line that starts with a carriage return; a log file wants whole lines.
            share = "" if fraction is None else f": {fraction:4.0%}"
            line = f"{self._title}{share} after {elapsed:.0f} s"
            sys.stderr.write(f"\r{line}" if _in_notebook() else f"{line}\n")
            sys.stderr.flush()
            self._printed = elapsed

    def _start_bar(self, total: int | None) -> "rich.progress.Progress":
        from rich import console, markup, progress

        bar = progress.Progress(console=console.Console(stderr=True), transient=True, redirect_stdout=False)
        bar.add_task(markup.escape(self._title), total=total)
        bar.start()
        return bar


@contextlib.contextmanager
def waiting_for(title: str, show: bool | None) -> Iterator[None]:
    """Show that work of unknown length goes on."""
    ended = threading.Event()

    def tick() -> None:
        while not ended.wait(_TICK_SECONDS):
            progress.update(None)

    with Progress(title, show) as progress:
        ticker = threading.Thread(target=tick, name="jaxpop-progress", daemon=True)
        ticker.start()
        try:
            yield
        finally:
            ended.set()
            ticker.join()


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules
