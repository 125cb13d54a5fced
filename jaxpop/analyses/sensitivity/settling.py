"""Follow each start to an equilibrium or a cycle, and make that exact. This works inside a scope."""

from typing import Any

import numpy as np

from jaxpop.analyses.recurrence.newton import Orbits, polish_equilibria
from jaxpop.analyses.recurrence.returns import first_returns
from jaxpop.analyses.recurrence.space import Space
from jaxpop.analyses.recurrence.timebase import beat, typical_step
from jaxpop.analyses.sensitivity.chosen import take
from jaxpop.analyses.solutions.cycles import least_cycles
from jaxpop.core.model import Model
from jaxpop.core.status import OK
from jaxpop.ensembles.base import Inputs
from jaxpop.execution.batch import Batch, to_state

_ROUNDS = (2**11, 2**14, 2**17)  # steps, after each of which the unsettled starts are looked at
_WINDOW = 2**12  # steps that the longest cycle may take
_SAMPLES = 64
_NEAR, _ON_IT = 1e-3, 1e-7


class Solutions:
    """What each start has been found to reach. Flows' cycles have one multiplier fewer, and are padded with NaN."""

    def __init__(self, model: Model, inputs: Inputs) -> None:
        members, width = inputs.state.shape
        self.model, self.inputs, self.space = model, inputs, Space.of(model)
        nothing = np.full((members, width), np.nan)
        self.orbits = Orbits(np.zeros(members, bool), nothing, nothing[:, 0].copy(), nothing, nothing.astype(complex))
        self.size, self.status = np.ones((members, width)), np.zeros(members, np.int8)
        self.reach = np.abs(inputs.state)  # each variable's size early on, which stands in if it ends near 0

    @property
    def open(self) -> np.ndarray:
        return ~self.orbits.converged & (self.status == OK)

    def settle(self, transient: float | None) -> None:
        """With no `transient`, run each start until it has settled. After none at all, any equilibrium will do."""
        model, rows = self.model, np.arange(len(self.status))
        step, batch = typical_step(model, *self.inputs), Batch.start(model, *self.inputs)
        self.reach = np.fmax.reduce(np.abs(self._window(batch, rows, step)), axis=1)
        for time in [step * steps for steps in _ROUNDS] if transient is None else [transient]:
            batch = batch.advance(self._on_beat(time, rows))
            self.status[rows] = batch.status
            batch, rows = batch.take(batch.status == OK), rows[batch.status == OK]
            if len(rows):
                self._look(batch, rows, step, guessed=transient == 0)
                batch, rows = batch.take(self.open[rows]), rows[self.open[rows]]
            if not len(rows):
                break

    def _on_beat(self, time: float, rows: np.ndarray) -> Any:
        period = beat(self.model, take(self.inputs, rows).swept)
        return np.broadcast_to(time if period is None else np.ceil(time / period) * period, len(rows))

    def _window(self, batch: Batch, rows: np.ndarray, step: float) -> np.ndarray:
        """States from now on; unevenly, so as not to see a cycle at one phase only."""
        offsets = [self._on_beat(step * (number + number**2 // 8), rows) for number in range(_SAMPLES)]
        return to_state(batch.system, batch.sample(np.reshape(batch.time, (-1, 1)) + np.stack(offsets, axis=1))[1])

    def _look(self, batch: Batch, rows: np.ndarray, step: float, guessed: bool) -> None:
        model, space, last = self.model, self.space, batch.state
        states = self._window(batch, rows, step)
        scale = np.fmax(np.fmax.reduce(np.abs(states), axis=1), 1e-3 * self.reach[rows])
        scale = np.where(space.angle, 1, np.maximum(scale, 1e-6 * scale.max(axis=1, keepdims=True)))
        scale = np.where(scale > 0, scale, 1)
        points = None
        if model.forcing_period is None:
            points = polish_equilibria(model, last, scale, take(self.inputs, rows).swept)
            self._accept(rows, points, last, scale, _NEAR, guessed)
        # A cycle is hard to close from where a population is in a trough.
        shown = space.proportional & (np.abs(states) > 1e-3 * scale[:, None]).any(axis=1, keepdims=True)
        height = np.nan_to_num(np.where(shown, np.abs(states) / scale[:, None], 1).min(axis=2))
        anchors = last if guessed else states[np.arange(len(rows)), height.argmax(axis=1)]
        left = np.flatnonzero(self.open[rows])
        if len(left):
            longest = self._on_beat(step * _WINDOW, rows[left])
            returns = first_returns(model, anchors[left], scale[left], longest, take(self.inputs, rows[left]).swept)
            for times in returns.T[::-1]:  # the closest return first
                due = np.isfinite(times) & self.open[rows[left]]
                if due.any():
                    own = left[due]
                    cycles = least_cycles(
                        model, anchors[own], times[due], scale[own], take(self.inputs, rows[own]).swept
                    )
                    self._accept(rows[own], cycles, anchors[own], scale[own], 10 * _NEAR, guessed)
        if guessed and points is not None:
            self._accept(rows, points, last, scale, np.inf, guessed)

    @np.errstate(invalid="ignore")
    def _accept(
        self, rows: np.ndarray, found: Orbits, state: np.ndarray, scale: np.ndarray, near: float, guessed: bool
    ) -> None:
        """Keep the stable solutions that are near. A start only reaches an unstable one by sitting on it."""
        apart = np.abs(self.space.difference(found.state, state))
        on_it = (apart / self.space.local_scale(state, scale)).max(axis=1) < _ON_IT
        stable = guessed | (found.rates[:, :1] < 0).all(axis=1)
        kept = found.converged & self.open[rows] & (on_it | (stable & ((apart / scale).max(axis=1) < near)))
        found, rows = found.take(kept), rows[kept]
        self.orbits.converged[rows], self.orbits.state[rows], self.orbits.period[rows] = True, found.state, found.period
        self.orbits.spectrum[rows, : found.spectrum.shape[1]] = found.spectrum
        self.size[rows] = self.space.local_scale(found.state, scale[kept])
