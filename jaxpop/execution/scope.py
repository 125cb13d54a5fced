"""Where the present thread computes, and whom it tells of its progress. Nothing here changes a result."""

import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax

from jaxpop.execution.targets import Path, Target


class Cancelled(Exception):
    """The run that this work belongs to has stopped."""


@dataclass(frozen=True)
class Scope:
    target: Target
    threads: int = 1  # that one kernel call may spread over
    stopped: threading.Event = dataclasses.field(default_factory=threading.Event)
    report: Callable[[float], None] = lambda fraction: None  # how much of the present chunk is done
    alone: bool = False  # whether the chunk has one member
    paths: dict[str, Path] = dataclasses.field(default_factory=dict)  # that kernels have taken, by their reasons

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """JAX's settings are per thread, so every worker enters its own scope and the caller's stay as they are."""
        token = _current.set(self)
        try:
            with jax.enable_x64(True):
                yield
        finally:
            _current.reset(token)


_current: contextvars.ContextVar[Scope] = contextvars.ContextVar("jaxpop_scope")


def current() -> Scope:
    return _current.get()


def current_or(make: Callable[[], Scope]) -> Scope:
    return _current.get(None) or make()
