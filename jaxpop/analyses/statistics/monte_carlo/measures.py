"""What each member contributes: its quantities, and the time of each event."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analyses.measured import Quantities, is_named, named_quantities, variables_of
from jaxpop.compiler.program import Program
from jaxpop.errors import InputError, unknown_name
from jaxpop.execution.readings import Reading
from jaxpop.formats.equations.quantities import formula_of, traced_quantity
from jaxpop.hints import Entries, Quantity
from jaxpop.integration.dynamics import Constants
from jaxpop.integration.member import Member
from jaxpop.integration.observers import Observer, Several
from jaxpop.integration.observers.base import pytree
from jaxpop.integration.observers.moments import Average, Moments
from jaxpop.integration.observers.passage import FirstPassage
from jaxpop.integration.observers.peak import PEAK_STATISTICS, Peak
from jaxpop.integration.status import OK, STATUS_NAMES
from jaxpop.integration.system import System
from jaxpop.systems.model import Model

MemberStatistic = Literal["final", "mean", "max", "min", "time of max", "time of min"]

STATISTICS = get_args(MemberStatistic)


@dataclass(frozen=True)
class Measures:
    variables: tuple[str, ...]
    quantities: tuple[Program, ...]  # none stands for the state
    statistic: MemberStatistic
    events: dict[str, Program]

    @classmethod
    def checked(
        cls,
        model: Model,
        of: Quantities | None,
        statistic: MemberStatistic,
        events: Mapping[str, Quantity] | None,
        dtype: np.dtype,
    ) -> "Measures":
        if not isinstance(statistic, str) or statistic not in STATISTICS:
            raise unknown_name(statistic, STATISTICS, "statistic")
        of = tuple(model.state) if of is None and statistic in PEAK_STATISTICS else of
        named = {} if of is None else named_quantities(of)
        if events is not None and not is_named(events, lambda given: callable(given) or isinstance(given, str)):
            raise InputError(
                f'events must be a dict of conditions, such as {{"extinct": "N < 1"}}, not {events!r:.60}.'
            )
        programs = {
            name: traced_quantity(model, given, dtype, f"The quantity {name!r}") for name, given in named.items()
        }
        conditions = {name: _condition(model, name, given, dtype) for name, given in (events or {}).items()}
        return cls(variables_of(programs) or model.layout.variables, tuple(programs.values()), statistic, conditions)

    @property
    def identity(self) -> tuple[object, ...]:
        """By which a store knows them. Its digest is part of the store's format."""
        return "Measures", self.variables, self.quantities, self.statistic == "mean", self.events

    def observer(self) -> Observer | None:
        parts: dict[str, Observer] = {f"event {n}": FirstPassage(event) for n, event in enumerate(self.events.values())}
        for number, quantity in enumerate(self.quantities if self.statistic != "final" else ()):
            parts[f"quantity {number}"] = (
                Average(quantity) if self.statistic == "mean" else Peak(quantity, self.statistic)
            )
        if self.statistic == "mean" and not self.quantities:
            parts["state"] = Moments()
        return Several(parts) if parts else None

    def reading(self, begin: float, stop: float) -> Reading:
        """What gives each member's values and flags, for this observed time."""
        return _Contribution(begin, stop, self.observer(), False, self.quantities, self.statistic, len(self.events))


@pytree
class _Contribution(Reading):
    """Reads a member's values and flags.

    The values are the variables, then the events' times, with NaN for any that is not finite. The flags are the
    statuses, then for each event whether the member failed before it.
    """

    quantities: tuple[Program, ...]
    statistic: MemberStatistic = field(metadata={"static": True})
    events: int = field(metadata={"static": True})

    def read(self, constants: Constants, member: Member, system: System) -> tuple[Array, Array]:
        dynamics = system.dynamics(constants)
        seen = self.observer.finish(member.seen, dynamics) if self.observer else {}
        if self.statistic == "final":
            x = dynamics.natural(member.y)
            parts = [leaf for quantity in self.quantities for leaf in dynamics.mixed(quantity)(x, self.stop)] or x
        else:
            parts = [seen[f"quantity {n}"] for n in range(len(self.quantities))] or [seen["state"]["mean"]]
        failed = member.status != OK
        values = [jnp.where(failed, np.nan, part.astype(float)).ravel() for part in parts]
        flags = [member.status == code for code in STATUS_NAMES]
        for time in (seen[f"event {n}"] for n in range(self.events)):
            # The step that fails may still be the event, as when a population crashes through 0.
            missed = failed & ((time > member.t) | (member.t < self.begin))
            values.append(jnp.where(missed, np.nan, jnp.minimum(time, self.stop)).ravel())
            flags.append(failed & (missed | jnp.isnan(time)))
        whole = jnp.concatenate(values)
        return jnp.where(whole == 0, 0, jnp.where(jnp.isfinite(whole), whole, np.nan)), jnp.stack(flags)  # -0.0 is 0


def _condition(model: Model, name: str, given: Quantity, dtype: np.dtype) -> Program:
    function = formula_of(model, given, f"The event {name!r}") if isinstance(given, str) else given

    def checked(s: Entries, p: Entries) -> Array:
        holds = jnp.asarray(function(s, p))
        if holds.dtype != bool or holds.shape:
            raise InputError(
                f"The event {name!r} must return one true or false, not {holds.dtype} of shape {holds.shape}. "
                "Return a comparison, such as s.N < 1, with .any() or .all() for an array."
            )
        return holds

    return model.quantity(checked, dtype, f"The event {name!r}")
