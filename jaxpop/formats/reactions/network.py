"""A list of reactions as a model."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, TypeAlias, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpop.compiler.intervals import NoRange, interpolation, ranges_of
from jaxpop.doubts import gathered, warn
from jaxpop.errors import InputError, unknown_name, whole_number
from jaxpop.formats.equations.evaluation import Scope
from jaxpop.formats.equations.formula import Formula, entries_of
from jaxpop.formats.equations.functions import FUNCTIONS
from jaxpop.formats.equations.rule import Equations, Text, TypedDeclarations, from_equations
from jaxpop.formats.equations.vocabulary import Expression, Vocabulary
from jaxpop.formats.reactions.net_rates import differences_in, is_net
from jaxpop.formats.reactions.schemes import Changes, changes_of
from jaxpop.hints import Entries
from jaxpop.systems.kinds import Flow
from jaxpop.systems.model import Model
from jaxpop.systems.process import Process

Reaction: TypeAlias = tuple[str | Changes, str | float] | Sequence[str | float | Changes]
"""What it changes, and its rate."""

_KINDS = ("flow", "stochastic")

_INTERPOLATED = interpolation(functools.partial(FUNCTIONS["interp"].apply, jnp))
_FOR_RANGES = FUNCTIONS | {"interp": FUNCTIONS["interp"]._replace(apply=lambda xp, *given: _INTERPOLATED(*given))}


def ceiling_of(
    rate: Expression, vocabulary: Vocabulary, values: Mapping[str, Array], begin: Array, end: Array
) -> Array:
    """An upper bound on a rate between two times. It is infinite over a pole, and NaN where the rate is."""

    def at(t: Array) -> list[Array]:
        scope = Scope(vocabulary, {**values, "t": t}, t.dtype, functions=_FOR_RANGES)
        return [jnp.asarray(scope.evaluate(rate), t.dtype)]

    try:
        return ranges_of(at, begin, end)[0][-1]
    except NoRange as lacking:
        raise rate.source.error(
            rate.tree.position, f"a stochastic model cannot take {lacking} of the time. Write it another way."
        ) from None


class Network:
    """The reactions of a `Process`. Each rate is a helper of the `vocabulary`."""

    def __init__(self, vocabulary: Vocabulary, changes: Mapping[str, Changes], params: Collection[str]) -> None:
        self.vocabulary = vocabulary
        self.rates = [vocabulary.helpers[name] for name in changes]
        self.is_timed = bool(vocabulary.readers(["t"]).intersection(changes))
        self._changes = [
            {
                name: Formula(change, f"The change in {name!r}", vocabulary, params)
                if isinstance(change, str)
                else change
                for name, change in own.items()
            }
            for own in changes.values()
        ]
        self.fractional = {
            name for own in self._changes for name, change in own.items() if callable(change) or change % 1
        }

    def propensities(self, s: Entries, p: Entries, t: Array) -> list[Array]:
        scope = Scope(self.vocabulary, {**entries_of(self.vocabulary, s, p), "t": t}, s[0].dtype)
        return [jnp.asarray(scope.evaluate(rate), t.dtype) for rate in self.rates]

    def ceilings(self, s: Entries, p: Entries, begin: Array, end: Array) -> list[Array]:
        values = entries_of(self.vocabulary, s, p)
        return [ceiling_of(rate, self.vocabulary, values, begin, end) for rate in self.rates]

    def changes(self, p: Entries) -> list[Mapping[str, ArrayLike]]:
        return [{name: step(p) if callable(step) else step for name, step in own.items()} for own in self._changes]


def from_reactions(
    reactions: Sequence[Reaction],
    state: Mapping[str, ArrayLike],
    params: Mapping[str, ArrayLike] | None = None,
    *,
    kind: Literal["flow", "stochastic"],
    helpers: Mapping[str, Text] | None = None,
    max_reactions: float = 1e8,
    **declarations: Unpack[TypedDeclarations],
) -> Model:
    """A model from reactions, such as births, deaths and infections: their rate equations, or the exact process.

    Args:
        reactions: pairs of what happens and its rate, such as `("S + I -> 2 I", "b*S*I/N")` and `("I ->", "g*I")`. The
            rate is the whole propensity, as an expression like those of `jp.from_equations`; it may use `t`. What
            happens may also be the change in each species: `{"S": -1, "I": 1}`, or an expression of the parameters.
        state: each species and its default initial condition.
        params: the parameters' names and values; scalars or arrays.
        kind: "flow" for the rate equations. "stochastic" for whole individuals and one reaction at a time, by
            Gillespie's method; its `without_noise()` is the flow.
        helpers: named expressions for the rates to use. The rates become the helpers `rate1`, `rate2` and so on.
        max_reactions: after which a member of a stochastic model is given up.
        declarations: as for `jp.from_equations`. By default every species is `positive`. A stochastic model takes no
            delay, `noise` or `diffusion`, and its `solver` is that of its flow.

    Returns:
        A `Flow`, or a model with noise for `jp.simulate`, `jp.monte_carlo`, `jp.compare`, `jp.response` and
        `jp.sobol_indices`.

    Example:
        >>> import jaxpop as jp
        >>> deaths = jp.from_reactions([("N ->", "d*N")], {"N": 50}, {"d": 1}, kind="stochastic")
        >>> jp.simulate(deaths, time=40).final.item()
        0.0
    """
    if kind not in _KINDS:
        raise unknown_name(kind, _KINDS, "kind of model")
    for title, given in (("state", state), ("params", params or {}), ("helpers", helpers or {})):
        if not isinstance(given, Mapping):
            raise InputError(f"{title} must be a dict with one item per name, not {given!r:.60}.")
    changes, rates = _checked(reactions, state, {*state, *(params or ()), *(helpers or ())})
    species = [name for name in state if any(name in own for own in changes.values())]
    for name in (name for name in species if np.ndim(state[name])):
        raise InputError(
            f"The species {name!r} is an array. Give each of its elements a name and reactions of its own."
        )
    equations = {name: _sum({rate: own[name] for rate, own in changes.items() if name in own}) for name in state}
    declarations.setdefault("positive", species)
    declarations["name"] = declarations.get("name") or "reactions"
    flow = from_equations(equations, state, params, kind="flow", helpers={**(helpers or {}), **rates}, **declarations)
    if kind == "flow":
        return flow
    if flow.noisy:
        raise InputError("A stochastic model has the noise of its reactions alone. Leave out noise= and diffusion=.")
    assert isinstance(flow, Flow) and isinstance(flow.rule, Equations)
    network = Network(flow.rule.vocabulary, changes, flow.params)
    process = Process.of(flow, network, species, float(whole_number("max_reactions", max_reactions)))
    with gathered() as doubts:
        _doubt_net_rates(network, rates, flow)
    return process.with_doubts(doubts)


def _doubt_net_rates(network: Network, rates: Mapping[str, Text], flow: Flow) -> None:
    differences = differences_in(rates, network.vocabulary, flow.state)
    if not any(differences):
        return
    with jax.enable_x64(True):
        steps = network.changes(flow.parameter_layout.record(flow.params.values()))
    changes = [{name: np.asarray(step).item() for name, step in own.items()} for own in steps]
    doubted = [
        f"reaction {number}, {rate!r:.60}"
        for number, (rate, parts, own) in enumerate(zip(rates.values(), differences, changes), start=1)
        if any(is_net(part, own, changes) for part in parts)
    ]
    if doubted:
        warn(
            f"{flow.name!r} seems to have a net rate, forward less backward, in {' and in '.join(doubted)}. As a "
            "propensity that gives too little variance, and stops where the two balance. Write each direction as a "
            "reaction of its own. If it is meant as it is, put it inside max(0, ...)."
        )


def _checked(
    reactions: object, state: Collection[str], taken: Collection[str]
) -> tuple[dict[str, Changes], dict[str, Text]]:
    """Each reaction's changes and its rate, under the name of the rate's helper."""
    example = '[("S + I -> 2 I", "b*S*I"), ("I ->", "g*I")]'
    if isinstance(reactions, str) or not isinstance(reactions, Sequence) or not reactions:
        raise InputError(f"reactions must be a list such as {example}, not {reactions!r:.60}.")
    stem = "rate"
    while any(f"{stem}{number}" in taken for number in range(1, len(reactions) + 1)):
        stem += "_"
    changes = {}
    rates = {}
    for number, reaction in enumerate(reactions, start=1):
        if not isinstance(reaction, list | tuple) or len(reaction) != 2 or isinstance(reaction[1], list | tuple):
            raise InputError(
                f"Reaction {number} must be what happens and its rate, as in {example}, not {reaction!r:.60}."
            )
        changes[f"{stem}{number}"] = changes_of(reaction[0], state, f"Reaction {number}")
        rates[f"{stem}{number}"] = reaction[1]
    return changes, rates


def _sum(changes: Changes) -> str:
    """Of each rate times its change."""
    terms = []
    for rate, change in changes.items():
        if isinstance(change, str):
            terms.append(f"+ ({change})*{rate}")
        else:
            terms.append(f"{'-' if change < 0 else '+'} {f'{abs(change):.17g}*' * (abs(change) != 1)}{rate}")
    return " ".join(terms).removeprefix("+ ") or "0"
