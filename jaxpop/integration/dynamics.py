"""A model's equations as the time loop sees them: numbers as arrays, and everything else as one hashable form."""

import copy
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler import vector_math
from jaxpop.compiler.features import is_linear
from jaxpop.compiler.layout import Layout, Leaves, SomeLeaves
from jaxpop.compiler.operations import Evaluation
from jaxpop.compiler.program import Program
from jaxpop.compiler.rarely import any_member
from jaxpop.compiler.round_off import round_off
from jaxpop.errors import InputError
from jaxpop.hints import PyTree
from jaxpop.integration import draws
from jaxpop.integration.cancellation import Cancellation
from jaxpop.integration.coupling import Coupling, coupling_of
from jaxpop.integration.logarithms import floored_exp, log_of_none, logarithm_after_jump, next_to_nothing
from jaxpop.integration.past import Delays, Past
from jaxpop.integration.status import DIVERGED, LEFT_DOMAIN, OK
from jaxpop.integration.totals import Totals

Angle = TypeVar("Angle", np.ndarray, Array)

# Populations that are all below this are raised together. Three of them still multiply to a normal number.
_ALL_RARE = math.log(1e-60)


class Pace(NamedTuple):
    """How the loop is laid out: steps between two looks at its condition, and steps per iteration.

    Only XLA on an accelerator has blocks. There a loop whose length depends on data waits for the host.
    """

    block: int = 1
    unroll: int = 1


@dataclass(frozen=True)
class Form:
    """What decides the compiled code, beside the rule. The flags are per leaf."""

    layout: Layout
    parameter_names: tuple[str, ...]
    dtype: np.dtype
    positive: tuple[bool, ...]
    angle: tuple[bool, ...]
    proportional: tuple[bool, ...]  # the rule gives 0 wherever the leaf is 0, as for a closed population
    logged: tuple[bool, ...]  # carried as a logarithm
    pace: Pace = Pace()  # noqa: RUF009
    timed: bool = False  # the rule uses t
    forced: bool = False  # the rule uses t, or a variable that runs on by itself as t does
    noise: Layout | None = None  # of the draws that the rule takes
    spreading: tuple[bool, ...] = ()  # of a population over cells or stages, which is closed only as a whole
    stopped: tuple[bool, ...] = ()  # positive, with a diffusion that vanishes at 0 and so cannot carry it past
    vanishing: tuple[bool, ...] = ()  # gets to exactly 0 by a jump, or under a rule that is 0/0 or steep there
    clipped: tuple[bool, ...] = ()  # positive, with a rule that has no value below 0, where a stage may lie
    counted: tuple[bool, ...] = ()  # a species of a stochastic process that is a whole number
    clocked: bool = False  # a jump comes at given times
    loops: bool = False  # the rule has a loop that may end only for states in the domain

    @property
    def status_dtype(self) -> type:
        """As wide as the state, so that both fill the same vector lanes."""
        return np.int64 if self.dtype == np.float64 else np.int32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diffusion:
    """`program` maps (state, t, a normal per process) to each leaf's kick, then each leaf's variance, per unit time."""

    program: Program
    processes: Layout = dataclasses.field(metadata={"static": True})


@dataclass(frozen=True)
class Equations:
    """What all members of an ensemble have in common."""

    program: Program
    params: tuple[np.ndarray, ...]
    form: Form = dataclasses.field(metadata={"static": True})
    diffusion: Diffusion | None
    declared_sizes: np.ndarray | None  # for an adaptive solver: each variable's default start, or a huge number for 0
    totals: Totals | None  # within which tangent vectors and equilibria lie
    delays: Delays | None
    events: Program | None  # of a stochastic process of reactions
    cancellation: Cancellation | None


class Method(Protocol):
    """What an observer may know of the solver."""

    @property
    def adaptive(self) -> bool: ...

    @property
    def evaluations(self) -> int: ...

    @property
    def degree(self) -> int: ...

    @property
    def tolerance(self) -> float: ...


class Constants(NamedTuple):
    """What belongs to one member and never changes."""

    swept: Mapping[str, Array]  # its own values of parameters
    absent: SomeLeaves = ()  # for each logged leaf, where it started at exactly 0
    key: Array | None = None  # of its noise

    def with_parameters(self, changed: Mapping[str, Array]) -> "Constants":
        return self._replace(swept={**self.swept, **changed})


