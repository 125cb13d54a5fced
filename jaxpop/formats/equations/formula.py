"""Single expressions: a quantity to measure, a period, a derived start or a number such as 8/3."""

from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.compiler.layout import field_name
from jaxpop.errors import InputError
from jaxpop.formats.equations.evaluation import Scope
from jaxpop.formats.equations.functions import Operand
from jaxpop.formats.equations.vocabulary import Vocabulary
from jaxpop.hints import Entries
from jaxpop.systems.functions import Unchanging

Numbers: TypeAlias = float | Sequence["Numbers"]
"""A number, or an array as nested lists."""


def entries_of(vocabulary: Vocabulary, *records: Entries) -> dict[str, Array]:
    """The entries of named tuples such as `s` and `p`, under the names that the model gave them."""
    fields = {field: value for record in records for field, value in record._asdict().items()}
    named = {name: fields[field_name(name)] for name in vocabulary.entries if field_name(name) in fields}
    return jax.tree.map(jnp.asarray, named)


class Formula(Unchanging):
    """An expression as a function of named tuples: `formula(s, p)` or `formula(p)`. It may read only `usable`."""

    def __init__(self, text: object, title: str, vocabulary: Vocabulary, usable: Iterable[str]) -> None:
        self.vocabulary = vocabulary
        self.expression = vocabulary.read(text, title)
        self.__name__ = self.expression.source.text
        self.reads = sorted(vocabulary.reach(self.expression.reads).difference(vocabulary.helpers))
        usable = list(usable)
        for name in self.reads:
            if name not in usable:
                raise InputError(f"{title} cannot depend on {name!r}. It may use: {', '.join(usable) or 'numbers'}.")

    def __repr__(self) -> str:
        return self.__name__

    def __call__(self, *records: Entries) -> Operand:
        """The time may come after them."""
        time = {} if isinstance(records[-1], tuple) else {"t": records[-1]}
        return self._evaluate({**entries_of(self.vocabulary, *records[: len(records) - len(time)]), **time})

    def _evaluate(self, values: Mapping[str, Array]) -> Operand:
        floats = [value.dtype for value in values.values() if jnp.issubdtype(value.dtype, jnp.floating)]
        return Scope(self.vocabulary, values, floats[0] if floats else float).evaluate_as_is(self.expression)

    def for_members(self, members: SimpleNamespace) -> np.ndarray:
        """The function that `Ensemble.derive` takes: its entries have members on their first axis."""
        values = {name: getattr(members, field_name(name)) for name in self.reads}
        with jax.enable_x64(True):
            return np.asarray(jax.vmap(self._evaluate)(values) if values else self._evaluate({}))


def constant(text: str, title: str) -> Numbers:
    """The value of an expression with no names in it."""
    vocabulary = Vocabulary(())
    with jax.enable_x64(True):
        return np.asarray(Scope(vocabulary, {}, float).evaluate(vocabulary.read(text, title))).tolist()
