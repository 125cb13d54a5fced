"""Where, and in what precision, the present thread computes."""

import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxpop.core.model import Model
from jaxpop.core.system import System
from jaxpop.execution.tuning import Target


class Cancelled(Exception):
    """The run that this work belongs to has stopped."""


class Runaway(NamedTuple):
    """When a flow's member counts as diverged long before it overflows.

    On the way to infinity many flows turn stiff, so that the solver would crawl until it ran out of steps.
    """

    size: np.ndarray  # some variable is beyond its size here, and growing
    step: float  # while the solver's steps are shorter than this on average


@dataclass(frozen=True)
class Scope:
    target: Target
    dtype: np.dtype
    threads: int = 1  # that one kernel call may spread over
    stopped: threading.Event = dataclasses.field(default_factory=threading.Event)
    report: Callable[[float], None] = lambda fraction: None  # how much of the present chunk is done
    runaway: Runaway | None = None

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """JAX's settings are per thread, so every worker enters its own scope and the caller's stay as they are."""
        token = _current.set(self)
        try:
            with jax.enable_x64(True):
                yield
        finally:
            _current.reset(token)

    def system(self, model: Model) -> System:
        return System.of(model, self.dtype, self.target.pace)


_current: contextvars.ContextVar[Scope] = contextvars.ContextVar("jaxpop_scope")


def current() -> Scope:
    return _current.get()


def stopping(runaway: Runaway) -> contextlib.AbstractContextManager[None]:
    """The present scope, in which members that run away are stopped."""
    return dataclasses.replace(current(), runaway=runaway).entered()