class Slopes(NamedTuple):
    """What the rule gives at one state."""

    changes: Leaves  # the state's derivative
    rates: Leaves  # that of the coordinates
    per_capita: SomeLeaves  # of each logged leaf that is a factor of its own rule, also where it is absent


class Dynamics:
    """One member's equations, at its own parameters.

    The loop carries *coordinates* y, from which `natural` gives the state x. They differ for logged leaves,
    where y = log x. A logged element that starts at exactly 0 is `absent`, and keeps y = x.
    """

    def __init__(self, equations: Equations, method: Method, constants: Constants) -> None:
        self.form = form = equations.form
        self._layout = form.layout
        self.method = method
        self.structure = equations.program.structure
        self.absent = constants.absent or (None,) * len(form.logged)
        self.diffusion = equations.diffusion
        self.totals = equations.totals
        self.params = tuple(constants.swept.get(*default) for default in zip(form.parameter_names, equations.params))
        self._rule = equations.program.bind(self.params)
        self._key = constants.key
        self._cancellation = equations.cancellation
        # What the rule takes after the time: the draws, which are 0 until they are `drawn`, and the delayed states.
        self._given: Leaves = tuple(
            jnp.zeros(shape, form.dtype) for shape in (form.noise.leaf_shapes if form.noise else ())
        )
        self._past: Past | None = None
        self._read_by(self._untraced_slopes)
        sizes = equations.declared_sizes
        self.declared_sizes = () if sizes is None else form.layout.unflatten(sizes)
        if constants.key is None and (form.noise or self.diffusion or equations.events):
            raise InputError(
                "This calculation needs a deterministic model. Pass model.without_noise(), or study the noisy "
                "model with jp.simulate or jp.monte_carlo."
            )
        if self.diffusion:
            self._kicks = self.diffusion.program.bind(self.params)
        if equations.events:
            self.next_event = equations.events.bind(self.params)
        self.delays = equations.delays
        self.delay_lengths: Leaves = ()
        if self.delays:
            anywhere = tuple(jnp.zeros(shape, form.dtype) for shape in form.layout.leaf_shapes)
            self.delay_lengths = tuple(
                length.astype(float) for length in self.measure(self.delays.lengths)(anywhere, 0)
            )
            self._history = self.measure(self.delays.history)

    def recalling(self, past: Past | None) -> Self:
        """The equations of a member with this past."""
        if past is None:
            return self
        twin = copy.copy(self)
        twin._past = past
        return twin

    def _given_at(self, t: Array | float) -> Leaves:
        if self.delays is None:
            return self._given
        if self._past is None:
            raise InputError("This calculation cannot take a model with delays. Study it with jp.simulate.")
        given = list(self._given)
        early = []
        t = jnp.asarray(t).astype(float)
        for number, length in enumerate(self.delay_lengths):
            y, in_history = self._past.recall(number, length, t)
            history = self._history(self._past.initial, jnp.where(in_history, t - length, 0))
            x = self.natural(tuple(unread if leaf is None else leaf for leaf, unread in zip(y, history)))
            given += [old if leaf is None else jnp.where(in_history, old, new) for leaf, old, new in zip(y, history, x)]
            early.append(in_history)
        if self.delays.in_rule:
            given += [*self._past.initial, jnp.stack(early).astype(self.form.dtype)]
        return tuple(given)

    def rule(self, x: Leaves, t: Array | float) -> Leaves:
        extras = (jnp.asarray(t).astype(self.form.dtype), *self._given_at(t))
        return self._continued(x, self._accurate(x, extras, self._rule(self._in_domain(x), *extras)[: len(x)]))

    def round_off(self, y: Leaves, t: Array) -> Leaves:
        """A bound on the round-off in the `field` that a step may be excused."""
        x = self.floored(y)
        errors = round_off(self._rule, self._in_domain(x), (t.astype(self.form.dtype), *self._given_at(t)))
        if self._cancellation:
            errors = self._cancellation.limited(self.form.layout, x, errors)
        else:  # a per-capita rate that is losing its digits must stall the solver, or it would pass unnoticed
            errors = tuple(jnp.zeros_like(e) if flag else e for e, flag in zip(errors, self.form.proportional))
        return self.on_logged(operator.truediv, errors, x)

    def _in_domain(self, x: Leaves) -> Leaves:
        """A flow's stage may lie outside the domain, where a root has no value and a loop need never end."""
        form = self.form
        if form.clipped:
            return self.clipped(x)
        if not (form.loops and self.method.degree):
            return x
        mirrored = (jnp.where(value < 0, -value, value) if flag else value for value, flag in zip(x, form.positive))
        return tuple(jnp.where(jnp.isfinite(value), value, 1) for value in mirrored)

    def clipped(self, x: Leaves) -> Leaves:
        """The state with 0 in place of each negative value at which the rule would have none."""
        return tuple(jnp.where(value < 0, 0, value) if flag else value for value, flag in zip(x, self.form.clipped))

    def _accurate(self, x: Leaves, extras: Leaves, changes: Leaves) -> Leaves:
        if self._cancellation is None:
            return changes
        return self._cancellation.mended(self._rule, self.form.layout, self.form.proportional, x, extras, changes)

    def _continued(self, x: Leaves, results: Leaves) -> Leaves:
        """A population that has died out stays so, even if its rule is then 0/0."""
        if not self.form.vanishing:
            return results
        # A map's step is short, so it gains by a branch. An accelerator would wait for the host at one.
        return _continued(self.form.vanishing, not self.method.degree and self.form.pace.block == 1, x, results)

    def resting_rule(self, x: Leaves, layer: Array | float) -> tuple[Leaves, Array]:
        """The rule at time 0, in a form whose roots are all the equilibria, and whose Jacobian is regular there.

        Across each conserved total, and each switch on which the state rests, the Jacobian has an eigenvalue that
        stands in for an infinite one. Those come back too, with NaN for the other switches.
        """
        value, across = self._rule_on_switches(x, layer)
        if self.totals is None:
            return value, across
        layout = self.form.layout
        state = layout.flatten(x)
        is_map = self.method.degree == 0
        change = layout.flatten(value) - is_map * state + self.totals.rate * (state - lax.stop_gradient(state))
        value = layout.unflatten(layout.flatten(value) - self.totals.excess(lax.stop_gradient(state), change))
        return value, jnp.append(across, jnp.full(len(self.totals), is_map - self.totals.rate))

    def _rule_on_switches(self, x: Leaves, layer: Array | float) -> tuple[Leaves, Array]:
        return self.rule(x, 0.0), jnp.zeros(0, self.form.dtype)

    def within_totals(self, x: Leaves, vector: Leaves) -> Leaves:
        """A tangent vector at `x`, less what would change a total."""
        if self.totals is None:
            return vector
        state, change = map(self.form.layout.flatten, (x, vector))
        return self.form.layout.unflatten(change - self.totals.excess(state, change))

    @property
    def key(self) -> Array:
        assert self._key is not None
        return self._key

    def drawn(self, tick: Array) -> Self:
        """The equations with the rule's noise held at its values for this tick."""
        assert self.form.noise
        twin = copy.copy(self)
        twin._given = draws.normals(self.key, tick, self.form.noise, self.form.dtype)
        return twin

    def kicks(self, x: Leaves, t: Array, tick: Array) -> tuple[Leaves, Leaves]:
        """The diffusion's random change in each leaf over a unit of time, and its variance."""
        assert self.diffusion
        normals = draws.normals(self.key, tick, self.diffusion.processes, self.form.dtype)
        results = self._kicks(x, t.astype(self.form.dtype), *normals)
        return results[: len(x)], results[len(x) :]

    def measure(self, quantity: Program) -> Callable[[Leaves, Array | float], Leaves]:
        """A traced quantity as a function of state and time."""
        bound = quantity.bind(self.params)
        return lambda x, t: bound(x, jnp.asarray(t).astype(self.form.dtype))

    def mixed(self, quantity: Program) -> Callable[[Leaves, Array | float], Leaves]:
        """`measure`, for a quantity that may switch where the member slides: it is then mixed as the rule is."""
        return self.measure(quantity)

    def within_step(self, quantity: Program) -> Callable[[Leaves, Array | float], Leaves]:
        """`mixed`, for a step's own angles, which run on past ±π. No step control follows a linear quantity's wrap."""
        measure = self.mixed(quantity)
        return measure if is_linear(quantity.structure) else lambda x, t: measure(self.wrapped(x), t)

    def on_logged(self, function: Callable[..., Array], plain: Leaves, *others: Leaves) -> Leaves:
        """`function` of the logged elements of `plain` and `others`; elsewhere `plain` as it is."""
        return tuple(
            value if absent is None else jnp.where(absent, value, function(value, *rest))
            for absent, value, *rest in zip(self.absent, plain, *others)
        )

    def natural(self, y: Leaves) -> Leaves:
        return self.on_logged(jnp.exp, y)

    def floored(self, y: Leaves) -> Leaves:
        """The state with rare populations raised to where their per-capita rates can still be computed."""
        none = log_of_none(self.form.dtype)
        logs = [jnp.where(gone | (v <= none), -jnp.inf, v) for v, gone in zip(y, self.absent) if gone is not None]
        if len(logs) > 1 and self.form.layout.split and self.form.dtype == np.float64:
            # When all are rare they are raised together, which keeps the ratios that a rule may depend on.
            most = lax.stop_gradient(functools.reduce(lambda a, b: jnp.where(a > b, a, b), logs))
            lift = jnp.where((most < _ALL_RARE) & (most > -jnp.inf), _ALL_RARE - most, 0)
            y = self.on_logged(lambda value: value + lift, y)
        return self.but_for_the_extinct(y, self.on_logged(floored_exp, y), next_to_nothing(self.form.dtype))

    def but_for_the_extinct(self, y: Leaves, values: Leaves, instead: float = 0) -> Leaves:
        """The values, with another `instead` for each vanishing population whose logarithm says that it is 0."""
        return tuple(v if gone is None else jnp.where(gone, instead, v) for gone, v in zip(self._extinct(y), values))

    def has_the_extinct(self, y: Leaves) -> Array | None:
        """Whether there is such a population, or None if there cannot be."""
        flags = [gone for gone in self._extinct(y) if gone is not None]
        return any_of(flags) if flags else None

    def _extinct(self, y: Leaves) -> SomeLeaves:
        return tuple(
            value <= log_of_none(value.dtype) if vanishes and logged else None
            for value, vanishes, logged in zip(y, self.form.vanishing or (False,) * len(y), self.form.logged)
        )

    def field(self, y: Leaves, t: Array) -> Leaves:
        """The derivative of a flow's coordinates."""
        return self._field(y, jnp.asarray(t).astype(self.form.dtype), self._given_at(t))

    @property
    def length(self) -> int:
        """The operations that are written out for one reading of the `field`, roughly."""
        return len(self.structure.body)

    @property
    def coupling(self) -> Coupling:
        """Of the model's own variables, also where a solver has packed them."""
        return coupling_of(self.structure, self._layout, not (self.may_slide or self.cancels))

    @property
    def cancels(self) -> bool:
        """Whether the rule is mended where its terms cancel."""
        return self._cancellation is not None

    @property
    def may_slide(self) -> bool:
        """Along a switch. The field is then more than the rule's `slopes`."""
        return False

    def slopes(self, x: Leaves, t: Array) -> Slopes:
        """The derivatives at a `floored` state."""
        return self._slopes(x, jnp.asarray(t).astype(self.form.dtype), self._given_at(t))

    def _read_by(self, slopes: Callable[[Leaves, Array, Leaves], Slopes]) -> None:
        """So that the stages of a step trace, differentiate and batch the rule once between them."""
        self._slopes = jax.jit(slopes)
        self._field = jax.jit(lambda y, t, given: self.but_for_the_extinct(y, slopes(self.floored(y), t, given).rates))

    def _untraced_slopes(self, x: Leaves, t: Array, given: Leaves) -> Slopes:
        evaluation = self._rule.evaluate(self._in_domain(x), (t, *given), quotients=any(self.form.logged))
        return self._slopes_in(x, (t, *given), evaluation)

    def _slopes_in(self, x: Leaves, extras: Leaves, evaluation: Evaluation) -> Slopes:
        changes = self._accurate(x, extras, evaluation.results[: len(x)])
        quotients = (None,) * len(evaluation.quotients) if self._cancellation else evaluation.quotients
        if not quotients:
            changes = self._continued(x, changes)
            return Slopes(changes, changes, (None,) * len(x))
        changes = tuple(
            f if absent is None or g is None else v * g for absent, f, g, v in zip(self.absent, changes, quotients, x)
        )
        changes = self._continued(x, changes)
        rates = tuple(
            f if absent is None else f / jnp.where(absent, 1, v) if g is None else g
            for absent, f, g, v in zip(self.absent, changes, quotients, x)
        )
        per_capita = tuple(None if absent is None else g for absent, g in zip(self.absent, quotients))
        return Slopes(changes, self.on_logged(lambda _, rate: rate, changes, rates), per_capita)

    def jumped(self, y: Leaves, jump: Callable[[Leaves], Leaves]) -> Leaves:
        """The coordinates after a `jump` of the state. A logged population that it makes negative becomes NaN."""
        x = self.floored(y)
        moved = jump(x)
        logs = self.on_logged(logarithm_after_jump, moved, x, y)
        return tuple(old if new is same else log for old, new, same, log in zip(y, moved, x, logs))

    def wrapped(self, y: Leaves) -> Leaves:
        """The coordinates as they are kept after a step: with angles in [-π, π], and no subnormal numbers."""
        if self.form.pace.block > 1:  # XLA keeps them on an accelerator, and every other kernel flushes by itself
            y = tuple(map(_flushed, y))
        return tuple(wrap(value) if angle else value for value, angle in zip(y, self.form.angle))

    def negative(self, y: Leaves) -> list[Array]:
        """For each leaf that is declared positive, where it is not."""
        return [
            value < 0 if absent is None else absent & (value < 0)
            for value, absent, positive in zip(y, self.absent, self.form.positive)
            if positive
        ]

    def status(self, y: Leaves, limit: float = math.inf) -> Array:
        largest_log = math.log(min(limit, float(jnp.finfo(self.form.dtype).max)))
        unbounded = [
            ~(jnp.abs(value) < limit) if absent is None else ~(value < largest_log) & (~absent | ~jnp.isfinite(value))
            for value, absent in zip(y, self.absent)
        ]
        code = jnp.where(any_of(self.negative(y)), LEFT_DOMAIN, jnp.where(any_of(unbounded), DIVERGED, OK))
        return code.astype(self.form.status_dtype)


