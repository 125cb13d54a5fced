"""What still works in a forked process, which has none of its parent's threads.

Emitted kernels run there on new threads. XLA would wait for its old ones for ever, so it is refused instead.
"""

import inspect
import os
from concurrent.futures import ThreadPoolExecutor

import jax

from jaxpop.errors import InputError

_COMPILING = "/jax/core/compile/backend_compile_duration"  # JAX announces this event as it begins

_xla_process: int | None = None  # the process in which XLA started its threads
_pools: dict[tuple[str, int], ThreadPoolExecutor] = {}


def thread_pool(name: str) -> ThreadPoolExecutor:
    """This process's own pool of that name."""
    key = (name, os.getpid())
    return _pools.get(key) or _pools.setdefault(key, ThreadPoolExecutor(thread_name_prefix=name))


def note_xla_started() -> None:
    """Record that XLA has threads, as it does once JAX has been asked for a device."""
    global _xla_process
    _xla_process = _xla_process or os.getpid()


def require_xla() -> None:
    """Refuse to use XLA if its threads were left behind in a parent process."""
    note_xla_started()
    if _xla_process != os.getpid():
        raise InputError(
            "This call needs XLA, which hangs in a process that was forked after JAX had run. Start the processes with "
            'multiprocessing.get_context("spawn"), or give all the members to one call, which uses every core.'
        )


def _before_event(event: str, *_: object, **__: object) -> None:
    """The user's own compilations are only noted."""
    if event == _COMPILING:
        note_xla_started()
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:
            if frame.f_globals.get("__name__", "").startswith("jaxpop."):
                return require_xla()


jax.monitoring.register_scalar_listener(_before_event)
