"""A model file in jaxpop's own words: the arguments of `from_equations` or `from_reactions`, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxpop.formats.equations import from_equations
from jaxpop.formats.equations.formula import Numbers
from jaxpop.formats.equations.rule import Equations, TypedDeclarations
from jaxpop.formats.equations.starts import Starts
from jaxpop.formats.reactions import from_reactions
from jaxpop.systems.model import Model


@dataclass(frozen=True, kw_only=True)
class Transcript:
    """Every expression is typed text, so that a study file can hold the same model.

    Attributes:
        kind: "map", "flow" or "stochastic".
        reactions: of a stochastic model, in place of `equations`: the change in each species, and the propensity.
        remarks: what a reader of the written-out study should know, such as a name that had to be changed.
        computed: for an entry whose value was worked out once from others, its expression, as `Starts` takes it.
        doubts: those that reading the file has raised, which every result of the model notes.
    """

    kind: str
    state: Mapping[str, float]
    params: Mapping[str, Numbers]
    equations: Mapping[str, str] = field(default_factory=dict)
    reactions: Sequence[tuple[Mapping[str, float | str], str]] = ()
    helpers: Mapping[str, str] = field(default_factory=dict)
    declarations: TypedDeclarations = field(default_factory=TypedDeclarations)
    remarks: Sequence[str] = ()
    computed: Mapping[str, str] = field(default_factory=dict)
    doubts: Sequence[str] = ()

    def model(self) -> Model:
        model = self._built()
        assert isinstance(model.rule, Equations)
        starts = Starts(self.computed, model.rule.vocabulary, (*self.state, *self.params))
        return model.with_computed(starts.sources(self.params)).with_doubts(self.doubts)

    def _built(self) -> Model:
        if self.kind == "stochastic":
            return from_reactions(
                self.reactions, self.state, self.params, kind="stochastic", helpers=self.helpers, **self.declarations
            )
        return from_equations(
            self.equations, self.state, self.params, kind=self.kind, helpers=self.helpers, **self.declarations
        )