def over_rows(form: Form, function: Callable[[Array], PyTree], rows: Array) -> PyTree:
    """`function` of each row. A loop keeps a kernel's code short, but costs an accelerator a launch for each pass."""
    return lax.map(function, rows) if form.pace.block == 1 else jax.vmap(function)(rows)


def wrap(angle: Angle) -> Angle:
    """The same angle in [-π, π]. One that is already there comes back unchanged."""
    return angle - 2 * math.pi * (angle * (0.5 / math.pi)).round()


def _flushed(y: Array) -> Array:
    """0 in place of a subnormal number, with the same derivative: an absent population may still invade."""
    return y - lax.stop_gradient(jnp.where(jnp.abs(y) < jnp.finfo(y.dtype).tiny, y, 0))


def any_of(flags: Sequence[Array]) -> Array:
    """Whether any element of any leaf is set."""
    return functools.reduce(jnp.logical_or, [flag.any() for flag in flags]) if flags else jnp.asarray(False)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _continued(vanishing: tuple[bool, ...], branches: bool, x: Leaves, results: Leaves) -> Leaves:
    def zeros_where_undefined() -> Leaves:
        parts = zip(x, results, vanishing)
        return tuple(jnp.where((value == 0) & jnp.isnan(new), 0, new) if flag else new for value, new, flag in parts)

    if not branches:
        return zeros_where_undefined()
    total = functools.reduce(jnp.add, [new.sum() for new in itertools.compress(results, vanishing)])
    return lax.cond(any_member(jnp.isnan(total)), zeros_where_undefined, lambda: results)


@_continued.defjvp
def _still_undefined(
    vanishing: tuple[bool, ...], branches: bool, primals: tuple[Leaves, Leaves], tangents: tuple[Leaves, Leaves]
) -> tuple[Leaves, Leaves]:
    # The rule has a limit there, but no derivative.
    return _continued(vanishing, branches, *primals), tangents[1]


def to_coordinates(form: Form, x: Leaves) -> tuple[Leaves, SomeLeaves]:
    """The loop's coordinates of a state, and which logged elements are absent."""
    absent = tuple(value <= 0 if logged else None for value, logged in zip(x, form.logged))
    y = tuple(
        value if gone is None else jnp.where(gone, value, vector_math.log(jnp.where(gone, 1, value)))
        for value, gone in zip(x, absent)
    )
    return y, absent
