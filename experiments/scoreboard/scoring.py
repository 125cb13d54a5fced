"""Run one census in a process of its own, and judge it."""

import multiprocessing
import time
import warnings
from collections import Counter
from multiprocessing.connection import Connection

import jaxpop as jp
from experiments.scoreboard import communities, epidemics, evolution, populations
from experiments.scoreboard.verdict import judged

CASES = {case.name: case for family in (populations, communities, epidemics, evolution) for case in family.CASES}

_PATIENCE = 150  # seconds, after which a census counts as unsure
_ORACLE_PATIENCE = 400


def _run(name: str, pipe: Connection) -> None:
    case = CASES[name]
    warnings.simplefilter("ignore", jp.JaxpopWarning)
    model = case.model()
    began = time.perf_counter()
    result = jp.basins(model, jp.table(case.starts()), progress=False)
    found = ", ".join(f"{count} {kind}" for kind, count in Counter(result["kind"].values).items())
    pipe.send((time.perf_counter() - began, found))
    pipe.send(judged(case, result))


def score(name: str) -> tuple[str, str, float, str]:
    """The verdict, its reason, the seconds, and the attractors that were found."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run, args=(name, theirs))
    process.start()
    theirs.close()
    try:
        if not ours.poll(_PATIENCE):
            return "unsure", "it ran out of time", _PATIENCE, ""
        timed = ours.recv()
        return *(ours.recv() if ours.poll(_ORACLE_PATIENCE) else ("unsure", "the oracle ran out of time")), *timed
    except EOFError:
        return "wrong", "it raised an error", 0, ""
    finally:
        process.kill()
