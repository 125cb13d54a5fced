"""Check the measured series that `interp` reads."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.formats.equations.evaluation import Scope
from jaxpop.formats.equations.formula import entries_of
from jaxpop.formats.equations.vocabulary import Expression, Vocabulary
from jaxpop.hints import Entries, Swept
from jaxpop.systems.traced import TracedRule


class Driver(NamedTuple):
    """The times of one series, as a function of the parameters."""

    vocabulary: Vocabulary
    times: Expression

    def at(self, p: Entries) -> Array:
        return jnp.atleast_1d(Scope(self.vocabulary, entries_of(self.vocabulary, p), float).evaluate(self.times))

    def check(self, model: TracedRule, params: Swept | None) -> None:
        times = model.of_parameters(self.at, {k: v for k, v in (params or {}).items() if k in self.times.reads})
        for *member, place in np.argwhere(~(np.diff(times) > 0))[:1]:
            first, second = times[*member, place : place + 2]
            raise self.times.source.error(
                self.times.tree.position,
                f"the times of interp must rise, but {second:g} follows {first:g}. Sort the series by time, and give "
                "each time once.",
            )


def drivers_in(expressions: Iterable[Expression], vocabulary: Vocabulary, params: Collection[str]) -> list[Driver]:
    drivers = []
    for source, tree, _ in expressions:
        for times in (node.operands[1] for node in tree.walk() if node.form == "call" and node.name == "interp"):
            reads = vocabulary.reach(node.name for node in times.walk() if node.form == "name")
            if moving := reads.difference(params, vocabulary.helpers):
                raise source.error(
                    times.position,
                    f"the times of interp cannot depend on {min(moving)!r}. Write interp(t, T, X), with the series "
                    "in the parameters T and X.",
                )
            drivers.append(Driver(vocabulary, Expression(source, times, frozenset(reads))))
    return drivers
