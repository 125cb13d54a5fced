"""A model as the time loop sees it: numbers as arrays, and everything else as one hashable form."""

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

from jaxpop.core import vector_math
from jaxpop.core.layout import Layout, Leaves
from jaxpop.core.program import Program
from jaxpop.core.status import DIVERGED, LEFT_DOMAIN, OK

if TYPE_CHECKING:
    from jaxpop.core.model import Model
    from jaxpop.core.solvers import Solver


class Pace(NamedTuple):
    """How the loop is laid out: steps between two looks at its condition, and steps per iteration."""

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
    pace: Pace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    program: Program
    params: tuple[Any, ...]
    solver: "Solver"
    form: Form = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, model: "Model", dtype: Any = np.float64, pace: Pace = Pace()) -> "System":  # noqa: B008
        layout = model.layout
        positive = layout.leaves_in(model.positive)
        # Only flows need the probe in order to run, and it costs a small compilation.
        proportional = proportional_leaves(model) if model.kind == "flow" else (False,) * len(positive)
        form = Form(
            layout=layout,
            parameter_names=tuple(model.params),
            dtype=np.dtype(dtype),
            positive=positive,
            angle=layout.leaves_in(model.angles),
            proportional=proportional,
            logged=tuple(a and b for a, b in zip(positive, proportional)),
            pace=pace,
        )
        params = tuple(value.astype(dtype) for value in model.params.values())
        return cls(model.program(dtype), params, model.solver, form)


_PROBES = 96


def proportional_leaves(model: "Model") -> tuple[bool, ...]:
    """Which leaves the rule maps to 0 whenever they are 0, tried at random states, parameters and times.

    Parameters are random too, so that an inflow whose rate defaults to 0 is still seen.
    """
    program = model.program(np.float64)
    discrete = model.parameter_layout.leaves_in(model.discrete)
    key = (program.structure, program.fingerprint(), discrete)
    if key not in _proportional:
        random = np.random.default_rng(0)

        def draw(shape: tuple[int, ...]) -> np.ndarray:
            spread = np.linspace(0.3, 5, _PROBES).reshape(-1, *[1] * len(shape))
            return np.exp(spread * random.normal(size=(_PROBES, *shape)))

        state = [draw(shape) * (random.random((_PROBES, *shape)) > 0.25) for shape in model.layout.leaf_shapes]
        params = [
            random.integers(0, 8, (_PROBES, *shape)).astype(float) if whole else draw(shape)
            for shape, whole in zip(model.parameter_layout.shapes, discrete)
        ]
        with jax.core.eval_context(), jax.enable_x64(True):
            results = jax.device_get(_evaluate(program, params, state, 10 * draw(())))
        _proportional[key] = tuple(not (np.abs(r[x == 0]) > 0).any() for x, r in zip(state, results))
    return _proportional[key]


_proportional: dict[Any, tuple[bool, ...]] = {}


@jax.jit
def _evaluate(program: Program, params: Any, state: Any, t: Any) -> Leaves:
    return lax.map(lambda probe: program.bind(probe[0])(*probe[1:]), (params, state, t))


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

    def __init__(self, system: System, swept: Mapping[str, Array], absent: Leaves) -> None:
        self.form, self.solver, self.absent = system.form, system.solver, absent
        self.params = tuple(swept.get(name, value) for name, value in zip(self.form.parameter_names, system.params))
        self.reads, self.cost = system.program.structure.reads, system.program.structure.cost
        self._rule = system.program.bind(self.params)

    def rule(self, x: Leaves, t: Array) -> Leaves:
        return self._rule(x, jnp.asarray(t).astype(self.form.dtype))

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
        return self.on_logged(_floored_exp, y)

    def field(self, y: Leaves, t: Array) -> Leaves:
        """The derivative of a flow's coordinates."""
        x = self.floored(y)
        divisors = tuple(v if absent is None else jnp.where(absent, 1, v) for absent, v in zip(self.absent, x))
        return tuple(f if absent is None else f / v for absent, f, v in zip(self.absent, self.rule(x, t), divisors))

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
    return jnp.exp(jnp.where(y < floor, floor, y))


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
