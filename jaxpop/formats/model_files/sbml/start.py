"""Work out values at time 0."""

import jax
import jax.numpy as jnp

from jaxpop.formats.equations.evaluation import Scope
from jaxpop.formats.equations.vocabulary import Vocabulary
from jaxpop.formats.model_files.sbml.network import Network, reach
from jaxpop.formats.model_files.sbml.terms import Term


class Start:
    """Rules hold at time 0 too, so initial assignments and rules may read each other in any order."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.formulas = {**network.helpers, **network.starts}
        self._places = {name: place for place, name in enumerate(network.in_order(self.formulas))}
        self._values = {"t": 0.0}

    def value(self, term: Term) -> float:
        needed = self.reach(term).difference(self._values)
        for name in sorted(needed.difference(self.formulas)):
            raise self.network.undefined(name)
        for name in sorted(needed, key=self._places.__getitem__):
            with self.network.document.at(self.network.origins[name]):
                self._values[name] = self._evaluated(self.formulas[name], f"the value of {name!r}")
        return self._evaluated(term, "this formula")

    def reach(self, term: Term) -> set[str]:
        return reach(term.reads, self.formulas)

    def _evaluated(self, term: Term, title: str) -> float:
        if term.text in self._values:
            return self._values[term.text]
        names = term.reads
        vocabulary = Vocabulary(names)
        with jax.enable_x64(True):
            # As arrays, which may be infinite on the way, as they may in a run.
            values = {name: jnp.asarray(self._values[name]) for name in names}
            return float(Scope(vocabulary, values, float).evaluate(vocabulary.read(term.spelled(names), title)))
