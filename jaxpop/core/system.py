"""A model as the time loop sees it: numbers as arrays, and everything else as one hashable form."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import draws, vector_math
from jaxpop.core.diffusion import Diffusion
from jaxpop.core.layout import Layout, Leaves
from jaxpop.core.program import Program
from jaxpop.core.status import DIVERGED, LEFT_DOMAIN, OK
from jaxpop.errors import InputError

if TYPE_CHECKING:
    from jaxpop.core.model import Model
    from jaxpop.core.solvers import Solver


class Pace(NamedTuple):
    """How the loop is laid out: steps between two looks at its condition, and steps per iteration."""

    block: int = 1
    unroll: int = 1
    packed: bool = False  # whether the rule's shared numbers are kept in one array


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
    pace: Pace
    timed: bool = False  # the rule uses t
    noise: Layout | None = None  # of the draws that the rule takes
    stopped: tuple[bool, ...] = ()  # positive, with a diffusion that vanishes at 0 and so cannot carry it past


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    program: Program
    params: tuple[Any, ...]
    solver: "Solver"
    form: Form = dataclasses.field(metadata={"static": True})
    diffusion: Diffusion | None = None
    declared_sizes: Any = None  # for an adaptive solver: each variable's default start, or a huge number for 0

    @classmethod
    def of(cls, model: "Model", dtype: Any = np.float64, pace: Pace = Pace()) -> "System":  # noqa: B008
        layout = model.layout
        positive = layout.leaves_in(model.positive)
        # Only flows need the probe in order to run, and it costs a small compilation.
        proportional = proportional_leaves(model) if model.kind == "flow" else (False,) * len(positive)
        stopped: tuple[bool, ...] = ()
        if model.diffusion is not None:
            vanishing, linear = _diffusion_near_zero(model)
            proportional = tuple(a and b for a, b in zip(proportional, linear))
            stopped = tuple(a and b and not c for a, b, c in zip(positive, vanishing, proportional))
        form = Form(
            layout=layout,
            parameter_names=tuple(model.params),
            dtype=np.dtype(dtype),
            positive=positive,
            angle=layout.leaves_in(model.angles),
            proportional=proportional,
            logged=tuple(a and b for a, b in zip(positive, proportional)),
            pace=pace,
            timed=model.uses_time,
            noise=model.noise_layout,
            stopped=stopped,
        )
        params = tuple(value.astype(dtype) for value in model.params.values())
        sizes = np.abs(np.concatenate([value.ravel() for value in model.state.values()]))
        declared = np.where(sizes > 0, sizes, 1e30).astype(dtype) if model.solver.adaptive else None
        solver = model.solver.for_period(model.period())
        return cls(model.program(dtype), params, solver, form, model.diffusion_program(dtype), declared)


_ALL_RARE = math.log(1e-60)
_PROBES = 96
_DRAW_COST = 80


def proportional_leaves(model: "Model") -> tuple[bool, ...]:
    """Which leaves the rule maps to 0 whenever they are 0, tried at random states, parameters and times.

    Parameters are random too, so that an inflow whose rate defaults to 0 is still seen.
    """
    state, results = _probe(model, model.program(np.float64), model.noise_layout, 0.0)
    return tuple(not (np.abs(r[x == 0]) > 0).any() for x, r in zip(state, results))


def _diffusion_near_zero(model: "Model") -> tuple[list[bool], list[bool]]:
    """For each leaf, whether its noise vanishes with it, and whether it does so at least in proportion."""
    diffusion, small = model.diffusion_program(np.float64), 1e-120
    assert diffusion is not None

    def variance_below(floor: float, bound: float) -> list[bool]:
        state, results = _probe(model, diffusion.program, diffusion.processes, floor)
        return [not (r[x == floor] > bound).any() for x, r in zip(state, results[len(state) :])]

    return variance_below(0.0, 0.0), variance_below(small, 1e24 * small**2)


def _probe(model: "Model", program: Program, noise: Layout | None, floor: float) -> tuple[Any, Any]:
    """Random states, a quarter of whose elements are `floor`, and the program's results there."""
    discrete = model.parameter_layout.leaves_in(model.discrete)
    key = (program.structure, program.fingerprint(), discrete, floor)
    if key not in _probed:
        random = np.random.default_rng(0)

        def draw(shape: tuple[int, ...]) -> np.ndarray:
            spread = np.linspace(0.3, 5, _PROBES).reshape(-1, *[1] * len(shape))
            return np.exp(spread * random.normal(size=(_PROBES, *shape)))

        shapes = model.layout.leaf_shapes
        state = [np.maximum(draw(shape) * (random.random((_PROBES, *shape)) > 0.25), floor) for shape in shapes]
        params = [
            random.integers(0, 8, (_PROBES, *shape)).astype(float) if whole else draw(shape)
            for shape, whole in zip(model.parameter_layout.shapes, discrete)
        ]
        t = 10 * draw(())
        normals = [random.normal(size=(_PROBES, *shape)) for shape in (noise.leaf_shapes if noise else ())]
        with jax.core.eval_context(), jax.enable_x64(True):
            _probed[key] = state, jax.device_get(_evaluate(program, params, state, t, *normals))
    return _probed[key]


