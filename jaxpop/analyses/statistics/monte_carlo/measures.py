"""What each member contributes: its quantities, and the time of each event."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.layout import Leaves, element_name
from jaxpop.compiler.program import Program
from jaxpop.errors import InputError, unknown_name
from jaxpop.execution.batch import Batch
from jaxpop.execution.kernel import call
from jaxpop.hints import Entries, Quantity, StateFunction
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.observers import Observer, Several
from jaxpop.integration.observers.moments import Average, Moments
from jaxpop.integration.observers.passage import FirstPassage
from jaxpop.integration.status import STATUS_NAMES
from jaxpop.integration.system import System
from jaxpop.systems.model import Model

Quantities = Quantity | Sequence[str] | Mapping[str, Quantity]
FinalOrMean = Literal["final", "mean"]

STATISTICS = get_args(FinalOrMean)


@dataclass(frozen=True)
class Measures:
    variables: tuple[str, ...]
    quantities: tuple[Program, ...]  # none stands for the state
    averaged: bool
    events: dict[str, Program]

    @classmethod
    def checked(
        cls,
        model: Model,
        of: Quantities | None,
        statistic: FinalOrMean,
        events: Mapping[str, StateFunction] | None,
        dtype: np.dtype,
    ) -> "Measures":
        if not isinstance(statistic, str) or statistic not in STATISTICS:
            raise unknown_name(statistic, STATISTICS, "statistic")
        named = {} if of is None else _named_quantities(of)
        if events is not None and not _named(events, callable):
            raise InputError(
                f'events must be a dict of conditions, such as {{"extinct": lambda s, p: s.N < 1}}, not {events!r:.60}.'
            )
        programs = {name: model.quantity(given, dtype, f"The quantity {name!r}") for name, given in named.items()}
        variables = tuple(
            element_name(name, index)
            for name, program in programs.items()
            for index in np.ndindex(program.structure.shapes[0])
        )
        conditions = {name: _condition(model, name, given, dtype) for name, given in (events or {}).items()}
        return cls(variables or model.layout.variables, tuple(programs.values()), statistic == "mean", conditions)

    @property
    def identity(self) -> tuple[object, ...]:
        """By which a store knows them. Its digest is part of the store's format."""
        return "Measures", self.variables, self.quantities, self.averaged, self.events

    def observer(self) -> Observer | None:
        parts: dict[str, Observer] = {f"event {n}": FirstPassage(event) for n, event in enumerate(self.events.values())}
        if self.averaged and self.quantities:
            parts |= {f"mean {n}": Average(quantity) for n, quantity in enumerate(self.quantities)}
        elif self.averaged:
            parts["state"] = Moments()
        return Several(parts) if parts else None

    def observe(self, batch: Batch, begin: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """Run the members, and give their columns and flags, with members on the last axis.

        The columns are the variables, then the events' times. The flags are the statuses, then for each event
        whether the member failed before it.
        """
        observer = self.observer()
        batch = batch.advance(begin).watch(observer).advance(stop)
        seen = batch.report() if observer else {}
        if not self.quantities:
            values = seen["state"]["mean"] if self.averaged else batch.state
        elif self.averaged:
            values = np.hstack([seen[f"mean {n}"].reshape(len(batch), -1) for n in range(len(self.quantities))])
        else:
            values = call(
                _measure, (batch.constants, batch.members.y, batch.members.t), (batch.system, self.quantities)
            )
        columns = np.empty((len(self.variables) + len(self.events), len(batch)))
        columns[: len(self.variables)] = batch.or_nan(values).T
        status = batch.status
        flags = [status == code for code in STATUS_NAMES]
        for number, column in enumerate(columns[len(self.variables) :]):
            times = seen[f"event {number}"]
            failure = batch.failure_time
            # The step that fails may still be the event, as when a population crashes through 0.
            column[:] = np.where((times > failure) | (failure < begin), np.nan, np.minimum(times, stop))
            flags.append(np.isnan(column) & ~np.isnan(failure))
        columns[np.isinf(columns)] = np.nan
        return columns, np.array(flags)


def _named_quantities(of: Quantities) -> Mapping[str, Quantity]:
    if callable(of):
        return {"value": of}
    if isinstance(of, str):
        return {of: of}
    if isinstance(of, Sequence) and of and all(isinstance(name, str) for name in of):
        return {name: name for name in of}
    if isinstance(of, Mapping) and of and _named(of, lambda value: callable(value) or isinstance(value, str)):
        return of
    raise InputError(
        "of must be a function of (s, p), state entries' names, or a dict such as "
        f'{{"total": lambda s, p: s.x + s.y}}, not {of!r:.60}.'
    )


def _named(given: object, usable: Callable[[object], bool]) -> bool:
    return isinstance(given, Mapping) and all(isinstance(name, str) and usable(v) for name, v in given.items())


def _condition(model: Model, name: str, function: StateFunction, dtype: np.dtype) -> Program:
    def checked(s: Entries, p: Entries) -> Array:
        holds = jnp.asarray(function(s, p))
        if holds.dtype != bool or holds.shape:
            raise InputError(
                f"The event {name!r} must return one true or false, not {holds.dtype} of shape {holds.shape}. "
                "Return a comparison, such as s.N < 1, with .any() or .all() for an array."
            )
        return holds

    return model.quantity(checked, dtype, f"The event {name!r}")


def _measure(constants: Constants, y: Leaves, t: Array, system: System, quantities: tuple[Program, ...]) -> Array:
    dynamics = system.dynamics(constants)
    x = dynamics.natural(y)
    return jnp.concatenate([leaf.ravel() for quantity in quantities for leaf in dynamics.mixed(quantity)(x, t)])
