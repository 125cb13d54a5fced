"""Check the measured series that `interp` reads."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.doubts import warn
from jaxpop.formats.equations.evaluation import Scope
from jaxpop.formats.equations.formula import entries_of
from jaxpop.formats.equations.vocabulary import Expression, Vocabulary
from jaxpop.hints import Entries, Swept
from jaxpop.systems.functions import OfParameters

_MEASURED = 10  # points; fewer are a ramp or a pulse, which is meant to stay level


class Driver(NamedTuple):
    """The times of one series, as a function of the parameters."""

    vocabulary: Vocabulary
    times: Expression
    is_read_at_t: bool

    def at(self, p: Entries) -> Array:
        return jnp.atleast_1d(Scope(self.vocabulary, entries_of(self.vocabulary, p), float).evaluate(self.times))

    def check(self, of_parameters: OfParameters, params: Swept | None) -> None:
        times = of_parameters(self.at, {k: v for k, v in (params or {}).items() if k in self.times.reads})
        for *member, place in np.argwhere(~(np.diff(times) > 0))[:1]:
            first, second = times[*member, place : place + 2]
            raise self.times.source.error(
                self.times.tree.position,
                f"the times of interp must rise, but {second:g} follows {first:g}. Sort the series by time, and give "
                "each time once.",
            )

    def warn_beyond(self, of_parameters: OfParameters, stop: float) -> None:
        """A gap no longer than those within the series is as good as measured."""
        if not self.is_read_at_t:
            return
        times = of_parameters(self.at, None)
        if len(times) >= _MEASURED and max(times[0], stop - times[-1]) > np.diff(times).max():
            warn(
                f"interp reads a series from t = {times[0]:g} to {times[-1]:g}, but the run is from 0 to {stop:g}, so "
                "the driver is held level outside it. Check the origin and the unit of its times, or extend it."
            )


def drivers_in(expressions: Iterable[Expression], vocabulary: Vocabulary, params: Collection[str]) -> list[Driver]:
    drivers = []
    for source, tree, _ in expressions:
        for call in (node for node in tree.walk() if node.form == "call" and node.name == "interp"):
            moment, times = call.operands[:2]
            reads = vocabulary.reach(node.name for node in times.walk() if node.form == "name")
            if moving := reads.difference(params, vocabulary.helpers):
                raise source.error(
                    times.position,
                    f"the times of interp cannot depend on {min(moving)!r}. Write interp(t, T, X), with the series "
                    "in the parameters T and X.",
                )
            is_read_at_t = (moment.form, moment.name) == ("name", "t")
            drivers.append(Driver(vocabulary, Expression(source, times, frozenset(reads)), is_read_at_t))
    return drivers