_probed: dict[Any, tuple[Any, Any]] = {}


@jax.jit
def _evaluate(program: Program, params: Any, state: Any, *extras: Any) -> Leaves:
    return lax.map(lambda probe: program.bind(probe[0])(*probe[1:]), (params, state, *extras))


def wrap(angle: Any) -> Any:
    """The same angle in [-π, π]. One that is already there comes back unchanged."""
    xp = np if isinstance(angle, np.ndarray | np.generic) else jnp
    return angle - 2 * math.pi * xp.round(angle * (0.5 / math.pi))


def any_of(flags: list[Array]) -> Array:
    """Whether any element of any leaf is set."""
    return functools.reduce(jnp.logical_or, [flag.any() for flag in flags]) if flags else jnp.asarray(False)


class Dynamics:
    """One member's equations, at its own parameters.

    The loop carries *coordinates* y, from which `natural` gives the state x. They differ for logged leaves,
    where y = log x. A logged element that starts at exactly 0 is `absent`, and keeps y = x.
    """

    def __init__(self, system: System, swept: Mapping[str, Array], absent: Leaves, key: Array | None = None) -> None:
        self.form, self.solver, self.absent = system.form, system.solver, absent
        self.params = tuple(swept.get(name, value) for name, value in zip(self.form.parameter_names, system.params))
        shared = [name not in swept for name in self.form.parameter_names] if self.form.pace.packed else None
        self._rule = system.program.bind(self.params, shared)
        self.reads, self.cost = self._rule.reads, system.program.structure.cost
        self.diffusion, self._key = system.diffusion, key
        self._held: Leaves = ()
        self.declared_sizes = self.form.layout.unflatten(system.declared_sizes) if self.solver.adaptive else ()
        if key is None and (self.form.noise or self.diffusion):
            raise InputError(
                "This calculation needs a deterministic model. Pass model.without_noise(), or study the noisy "
                "model with jp.simulate or jp.monte_carlo."
            )
        if self.diffusion:
            self._kicks = self.diffusion.program.bind(self.params)
            self.cost += self.diffusion.program.structure.cost + _DRAW_COST * self.diffusion.processes.size
        if self.form.noise:
            self.cost += _DRAW_COST * self.form.noise.size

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

    def measure(self, quantity: Program) -> Callable[[Leaves, Array], Leaves]:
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
        x = self.floored(y)
        if not any(self.form.logged):
            return self.rule(x, t)
        changes, quotients = self._rule.with_quotients(x, jnp.asarray(t).astype(self.form.dtype), *self._held)
        rates = tuple(
            f if absent is None else f / jnp.where(absent, 1, v) if g is None else g
            for absent, f, g, v in zip(self.absent, changes, quotients, x)
        )
        return self.on_logged(lambda _, rate: rate, changes, rates)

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
        return code.astype(status_dtype(self.form.dtype))


def status_dtype(dtype: Any) -> Any:
    """As wide as the state, so that both fill the same vector lanes."""
    return np.int64 if dtype == np.float64 else np.int32


@jax.custom_jvp
def _floored_exp(y: Array) -> Array:
    # The product of two floors is still a normal number.
    floor = 0.45 * math.log(jnp.finfo(y.dtype).tiny)
    return vector_math.exp_of_normal(jnp.where(y < floor, floor, y))


@_floored_exp.defjvp
def _floored_exp_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Below the floor too, so that tangent vectors see a rare population's effect on the others.
    x = _floored_exp(*primals)
    return x, x * tangents[0]


def to_coordinates(form: Form, x: Leaves) -> tuple[Leaves, Leaves]:
    """The loop's coordinates of a state, and which logged elements are absent."""
    absent = tuple(value <= 0 if logged else None for value, logged in zip(x, form.logged))
    y = tuple(
        value if gone is None else jnp.where(gone, value, vector_math.log(jnp.where(gone, 1, value)))
        for value, gone in zip(x, absent)
    )
    return y, absent
