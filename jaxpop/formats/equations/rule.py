"""Typed equations as the rule of a map or a flow."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TypeAlias, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpop.errors import InputError, unknown_name
from jaxpop.formats.equations.drivers import drivers_in
from jaxpop.formats.equations.evaluation import MOST_OPERATIONS, Scope
from jaxpop.formats.equations.formula import Formula, entries_of
from jaxpop.formats.equations.functions import Operand
from jaxpop.formats.equations.jumps import typed_jumps, typed_values
from jaxpop.formats.equations.vocabulary import Expression, Vocabulary, as_text
from jaxpop.hints import Entries
from jaxpop.integration.solvers import Solver
from jaxpop.systems.entries import checked_noise
from jaxpop.systems.functions import TypedRule
from jaxpop.systems.kinds import Flow, Map
from jaxpop.systems.model import Declarations, Model

MOST_CHARACTERS = 100_000

_KINDS: dict[str, Callable[..., Model]] = {"map": Map, "flow": Flow}
_DERIVATIVE = re.compile(r"d(\w+)/dt")

Text: TypeAlias = str | float | Sequence[str | float]
"""An expression or a number, or a list of them for an array entry."""


class TypedDeclarations(Declarations, total=False):
    """What typed equations may declare. Only a flow takes these two."""

    solver: Solver | None
    diffusion: Mapping[str, Text] | None


class Equations(TypedRule):
    """A rule, `rule(s, p, t)` or `rule(s, p, t, w)`, that keeps the text it was made from."""

    def __init__(self, vocabulary: Vocabulary, equations: Mapping[str, Expression]) -> None:
        self.vocabulary = vocabulary
        self.equations = dict(equations)

    @property
    def helpers(self) -> Vocabulary:
        return self.vocabulary

    def __call__(self, s: Entries, p: Entries, t: Array, *draws: Entries) -> list[Operand]:
        moving = {**entries_of(self.vocabulary, s, *draws), "t": t}
        values = {**moving, **entries_of(self.vocabulary, p)}
        scope = Scope(self.vocabulary, values, s[0].dtype, self.vocabulary.readers(moving))
        results = []
        for (name, equation), entry in zip(self.equations.items(), s):
            value = scope.evaluate(equation)
            if np.shape(value) not in (entry.shape, ()):
                raise InputError(
                    f"{equation.source.title} gives shape {np.shape(value)}, but {name!r} has shape {entry.shape}. "
                    "Take one element, as in x[0], or a total, as in sum(x)."
                )
            results.append(jnp.broadcast_to(value, entry.shape) if np.shape(value) != entry.shape else value)
        return results


def from_equations(
    equations: Mapping[str, Text],
    state: Mapping[str, ArrayLike],
    params: Mapping[str, ArrayLike] | None = None,
    *,
    kind: str,
    helpers: Mapping[str, Text] | None = None,
    **declarations: Unpack[TypedDeclarations],
) -> Model:
    """A `Map` or a `Flow` from equations typed as text. It compiles to the same code as a Python rule.

    Args:
        equations: for each state entry, its next value (a map) or its derivative (a flow). They may use the
            state, the parameters, the helpers, `t` and `pi`; `+ - * / % @` and `^` or `**`; comparisons, `and`,
            `or`, `not` and `where(condition, a, b)`; and the usual functions, such as `exp`, `log` and `max`.
            `delay(N, tau)` is what N was a constant time ago, and `interp(t, T, X)` reads a measured series.
        state: the entries' names and default initial conditions; scalars or arrays.
        params: the parameters' names and values; scalars or arrays.
        kind: "map" or "flow".
        helpers: named expressions, in any order, for the equations and each other to use.
        declarations: the other arguments of `Map` or `Flow`. `forcing_period` may be an expression of the
            parameters, such as "2*pi/omega". The equations read the draws of `noise` by name, and `diffusion`
            is a dict of expressions: the amplitude for each state entry that has one. In `jumps`, the times, the
            conditions and the new values are expressions too: `{"when": "N > 10", "set": {"N": "N/2"}}`. So
            is the `history`, in which a state entry stands for its initial condition.

    Returns:
        A `Map` or a `Flow`, according to `kind`.

    Example:
        >>> import jaxpop as jp
        >>> ricker = jp.from_equations({"N": "N*exp(r*(1 - N))"}, {"N": 0.1}, {"r": 1.5}, kind="map")
        >>> round(jp.simulate(ricker, time=100).final.item(), 6)
        1.0
    """
    if not isinstance(kind, str) or kind not in _KINDS:
        raise unknown_name(kind, _KINDS, "kind of model")
    params = {} if params is None else params
    for title, given in (("equations", equations), ("state", state), ("params", params)):
        if not isinstance(given, Mapping):
            raise InputError(f"{title} must be a dict with one item per name, not {given!r:.60}.")
    allowed = (TypedDeclarations if kind == "flow" else Declarations).__annotations__
    for option in declarations:
        if option not in allowed:
            raise unknown_name(option, allowed, f"option of a {kind}")
    texts = [*equations.items(), *(helpers.items() if isinstance(helpers, Mapping) else ())]
    if sum(len(as_text(text, f"The expression for {name!r}")) for name, text in texts) > MOST_CHARACTERS:
        raise InputError(f"The equations pass the limit of {MOST_CHARACTERS:,} characters in all. Use array entries.")
    noise = checked_noise(declarations.get("noise", ()))
    vocabulary = Vocabulary(("t", *state, *params, *noise), helpers)
    by_entry = _by_entry(equations, state, kind)
    rule = Equations(
        vocabulary, {name: vocabulary.read(by_entry[name], f"The equation for {name!r}") for name in state}
    )
    expressions = [*rule.equations.values(), *vocabulary.helpers.values()]
    _refuse_long_programs(expressions)
    arguments: dict[str, object] = {**declarations, "noise": noise, "name": declarations.get("name") or "equations"}
    if (diffusion := declarations.get("diffusion")) is not None:
        arguments["diffusion"] = _diffusion(diffusion, vocabulary, state, noise)
    if "jumps" in declarations:
        arguments["jumps"] = typed_jumps(declarations["jumps"], vocabulary, state, params)
    arguments["history"] = typed_values(declarations.get("history"), "history", vocabulary, (*state, *params))
    parts = jax.tree.leaves([arguments["history"], arguments.get("jumps")])
    expressions += [part.expression for part in parts if isinstance(part, Formula)]
    rule.drivers = drivers_in(expressions, vocabulary, params)
    period = declarations.get("forcing_period")
    if isinstance(period, str) and period not in params:
        arguments["forcing_period"] = Formula(period, "forcing_period", vocabulary, params)
    return _KINDS[kind](rule, state, params, **arguments)


def _refuse_long_programs(expressions: Iterable[Expression]) -> None:
    """Tracing would find it out too, but only after seconds."""
    count = sum(expression.tree.operations for expression in expressions)
    if count > MOST_OPERATIONS:
        raise InputError(f"The equations have {count:,} operations, and the limit is {MOST_OPERATIONS:,}. Use arrays.")


def _diffusion(given: object, vocabulary: Vocabulary, state: Collection[str], noise: Collection[str]) -> Equations:
    if not isinstance(given, Mapping):
        raise InputError(f'diffusion must be a dict such as {{"N": "sigma*N"}}, not {given!r:.60}.')
    for name in given:
        if name not in state:
            raise unknown_name(name, state, "state entry in diffusion")
    amplitudes = {name: vocabulary.read(given.get(name, 0), f"The diffusion of {name!r}") for name in state}
    for amplitude in amplitudes.values():
        if drawn := vocabulary.reach(amplitude.reads).intersection(noise):
            raise InputError(f"{amplitude.source.title} uses the draw {min(drawn)!r}. Give the amplitude alone.")
    return Equations(vocabulary, amplitudes)


def _by_entry(equations: Mapping[str, Text], state: Collection[str], kind: str) -> dict[str, Text]:
    by_entry = {}
    for key, text in equations.items():
        derivative = _DERIVATIVE.fullmatch(str(key).replace(" ", ""))
        if derivative and kind == "map":
            raise InputError(f'{key!r} is a derivative, but the kind is "map". Make it a "flow".')
        name = derivative[1] if derivative else key
        if name not in state:
            raise InputError(
                f"{unknown_name(name, state, 'state entry')} Each equation is named after its state entry; other "
                "expressions go under helpers."
            )
        if name in by_entry:
            raise InputError(f"{name!r} has two equations. Keep one.")
        by_entry[name] = text
    for name in state:
        if name not in by_entry:
            raise InputError(f"The state entry {name!r} has no equation. Add one, or move it to the parameters.")
    return by_entry
