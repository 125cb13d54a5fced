"""Cycles at their least period, and points along them."""

import dataclasses
import functools

import jax
import numpy as np

from jaxpop.analyses.recurrence.newton import Orbits, Swept, polish_cycles
from jaxpop.analyses.recurrence.returns import first_returns
from jaxpop.analyses.recurrence.timebase import beat
from jaxpop.analyses.solutions.groups import rows_of
from jaxpop.core.model import Flow, Model
from jaxpop.core.solvers import Tsit5
from jaxpop.execution.batch import Batch, to_state

PHASES = 256


def with_step_limit(model: Model, steps: float) -> Model:
    """Newton's method can throw a guess to where the flow is stiff, and that one must not hold up the rest."""
    if isinstance(model, Flow) and isinstance(model.solver, Tsit5):
        return model.with_solver(dataclasses.replace(model.solver, max_steps=min(model.solver.max_steps, steps)))
    return model


def least_cycles(
    model: Model, state: np.ndarray, period: np.ndarray, scale: np.ndarray, swept: Swept, patience: int = 2
) -> Orbits:
    """`polish_cycles`, and once more where the orbit turns out to close sooner."""
    if not len(state):
        count = state.shape[1]
        spectrum = np.empty((0, count - (beat(model) is None)), complex)
        return Orbits(np.empty(0, bool), state, period, np.empty((0, count, count)), spectrum)
    orbits = polish_cycles(model, state, period, scale, swept, patience)
    orbits = orbits._replace(converged=orbits.converged & np.isfinite(orbits.spectrum).all(axis=1))
    rows = np.flatnonzero(orbits.converged)
    if not len(rows):
        return orbits
    closed = orbits.take(rows)
    returns = first_returns(model, closed.state, 10 * scale[rows], 0.75 * closed.period, rows_of(swept, rows))[:, -1]
    rows, sooner = rows[returns < 0.75 * closed.period], returns[returns < 0.75 * closed.period]
    if len(rows):
        shorter = polish_cycles(model, orbits.state[rows], sooner, scale[rows], rows_of(swept, rows))
        jax.tree.map(functools.partial(_assign, rows, shorter.converged), orbits, shorter)
    return orbits


def _assign(rows: np.ndarray, chosen: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    old[rows[chosen]] = new[chosen]


def states_at(model: Model, state: np.ndarray, swept: Swept, times: np.ndarray) -> np.ndarray:
    """Each member's state at its own `times`, of shape (members, times, variables)."""
    if not len(state):
        return np.empty((*times.shape, state.shape[1]))
    batch, points = Batch.start(model, state, swept).sample(times)
    return to_state(batch.system, points)


def round_trip(model: Model, state: np.ndarray, period: np.ndarray, swept: Swept) -> np.ndarray:
    """The states along each cycle: at `PHASES` equal intervals of a flow, or every step of a map, padded with NaN."""
    if model.kind == "flow":
        return states_at(model, state, swept, period[:, None] * np.arange(PHASES) / PHASES)
    steps = np.arange(period.max(initial=1))
    states = states_at(model, state, swept, np.minimum(steps, period[:, None]))
    return np.where((steps < period[:, None])[..., None], states, np.nan)
