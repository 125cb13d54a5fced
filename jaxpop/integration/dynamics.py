"""A model's equations as the time loop sees them: numbers as arrays, and everything else as one hashable form."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.compiler import vector_math
from jaxpop.compiler.layout import Layout, Leaves, SomeLeaves
from jaxpop.compiler.program import Program
from jaxpop.errors import InputError
from jaxpop.hints import PyTree
from jaxpop.integration import draws
from jaxpop.integration.status import DIVERGED, LEFT_DOMAIN, OK

Angle = TypeVar("Angle", np.ndarray, Array)

# Populations that are all below this are raised together. Three of them still multiply to a normal number.
_ALL_RARE = math.log(1e-60)
# The floor of a single population, as a power of the least normal number: the product of two is still normal.
_FLOOR_POWER = 0.45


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
    noise: Layout | None = None  # of the draws that the rule takes
    stopped: tuple[bool, ...] = ()  # positive, with a diffusion that vanishes at 0 and so cannot carry it past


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


class Dynamics:
    """One member's equations, at its own parameters.

    The loop carries *coordinates* y, from which `natural` gives the state x. They differ for logged leaves,
    where y = log x. A logged element that starts at exactly 0 is `absent`, and keeps y = x.
    """

    def __init__(self, equations: Equations, method: Method, constants: Constants) -> None:
        self.form = form = equations.form
        self.method = method
        self.absent = constants.absent
        self.diffusion = equations.diffusion
        self.params = tuple(constants.swept.get(*default) for default in zip(form.parameter_names, equations.params))
        self._rule = equations.program.bind(self.params)
        self._key = constants.key
        self._held: Leaves = ()
        # So that the stages of a step trace, differentiate and batch the rule once between them.
        self._field = jax.jit(lambda y, t, held: self._untraced_slopes(self.floored(y), t, held)[1])
        self._slopes = jax.jit(self._untraced_slopes)
        sizes = equations.declared_sizes
        self.declared_sizes = () if sizes is None else form.layout.unflatten(sizes)
        if constants.key is None and (form.noise or self.diffusion):
            raise InputError(
                "This calculation needs a deterministic model. Pass model.without_noise(), or study the noisy "
                "model with jp.simulate or jp.monte_carlo."
            )
        if self.diffusion:
            self._kicks = self.diffusion.program.bind(self.params)

    def rule(self, x: Leaves, t: Array | float) -> Leaves:
        return self._rule(x, jnp.asarray(t).astype(self.form.dtype), *self._held)

    def drawn(self, tick: Array) -> "Dynamics":
        """The equations with the rule's noise held at its values for this tick."""
        assert self._key is not None and self.form.noise
        twin = copy.copy(self)
        twin._held = draws.normals(self._key, tick, self.form.noise, self.form.dtype)
        return twin

    def kicks(self, x: Leaves, t: Array, tick: Array) -> tuple[Leaves, Leaves]:
        """The diffusion's random change in each leaf over a unit of time, and its variance."""
        assert self._key is not None and self.diffusion
        normals = draws.normals(self._key, tick, self.diffusion.processes, self.form.dtype)
        results = self._kicks(x, t.astype(self.form.dtype), *normals)
        return results[: len(x)], results[len(x) :]

    def measure(self, quantity: Program) -> Callable[[Leaves, Array | float], Leaves]:
        """A traced quantity as a function of state and time."""
        bound = quantity.bind(self.params)
        return lambda x, t: bound(x, jnp.asarray(t).astype(self.form.dtype))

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
        logs = [jnp.where(gone, -jnp.inf, value) for value, gone in zip(y, self.absent) if gone is not None]
        if len(logs) > 1 and self.form.layout.split and self.form.dtype == np.float64:
            # When all are rare they are raised together, which keeps the ratios that a rule may depend on.
            most = lax.stop_gradient(functools.reduce(lambda a, b: jnp.where(a > b, a, b), logs))
            lift = jnp.where((most < _ALL_RARE) & (most > -jnp.inf), _ALL_RARE - most, 0)
            y = self.on_logged(lambda value: value + lift, y)
        return self.on_logged(_floored_exp, y)

    def field(self, y: Leaves, t: Array) -> Leaves:
        """The derivative of a flow's coordinates."""
        return self._field(y, jnp.asarray(t).astype(self.form.dtype), self._held)

    def slopes(self, x: Leaves, t: Array) -> tuple[Leaves, Leaves]:
        """At a `floored` state, its own derivative and that of the coordinates."""
        return self._slopes(x, jnp.asarray(t).astype(self.form.dtype), self._held)

    def _untraced_slopes(self, x: Leaves, t: Array, held: Leaves) -> tuple[Leaves, Leaves]:
        if not any(self.form.logged):
            return (self._rule(x, t, *held),) * 2
        changes, quotients = self._rule.with_quotients(x, t, *held)
        changes = tuple(
            f if absent is None or g is None else v * g for absent, f, g, v in zip(self.absent, changes, quotients, x)
        )
        rates = tuple(
            f if absent is None else f / jnp.where(absent, 1, v) if g is None else g
            for absent, f, g, v in zip(self.absent, changes, quotients, x)
        )
        return changes, self.on_logged(lambda _, rate: rate, changes, rates)

    def wrapped(self, y: Leaves) -> Leaves:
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
        # As wide as the state, so that both fill the same vector lanes.
        return code.astype(np.int64 if self.form.dtype == np.float64 else np.int32)


def over_rows(form: Form, function: Callable[[Array], PyTree], rows: Array) -> PyTree:
    """`function` of each row. A loop keeps a kernel's code short, but costs an accelerator a launch for each pass."""
    return lax.map(function, rows) if form.pace.block == 1 else jax.vmap(function)(rows)


def wrap(angle: Angle) -> Angle:
    """The same angle in [-π, π]. One that is already there comes back unchanged."""
    return angle - 2 * math.pi * (angle * (0.5 / math.pi)).round()


def any_of(flags: Sequence[Array]) -> Array:
    """Whether any element of any leaf is set."""
    return functools.reduce(jnp.logical_or, [flag.any() for flag in flags]) if flags else jnp.asarray(False)


@jax.custom_jvp
def _floored_exp(y: Array) -> Array:
    floor = _FLOOR_POWER * math.log(jnp.finfo(y.dtype).tiny)
    return vector_math.exp_of_normal(jnp.where(y < floor, floor, y))


@_floored_exp.defjvp
def _floored_exp_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Below the floor too, so that tangent vectors see a rare population's effect on the others.
    x = _floored_exp(*primals)
    return x, x * tangents[0]


def to_coordinates(form: Form, x: Leaves) -> tuple[Leaves, SomeLeaves]:
    """The loop's coordinates of a state, and which logged elements are absent."""
    absent = tuple(value <= 0 if logged else None for value, logged in zip(x, form.logged))
    y = tuple(
        value if gone is None else jnp.where(gone, value, vector_math.log(jnp.where(gone, 1, value)))
        for value, gone in zip(x, absent)
    )
    return y, absent
