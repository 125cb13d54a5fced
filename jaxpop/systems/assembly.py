"""From a model to the system that the time loop runs."""

import functools

import numpy as np
from numpy.typing import DTypeLike

from jaxpop.compiler.features import reads_a_clock
from jaxpop.integration.dynamics import Form
from jaxpop.integration.past import Delays
from jaxpop.integration.switching.modes import Switching, plan_of
from jaxpop.integration.system import System
from jaxpop.systems.model import Model
from jaxpop.systems.probing import (
    closed_leaves,
    diffusion_near_zero,
    emptied_leaves,
    loops_on_its_state,
    proportional_leaves,
)
from jaxpop.systems.rarity import cancellation_in, clipped_leaves, vanishing_leaves
from jaxpop.systems.spreading import spreading_leaves

_UNKNOWN_SIZE = 1e30  # of a variable that starts at 0: too large to tighten any tolerance
_COARSEST_TIME = 1e-3  # of a jump's period, to which the time must be known
_WHOLE_TIMES = 2.0**24  # up to which float32 counts
_COARSEST_PHASE = 0.01  # of a flow's forcing period, to which the time must be known


def system_of(model: Model, dtype: DTypeLike = np.float64) -> System:
    return _assembled(model, np.dtype(dtype))


def vanishing_in(model: Model) -> tuple[bool, ...]:
    """The leaves that get to exactly 0, by a jump or under a singular rule. It is empty if none does."""
    return system_of(model).form.vanishing


@functools.lru_cache(maxsize=64)
def _assembled(model: Model, dtype: np.dtype) -> System:
    layout = model.layout
    positive = layout.leaves_in(model.positive)
    # Only flows need the probe in order to run, and it costs a small compilation.
    proportional = proportional_leaves(model) if model.kind == "flow" else (False,) * len(positive)
    stopped: tuple[bool, ...] = ()
    if model.diffusion is not None:
        fades, linear = diffusion_near_zero(model)
        proportional = tuple(a and b for a, b in zip(proportional, linear))
        stopped = tuple(a and b and not c for a, b, c in zip(positive, fades, proportional))
    # What a jump can refill needs no logarithm, and may be emptied again.
    closed = closed_leaves(model) if model.jumps and model.kind == "flow" else proportional
    cancellation = cancellation_in(model, proportional, dtype)
    logged = tuple(map(all, zip(positive, proportional, closed)))
    vanishing = vanishing_leaves(model, cancellation)
    if model.jumps and any(logged):
        vanishing = tuple(a or (b and c) for a, b, c in zip(vanishing, logged, emptied_leaves(model)))
    structure = model.program(dtype).structure
    form = Form(
        layout=layout,
        parameter_names=tuple(model.params),
        dtype=dtype,
        positive=positive,
        angle=layout.leaves_in(model.angles),
        proportional=proportional,
        logged=logged,
        spreading=spreading_leaves(model, proportional) if model.solver.adaptive and model.kind == "flow" else (),
        timed=structure.uses_time,
        forced=structure.uses_time or (model.kind == "flow" and reads_a_clock(structure)),
        noise=model.noise_layout,
        stopped=stopped,
        vanishing=vanishing if any(vanishing) else (),
        clipped=clipped_leaves(model, tuple(a and not b and model.solver.adaptive for a, b in zip(positive, logged))),
        loops=loops_on_its_state(model),
        clocked=any(jump.times for jump in model.jumps),
        counted=layout.leaves_in(model.counted) if model.kind == "stochastic" else (),
    )
    sizes = np.abs(model.default_state)
    period = model.period()
    return System(
        program=model.program(dtype),
        params=tuple(value.astype(dtype) for value in model.params.values()),
        form=form,
        diffusion=model.diffusion_program(dtype),
        declared_sizes=np.where(sizes > 0, sizes, _UNKNOWN_SIZE).astype(dtype) if model.solver.adaptive else None,
        totals=model.conserved and model.conserved.totals,
        delays=_delays(model, dtype),
        events=model.event_program(dtype),
        cancellation=cancellation,
        solver=model.solver.adapted_to(None if period is None else float(period), dtype),
        switching=_switching(model, dtype),
        opening=model.opening_program(dtype),
        latest=_WHOLE_TIMES * min(model.solver.fixed_step or np.inf, _finest_time(model)),
    )


def _finest_time(model: Model) -> float:
    """The span of time that a forced flow's rule must be able to tell apart."""
    period = None if model.kind == "map" else model.period()
    return np.inf if period is None else _COARSEST_PHASE * float(period)


def _switching(model: Model, dtype: np.dtype) -> Switching | None:
    if model.kind != "flow":
        return None
    program = model.switching_programs(dtype)[0]
    if not (model.history_switches or plan_of(program.structure, model.noisy, model.layout.size).switches):
        return None
    sizes = np.abs(model.default_state)
    periods = [model.of_parameters(jump.moments).item() for jump in model.jumps if jump.trigger == "every"]
    latest = _COARSEST_TIME * min(periods, default=np.inf) / float(np.finfo(dtype).eps)
    return Switching(
        model.held_program(dtype), model.resets(dtype), np.where(sizes > 0, sizes, 1).astype(dtype), latest
    )


def _delays(model: Model, dtype: np.dtype) -> Delays | None:
    if not model.delays:
        return None
    lengths, history = model.delay_programs(dtype)
    continuous = not model.history and not any(jump.may_open for jump in model.jumps)
    return Delays(lengths, history, model.recalled, continuous, model.history_switches)
